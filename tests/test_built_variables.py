"""However a variable is built, its prior has a mass of 1 here, or it is refused by name.

BUILT_MODELS=150 pytest tests/test_built_variables.py tries so many random models of each library.
"""

import math
import os
import random

import numpy as np
import pytest
import torch
from model_checks import caveat_of, free_energy_of
from scipy import special, stats
from test_discrete import numpyro_posterior, pymc_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

SEEDS = range(int(os.environ.get("BUILT_MODELS", 3)))
NAN = np.nan


def integrated(posterior):
    """Points and log-weights, by quasi-Monte Carlo from wide heavy tails."""
    energy = free_energy_of(posterior)
    base, dim = energy.evaluator.prior, energy.space.dim
    wide = stats.t(3, base.mean.numpy(), 1.2 * base.scale.numpy()) if base else stats.t(3, 0, 3)
    free = torch.from_numpy(wide.ppf(stats.qmc.Sobol(dim, seed=0).random_base2(14)))
    log_weights = -energy.value(free).numpy() - wide.logpdf(free).sum(1) - math.log(len(free))
    return energy.user_points(free).numpy(), log_weights


def assert_log_z(posterior, exact):
    points, log_weights = integrated(posterior)
    shares = special.softmax(log_weights)
    error = shares.std() * math.sqrt(len(shares))  # of plain Monte Carlo, which is larger
    assert error < 0.04
    assert not caveat_of(posterior)
    assert abs(special.logsumexp(log_weights) - exact) < 2 * error + 1e-3
    return points, shares


def sliced(pm, head):
    k, b = pm.DiscreteUniform("k", 1, 2), pm.Normal("b", shape=2)
    pm.Normal("y", head(b, k, pm.pytensorf.pt).sum(), 0.5, observed=2.5)


@pytest.mark.parametrize("head", [lambda b, k, pt: b[:k], lambda b, k, pt: b[pt.arange(k)]])
def test_a_model_of_unknown_order(head):
    terms = stats.norm(0, np.sqrt([1.25, 2.25])).pdf(2.5) / 2
    points, shares = assert_log_z(pymc_posterior(lambda pm: sliced(pm, head)), np.log(terms.sum()))
    assert shares @ (points[:, 0] == 1) == pytest.approx(terms[0] / terms.sum(), abs=0.02)


def looked_up(pm):
    k = pm.DiscreteUniform("k", pm.DiscreteUniform("a", 0, 3), 3)
    pm.Potential("table", pm.pytensorf.pt.as_tensor(np.log([1.0, 2, 3, 4]))[k])


def clipped(pm):
    pm.CustomDist("x", dist=lambda size: pm.math.clip(pm.Normal.dist(size=size), 0, np.inf))


def censored_by_dims(pm):
    import pymc.dims

    pm.modelcontext(None).add_coord("k", [0, 1])
    pymc.dims.Censored("x", pymc.dims.Normal.dist(dim_lengths={}), lower=0, upper=None, dims="k")


def spike(pm, slab):
    return {"w": [0.5, 0.5], "comp_dists": [pm.DiracDelta.dist(0.0), slab]}


CENSORED_COUNT = np.append(stats.poisson(2).pmf([0, 1, 2]), stats.poisson(2).sf(2))
IN_PYMC = {
    "imputed hurdle": (
        lambda pm: pm.HurdleLogNormal("y", pm.Uniform("psi"), 0, 1, observed=[0, 1, NAN, NAN, NAN]),
        stats.norm.logpdf(0) - math.log(6),
    ),
    "imputed censored": (
        lambda pm: pm.Censored("y", pm.Normal.dist(), 0, None, observed=[1, NAN]),
        stats.norm.logpdf(1),
    ),
    "imputed spike": (
        lambda pm: pm.Mixture("y", **spike(pm, pm.Normal.dist()), observed=[1, NAN]),
        stats.norm.logpdf(1) - math.log(2),
    ),
    "imputed count": (
        lambda pm: pm.ZeroInflatedPoisson("y", 0.5, 2, observed=[1, NAN]),
        stats.poisson(2).logpmf(1) - math.log(2),
    ),
    "censored count": (
        lambda pm: pm.Normal("y", pm.Censored("k", pm.Poisson.dist(2), None, 3), 0.1, observed=1.5),
        np.log(CENSORED_COUNT @ stats.norm(np.arange(4), 0.1).pdf(1.5)),
    ),
    "truncated geometric": (lambda pm: pm.Truncated("k", pm.Geometric.dist(0.3), upper=5), 0),
    "truncated count": (lambda pm: pm.Truncated("k", pm.Poisson.dist(2), lower=1), 0),
    "clipped": (clipped, 0),
    "censored, with dims": (censored_by_dims, 0),
    "looked up": (looked_up, math.log(np.mean([2.5, 3, 3.5, 4]))),
}


@pytest.mark.parametrize("name", IN_PYMC)
def test_in_pymc(name):
    assert_log_z(pymc_posterior(IN_PYMC[name][0]), IN_PYMC[name][1])


def mixed(dist, *parts):
    shares = dist.Categorical(np.ones(len(parts)) / len(parts))
    return dist.MixtureGeneral(shares, list(parts), support=dist.constraints.real)


def imputed(sample, law, seen):
    return sample("y", law.expand([2]), obs=np.array([seen] * 2), obs_mask=np.array([True, False]))


IN_NUMPYRO = {
    "nested spike": (
        lambda sample, dist: sample(
            "x", mixed(dist, mixed(dist, dist.Delta(0.0), dist.Normal()), dist.Normal(1, 2))
        ),
        0,
    ),
    "imputed spike": (
        lambda sample, dist: imputed(sample, mixed(dist, dist.Delta(0.0), dist.Normal()), 1.0),
        stats.norm.logpdf(1) - math.log(2),
    ),
    "imputed hurdle": (
        lambda sample, dist: imputed(sample, dist.HurdleLogNormal(0.3, 0.0, 1.0), 1.0),
        stats.norm.logpdf(0) + math.log(0.7),
    ),
    "imputed die": (
        lambda sample, dist: imputed(sample, dist.DiscreteUniform(1, 6), 4),
        -math.log(6),
    ),
}


@pytest.mark.parametrize("name", IN_NUMPYRO)
def test_in_numpyro(name):
    assert_log_z(numpyro_posterior(IN_NUMPYRO[name][0]), IN_NUMPYRO[name][1])


def test_a_point_mass_that_only_numpyro_s_draws_show_is_refused():
    def model(sample, dist):
        class Rectified(dist.Normal):
            def sample(self, key, sample_shape=()):
                return super().sample(key, sample_shape).clip(0)

        sample("x", Rectified())

    with pytest.raises(ValueError, match="'x' has a point mass that cannot be sampled"):
        numpyro_posterior(model)


def test_a_count_whose_masses_pymc_gets_wrong_gives_no_evidence():
    def model(pm):
        """PyMC 5 has no mass at the lower end in this distribution's cumulative one."""
        pm.Truncated("k", pm.DiscreteUniform.dist(0, 4), 1, 2)

    assert_whole_or_refused(lambda: pymc_posterior(model), lambda: 0)


def hurdle_by_hand(pm):
    """No draws, no known class, and a mass in the middle that replaces the density there."""
    pt = pm.pytensorf.pt
    rest = lambda x: np.log(0.8) + pm.logp(pm.Normal.dist(), x)  # noqa: E731
    return pm.CustomDist("x", logp=lambda x: pt.switch(pt.eq(x, 0), np.log(0.2), rest(x)))


def mixture_of(pm, weights, *parts):
    return pm.Mixture("x", weights, [part(pm) for part in parts])


def delta(pm):
    return pm.DiracDelta.dist(0.0)


# Each with the place of a point mass, and that mass.
POINT_MASSES = {
    "rare": (lambda pm: pm.Censored("x", pm.Normal.dist(), None, 5), 5, stats.norm.sf(5)),
    "rare, and as high as the density": (
        lambda pm: pm.Censored("x", pm.Exponential.dist(1), None, 12),
        12,
        math.exp(-12),
    ),
    "as high as the density": (lambda pm: pm.HurdleGamma("x", 0.5, 1, 1), 0, 0.5),
    "at the edge of a slab": (
        lambda pm: mixture_of(pm, [0.4, 0.6], delta, lambda pm: pm.HalfNormal.dist(100)),
        0,
        0.4,
    ),
    "nearly all": (
        lambda pm: mixture_of(pm, [0.9999, 1e-4], delta, lambda pm: pm.Normal.dist()),
        0,
        0.9999,
    ),
    "a hurdle in a mixture": (
        lambda pm: mixture_of(
            pm, [0.5, 0.5], lambda pm: pm.HurdleGamma.dist(0.6, 1, 2), lambda pm: pm.Normal.dist()
        ),
        0,
        0.2,
    ),
    "by hand": (hurdle_by_hand, 0, 0.2),
}


@pytest.mark.parametrize("name", POINT_MASSES)
def test_a_point_mass_is_found_with_its_weight(name):
    write, place, mass = POINT_MASSES[name]
    posterior = pymc_posterior(write)
    assert float(posterior([[place]])) == pytest.approx(-math.log(mass), abs=1e-6)
    assert (integrated(posterior)[0] == place).any()


def test_a_rare_point_mass_that_moves_is_refused():
    with pytest.raises(ValueError, match="'x' has a point mass that cannot be sampled"):
        pymc_posterior(
            lambda pm: pm.Censored("x", pm.Normal.dist(), None, 2 * pm.Normal("edge", 2.5, 0.1))
        )


@pytest.mark.parametrize(
    ("write", "ends"),
    [
        (lambda pm: pm.Binomial("k", 1000, pm.Beta("p", 1, 99)), (0, 1000)),
        (lambda pm: pm.Categorical("k", pm.Dirichlet("p", [9, 9, 0.1])), (0, 2)),
        (lambda pm: pm.Binomial("k", 1 + pm.Poisson("n", 0.001), 0.5), (0, np.inf)),
        (lambda pm: pm.Geometric("k", 0.5), (1, np.inf)),
        (lambda pm: pm.Censored("k", pm.Poisson.dist(pm.HalfFlat("rate")), None, 3), (0, 3)),
        (
            lambda pm: pm.Mixture(
                "k", [1 - 1e-6, 1e-6], [pm.Bernoulli.dist(0.5), pm.DiracDelta.dist(70)]
            ),
            (0, 70),
        ),
    ],
)
def test_the_range_of_a_count_holds_the_values_that_are_never_drawn(write, ends):
    assert free_energy_of(pymc_posterior(write)).space.program.latents[-1].whole == ends


def test_draws_that_only_rounding_repeats_are_no_point_mass():
    posterior = pymc_posterior(lambda pm: pm.Normal("x", 5, pm.Gamma("s", 0.001, 0.001)))
    assert posterior([[1.0, 5.0]]).isfinite()


def pymc_law(pm, choose, size, depth):
    """A random distribution, whose parameter may be another variable."""
    if not depth:
        return choose(
            [
                lambda: pm.Normal.dist(size, 1.0),
                lambda: pm.Gamma.dist(2.0, 1 / size),
                lambda: pm.Poisson.dist(size),
                lambda: pm.Geometric.dist(1 / (1 + size)),
                lambda: pm.DiscreteUniform.dist(0, 4),
                lambda: pm.HurdleGamma.dist(0.6, 2.0, 1 / size),
                lambda: pm.ZeroInflatedPoisson.dist(0.6, size),
            ]
        )()
    inner, low, high = pymc_law(pm, choose, size, depth - 1), choose([None, 0, 1]), choose([2, 4])
    whole = "int" in inner.dtype
    other = pm.Poisson.dist(1) if whole else pm.Normal.dist(0, 2)
    return choose(
        [
            lambda: pm.Censored.dist(inner, low, high),
            lambda: pm.Truncated.dist(inner, low, high),
            lambda: pm.Mixture.dist([0.3, 0.7], [pm.DiracDelta.dist(0 if whole else 0.0), inner]),
            lambda: pm.Mixture.dist([0.5, 0.5], [inner, other]),
        ]
    )()


def random_in_pymc(pm, choose):
    model, size, exact = pm.modelcontext(None), 1.5, 0.0
    for name in "ab"[: choose([1, 2])]:
        law = pymc_law(pm, choose, size, choose([0, 1, 1, 2]))
        if name == "a" and choose([False, False, True]):
            exact += float(pm.logp(law, 2).eval())
            law = pm.distributions.shape_utils.change_dist_size(law, 2)
            variable = model.register_rv(law, name, observed=np.array([2, NAN]))[1]
        else:
            variable = model.register_rv(law, name)
        head = pm.pytensorf.pt.as_tensor([1.0, 0.5])[: 1 + (variable > 1)].sum()
        size = choose([1.0 + abs(variable) / 4, 1.0 + abs(variable) / 4, head])
    return exact


def numpyro_law(dist, choose, size, depth):
    if not depth:
        return choose(
            [
                lambda: dist.Normal(size, 1.0),
                lambda: dist.Gamma(2.0, 1 / size),
                lambda: dist.Poisson(size),
                lambda: dist.DiscreteUniform(1, 4),
                lambda: dist.HurdleGamma(0.4, 2.0, 1 / size),
                lambda: dist.ZeroInflatedPoisson(0.4, size),
                lambda: dist.TruncatedNormal(size, 1.0, low=0.0, high=4.0),
                lambda: dist.LeftCensoredDistribution(dist.Normal(size, 1.0), True),
            ]
        )()
    inner = numpyro_law(dist, choose, size, depth - 1)
    return choose(
        [
            lambda: mixed(dist, dist.Delta(choose([0.0, 1.0])), inner),
            lambda: mixed(dist, inner, dist.Normal(0, 2)),
            lambda: dist.TransformedDistribution(inner, dist.transforms.AffineTransform(1, 0.5)),
        ]
    )()


def random_in_numpyro(sample, dist, choose, seen=None):
    size = 1.5
    for name in "ab"[: choose([1, 2])]:
        law = numpyro_law(dist, choose, size, choose([0, 1, 1, 2]))
        if name == "a" and choose([False, False, True]):
            if seen is not None:
                return seen.append(float(law.log_prob(np.array(2))))
            variable = imputed(sample, law, 2 if law.support.is_discrete else 2.0)[1]
        elif seen is None:
            variable = sample(name, law)
        else:
            return None
        size = 1.0 + abs(variable) / 4


def assert_whole_or_refused(make, exact):
    try:
        posterior = make()
    except ValueError as error:
        if "has a point mass that cannot be sampled" not in str(error):
            raise
        pytest.skip("refused by name")
    if "do not add up to 1" in caveat_of(posterior):
        assert abs(special.logsumexp(integrated(posterior)[1]) - exact()) > 0.02
    else:
        assert_log_z(posterior, exact())


@pytest.mark.parametrize("seed", SEEDS)
def test_any_built_in_pymc(seed):
    import pymc as pm
    import pytensor

    with pytensor.config.change_flags(cxx=""), pm.Model() as model:
        try:
            exact = random_in_pymc(pm, random.Random(seed).choice)
            model.logp()
        except (NotImplementedError, TypeError, ValueError):
            pytest.skip("PyMC has no such model")
    assert_whole_or_refused(
        lambda: pymc_posterior(lambda pm: random_in_pymc(pm, random.Random(seed).choice)),
        lambda: exact,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_any_built_in_numpyro(seed):
    import numpyro.distributions as dist

    def exact():
        random_in_numpyro(None, dist, random.Random(seed).choice, seen := [])
        return sum(seen)

    assert_whole_or_refused(
        lambda: numpyro_posterior(
            lambda *both: random_in_numpyro(*both, random.Random(seed).choice)
        ),
        exact,
    )
