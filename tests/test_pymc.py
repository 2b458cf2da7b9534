"""`Posterior.from_pymc` against the real library, which only these tests import."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import assert_agrees
from model_checks import (
    Y,
    assert_consistent,
    assert_integrates_to,
    assert_is_the_shared_model,
    caveat_of,
    exact_log_z,
    free_energy_of,
)
from scipy import special, stats

import jeffreys as jf
from jeffreys.potentials._potential import evaluator_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*will be automatically imputed"),
]


@pytest.fixture(autouse=True, scope="module")
def _libraries():
    """Imported late, so that the quick tests can collect this file without them."""
    global pm, pt, pytensor, transforms
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.distributions import transforms

    with pytensor.config.change_flags(cxx=""):  # PyMC's own calls would spend minutes compiling
        yield


def model_of(build):
    with pm.Model() as model:
        build()
    return model


def posterior_of(build, **options):
    return jf.Posterior.from_pymc(model_of(build), **options)


def shared():
    pm.modelcontext(None).add_coord("row", list("abcdef"))
    mu, sigma, y = pm.Normal("mu", 0, 2), pm.HalfNormal("sigma", 1), pm.Data("data", Y, dims="row")
    pm.Deterministic("scaled", (y - mu) / sigma, dims="row")
    pm.Normal("y", mu, sigma, observed=y, dims="row")


def test_a_bare_model_is_pointed_to_its_adapter():
    with pytest.raises(TypeError, match=r"got Model. Pass it to jf.Posterior.from_pymc"):
        jf.fit(model_of(shared))


def test_the_evidence_files_and_export(tmp_path):
    import arviz

    model = model_of(shared)
    ensemble = assert_is_the_shared_model(lambda: jf.Posterior.from_pymc(model), tmp_path)
    pm.set_data({"data": Y + 10}, model=model)  # as for a prediction
    data = ensemble.to_arviz(1000, seed=0)
    assert list(arviz.summary(data, kind="stats").index[:3]) == ["mu", "sigma", "scaled[a]"]
    draws = data.posterior
    np.testing.assert_allclose(draws["scaled"].sel(row="c"), (Y[2] - draws["mu"]) / draws["sigma"])
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    predicted = pm.sample_posterior_predictive(data, model, random_seed=0, progressbar=False)
    assert abs(predicted.posterior_predictive["y"].mean() - draws["mu"].mean()) < 0.05


def test_a_nuts_run_serves_as_references():
    model = model_of(shared)
    run = pm.sample(500, tune=200, chains=1, model=model, random_seed=0, progressbar=False)
    generator = jf.fit(jf.Posterior.from_pymc(model), references=run, seed=0, progress=False)
    assert_agrees(generator.sample(20_000, seed=1).log_z, exact_log_z(), 0.01)


def ordered(kind, *parameters):
    return kind("x", *parameters, shape=3, transform=transforms.ordered, initval=[0.5, 1, 2])


PRIORS = {
    "simplexes": lambda: pm.Dirichlet("x", np.array([[1.0, 2, 3], [2, 2, 1]])),
    "zero sum": lambda: pm.ZeroSumNormal("x", 1.5, n_zerosum_axes=2, shape=(2, 3)),
    "LKJ": lambda: pm.LKJCorr("x", n=3, eta=1),
    "LKJ pair": lambda: pm.LKJCorr("x", n=2, eta=2.5),
    "LKJ factor": lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5)),
    "truncated": lambda: pm.Truncated("x", pm.Logistic.dist(), lower=0.5),
    "angle": lambda: pm.VonMises("x", 3, 2, shape=2),
    "dependent bound": lambda: pm.Uniform("b", 0, 1 - pm.Beta("a", 2, 2)),
    "ordered": lambda: ordered(pm.Normal, pm.Normal("centre")),
    "ordered and positive": lambda: ordered(pm.Gamma, np.full(3, 2), 1),
    "no transform": lambda: pm.HalfNormal("x", default_transform=None),
    "another transform": lambda: pm.HalfNormal("x", default_transform=transforms.log_exp_m1),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=2),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_has_an_evidence_of_one(name):
    posterior = posterior_of(PRIORS[name])
    assert_integrates_to(posterior, 0, power=16)
    assert bool(posterior.periodic) == (name == "angle")
    if name != "no transform":
        assert_consistent(posterior)


def test_missing_data_and_potentials():
    def model():
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=[Y[0], np.nan, Y[1]])
        pm.Potential("more", pm.logp(pm.Normal.dist(mu), Y[2]))

    exact = stats.multivariate_normal(np.zeros(3), np.eye(3) + 1).logpdf(Y[:3])
    assert_integrates_to(posterior_of(model), exact)


def constrained():
    pm.Potential("positive", pt.switch((x := pm.Normal("x")) > 0, 0, -np.inf))
    return x


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: pm.HalfFlat("x"), "'x' is improper"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2), "'x' is improper"),
        (lambda: ordered(pm.Normal, [0, 1, 2]), "'x' is ordered but not exchangeable"),
        (lambda: pm.Normal("x", transform=transforms.log, initval=1), "'x' is cut off"),
        (lambda: pm.Uniform("x", transform=transforms.Interval(0, 1)), "'x' is cut off"),
        (lambda: pm.CustomDist("x", logp=lambda x: -(x**2)), "'x' is a density of your own"),
        (lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Normal.dist(1))[2], "sd_dist"),
        (constrained, "constraint 'positive'"),
    ],
)
def test_a_prior_that_is_not_normalised_is_named(prior, words):
    assert words in caveat_of(posterior_of(lambda: pm.Normal("y", prior().sum(), observed=1.0)))


def test_an_improper_prior_gives_draws_but_no_evidence():
    posterior = posterior_of(lambda: pm.Normal("y", pm.Flat("mu"), observed=Y))
    ensemble = jf.fit(posterior, seed=0, progress=False).sample(10_000, seed=1)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), Y.mean(), 0.01)
    assert "undefined, since the prior of 'mu' is improper" in str(ensemble.log_z)


def test_models_that_cannot_be_sampled_are_refused():
    def minibatch():
        pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(Y, batch_size=2), total_size=6)

    with pytest.raises(ValueError, match="density is random"):
        posterior_of(minibatch)
    with pytest.raises(ValueError, match="no latent variables"):
        posterior_of(lambda: None)
    with pytest.raises(TypeError, match=r"pm\.Model"):
        jf.Posterior.from_pymc(shared)


def test_a_float32_model_is_evaluated_in_float64():
    def model():
        shared()
        pm.Dirichlet("weights", [1, 2, 3])

    with pytensor.config.change_flags(floatX="float32"):
        posterior = posterior_of(model)
        assert_consistent(posterior)
    assert_integrates_to(posterior, exact_log_z(), power=17)


def mixture():
    weights, means = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", shape=3)
    pm.NormalMixture("y", weights, means, pm.HalfNormal("sigma"), observed=Y)


def correlated():
    factor = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    pm.MvNormal("y", pm.Normal("mu", shape=2), chol=factor, observed=Y.reshape(3, 2))


def process():
    kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", Y[:, None], Y, pm.HalfNormal("noise"))


def grouped():
    effects = pm.StudentT("effects", pm.Gamma("nu", 2, 0.1), shape=(2, 2))
    pm.Bernoulli("y", logit_p=effects[[0, 1, 1], [0, 0, 1]] * Y[:3], observed=[0, 1, 1])
    pm.Censored("z", pm.Exponential.dist(pm.Gamma("rate", 2, 1)), 0.4, 2.1, observed=Y)


@pytest.mark.parametrize("build", [mixture, correlated, process, grouped])
def test_a_batch_has_pymc_s_own_density(build):
    model = model_of(build)
    posterior, log_p = jf.Posterior.from_pymc(model), model.compile_logp()
    energy, start = free_energy_of(posterior), model.initial_point()
    free = np.random.default_rng(0).normal(size=(5, energy.space.dim))
    shapes = {value.name: start[value.name].shape for value in model.value_vars}
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1]
    theirs = [
        log_p({k: x.reshape(shapes[k]) for k, x in zip(shapes, np.split(row, ends), strict=True)})
        for row in free
    ]
    gaps = energy.value(torch.from_numpy(free)).numpy() + theirs
    np.testing.assert_allclose(gaps, gaps[0] if build is correlated else 0, atol=1e-6)
    assert_consistent(posterior)


@pytest.fixture(params=["JAX", "PyMC alone"])
def backend(request, monkeypatch):
    if request.param == "PyMC alone":
        monkeypatch.setitem(sys.modules, "jeffreys.integrations._jax", None)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("pick", [lambda x, k: x[0][k], lambda x, k: x[[0, 0], k]])
def test_an_index_out_of_range_is_never_moved_into_it(pick):
    def model():
        k = pm.Poisson("k", 0.1, shape=2)
        pm.Normal("y", pick(pt.as_tensor([[1.0, 2, 3], [4, 5, 6]]), k).sum(), observed=2.0)

    posterior = posterior_of(model)
    exact = stats.poisson(0.1).logpmf([0, 2]).sum() + stats.norm(4).logpdf(2)
    np.testing.assert_allclose(posterior([[0, 2]]), -exact)
    with pytest.raises(ValueError, match=r"NaN at k\[0\] = 0, k\[1\] = 3"):
        posterior([[0, 3]])


def test_jax_s_precision_is_left_to_the_user_and_to_pymc():
    script = """if True:
        import jax, jeffreys, pymc
        with pymc.Model() as model:
            pymc.Normal("x")
        jeffreys.Posterior.from_pymc(model)
        assert not jax.config.jax_enable_x64
        import pymc.sampling.jax
        assert pymc.sampling.jax.get_jaxified_logp(model)([0.1]).dtype == "float64"
    """
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.usefixtures("backend")
def test_a_scan_is_compiled():
    def model():
        x = pm.Normal("x")
        sums = pytensor.scan(
            pt.add, outputs_info=x, non_sequences=x, n_steps=2, return_updates=False
        )
        pm.Normal("y", sums[-1], observed=1.0)

    assert_integrates_to(posterior := posterior_of(model), stats.norm(0, 10**0.5).logpdf(1))
    assert_consistent(posterior)


def test_a_python_function_needs_no_gradient_and_its_failures_are_nan():
    @pytensor.compile.ops.wrap_py([pt.dscalar], [pt.dscalar])
    def root(x):
        return np.array(np.linalg.cholesky([[x + 1]])[0, 0])

    def model():
        x = pm.Normal("x")
        pm.Potential("likelihood", root(x) ** 2 - 1)

    with pytest.raises(ValueError, match="NaN at x = -2"):
        posterior_of(model)([[0.0], [-2.0]])
    walled = posterior_of(model, nan_is_wall=True)
    assert_integrates_to(walled, 0.5 + special.log_ndtr(2), power=13)
    assert not evaluator_of(walled).space.program.differentiable
    assert evaluator_of(walled).slow


def test_a_failed_cholesky_factor_rules_out_its_point_alone():
    def model():
        c = pm.Normal("c")
        pm.MvNormal("y", 0, cov=pt.eye(2) + c * (1 - pt.eye(2)), observed=Y[:2])

    exact = stats.norm.logpdf(0.5) + stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(
        Y[:2]
    )
    np.testing.assert_allclose(posterior_of(model)([[0.5], [2.0]]), [-exact, np.inf], rtol=1e-7)
