"""A PyMC or NumPyro model means here what it meant there, or is refused by name."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from model_checks import Y, assert_consistent, caveat_of
from scipy import sparse, stats
from test_discrete import numpyro_posterior, pymc_posterior

import jeffreys as jf

pytestmark = pytest.mark.slow

# For each kind of variable given a location and a scale: in PyMC, in NumPyro, and in SciPy.
KINDS = {
    "normal": ("Normal", lambda m, s: (m, s), "Normal", lambda m, s: (m, s), stats.norm),
    "cauchy": ("Cauchy", lambda m, s: (m, s), "Cauchy", lambda m, s: (m, s), stats.cauchy),
    "uniform": (
        "Uniform",
        lambda m, s: (m, m + s),
        "Uniform",
        lambda m, s: (m, m + s),
        stats.uniform,
    ),
    "gamma": (
        "Gamma",
        lambda m, s: (2.0, 1 / s),
        "Gamma",
        lambda m, s: (2.0, 1 / s),
        lambda m, s: stats.gamma(2, scale=s),
    ),
    "poisson": (
        "Poisson",
        lambda m, s: (s,),
        "Poisson",
        lambda m, s: (s,),
        lambda m, s: stats.poisson(s),
    ),
}


@settings(max_examples=6)
@given(st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=4), st.integers(0, 99))
def test_random_models_have_their_own_density(kinds, seed):
    """Each variable's location and scale follow the one before. The last is observed."""
    values, log_joint, previous = [], 0.0, 0.3
    for kind in kinds:
        own = KINDS[kind][4](previous, 1 + abs(previous))
        values.append(previous := float(own.rvs(random_state=seed)))
        log_joint += own.logpmf(previous) if kind == "poisson" else own.logpdf(previous)

    def write(draw, place):
        previous = 0.3
        for k, kind in enumerate(kinds):
            name, arguments = KINDS[kind][place : place + 2]
            seen = np.array(values[-1]) if k == len(kinds) - 1 else None
            previous = draw(f"v{k}", name, arguments(previous, 1.0 + abs(previous)), seen)

    posteriors = (
        pymc_posterior(
            lambda pm: write(lambda v, name, args, y: getattr(pm, name)(v, *args, observed=y), 0)
        ),
        numpyro_posterior(
            lambda sample, dist: write(
                lambda v, name, args, y: sample(v, getattr(dist, name)(*args), obs=y), 2
            )
        ),
    )
    for posterior in posteriors:
        np.testing.assert_allclose(posterior([values[:-1]]), -log_joint, rtol=1e-6)


def test_a_wrong_translation_is_refused_and_the_variable_is_named(monkeypatch):
    import jax.numpy as jnp

    from jeffreys.integrations import _numpyro

    monkeypatch.setattr(jnp, "tanh", jnp.sin)
    with pytest.raises(ValueError, match=r"would misread this model.*for 'y'"):
        pymc_posterior(
            lambda pm: pm.Normal("y", 9 * pm.math.tanh(pm.Normal("x", 2, 0.1)), observed=Y)
        )

    def model(shift):
        _numpyro.handlers.numpyro.sample("x", _numpyro.dist.Normal(shift))

    monkeypatch.setattr(_numpyro, "widened", lambda arguments: ((5.0,), {}))
    with pytest.raises(ValueError, match=r"would misread this model.*for 'x'"):
        jf.Posterior.from_numpyro(model, 0.0)


def test_a_dict_of_columns_keeps_its_order():
    import numpyro
    import numpyro.distributions as dist

    def model(columns):
        slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(np.column_stack(list(columns.values())) @ slopes), obs=Y)

    posterior = jf.Posterior.from_numpyro(model, {"weight": Y, "age": 0 * Y})
    assert posterior([[1.0, 0]]) < posterior([[0, 1.0]]) - 1


def test_a_scaled_simplex():
    def model(sample, dist):
        scaled = dist.TransformedDistribution(
            dist.Dirichlet(2 * np.ones(3)), dist.transforms.AffineTransform(0, 3.0)
        )
        sample("y", dist.Poisson(5 * sample("w", scaled)), obs=np.array([9, 4, 2]))

    ensemble = jf.fit(numpyro_posterior(model), seed=0, progress=False).sample(10_000, seed=0)
    assert_agrees(ensemble.log_z, -6.9167, 0.01)
    assert_agrees(
        ensemble.expectation(lambda p: p["w"], named=True), np.array([11, 6, 4]) / 7, 0.01
    )


def test_numpy_data_whose_support_depends_on_a_parameter():
    posterior = numpyro_posterior(
        lambda sample, dist: sample("y", dist.Pareto(sample("s", dist.Exponential()), 2.5), obs=Y)
    )
    exact = 0.3 - stats.pareto(2.5, scale=0.3).logpdf(Y).sum()
    np.testing.assert_allclose(posterior([[0.3], [0.5]]), [exact, np.inf])


def test_complex_values_stay_complex():
    posterior = pymc_posterior(
        lambda pm: pm.Normal("y", abs(1 + 1j * pm.Normal("x")), observed=0.0)
    )
    np.testing.assert_allclose(posterior([[2.0]]), 4.5 + math.log(math.tau))
    log_z = jf.fit(posterior, seed=0, progress=False).report.log_z
    assert_agrees(log_z, -0.5 - math.log(2 * math.tau) / 2, 0.01)


def ordered(pm):
    return {"shape": 2, "transform": pm.distributions.transforms.ordered, "initval": [0.1, 0.2]}


def sparse_product(pm):
    import pytensor
    import pytensor.sparse

    matrix = pytensor.shared(sparse.csr_matrix(np.eye(6, 2)))
    pm.Normal("y", pytensor.sparse.dot(matrix, pm.Normal("x", shape=(2, 1)))[:, 0], observed=Y)


def gamma_by_dims(pm):
    import pymc.dims

    pm.modelcontext(None).add_coord("k", [0, 1])
    pymc.dims.Gamma("x", 1, 1, dims="k")


def observed_bound(pm):
    pm.Uniform("x", 0, pm.Exponential("top", 1, observed=2.0))


@pytest.mark.parametrize(
    "write",
    [
        lambda pm: pm.Truncated("x", pm.Logistic.dist(), lower=-1, **ordered(pm)),
        lambda pm: pm.TruncatedNormal("x", lower=-1, **ordered(pm)),
        lambda pm: pm.Beta("x", 100, 100),
        lambda pm: pm.Uniform("x", -100, 100),
        lambda pm: pm.Mixture("x", [0.4, 0.6], pm.Gamma.dist([1, 3], 1), shape=3),
        lambda pm: pm.Beta("x", 1, [1, 2]),
        gamma_by_dims,
        sparse_product,
        observed_bound,
    ],
)
def test_awkward_pymc_models_work_with_no_caveat(write):
    posterior = pymc_posterior(write)
    assert_consistent(posterior)
    assert caveat_of(posterior) == ""


def test_whole_numbers_do_not_overflow():
    np.testing.assert_allclose(
        pymc_posterior(lambda pm: pm.Beta("x", 100, 100))([[0.5]]),
        -stats.beta(100, 100).logpdf(0.5),
    )


def test_an_ordered_angle_is_refused_or_works():
    posterior = pymc_posterior(lambda pm: pm.VonMises("x", 0, 2, **ordered(pm)))
    assert posterior([[0.1, 0.2]]).isfinite()


def flat_by_dims(pm):
    import pymc.dims

    pm.modelcontext(None).add_coord("k", [0, 1])
    pymc.dims.Flat("x", dims="k")


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize(
    "write",
    [
        lambda pm: pm.CAR(
            "y", np.zeros(2), 1 - np.eye(2), 0.5, pm.Exponential("x", 1), observed=Y[:2]
        ),
        lambda pm: pm.CustomDist(
            "x", logp=lambda x: -(x**2), random=lambda rng, size: rng.normal(size=size)
        ),
        flat_by_dims,
    ],
)
def test_a_density_that_may_not_be_normalised_gives_no_evidence(write):
    assert caveat_of(pymc_posterior(write))


def test_the_idiom_for_imputing_has_no_caveat():
    import jax.numpy as jnp

    def model(sample, dist):
        filled = (
            jnp.asarray(Y)
            .at[np.array([1, 3])]
            .set(sample("gaps", dist.Normal().expand([2]).mask(False)))
        )
        sample("y", dist.Normal(sample("mu", dist.Normal())), obs=filled)

    assert caveat_of(numpyro_posterior(model)) == ""


def test_nan_in_the_data_is_named():
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), shape=2)
    with pytest.raises(ValueError, match="data of 'y' have 1 NaN"):
        jf.Posterior.from_pymc(pm.observe(model, {"y": np.array([1.0, np.nan])}))
    with pytest.raises(ValueError, match="data of 'y' have 1 NaN"):
        numpyro_posterior(
            lambda sample, dist: sample(
                "y", dist.Normal(sample("mu", dist.Normal())), obs=np.array([1, np.nan])
            )
        )


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_deterministics_and_leave_one_out(library):
    import arviz as az
    import numpyro

    def in_pymc(pm):
        pm.Normal("y", pm.Deterministic("twice", 2 * pm.Normal("mu")), observed=Y)

    def in_numpyro(sample, dist):
        sample(
            "y", dist.Normal(numpyro.deterministic("twice", 2 * sample("mu", dist.Normal()))), obs=Y
        )

    posterior = pymc_posterior(in_pymc) if library == "pymc" else numpyro_posterior(in_numpyro)
    ensemble = jf.fit(posterior, seed=0, progress=False).sample(10_000, seed=0)
    assert torch.equal(ensemble["twice"], 2 * ensemble["mu"])
    assert list(ensemble.summary(["twice", "mu"]).to_pandas().index) == ["twice", "mu"]
    variance = 1 / (len(Y) - 1 + 1 / 4)
    exact = stats.norm(variance * (Y.sum() - Y), math.sqrt(1 + variance)).logpdf(Y).sum()
    data = ensemble.to_arviz(seed=0, log_likelihood=True)
    found = az.loo(data)
    # Each of the six terms is a mean of 10,000 weights whose spread is below 1.
    assert abs((found.elpd if hasattr(found, "elpd") else found.elpd_loo) - exact) < 0.06
    assert len(az.compare({"a": data, "b": data})) == 2
