"""Five posteriors of 43 to 502 parameters, as NumPyro models and as PyMC ones.

Each takes the module that holds its distributions (`numpyro_library` or `pymc_library`), so that
every sampler gets the same model. `centred` chooses how group effects are written.
"""

import numpy as np


def radon(lib, data, centred=True):
    county, floor = data["county_idx"] - 1, data["floor_measure"]
    noise, spread_a, spread_b = (lib.half_normal(name, 1.0) for name in ("s_y", "s_a", "s_b"))
    a = effects(lib, "a", lib.normal("m_a", 0.0, 10.0), spread_a, int(data["J"]), centred)
    b = effects(lib, "b", lib.normal("m_b", 0.0, 10.0), spread_b, int(data["J"]), centred)
    lib.observe_normal(a[county] + b[county] * floor, noise, data["log_radon"])


def item_response(lib, data, centred=True):
    items, people = data["y"].shape
    ability = effects(lib, "theta", 0.0, lib.half_cauchy("sigma_theta", 2.0), people, centred)
    log_a = effects(lib, "log_a", 0.0, lib.half_cauchy("sigma_a", 2.0), items, centred)
    mean = lib.normal("mu_b", 0.0, 5.0)
    difficulty = effects(lib, "b", mean, lib.half_cauchy("sigma_b", 2.0), items, centred)
    lib.observe_logit(lib.exp(log_a)[:, None] * (ability - difficulty[:, None]), data["y"])


def accel_gp(lib, data, centred=False):
    def process(name):
        frequencies, size = data[f"slambda_{name}"][:, 0], lib.half_t(f"sdgp_{name}", 36.0)
        length = lib.inverse_gamma(f"lscale_{name}", 1.124909, 0.0177)
        z = lib.normal(f"zgp_{name}", 0.0, 1.0, len(frequencies))
        roots = (np.sqrt(2 * np.pi) * length) ** 0.5 * lib.exp(-((length * frequencies) ** 2) / 4)
        return lib.dot(data[f"Xgp_{name}"], size * roots * z)

    mean = lib.student("Intercept", -13.0, 36.0) + process("1")
    log_sigma = lib.student("Intercept_sigma", 0.0, 10.0) + process("sigma_1")
    lib.observe_normal(mean, lib.exp(log_sigma), data["Y"])


def horseshoe(lib, data, centred=False):
    count = data["x"].shape[1]
    scales = lib.half_cauchy("tau", 1.0) * lib.half_cauchy("lam", 1.0, count)
    mean = lib.normal("alpha", 0.0, 5.0)
    mean = mean + lib.dot(data["x"], effects(lib, "beta", 0.0, scales, count, centred))
    lib.observe_normal(mean, lib.half_normal("sigma", 2.0), data["y"])


def latent_path(lib, data, centred=True):
    step, noise, count = lib.half_normal("step", 1.0), lib.half_normal("noise", 1.0), len(data["y"])
    if centred:
        path = lib.random_walk("path", step, count)
    else:
        path = lib.named("path", step * lib.normal("path_raw", 0.0, 1.0, count).cumsum())
    lib.observe_normal(path, noise, data["y"])


def effects(lib, name, mean, spread, count, centred):
    if centred:
        return lib.normal(name, mean, spread, count)
    return lib.named(name, mean + spread * lib.normal(f"{name}_raw", 0.0, 1.0, count))


def sparse_data(rng):
    """Twenty predictors, of which three matter."""
    x = rng.normal(size=(100, 20))
    return {"x": x, "y": 1 + x[:, :3] @ [2.0, -1.0, 0.5] + rng.normal(size=100)}


def path_data(rng):
    return {"y": 0.2 * rng.normal(size=500).cumsum() + 0.5 * rng.normal(size=500)}


class numpyro_library:
    def __init__(self):
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        def draw(name, distribution, count=None):
            return numpyro.sample(name, distribution.expand([count] if count else []))

        self.exp, self.dot, self.named = jnp.exp, jnp.dot, numpyro.deterministic
        self.normal = lambda name, m, s, n=None: draw(name, dist.Normal(m, s), n)
        self.half_normal = lambda name, s: draw(name, dist.HalfNormal(s))
        self.half_cauchy = lambda name, s, n=None: draw(name, dist.HalfCauchy(s), n)
        self.student = lambda name, m, s: draw(name, dist.StudentT(3, m, s))
        self.half_t = lambda name, s: draw(name, dist.FoldedDistribution(dist.StudentT(3, 0, s)))
        self.inverse_gamma = lambda name, a, b: draw(name, dist.InverseGamma(a, b))
        self.random_walk = lambda name, s, n: draw(name, dist.GaussianRandomWalk(s, n))
        self.observe_normal = lambda m, s, y: numpyro.sample("y", dist.Normal(m, s), obs=y)
        self.observe_logit = lambda x, y: numpyro.sample("y", dist.Bernoulli(logits=x), obs=y)


class pymc_library:
    def __init__(self):
        import pymc as pm

        self.exp, self.dot, self.named = pm.math.exp, pm.math.dot, pm.Deterministic
        self.normal = lambda name, m, s, n=None: pm.Normal(name, m, s, shape=n)
        self.half_normal = pm.HalfNormal
        self.half_cauchy = lambda name, s, n=None: pm.HalfCauchy(name, s, shape=n)
        self.student = lambda name, m, s: pm.StudentT(name, nu=3, mu=m, sigma=s)
        self.half_t = lambda name, s: pm.HalfStudentT(name, nu=3, sigma=s)
        self.inverse_gamma = lambda name, a, b: pm.InverseGamma(name, a, b)
        self.random_walk = lambda name, s, n: pm.GaussianRandomWalk(
            name, sigma=s, init_dist=pm.Normal.dist(0, s), steps=n - 1
        )
        self.observe_normal = lambda m, s, y: pm.Normal("y", m, s, observed=y)
        self.observe_logit = lambda x, y: pm.Bernoulli("y", logit_p=x, observed=y)


# Each with the name of its data in posteriordb, or with what makes them up.
MODELS = {
    "radon": (radon, "radon_mn"),
    "irt_2pl": (item_response, "irt_2pl"),
    "accel_gp": (accel_gp, "mcycle_gp"),
    "horseshoe": (horseshoe, sparse_data),
    "latent path": (latent_path, path_data),
}
