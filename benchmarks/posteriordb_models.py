"""Ten posteriors of posteriordb as NumPyro models, each written as a user would first write it.

Variables have the names of the reference results. The eight schools are centred on purpose.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

SUBSTEPS = 8  # of Runge-Kutta between observations; its error is far below the data's


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def half_t(name, scale):
    return sample(name, dist.FoldedDistribution(dist.StudentT(3, 0, scale)))


def solve(slope, start, times):
    """The solution of an ODE at each of the times after the first."""

    def step(y, interval):
        t, h = interval
        a = slope(t, y)
        b = slope(t + h / 2, y + h / 2 * a)
        c = slope(t + h / 2, y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + slope(t + h, y + h * c))
        return y, y

    grid = np.interp(np.arange(0, len(times) - 1 + 1e-9, 1 / SUBSTEPS), range(len(times)), times)
    return jax.lax.scan(step, start, (grid[:-1], np.diff(grid)))[1][SUBSTEPS - 1 :: SUBSTEPS]


def nes(data):
    ages = [data["age_discrete"] == group for group in (2, 3, 4)]
    before, after = ("real_ideo", "race_adj"), ("educ1", "gender", "income")
    columns = [np.ones(data["N"]), *map(data.get, before), *ages, *map(data.get, after)]
    mean = np.column_stack(columns) @ flat("beta", shape=(9,))
    sample("y", dist.Normal(mean, flat("sigma", constraints.positive)), obs=data["partyid7"])


def ar_k(data):
    order, y = int(data["K"]), data["y"]
    lagged = np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand([order]))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(alpha + lagged @ beta, sigma), obs=y[order:])


def diamonds(data):
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    b = sample("b", dist.Normal().expand([centred.shape[1]]))
    intercept = sample("Intercept", dist.StudentT(3, 8, 10))
    sample("y", dist.Normal(intercept + centred @ b, half_t("sigma", 10)), obs=data["Y"])


def garch(data):
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    alpha1 = sample("alpha1", dist.Uniform(0, 1))
    beta1 = deterministic("beta1", (1 - alpha1) * sample("share", dist.Uniform(0, 1)))
    factor("flat in beta1", jnp.log1p(-alpha1))

    def step(variance, y):
        return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, variance

    variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2, float), data["y"])[1]
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data["y"])


def gauss_mix(data):
    mu = flat("mu", constraints.ordered_vector, (2,))
    factor("mu's prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma = sample("sigma", dist.HalfNormal(2).expand([2]))
    theta = sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(data["y"]) for k in (0, 1))
    factor("y", jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second).sum())


def hmm(data):
    rows = [sample(name, dist.Dirichlet(np.ones(2))) for name in ("theta1", "theta2")]
    mu = flat("mu", constraints.positive_ordered_vector, (2,))
    factor("mu's prior", dist.Normal(np.array([3.0, 10.0])).log_prob(mu).sum())
    emissions = dist.Normal(mu).log_prob(data["y"][:, None])
    first, second = jnp.log(jnp.stack(rows))

    def step(forward, emitted):
        return jnp.logaddexp(forward[0] + first, forward[1] + second) + emitted, None

    factor("y", jax.nn.logsumexp(jax.lax.scan(step, emissions[0], emissions[1:])[0]))


def eight_schools(data):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = sample("theta", dist.Normal(mu, tau).expand([8]))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def lotka_volterra(data):
    means, scales = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    theta = sample("theta", dist.TruncatedNormal(means, scales, low=0))
    start = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def slope(t, z):
        return z * jnp.array([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

    z = jnp.vstack([start, solve(slope, start, np.append(0, data["ts"]))])
    sample("y", dist.LogNormal(jnp.log(z), sigma), obs=np.vstack([data["y_init"], data["y"]]))


def one_compartment(data):
    k_a, k_m, v_m, sigma = (sample(x, dist.HalfCauchy(1)) for x in ("k_a", "K_m", "V_m", "sigma"))

    def slope(t, c):
        return (jnp.exp(-k_a * t) * data["D"] * k_a - v_m * c / (k_m + c)) / data["V"]

    c = solve(slope, jnp.zeros(()), np.append(data["t0"], data["times"]))
    sample("y", dist.LogNormal(jnp.log(c), sigma), obs=data["C_hat"])


def accel_gp(data):
    def process(name):
        frequencies, size = data[f"slambda_{name}"][:, 0], half_t(f"sdgp_{name}", 36)
        length = sample(f"lscale_{name}", dist.InverseGamma(1.124909, 0.0177))
        z = sample(f"zgp_{name}", dist.Normal().expand([len(frequencies)]))
        roots = jnp.sqrt(np.sqrt(2 * np.pi) * length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        return data[f"Xgp_{name}"] @ (size * roots * z)

    mean = sample("Intercept", dist.StudentT(3, -13, 36)) + process("1")
    log_sigma = sample("Intercept_sigma", dist.StudentT(3, 0, 10)) + process("sigma_1")
    sample("y", dist.Normal(mean, jnp.exp(log_sigma)), obs=data["Y"])


MODELS = {
    "nes2000-nes": nes,
    "arK-arK": ar_k,
    "diamonds-diamonds": diamonds,
    "garch-garch11": garch,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "hmm_example-hmm_example": hmm,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": one_compartment,
    "mcycle_gp-accel_gp": accel_gp,
}
