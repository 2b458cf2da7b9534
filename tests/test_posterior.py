"""Priors from torch and SciPy, against conjugate evidences."""

import math

import numpy as np
import pytest
import torch
from helpers import CPU, assert_agrees, mean_of, quick_fit, rng
from scipy import special, stats
from torch import distributions as D

import jeffreys as jf
from jeffreys.models._model import Normal

HOLED = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=True)()
PRIORS = {
    "scipy": [stats.norm(1e3, 2), stats.gamma(0.5), stats.beta(2, 5), stats.loguniform(1e-3, 10)],
    "torch": [D.Gamma(2, 3), D.Uniform(-1, 2), D.LogNormal(0, 1), D.StudentT(5), D.Pareto(2, 4)],
    "angles": [stats.vonmises(2, 3), D.VonMises(1, 2)],
    "batch": D.Beta(torch.tensor([1.0, 3.0]), 2),
    "joint": D.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.9], [0.9, 1]])),
    "box": D.Independent(D.Uniform(torch.zeros(2), torch.tensor([1.0, 5.0])), 1),
}


def flat(x):
    return 0 * x[:, 0]


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_s_draws_density_and_gradient_agree(name):
    base = jf.Posterior(flat, PRIORS[name])._base.to(CPU)
    points = base.draw(rng(), 100_000)
    gradient = base.value_and_gradient(points)[1]
    # Stein's identity ties the draws to the gradient, and a ratio ties them to the density.
    assert_agrees(mean_of(gradient * points.sin() - points.cos()), 0, 0.02)
    narrow = Normal(base.mean, base.scale / 4, base.periodic)
    assert_agrees(mean_of((base.value(points) - narrow.value(points)).exp()), 1, 0.05)


def test_a_scalar_likelihood_gives_the_evidence_and_stays_in_the_support(tmp_path):
    def log_likelihood(x):
        share, rate = x
        assert 0 < share < 1
        assert rate > 0
        return 7 * math.log(share) + 2 * math.log1p(-share) + 4 * math.log(rate) - 3 * rate

    prior = {"share": stats.beta(0.5, 0.5), "rate": stats.expon()}
    posterior = jf.Posterior.from_numpy(log_likelihood, prior)
    generator = jf.fit(posterior, seed=0, progress=False)
    generator.save(tmp_path / "posterior")
    ensemble = jf.load(tmp_path / "posterior", posterior).sample(20_000, seed=1)
    assert ensemble.names == ("share", "rate")
    evidence = special.betaln(7.5, 2.5) - special.betaln(0.5, 0.5) + math.log(24 / 4**5)
    assert_agrees(ensemble.log_z, evidence, 0.003)
    assert_agrees(ensemble.expectation(lambda x: x), [0.75, 1.25], 0.006)
    assert_agrees(
        generator.sample(20_000, stage=0, seed=0).expectation(lambda x: x), [0.5, 1], 0.01
    )
    with pytest.raises(ValueError, match="needs its Posterior"):
        jf.load(tmp_path / "posterior", posterior.energy)


def test_a_joint_torch_prior_gives_the_evidence():
    datum, prior = torch.tensor([2.0, 1.0]), PRIORS["joint"]
    posterior = jf.Posterior(lambda x: D.Normal(x, 0.3).log_prob(datum).sum(1), prior)
    marginal = D.MultivariateNormal(prior.mean, prior.covariance_matrix + 0.09 * torch.eye(2))
    state = torch.get_rng_state()
    assert_agrees(
        quick_fit(posterior).sample(50_000, seed=1).log_z, marginal.log_prob(datum), 0.002
    )
    assert torch.equal(state, torch.get_rng_state())


def test_a_hole_in_the_support_is_never_visited():
    def log_likelihood(x):
        assert not ((x > 1) & (x < 2)).any()
        return np.log(x[:, 0])

    posterior = jf.Posterior.from_numpy(log_likelihood, [HOLED], vectorized=True)
    assert_agrees(quick_fit(posterior).sample(50_000, seed=1).log_z, math.log(1.5), 0.005)


def test_a_generator_is_a_torch_distribution_and_the_next_prior(one_stage):
    flows = one_stage.distribution()
    torch.manual_seed(0)
    x = flows.sample((200, 100))
    torch.manual_seed(0)
    assert torch.equal(x, flows.sample((200, 100)))
    assert (flows.sample().shape, flows.log_prob(x).shape) == ((2,), (200, 100))
    points = x.flatten(0, 1).requires_grad_()
    log_prob = flows.log_prob(points)
    assert_agrees(mean_of((-one_stage.potential(points) - log_prob).exp().detach()), 1, 0.005)
    assert_agrees(mean_of(torch.autograd.grad(log_prob.sum(), points)[0]), 0, 0.05)
    assert jf.Posterior(flat, flows).dim == 2


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"k": stats.poisson}, r"prior\['k'\] must be frozen"),
        (D.OneHotCategorical(torch.ones(3)), "entries depend on each other"),
        ([stats.norm], "frozen"),
        ([(0, 1, 2)], "got tuple"),
        ([stats.norm(0, -1)], "valid number"),
        ([], "empty"),
    ],
)
def test_bad_priors_are_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.Posterior(flat, prior)
