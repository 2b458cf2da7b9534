"""Discrete parameters and point masses, in every way of giving a prior, against enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import assert_agrees, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as D

import jeffreys as jf
from jeffreys.potentials._priors.prior import Prior

slow = pytest.mark.slow
Y = np.array([0.9, 0.2, 1.1, 0.5])
PRIORS = {
    "poisson": (stats.poisson(3), stats.poisson(3)),
    "shifted": (stats.binom(10, 0.3, loc=-4), stats.binom(10, 0.3, loc=-4)),
    "new SciPy": (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
    "table": [stats.rv_discrete(values=([-1.5, 0.25, 7], [0.2, 0.5, 0.3]))] * 2,
    "categorical": (D.Categorical(torch.tensor([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
    "geometric": (D.Geometric(0.25), stats.geom(0.25, loc=-1)),
}


@given(st.sampled_from(list(PRIORS)))
def test_each_value_has_its_share_of_the_line(name):
    given, exact = PRIORS[name]
    space = Prior({"k": given}, None).space
    shares = (torch.arange(4000, dtype=torch.float64)[:, None] + 0.5) / 4000
    points = space(torch.special.ndtri(shares))[0]
    values, counts = points.unique(return_counts=True)
    np.testing.assert_allclose(counts / 4000, exact.pmf(values), atol=1 / 4000 + 1e-9)
    assert space.contains(points).all()
    assert not space.contains(points + 0.125).any()
    assert torch.equal(space(space.inverse(points)[0])[0], points)


@pytest.mark.slow
def test_a_count_far_in_its_prior_s_tail_beside_a_continuous_parameter():
    def log_likelihood(p):
        return -((p["k"] + p["x"] - 18) ** 2) / 2

    prior = {"k": stats.poisson(3), "x": stats.norm(0, 1)}
    generator = jf.fit(jf.Posterior(log_likelihood, prior, named=True), seed=0, progress=False)
    ensemble, k = generator.sample(20_000, seed=0), np.arange(60)
    masses = stats.poisson(3).pmf(k) * np.exp(-((k - 18) ** 2) / 4) / math.sqrt(2)
    assert_agrees(ensemble.log_z, math.log(masses.sum()), 0.01)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), masses @ k / masses.sum(), 0.02)
    assert torch.equal(ensemble["k"], ensemble["k"].round())
    energy = -stats.poisson(3).logpmf(16) - stats.norm.logpdf(0.0) + 2
    np.testing.assert_allclose(generator.potential([[16, 0], [16.5, 0]]), [energy, np.inf])
    with pytest.raises(TypeError, match="discrete parameters"):
        generator.log_prob([[16, 0]])


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (D.Multinomial(3, torch.ones(2)), "depend on each other"),
        (stats.multinomial(3, [0.5, 0.5]), "depend on each other"),
        (stats.zipf(1.1), "of its mass, and not all"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(prior, words):
    with pytest.raises(ValueError, match=rf"prior\['k'\].*{words}"):
        jf.Posterior(lambda x: x.sum(1), {"k": prior})


def pymc_posterior(write):
    import pymc as pm
    import pytensor

    with pytensor.config.change_flags(cxx=""), pm.Model() as model:
        write(pm)
        return jf.Posterior.from_pymc(model)


def numpyro_posterior(write):
    import numpyro
    import numpyro.distributions as dist

    return jf.Posterior.from_numpyro(lambda: write(numpyro.sample, dist))


def spike_in_pymc(pm, size=None):
    parts = [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, 2)]
    return pm.Mixture("b", [0.5, 0.5], parts, shape=size)


def spike_in_numpyro(sample, dist, size=()):
    parts = [dist.Delta(0.0), dist.Normal(0, 2)]
    return sample(
        "b",
        dist.MixtureGeneral(
            dist.Categorical(np.array([0.5, 0.5])), parts, support=dist.constraints.real
        ).expand(size),
    )


def likelihood(b):
    return stats.norm(b, 1).pdf(Y).prod()


# Each has its prior's point masses, and the density of the rest.
ATOMS = {
    "pymc spike": (spike_in_pymc, {0: 0.5}, lambda b: 0.5 * stats.norm(0, 2).pdf(b)),
    "numpyro spike": (spike_in_numpyro, {0: 0.5}, lambda b: 0.5 * stats.norm(0, 2).pdf(b)),
    "pymc hurdle": (
        lambda pm: pm.HurdleGamma("b", psi=0.3, alpha=2, beta=1),
        {0: 0.7},
        lambda b: 0.3 * stats.gamma(2).pdf(b),
    ),
    "pymc censored": (
        lambda pm: pm.Censored("b", pm.Normal.dist(), lower=0, upper=1),
        {0: 0.5, 1: stats.norm.sf(1)},
        lambda b: stats.norm.pdf(b) * (0 < b < 1),
    ),
}


@slow
@pytest.mark.parametrize("name", ATOMS)
def test_a_point_mass_keeps_its_weight(name):
    prior, masses, density = ATOMS[name]
    if name.startswith("pymc"):
        posterior = pymc_posterior(lambda pm: pm.Normal("y", prior(pm), observed=Y))
    else:
        posterior = numpyro_posterior(
            lambda sample, dist: sample("y", dist.Normal(prior(sample, dist)), obs=Y)
        )
    z = integrate.quad(lambda b: density(b) * likelihood(b), -6, 6, points=[0, 1])[0]
    z += sum(mass * likelihood(b) for b, mass in masses.items())
    ensemble = jf.fit(posterior, seed=0, progress=False).sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, math.log(z), 0.01)
    assert not ensemble.log_z.caveat
    assert_agrees(ensemble.expectation(lambda x: x[:, 0] == 0), masses[0] * likelihood(0) / z, 0.01)


def change_point(counts):
    """log Z, and the chances of each year, with rates whose priors are Exponential(1)."""

    def log_marginal(part):
        part = part[~np.isnan(part)]
        total = part.sum() + 1
        return (
            special.gammaln(total)
            - total * math.log(len(part) + 1)
            - special.gammaln(part + 1).sum()
        )

    logs = [
        log_marginal(counts[: k + 1]) + log_marginal(counts[k + 1 :]) for k in range(len(counts))
    ]
    return special.logsumexp(logs) - math.log(len(counts)), special.softmax(logs)


@slow
@pytest.mark.filterwarnings("ignore:.*will be automatically imputed", "ignore:invalid value")
def test_a_change_point_with_missing_counts():
    years = np.arange(1851, 1962)
    counts = np.random.default_rng(0).poisson(np.where(years < 1890, 3.0, 1.0)).astype(float)
    counts[[39, 83]] = np.nan

    def in_pymc(pm):
        year = pm.DiscreteUniform("year", lower=years.min(), upper=years.max())
        rate = pm.math.switch(
            year >= years, pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
        )
        pm.Poisson("counts", rate, observed=counts)

    def in_numpyro(sample, dist):
        import jax.numpy as jnp

        year, seen = sample("year", dist.DiscreteUniform(1851, 1961)), ~np.isnan(counts)
        rate = jnp.where(year >= years, *(sample(x, dist.Exponential()) for x in ("early", "late")))
        sample("counts", dist.Poisson(rate), obs=np.nan_to_num(counts).astype(int), obs_mask=seen)

    posterior = pymc_posterior(in_pymc)
    generator = jf.fit(posterior, seed=0, progress=False)
    ensemble, (log_z, chances) = generator.sample(20_000, seed=0), change_point(counts)
    assert_agrees(ensemble.log_z, log_z, 0.02)
    assert_agrees(ensemble.expectation(lambda p: p["year"], named=True), chances @ years, 0.06)
    missing = ensemble["counts_unobserved"]
    assert torch.equal(missing, missing.round())
    # NumPyro keeps a value for every row, and uses only those that are missing.
    rows = torch.cat([ensemble.points[:50, :3], torch.zeros(50, len(years))], 1)
    rows[:, [3 + 39, 3 + 83]] = missing[:50]
    torch.testing.assert_close(numpyro_posterior(in_numpyro)(rows), posterior(ensemble.points[:50]))


@slow
def test_a_regression_with_spikes_and_slabs():
    count = 10
    x = rng().normal(60, count).numpy()
    y = x[:, :4] @ [1.5, -0.6, 0.4, 0.3] + rng(1).normal(60).numpy()
    subsets = np.array(list(itertools.product([0, 1], repeat=count)))
    logs = [
        stats.multivariate_normal(cov=np.eye(60) + 4 * (x * s) @ x.T).logpdf(y) for s in subsets
    ]
    posterior = pymc_posterior(lambda pm: pm.Normal("y", x @ spike_in_pymc(pm, count), observed=y))
    generator = jf.fit(posterior, seed=0, progress=False)
    ensemble = generator.sample(100_000, seed=0)
    assert_agrees(ensemble.log_z, special.logsumexp(logs) - count * math.log(2), 0.02)
    assert_agrees(ensemble.expectation(lambda b: b != 0), special.softmax(logs) @ subsets, 0.004)


@slow
def test_discrete_models_that_stay_unsupported_are_refused_by_name():
    with pytest.raises(ValueError, match="'k' is a discrete vector"):
        pymc_posterior(lambda pm: pm.Multinomial("k", 3, [0.5, 0.5]))
    with pytest.raises(ValueError, match="'k' is a discrete vector"):
        numpyro_posterior(lambda sample, dist: sample("k", dist.Multinomial(3, np.ones(2) / 2)))
    with pytest.raises(ValueError, match="150 discrete values to sample, most of them in 'z'"):
        pymc_posterior(lambda pm: pm.Bernoulli("z", 0.5, shape=150))
    with pytest.raises(ValueError, match="'b' has a point mass that cannot be sampled"):
        pymc_posterior(lambda pm: pm.Censored("b", pm.Normal.dist(), pm.Normal("edge"), None))
    with pytest.raises(ValueError, match="'b' has a point mass that cannot be sampled"):
        numpyro_posterior(lambda sample, dist: sample("b", dist.Delta(1.0)))
