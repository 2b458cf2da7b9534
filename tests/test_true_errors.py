"""Stated errors hold for few draws, annealed ones and heavy tails, or there is a warning."""

import math
import warnings
from functools import cache

import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, rng
from scipy import stats

import jeffreys as jf


@cache
def normal(dim):
    return jf.fit(bowl, dim, seed=0, progress=False)


@cache
def annealed():
    def valley(x):
        return bowl(x[:, :1]) + bowl(3 * (x[:, 1:] - x[:, :1] ** 2))

    options = {
        "stages": jf.StageOptions(min_cess=0.95),
        "training": jf.TrainingOptions(max_steps=1, layers=1),
    }
    return jf.fit(valley, 2, seed=0, progress=False, **options)


def assert_calibrated(estimates, truth):
    scores = torch.tensor([(x.value - truth) / x.error for x in estimates])
    # The rms of n unit normals has the standard error 1 / sqrt(2 n).
    assert abs(scores.square().mean().sqrt() - 1) < 3 / math.sqrt(2 * len(scores))
    assert scores.abs().max() < 4


def test_a_hundred_draws_have_true_errors():
    assert_calibrated([normal(10).sample(100, seed=k).log_z for k in range(100)], 10 * LOG_SQRT_TAU)


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 2000])
def test_annealed_draws_have_true_errors(n):
    assert annealed().report.stages[0].annealing_steps
    ensembles = [annealed().sample(n, seed=seed) for seed in range(30)]
    assert len(ensembles[0]) == n
    assert_calibrated([x.log_z for x in ensembles], 2 * LOG_SQRT_TAU - math.log(3))
    assert_calibrated([x.expectation(lambda x: x[:, 0] > 0) for x in ensembles], 0.5)


@pytest.mark.slow
def test_moves_reach_the_annealing():
    potential, costs = annealed().potential, []
    for moves in (1, 3):
        before = potential.calls
        annealed().sample(2048, seed=0, moves=moves)
        costs.append((potential.calls - before) / 2048)
    assert costs[1] - costs[0] >= 2 * 2 * (annealed().report.stages[0].annealing_steps + 0.5)


def test_a_heavy_tailed_observable_is_right_or_warned_of():
    for seed in range(40):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = normal(1).sample(10_000, seed=seed).expectation(lambda x: (4 * x[:, 0]).exp())
        assert caught or abs(found.value - math.exp(8)) < 4 * found.error


@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_mean_is_warned_of(seed):
    points = torch.tensor(stats.t.rvs(3, size=(10_000, 1), random_state=seed))
    ensemble = jf.Ensemble(points, 0 * points[:, 0], ["x"])
    with pytest.warns(jf.SamplingWarning, match="heavy tail"):
        ensemble.expectation(lambda x: x**4)


@pytest.mark.parametrize("n", [100, 10_000])
def test_light_tails_and_rare_events_raise_no_alarm(n):
    def observables(x):
        return torch.cat([x, x**2, x > 3.5], 1)

    for seed in range(20):
        points = rng(seed).normal(n, 1)
        found = jf.Ensemble(points, 0 * points[:, 0], ["x"]).expectation(observables)
    assert_agrees(found[:2], [0, 1], 0.2)


def test_pareto_k_is_unknown_for_too_few_points():
    assert math.isnan(normal(1).sample(30, seed=0).pareto_k)


def test_a_summary_marks_a_mean_that_does_not_exist():
    points = torch.tensor(stats.cauchy.rvs(size=(10_000, 1), random_state=0))
    assert "(heavy tail)" in str(jf.Ensemble(points, 0 * points[:, 0], ["x"]).summary())


POORLY_FITTED = pytest.mark.xfail(reason="it takes minutes, and its ESS is 30%", run=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("width", [0.4, pytest.param(0.7, marks=POORLY_FITTED)])
def test_ordered_means_of_three_normals_raise_no_alarm(width, seed):
    data = torch.tensor([-2.0, 0.5, 3]).repeat(50) + width * rng().normal(150)

    def log_likelihood(x):
        standard = (data[:, None] - x["means"][:, None]) / x["scales"][:, None]
        parts = (x["weights"] / x["scales"]).log()[:, None] - standard**2 / 2
        return parts.logsumexp(2).sum(1)

    prior = {
        "means": jf.Ordered(torch.distributions.Normal(0, 5), 3),
        "scales": torch.distributions.HalfNormal(2 * torch.ones(3)),
        "weights": torch.distributions.Dirichlet(torch.ones(3)),
    }
    generator = jf.fit(jf.Posterior(log_likelihood, prior, named=True), seed=seed, progress=False)
    assert generator.sample(20_000, seed=1).log_z.error < 0.01
