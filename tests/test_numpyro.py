"""`Posterior.from_numpyro` against the real library, which only these tests import."""

import math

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
from scipy import stats

import jeffreys as jf

pytestmark = pytest.mark.slow
from_numpyro = jf.Posterior.from_numpyro


@pytest.fixture(autouse=True, scope="module")
def _libraries():
    """Imported late, so that the quick tests can collect this file without them."""
    global jax, jnp, numpyro, dist, sample, scan
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro import sample
    from numpyro.contrib.control_flow import scan


def shared(y=None):
    mu, sigma = sample("mu", dist.Normal(0, 2)), sample("sigma", dist.HalfNormal(1))
    with numpyro.plate("row", len(Y)):
        numpyro.deterministic("scaled", (Y - mu) / sigma)
        sample("y", dist.Normal(mu, sigma), obs=y)


def test_the_evidence_files_and_export(tmp_path):
    import arviz

    ensemble = assert_is_the_shared_model(lambda: from_numpyro(shared, y=Y), tmp_path)
    assert not jax.config.jax_enable_x64
    data = ensemble.to_arviz(1000, seed=0)
    assert list(arviz.summary(data, kind="stats").index[:3]) == ["mu", "sigma", "scaled[0]"]
    draws = data.posterior
    assert draws["scaled"].dims == ("chain", "draw", "row")
    np.testing.assert_allclose(draws["scaled"][..., 2], (Y[2] - draws["mu"]) / draws["sigma"])
    latents = {name: draws[name].values[0] for name in ("mu", "sigma")}
    predicted = numpyro.infer.Predictive(shared, latents)(jax.random.key(0))["y"]
    assert abs(predicted.mean() - latents["mu"].mean()) < 0.05


def test_nuts_in_float32_can_run_before_and_after_and_give_references():
    def model():
        shared(Y)  # JAX caches its conversion of this array

    assert_consistent(earlier := from_numpyro(model))
    run = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False
    )
    run.run(jax.random.key(0))
    later, samples = from_numpyro(model), run.get_samples()
    generator = jf.fit(later, references=samples, seed=0, progress=False)
    assert_agrees(generator.sample(20_000, seed=1).log_z, exact_log_z(), 0.01)
    assert earlier([[1.0, 1.0]]) == later([[1.0, 1.0]])


def dependent_bound():
    sample("b", dist.Uniform(0, 1 - sample("a", dist.Beta(2, 2))))


def in_a_scan():
    scan(lambda x, _: (sample("x", dist.Uniform(x, x + 1)), None), 0.0, None, length=3)


def unwrapped():
    with numpyro.handlers.reparam(config={"x": numpyro.infer.reparam.CircularReparam()}):
        sample("x", dist.VonMises(3.0, 2.0))


def ordered():
    normal = dist.Normal().expand([3])
    sample("x", dist.TransformedDistribution(normal, dist.transforms.OrderedTransform()))


PRIORS = {
    "simplexes": lambda: sample("x", dist.Dirichlet(np.array([[1.0, 2, 3], [2, 2, 1]]))),
    "zero sum": lambda: sample("x", dist.ZeroSumNormal(1.5, (2, 3))),
    "LKJ factor": lambda: sample("x", dist.LKJCholesky(3, 2.0)),
    "LKJ": lambda: sample("x", dist.LKJ(3, 1.0)),
    "Wishart": lambda: sample("x", dist.Wishart(3.0, np.eye(2) / 2)),
    "truncated": lambda: sample("x", dist.TruncatedNormal(1.0, 2.0, low=0.5)),
    "angle": lambda: sample("x", dist.VonMises(3.0, 2.0).expand([2])),
    "true mask": lambda: sample("x", dist.Gamma(2.0).mask(np.array(True))),
} | {model.__name__: model for model in (dependent_bound, in_a_scan, unwrapped, ordered)}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_has_an_evidence_of_one(name):
    posterior = from_numpyro(PRIORS[name])
    assert_integrates_to(posterior, 0)
    assert_consistent(posterior)
    assert bool(posterior.periodic) == (name in ("angle", "unwrapped"))


def test_missing_masked_and_weighted_data_and_factors():
    seen = np.array([True, False, True])

    def model():
        mu = sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            sample("y", dist.LogNormal(mu), obs=np.exp(Y[:3]), obs_mask=seen)
            sample("masked", dist.Normal(mu).mask(~seen), obs=Y[:3])
        with numpyro.handlers.scale(scale=2):
            sample("twice", dist.Normal(mu), obs=Y[3])
        numpyro.factor("more", dist.Normal(mu).log_prob(Y[4]))

    posterior, y = from_numpyro(model), Y[[0, 1, 2, 3, 3, 4]]
    exact = stats.multivariate_normal(np.zeros(6), np.eye(6) + 1).logpdf(y) - Y[:3][seen].sum()
    assert_integrates_to(posterior, exact)
    assert_consistent(posterior)


def scaled():
    with numpyro.handlers.scale(scale=0.5):
        return sample("x", dist.Normal())


def cut_off():
    class Positive(dist.Normal):
        support = dist.constraints.positive

    return sample("x", Positive())


def constrained():
    x = sample("x", dist.Normal())
    numpyro.factor("positive", jnp.where(x > 0, 0, -jnp.inf))
    return x


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: sample("x", dist.Normal().mask(False)), "'x' is masked"),
        (scaled, "'x' is scaled"),
        (cut_off, "'x' is a density of your own"),
        (constrained, "constraint 'positive'"),
    ],
)
def test_a_prior_that_is_not_normalised_is_named(prior, words):
    assert words in caveat_of(from_numpyro(lambda: sample("y", dist.Normal(prior()), obs=1.0)))


def test_an_improper_prior_gives_draws_but_no_evidence():
    def model():
        mu = sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
        sample("y", dist.Normal(mu), obs=Y)

    ensemble = jf.fit(from_numpyro(model), seed=0, progress=False).sample(10_000, seed=1)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), Y.mean(), 0.01)
    assert "undefined, since the prior of 'mu' is improper" in str(ensemble.log_z)


def test_models_that_cannot_be_sampled_are_refused():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=3):
            sample("x", dist.Normal())

    with pytest.raises(ValueError, match="'rows' is subsampled"):
        from_numpyro(subsampled)
    with pytest.raises(ValueError, match="no latent variables"):
        from_numpyro(lambda: sample("y", dist.Normal(), obs=1.0))
    with pytest.raises(TypeError, match="model function"):
        from_numpyro("model")


def test_float32_arrays_may_start_a_loop():
    def model(start):
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(jax.lax.scan(lambda c, _: (c + x, c), start, length=2)[0]), obs=1)

    start, exact = jnp.zeros(()) + np.float32(0), stats.norm(0, math.sqrt(5)).logpdf(1)
    given, enclosed = from_numpyro(model, start), from_numpyro(lambda: model(start))
    assert_consistent(given)
    assert_integrates_to(enclosed, exact)
    assert free_energy_of(enclosed).resolution == torch.finfo(torch.float32).eps


def test_a_while_loop_has_a_gradient_and_a_callback_has_none():
    def model(double):
        sample("y", dist.Normal(double(sample("x", dist.Normal()))), obs=1.0)

    def loop(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    def callback(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: 2 * np.asarray(x), shape, x, vmap_method="expand_dims")

    assert_consistent(from_numpyro(model, loop))
    generator = jf.fit(from_numpyro(model, callback), seed=0, progress=False)
    exact = stats.norm(0, math.sqrt(5)).logpdf(1)
    assert_agrees(generator.sample(10_000, seed=1).log_z, exact, 0.01)


def test_a_nan_is_an_error_in_the_model_s_own_values_unless_it_is_a_wall():
    def model():
        numpyro.factor("log", jnp.log(sample("x", dist.Exponential()) - 1))

    with pytest.raises(ValueError, match=r"NaN at x = \d"):
        jf.fit(from_numpyro(model), seed=0, progress=False)
    assert_integrates_to(from_numpyro(model, nan_is_wall=True), -1)
