"""The trial ground: its answers are exact, its judge can fail a fit, and a few of its problems."""

import math

import numpy as np
import pytest
import torch
import trial_problems
from helpers import with_slow
from trial_families import FAMILIES


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=list(FAMILIES))
def test_the_averages_are_those_of_the_exact_draws(seed):
    task = trial_problems.problem(seed)
    draws = torch.tensor(task.exact_draws)
    for f, mean in task.averages.values():
        assert float(f(draws).mean()) == pytest.approx(mean, abs=4 * 0.5 / math.sqrt(len(draws)))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_is_normalised_and_is_that_of_the_draws(family):
    """Under p, the mean of r / p is 1 for any density r. Here r is uniform on a small cube."""
    rng = np.random.default_rng(0)
    density = min((FAMILIES[family](rng) for _ in range(12)), key=lambda each: each.dim)
    draws = torch.tensor(density.draw(400_000))
    for column, prior in enumerate(density.priors):  # `log_prob` rounds these
        draws[:, column] += hasattr(prior.dist, "pmf") * torch.tensor(rng.random(len(draws)) - 0.5)
    low, high = draws[:9999].quantile(torch.tensor([0.3, 0.7]).double(), dim=0)
    inside = ((draws > low) & (draws < high)).all(1)
    uniform = low + (high - low) * torch.tensor(rng.random(draws.shape))
    masses = density.log_prob(uniform).exp() * (high - low).prod()
    error = math.sqrt((masses.var() + inside.double().var()) / len(draws))
    assert error < 0.03 * masses.mean()
    assert float(masses.mean()) == pytest.approx(float(inside.double().mean()), abs=4 * error)


@pytest.mark.parametrize(
    ("log_z", "average", "expected"),
    [
        ((0.0, 0.01), (0.019, 0.0001), "right"),
        ((0.0, 0.01), (0.4, 0.1), "right"),
        ((0.0, 0.01), (0.03, 0.005), "wrong"),
        ((-0.03, 0.005), (0.0, 0.01), "wrong"),
        ((0.0, 0.01), (math.nan, 0.1), "wrong"),
        ((0.0, 0.01), (3.0, math.inf), "wrong"),
        ((-100.0, math.inf), (3.0, math.inf), "bound"),
        ((0.03, math.inf), (0.0, math.inf), "wrong"),
        ((-1.0, math.inf), (0.0, 0.01), "wrong"),
    ],
)
def test_the_verdicts(log_z, average, expected):
    assert trial_problems.verdict([log_z, average]) == expected


def test_a_lost_mode_is_reported_with_the_points_that_met_it():
    task = trial_problems.problem(0)
    (name, (f, weight)), *others = task.averages.items()
    errors = {name: (-weight, 0.001)} | {other: (0, 0.001) for other, _ in others}
    draws = torch.tensor(task.exact_draws)
    seen = [draws[f(draws) > 0.9][:3], draws[f(draws) < 0.1]]
    assert trial_problems.lost_modes(task, errors, seen) == {name: 3}


def test_a_false_answer_is_caught():
    task = trial_problems.problem(0)
    task.log_z += 0.1
    assert trial_problems.attempt(task, 0)["verdict"] == "wrong"


@pytest.mark.parametrize("seed", with_slow([0, 1, 3, 4, 6, 7, 9, 11, 12], 3, 4, 6, 9))
def test_a_handful_of_trials_are_right(seed):
    assert trial_problems.attempt(trial_problems.problem(seed), seed)["verdict"] == "right"
