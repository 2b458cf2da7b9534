"""Priors on simplexes, spheres, ordered vectors and matrices, against closed forms."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_agrees, mean_of, quick_fit, rng
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as D
from torch.distributions import constraints

import jeffreys as jf
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._potential import evaluator_of
from jeffreys.spaces import _charts as charts
from jeffreys.spaces._declaration import declare_box

CPU = torch.device("cpu")


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def increasing(low, high):
    return lambda size: charts.Increasing(declare_box(1, [(low, high)]), size)


CHARTS = [
    charts.Simplex,
    charts.Sphere,
    charts.CorrelationFactor,
    charts.CovarianceFactor,
    charts.Covariance,
    *(increasing(*ends) for ends in [(None, None), (1, None), (None, 1), (-1, 3)]),
]


@pytest.mark.parametrize("make", CHARTS)
@settings(max_examples=5)
@given(size=st.integers(2, 5), seed=st.integers(0, 100))
def test_a_chart_is_a_bijection_with_its_stated_log_det(make, size, seed):
    chart = make(size)
    z = 0.4 * rng(seed).normal(chart.dim)
    x, log_det = chart(z)
    assert chart.contains(x)
    assert chart.inverse(x).numpy() == pytest.approx(z.numpy(), abs=1e-6)
    slopes = torch.autograd.functional.jacobian(lambda z: chart(z)[0], z)
    if not isinstance(chart, charts.Sphere):  # whose measure is the area
        slopes = slopes[getattr(chart, "entries", slice(chart.dim))]
    assert float(log_det) == pytest.approx(float(slopes.svd().S.log().sum()), abs=1e-7)


@pytest.mark.parametrize("make", CHARTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_remote_points_are_rounded_into_the_set(make, dtype):
    chart = make(4)
    x = chart.round_inside(chart(8 * rng().normal(500, chart.dim))[0], dtype)
    assert x.dtype == dtype
    assert chart.contains(x).all()
    assert chart.inverse(x.double()).isfinite().all()


class Triangles(D.Distribution):
    """Covariance factors with log-normal diagonals, and normal entries below."""

    support, arg_constraints = constraints.lower_cholesky, {}

    def __init__(self):
        super().__init__(event_shape=torch.Size([2, 2]))

    def sample(self, shape):
        return D.LowerCholeskyTransform()(torch.randn(*shape, 2, 2, dtype=torch.float64))

    def log_prob(self, x):
        diagonal = D.LogNormal(t(0.0), 1).log_prob(x.diagonal(dim1=-2, dim2=-1))
        return diagonal.sum(-1) + D.Normal(t(0.0), 1).log_prob(x[..., 1, 0])


class Stacked(D.Distribution):
    """A normal and an exponential, on a set that only `biject_to` knows."""

    support = constraints.stack([constraints.real, constraints.positive], -1)
    arg_constraints = {}  # noqa: RUF012

    def __init__(self):
        super().__init__(event_shape=torch.Size([2]))

    def sample(self, shape):
        return torch.stack([torch.randn(shape), -torch.rand(shape).log()], -1)

    def log_prob(self, x):
        return D.Normal(0, 1).log_prob(x[..., 0]) - x[..., 1]


def log_beta(alpha):
    return float(special.gammaln(alpha).sum() - special.gammaln(np.sum(alpha, -1)).sum())


def dirichlet_multinomial(alpha, counts, kind=D.Dirichlet):
    truth = log_beta(np.add(alpha, counts)) - log_beta(alpha)
    return kind(t(alpha)), lambda p: (t(counts) * p.log()).flatten(1).sum(1), truth


def lkj(order, eta, more):
    """A power of the determinant raises the concentration."""

    def log_norm(eta):
        halves = [(k, eta + (k - 1) / 2) for k in range(1, order)]
        return sum(k * ((2 * b - 1) * math.log(2) + special.betaln(b, b)) for k, b in halves)

    def log_likelihood(factor):
        return 2 * more * factor.diagonal(dim1=1, dim2=2).log().sum(1)

    return D.LKJCholesky(order, eta), log_likelihood, log_norm(eta + more) - log_norm(eta)


SCALE = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.7]])
DATA = np.random.default_rng(0).normal(size=(20, 3)) @ SCALE


def wishart(prior, n, of):
    """Normal data, whose precision is Wishart(6, SCALE^-1)."""
    data = DATA[:n]
    before, after = (np.linalg.slogdet(x)[1] for x in (SCALE, SCALE + data.T @ data))
    gammas = special.multigammaln((6 + n) / 2, 3) - special.multigammaln(3, 3)
    truth = gammas + 3 * before - (6 + n) / 2 * after - 1.5 * n * math.log(math.pi)

    def log_likelihood(matrix):
        normal = D.MultivariateNormal(matrix.new_zeros(3), **{of: matrix}, validate_args=False)
        return normal.log_prob(t(data)[:, None]).sum(0)

    return prior, log_likelihood, truth


def direction(mean, kappa, pull):
    def log_integral(v):  # of exp(v . x) over the sphere
        k, half = np.linalg.norm(v), len(v) / 2
        if not k:
            return math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        return half * math.log(math.tau) + math.log(special.ive(half - 1, k) / k ** (half - 1)) + k

    prior = stats.vonmises_fisher(mean, kappa) if kappa else stats.uniform_direction(len(mean))
    own = kappa * np.array(mean)
    return prior, lambda x: x @ t(pull), log_integral(own + pull) - log_integral(own)


def ordered_normals(noise):
    """Two readings, each of one entry. The evidence holds the chance that they stay in order."""
    readings, total = np.array([-0.2, 0.1]), 1 + noise**2
    in_order = stats.norm.logcdf(0.3 / total / math.sqrt(2 * noise**2 / total))
    truth = math.log(2) + stats.norm(0, total**0.5).logpdf(readings).sum() + in_order
    normal = D.Normal(t(readings), noise)
    return jf.Ordered(stats.norm(), 2), lambda x: normal.log_prob(x).sum(1), truth


def largest(entry, size, reference):
    """The likelihood is a function of the greatest entry, whose density is known."""

    def integrand(u):
        return size * u ** (size - 1) / (1 + reference.ppf(u) ** 2)

    truth = math.log(integrate.quad(integrand, 0, 1, points=[0.9, 0.99])[0])
    return jf.Ordered(entry, size), lambda x: -x[:, -1].square().log1p(), truth


def wisharts(n):
    precision = np.linalg.inv(SCALE)
    return {
        "torch Wishart": lambda: wishart(D.Wishart(t(6.0), t(precision)), n, "precision_matrix"),
        "SciPy Wishart": lambda: wishart(stats.wishart(6, precision), n, "precision_matrix"),
        "inverse Wishart": lambda: wishart(stats.invwishart(6, SCALE), n, "covariance_matrix"),
    }


WEAK = {
    "Dirichlet": lambda: dirichlet_multinomial([0.5, 2, 1, 3], [2, 0, 1, 1]),
    "sparse Dirichlet": lambda: dirichlet_multinomial([0.001] * 3, [0, 3, 0]),
    "batch of Dirichlets": lambda: dirichlet_multinomial([[1, 2], [3, 0.5]], [[1, 1], [0, 2]]),
    "SciPy Dirichlet": lambda: dirichlet_multinomial([1, 2, 3], [2, 1, 0], stats.dirichlet),
    "logistic normal": lambda: (
        D.LogisticNormal(t([0.0]), 1),
        lambda p: p[:, 0].log(),
        -math.log(2),
    ),
    "LKJ": lambda: lkj(4, 1.5, 1),
    "LKJ near singular": lambda: lkj(3, 0.05, 0.5),
    **wisharts(1),
    "triangles": lambda: (Triangles(), lambda x: x[:, 1, 1].log() + x[:, 1, 0] / 2, 0.625),
    "stacked": lambda: (Stacked(), lambda x: x[:, 0] / 2 - x[:, 1], 0.125 - math.log(2)),
    "circle": lambda: direction([-1, 0], 2, [0, 1]),
    "sphere": lambda: direction([0, 0, 1], 0, [1, -1, 0]),
    "von Mises-Fisher": lambda: direction([0.6, 0, 0.8, 0], 3, [0, 1, 0, -1]),
    "ordered normals": lambda: ordered_normals(1.0),
    "ordered and vague": lambda: largest(stats.gamma(0.002), 3, stats.gamma(0.002)),
    "ordered below a wall": lambda: largest(stats.weibull_max(2), 3, stats.weibull_max(2)),
    "ordered in an interval": lambda: largest((0, 3), 4, stats.uniform(0, 3)),
}
STRONG = {
    "Dirichlet": lambda: dirichlet_multinomial([0.5, 2, 1, 3, 0.1], [200, 0, 13, 40, 0]),
    "LKJ": lambda: lkj(4, 0.7, 30),
    "inverse Wishart": wisharts(20)["inverse Wishart"],
    "at a pole": lambda: direction([0, 0, 1], 0, [200, 0, 0]),
    "on the seam": lambda: direction([0.6, 0, 0.8, 0], 3, [0, 0, -50, 0]),
    "ordered normals": lambda: ordered_normals(0.2),
}


def posterior_of(case):
    prior, log_likelihood, truth = case()
    return jf.Posterior(lambda v: log_likelihood(v["x"]), {"x": prior}, named=True), truth


@pytest.mark.parametrize("name", WEAK)
def test_draws_of_the_prior_give_the_evidence(name):
    posterior, truth = posterior_of(WEAK[name])
    evaluator = evaluator_of(posterior)
    free = evaluator.prior.draw(rng(), 20_000)
    target = pull_back(evaluator, evaluator.space, CPU)
    ratios = evaluator.prior.value(free) - target.value(free) - truth
    target.check()
    assert_agrees(mean_of(ratios.exp()), 1, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", STRONG)
def test_a_fit_gives_the_evidence(name):
    posterior, truth = posterior_of(STRONG[name])
    generator = jf.fit(posterior, seed=0, progress=False)
    assert_agrees(generator.sample(50_000, seed=1).log_z, truth, 0.005)


@pytest.mark.parametrize(
    "prior",
    [
        D.Dirichlet(t([[0.5, 2, 3], [1, 1, 4]])),
        D.LKJCholesky(4, t([0.8, 3])),
        stats.invwishart(6, SCALE),
        stats.vonmises_fisher([0.6, 0, 0.8], 5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_the_energy_has_the_density_of_the_prior_itself(prior):
    posterior = jf.Posterior(lambda x: 0 * x[:, 0], [(0, 2), prior, 7])
    evaluator = evaluator_of(posterior)
    points = evaluator.space(evaluator.prior.draw(rng(), 5))[0]
    x = points[:, 1:-1]
    if isinstance(prior, D.Distribution):
        expected = prior.log_prob(x.view(5, *prior.batch_shape, *prior.event_shape)).sum(1)
    else:
        rows = x.numpy().reshape(5, *prior.rvs(2, random_state=0).shape[1:])
        expected = t(np.hstack([prior.logpdf(row) for row in rows]))
    assert posterior(points).numpy() == pytest.approx(math.log(2) - expected.numpy(), abs=1e-8)
    points[:, 2] += 0.01
    assert posterior(points).isposinf().all()


def test_every_correlation_of_an_lkj_prior_has_the_same_spread():
    evaluator = evaluator_of(jf.Posterior(lambda x: x[:, 0], D.LKJCholesky(4, 2.0)))
    factors = evaluator.space(evaluator.prior.draw(rng(), 20_000))[0].view(-1, 4, 4)
    for row, column in torch.tril_indices(4, 4, -1).T:
        assert_agrees(mean_of((factors @ factors.mT)[:, row, column] ** 2), 1 / 7, 0.002)


class Doubled(Triangles):
    def log_prob(self, x):
        return super().log_prob(x) + math.log(2)


def mixture(parts):
    return D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Doubled(), "integrates to about"),
        (mixture(D.LKJCholesky(4, t([1.0, 2.0]))), "do not follow its density"),
        (mixture(D.Dirichlet(torch.full((2, 3), 0.001))), "float64 cannot resolve"),
        (D.Wishart(t(3.0), t([[1, 1 - 1e-14], [1 - 1e-14, 1]])), "float64 cannot resolve"),
        (D.TransformedDistribution(D.Dirichlet(t([1, 1])), D.AffineTransform(0, 2)), "unknown"),
        (jf.Ordered(D.Normal(torch.zeros(2), 1), 2), "one number"),
        (jf.Ordered(stats.vonmises(1), 2), "not an angle"),
        (jf.Ordered(stats.poisson(1), 2), "continuous"),
    ],
)
def test_an_unsound_prior_is_refused_by_name(prior, message):
    with pytest.raises(ValueError, match=rf"prior\['x'\].*{message}"):
        jf.Posterior(lambda x: x[:, 0], {"x": prior})


def test_a_mixture_may_have_a_single_component():
    prior = {"w": D.Dirichlet(torch.ones(1)), "mu": jf.Ordered(stats.norm(), 1)}
    posterior = jf.Posterior(lambda v: (v["w"] * v["mu"]).sum(1), prior, named=True)
    assert float(posterior([[1, 0.5]])) == pytest.approx(-0.5 - stats.norm.logpdf(0.5))


def test_the_space_runs_on_a_device_without_waiting_for_it():
    kinds = stats.invwishart(6, SCALE), stats.uniform_direction(3), jf.Ordered((0, 1), 2)
    space = evaluator_of(jf.Posterior(lambda x: x[:, 0], [*MIXED.values(), *kinds])).space
    there = space.on(torch.device("meta"))
    free = torch.zeros(2, 5, space.dim, dtype=torch.float64, device="meta", requires_grad=True)
    points = there.round_inside(there(free)[0], torch.float32)
    assert torch.autograd.grad(points.sum(), free)[0].shape == free.shape
    assert there.inverse(points.double())[0].shape == free.shape
    assert space(rng().normal(space.dim))[0].device == CPU


COUNTS = t([6, 1, 3])
MIXED = {"p": D.Dirichlet(torch.ones(3)), "c": 2, "L": D.LKJCholesky(2, 3.0), "s": stats.expon()}
MIXED_LOG_Z = log_beta([7, 2, 4]) - log_beta([1, 1, 1]) - math.log(3)


def mixed():
    def log_likelihood(v):
        return v["p"].log() @ COUNTS.to(v["p"]) - v["c"] * v["s"]

    return jf.Posterior(log_likelihood, MIXED, named=True)


@pytest.fixture(scope="module")
def generator():
    return quick_fit(mixed(), steps=30, dtype=torch.float32)


def test_results_are_in_the_variables_own_shapes(generator):
    ensemble = generator.sample(5000, seed=1)
    assert_agrees(ensemble.log_z, MIXED_LOG_Z, 0.01)
    assert (ensemble["L"].shape, ensemble["L"].dtype) == ((5000, 2, 2), torch.float32)
    assert generator.potential.dim == 9
    assert ensemble.to_arviz(7, seed=0).posterior["L"].shape == (1, 7, 2, 2)

    def rows(table):
        return [line.split()[0] for line in str(table).partition("\n\n")[0].splitlines()[1:]]

    assert rows(ensemble.summary()) == ["p[0]", "p[1]", "p[2]", "L[1,0]", "L[1,1]", "s"]
    assert rows(ensemble.summary(["L", "c", 0])) == ["L[1,0]", "L[1,1]", "c", "p[0]"]
    panels = jf.plots.corner(ensemble, "L", bins=5)
    assert [ax.get_xlabel() for ax in panels[-1]] == ["L[1,0]", "L[1,1]"]


def test_a_saved_generator_has_a_normalised_density(generator, tmp_path):
    generator.save(tmp_path / "file")
    restored = jf.load(tmp_path / "file", posterior := mixed())
    ensemble = restored.sample(200, seed=1, flow_only=True)
    log_weights = -posterior(ensemble.points) - restored.log_prob(ensemble.points)
    assert log_weights.numpy() == pytest.approx(ensemble.log_weights.numpy(), abs=0.01)
    assert restored.log_prob(ensemble.points + 0.1).isneginf().all()
    other = MIXED | {"p": jf.Ordered(stats.norm(), 2)}
    with pytest.raises(ValueError, match="another potential"):
        jf.load(tmp_path / "file", jf.Posterior(lambda x: x[:, 0], other))


def test_a_generator_is_the_next_prior(generator):
    distribution = generator.distribution()
    free = rng().normal(3, 4)
    onto = D.biject_to(distribution.support)
    assert distribution.support.check(onto(free)).all()
    assert onto.inv(onto(free)).numpy() == pytest.approx(free.numpy())
    posterior = jf.Posterior(lambda x: 0 * x[:, 0], distribution)
    assert posterior(onto(free)).numpy() == pytest.approx(
        -distribution.log_prob(onto(free)).numpy()
    )


@pytest.mark.slow
def test_references_and_checkpoints(generator, tmp_path):
    data = generator.sample(20_000, seed=1).to_arviz(4000, seed=2)
    options = {"references": data, "checkpoint": tmp_path / "file", "seed": 0, "progress": False}
    first, second = (jf.fit(mixed(), **options).sample(20_000, seed=1) for _ in range(2))
    assert_agrees(first.log_z, MIXED_LOG_Z, 0.005)
    assert torch.equal(first.points, second.points)


def test_a_base_goes_with_no_constrained_variable():
    with pytest.raises(ValueError, match="can only be the prior"):
        jf.fit(mixed(), base=jf.Gaussian(0, 1))
    with pytest.raises(ValueError, match="base must live on lines"):
        jf.fit(lambda x: x.sum(1), 2, base=D.Dirichlet(torch.ones(3)))
