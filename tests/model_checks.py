"""What the tests of PyMC and NumPyro share."""

import math
import pickle

import numpy as np
import torch
from helpers import assert_agrees
from scipy import integrate, special, stats

import jeffreys as jf
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._potential import evaluator_of

# One model for every library: mu ~ N(0, 2), sigma ~ HalfNormal(1), Y ~ N(mu, sigma).
Y = np.array([1.2, 0.4, 2.1, 1.7, 0.9, 1.4])


def exact_log_z(y=Y):
    def joint(sigma):
        marginal = stats.multivariate_normal(np.zeros(len(y)), sigma**2 * np.eye(len(y)) + 4)
        return marginal.pdf(y) * stats.halfnorm.pdf(sigma)

    return math.log(integrate.quad(joint, 0.02, 8)[0])


def free_energy_of(posterior):
    evaluator = evaluator_of(posterior)
    return pull_back(evaluator, evaluator.space, torch.device("cpu"))


def caveat_of(posterior):
    return evaluator_of(posterior).space.layout.no_evidence


def assert_integrates_to(posterior, log_z, power=15):
    """By quasi-Monte Carlo in the free coordinates, which needs no fit."""
    energy = free_energy_of(posterior)
    circles, base = np.array(energy.space.circles), energy.evaluator.prior
    wide = stats.t(4, base.mean.numpy(), base.scale.numpy())
    cube = stats.qmc.Sobol(len(circles), seed=0).random_base2(power)
    free = np.where(circles, math.tau * (cube - 0.5), wide.ppf(cube))
    log_q = np.where(circles, -math.log(math.tau), wide.logpdf(free)).sum(1)
    log_weights = -energy.value(torch.from_numpy(free)).numpy() - log_q
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / math.sqrt(len(weights))  # of plain Monte Carlo
    assert error < 0.03
    assert abs(special.logsumexp(log_weights) - power * math.log(2) - log_z) < 2 * error
    assert caveat_of(posterior) == ""


def assert_consistent(posterior):
    """The gradient is the energy's, and the energy of the values is the same density."""
    energy = free_energy_of(posterior)
    space, random = energy.space, np.random.default_rng(0)
    free, step = torch.from_numpy(random.uniform(-0.5, 0.5, (2, 37, space.dim)))
    values, gradients = energy.value_and_gradient(free)
    slopes = (energy.value(free + 1e-5 * step) - energy.value(free - 1e-5 * step)) / 2e-5
    torch.testing.assert_close((gradients * step).sum(1), slopes, rtol=1e-5, atol=1e-6)
    points, log_det = space(free)
    torch.testing.assert_close(space.inverse(points)[0], free)
    torch.testing.assert_close(posterior(points) - log_det, values)


def assert_is_the_shared_model(make, folder):
    """A fit, its density in the variables themselves, and its files. Returns an ensemble."""
    posterior, log_z = make(), exact_log_z()
    assert_base_follows_the_prior(posterior)
    generator = jf.fit(posterior, seed=0, progress=False, checkpoint=folder / "checkpoint")
    ensemble = generator.sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, log_z, 0.01)
    assert not ensemble.log_z.caveat
    assert ensemble.points.dtype == torch.float64

    joint = stats.norm(0, 2).logpdf(1.3) + stats.halfnorm.logpdf(0.6)
    joint += stats.norm(1.3, 0.6).logpdf(Y).sum()
    np.testing.assert_allclose(posterior([[1.3, 0.6], [1.3, -1]]), [-joint, np.inf], rtol=1e-8)
    assert abs(float(generator.log_prob([[1.3, 0.6]])) - (joint - log_z)) < 0.3

    assert torch.equal(pickle.loads(pickle.dumps(ensemble))["mu"], ensemble["mu"])
    generator.save(folder / "generator")
    again = jf.load(folder / "generator", make()).sample(20_000, seed=1)
    assert torch.equal(again["sigma"], ensemble["sigma"])
    resumed = jf.fit(fresh := make(), seed=0, progress=False, checkpoint=folder / "checkpoint")
    assert fresh.calls < 100
    assert resumed.report.log_z == generator.report.log_z
    return ensemble


def assert_base_follows_the_prior(posterior):
    """For the shared model. The quantiles of 512 draws are good to about a tenth of the scale."""
    base = evaluator_of(posterior).prior
    ends = np.array([stats.norm(0, 2).interval(0.95), np.log(stats.halfnorm.interval(0.95))])
    np.testing.assert_allclose(base.mean, ends.mean(1), atol=0.6)
    np.testing.assert_allclose(base.scale, np.ptp(ends, axis=1) / 3.92, rtol=0.25)
