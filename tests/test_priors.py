"""Priors as people write them: each gives the right evidence, or is refused by name."""

import math

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, rng, with_slow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as D

import jeffreys as jf
from jeffreys.potentials._priors import families
from jeffreys.potentials._priors.prior import Prior

TILTED = np.array([[1, 0.8], [0.8, 1]])
SAMPLES = np.random.default_rng(0).normal(size=(2, 40))


def sampled(posterior, n=30_000):
    return jf.fit(posterior, seed=0, progress=False).sample(n, seed=1)


def flat(x):
    return 0 * x[:, 0]


def gamma_shaped(x):
    return 3 * x[:, 0].log() - 2 * x[:, 0]


def by_quadrature(log_prior, log_likelihood, low, high):
    def moment(power):
        def density(x):
            return x**power * math.exp(log_prior(x) + log_likelihood(torch.tensor([[x]]).double()))

        return integrate.quad(density, low, high, limit=200)[0]

    return math.log(moment(0)), moment(1) / moment(0)


def in_degrees(x):
    return x[:, 0].deg2rad().cos()


def near_one(x):
    return -2 * (x[:, 0] - 1) ** 2


def inverse_vague():
    return by_quadrature(stats.invgamma(0.001, scale=0.001).logpdf, gamma_shaped, 0, 50)


BOXES = D.Uniform(torch.tensor([0.0, 2.0]), torch.tensor([1.0, 4.0]))
HISTOGRAM = stats.rv_histogram(([1, 0, 1, 1], [0, 1, 2, 3, 4]), density=True)
SPLIT = by_quadrature(HISTOGRAM.logpdf, near_one, 0, 4)
LUMP = special.hyp1f1(1, 1.01, 2)
# name: the prior, the log-likelihood, log Z and the mean of the first parameter
CASES = {
    "vague gamma": (stats.gamma(0.001, scale=1000), gamma_shaped, -8.3017, 1.4998),
    "vague torch gamma": (D.Gamma(0.001, 0.001), gamma_shaped, -8.3017, 1.4998),
    "vague inverse gamma": (stats.invgamma(0.001, scale=0.001), gamma_shaped, *inverse_vague()),
    "mass that rounds onto a wall": (
        stats.beta(1, 0.01),
        lambda x: 2 * x[:, 0],
        math.log(LUMP),
        special.hyp1f1(2, 2.01, 2) / (1.01 * LUMP),
    ),
    "shifted": (
        D.TransformedDistribution(D.Exponential(1), D.AffineTransform(1, 1)),
        lambda x: -bowl(x),
        -1.3642,
        1.3732,
    ),
    "Gumbel": (D.Gumbel(0, 1), near_one, *by_quadrature(stats.gumbel_r.logpdf, near_one, -4, 9)),
    "generalised Pareto": (
        D.GeneralizedPareto(0, 1, 0.5),
        near_one,
        *by_quadrature(stats.genpareto(0.5).logpdf, near_one, 0, 9),
    ),
    "mixture of boxes": (
        D.MixtureSameFamily(D.Categorical(torch.tensor([1.0, 2])), BOXES),
        near_one,
        *SPLIT,
    ),
    "histogram": (HISTOGRAM, near_one, *SPLIT),
    "degrees": (
        stats.vonmises(2, scale=180 / math.pi),
        in_degrees,
        math.log(special.i0(3) / special.i0(2)),
        0,
    ),
    "far in the tail": (stats.norm(), lambda x: -bowl(x - 100), -2500 - 0.5 * math.log(2), 50),
    "correlated": (
        stats.multivariate_normal([0, 0], TILTED),
        lambda x: x[:, 1],
        0.5,
        0.8,
    ),
    "kernel density": (stats.gaussian_kde(SAMPLES), flat, 0, SAMPLES[0].mean()),
}


@pytest.mark.parametrize("name", with_slow(CASES, "degrees", "kernel density"))
def test_the_evidence_and_the_mean_are_right(name):
    prior, log_likelihood, log_z, mean = CASES[name]
    ensemble = sampled(posterior := jf.Posterior(log_likelihood, [prior]))
    assert_agrees(ensemble.log_z, log_z, 0.005)
    assert_agrees(
        ensemble.expectation(lambda x: x[:, 0]), mean, 0.01 * max(1, float(ensemble.points.std()))
    )
    low, high = posterior.bounds.get(0, (-math.inf, math.inf))
    assert low < ensemble.points.min() <= ensemble.points.max() < high


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_a_posterior_has_no_units(unit):
    prior = [
        stats.loguniform(unit, 1e6 * unit),
        stats.uniform(unit, 2 * unit),
        stats.norm(0, unit),
        stats.expon(0, unit),
    ]

    def log_likelihood(x):
        x = x / unit
        return -0.5 * (x[:, 0] / 1e3).log() ** 2 + x[:, 1].log() - 1.5 * x[:, 2] ** 2 - x[:, 3]

    ensemble = sampled(jf.Posterior(log_likelihood, prior))
    assert_agrees(ensemble.log_z, LOG_SQRT_TAU - math.log(2 * math.log(1e6)), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, 1:] / unit), [13 / 6, 0, 0.5], 0.006)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("units", [[1e-40] * 3, [1e40] * 3, [1e40, 1e-40, 1e-25]], ids=str)
def test_an_energy_has_no_units(units, gradient):
    units = torch.tensor(units, dtype=torch.float64)

    def energy(x):
        a, b, c = ((x if gradient else x.detach()) / units).T
        return 50 * (a - 3) ** 2 + 0.5 * b**2 + c - 2 * c.log()

    ensemble = sampled(jf.Potential(energy, 3, bounds={2: (0, None)}))
    assert_agrees(ensemble.log_z, 2 * LOG_SQRT_TAU + math.log(0.2) + units.log().sum(), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x / units), [3, 0, 3], 0.015)


@pytest.mark.parametrize(
    ("prior", "period"),
    [
        (stats.vonmises(2, 90, 180 / math.pi), (-90, 270)),
        (D.Independent(D.VonMises(torch.zeros(1), torch.ones(1)), 1), (-math.pi, math.pi)),
        (
            D.TransformedDistribution(D.VonMises(0, 1), D.AffineTransform(0, 180 / math.pi)),
            (-180, 180),
        ),
    ],
)
def test_a_von_mises_prior_is_an_angle_in_its_own_units(prior, period):
    assert jf.Posterior(flat, prior).periodic == {0: pytest.approx(period)}


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipy_s_new_classes_are_priors():
    normal, x = stats.Normal(mu=1, sigma=2), np.array([[0.5, 0.7, 1.5, 0.2]])
    gamma = stats.make_distribution(stats.gamma)(a=2)
    parts = [
        normal,
        stats.truncate(normal, lb=0),
        3 * gamma + 1,
        stats.Mixture([normal, stats.Normal()]),
    ]
    posterior = jf.Posterior(flat, parts)
    assert posterior.bounds == {1: (0, math.inf), 2: (1, math.inf)}
    assert -float(posterior(x)) == pytest.approx(
        sum(p.logpdf(v) for p, v in zip(parts, x[0], strict=True))
    )


def test_pairs_bases_and_fixed_numbers(tmp_path):
    def log_likelihood(x, centre, *, width):
        assert x[1] == 7
        return -0.5 * ((x[3] - centre) / width) ** 2 + math.log(x[0])

    prior = {"a": (0, 2), "fixed": 7, "b": jf.Uniform(1, 3), "c": jf.Gaussian(0, 1)}
    posterior = jf.Posterior.from_numpy(log_likelihood, prior, args=(0,), kwargs={"width": 1})
    jf.fit(posterior, seed=0, progress=False, max_calls=20_000).save(tmp_path / "g")
    generator = jf.load(tmp_path / "g", posterior)
    ensemble = generator.sample(10_000, seed=1)
    assert (ensemble.names, posterior.bounds) == (("a", "fixed", "b", "c"), {0: (0, 2), 2: (1, 3)})
    assert_agrees(ensemble.log_z, -0.5 * math.log(2), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x), [4 / 3, 7, 2, 0], 0.01)
    expected = -posterior(ensemble.points) - generator.log_prob(ensemble.points)
    inside = expected > -50  # the rest lie within rounding of a wall
    torch.testing.assert_close(ensemble.log_weights[inside], expected[inside], atol=2e-3, rtol=0)
    assert "fixed" in str(ensemble.summary())


def in_place(cube):
    cube[0], cube[1] = special.ndtri(cube[0]), 4 * cube[1]


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (in_place, {}),
        (
            lambda u: np.column_stack([special.ndtri(u[:, 0]), 4 * u[:, 1], u.sum(1)]),
            {"vectorized": True, "periodic": [1]},
        ),
    ],
    ids=["in place", "vectorised, with a derived parameter"],
)
@pytest.mark.slow
def test_a_unit_cube_gives_results_in_the_parameters(transform, options, tmp_path):
    def log_likelihood(x, datum):
        return -0.5 * (x[..., 0] - datum) ** 2

    posterior = jf.Posterior.from_unit_cube(log_likelihood, transform, 2, args=[2], **options)
    jf.fit(posterior, seed=0, progress=False, max_calls=20_000).save(tmp_path / "g")
    generator = jf.load(tmp_path / "g", posterior)
    ensemble = generator.sample(10_000, seed=1)
    assert_agrees(ensemble.log_z, -1 - 0.5 * math.log(2), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, :2]), [1, 2], 0.02)
    with pytest.raises(TypeError, match="no known inverse"):
        generator.log_prob(ensemble.points)


def spoiled(kind, *arguments, shift=0.0, stretch=1.0):
    class Spoiled(kind):
        def log_prob(self, value):
            return super().log_prob(value) + shift

        def sample(self, shape=()):
            return stretch * super().sample(shape)

    return Spoiled(*arguments)


JOINT = D.MultivariateNormal, torch.zeros(3), torch.eye(3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (spoiled(D.Normal, 0, 1, shift=0.01), "integrates to 1.01"),
        (spoiled(D.Normal, 0, 1, stretch=1.3), "draws do not follow"),
        (spoiled(D.Uniform, 0, 1, stretch=1.1), "outside its support"),
        (spoiled(*JOINT, shift=0.1), "integrates to about 1.1"),
        (spoiled(*JOINT, stretch=1.3), "draws do not follow"),
        (stats.t(0.003), "cannot resolve"),
        ((0, math.inf), "finite and rising"),
        ("wide", "got str"),
    ],
)
def test_an_unsound_prior_is_refused_by_name_before_any_call(prior, message):
    with pytest.raises((TypeError, ValueError), match=rf"prior\['bad'\].*{message}"):
        jf.Posterior(pytest.fail, {"good": stats.norm(), "bad": prior})


@settings(max_examples=15)
@given(st.floats(-3, 1), st.floats(-40, 40))
def test_a_gamma_prior_is_exact_in_its_logarithm_however_far_down(log_shape, log_scale):
    shape, scale = 10**log_shape, 10**log_scale
    base = jf.Posterior(flat, stats.gamma(shape, scale=scale))._base
    logs = base.draw(rng(), 200)
    expected = stats.loggamma(shape, math.log(scale)).logpdf(logs[:, 0])
    np.testing.assert_allclose(-base.value(logs), expected, atol=1e-6)


SHAPES = {"t": 3, "lognorm": 0.7, "gamma": 0.6, "invgamma": 2, "chi2": 3, "pareto": 2}
SHAPES = {name: [x] for name, x in (SHAPES | {"weibull_min": 1.5, "vonmises": 2}).items()}
SHAPES |= dict.fromkeys(("beta", "truncnorm", "loguniform", "reciprocal"), (0.5, 2))


@pytest.mark.parametrize("name", families.FORMS)
def test_each_common_family_is_evaluated_in_torch_as_scipy_would(name):
    laws = [getattr(stats, name)(*SHAPES.get(name, ()), loc=1, scale=x) for x in (0.5, 3)]
    prior = Prior(laws, None)
    assert [type(each) for each in prior._evaluated] == [families.Standard]
    levels = [1e-6, 0.1, 0.4, 0.9, 1 - 1e-6]
    points = torch.tensor([[law.ppf(q) for law in laws] for q in levels] + [[0.9, -1.0]])
    exact = sum(law.logpdf(x) for law, x in zip(laws, points.numpy().T, strict=True))
    assert prior.log_prob(points).tolist() == pytest.approx(exact.tolist(), rel=1e-8)


def test_neighbours_of_one_family_keep_their_settings():
    laws = [stats.levy_stable(1.5, 0.8) for _ in range(2)]
    for law in laws:
        law.parameterization = "S0"
    found = Prior(laws, None).log_prob(torch.tensor([[0.5, -1.0]]))
    assert float(found) == pytest.approx(laws[0].logpdf([0.5, -1.0]).sum())
