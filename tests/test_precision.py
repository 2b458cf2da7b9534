"""Rounding inside the user's function is noticed, and nothing else is taken for it."""

import os

import numpy as np
import pytest
import torch
from helpers import CPU, bowl, quick_fit
from scipy import stats

import jeffreys as jf
from jeffreys._run.budget import Budget
from jeffreys.diagnostics._precision import MOST_CALLS, rounding_warnings
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._potential import evaluator_of

DAY = 2459000.5
SEEDS = range(int(os.environ.get("PRECISION_SEEDS", 3)))
TIMES = np.linspace(-1, 1, 1000)
READINGS = 450 * np.cos(1000 * TIMES) - 450 * np.cos(1000 * TIMES).mean()


def single(x):
    return np.float32(x).astype(float)


def square(x):
    return 0.5 * (x**2).sum(-1)


def long_sum(x):
    residuals = np.float32(READINGS) - np.float32(x[0] / 45)
    return float((residuals**2).sum(dtype=np.float32))


def normal(dim, mean=0.0, scale=1.0):
    return lambda random: random.normal(mean, scale, (1000, dim))


def uniform(dim, low, high):
    return lambda random: random.uniform(low, high, (1000, dim))


def with_day(dim, day=DAY):
    """References as a fit finds them, when the last coordinate lies on one stair."""
    last = uniform(1, day - 0.125, day + 0.125)
    return lambda random: np.hstack([normal(dim - 1)(random), last(random)])


def rounded_day(day):
    return 0.5 * ((single(day) - DAY) / 0.01) ** 2


def two_modes(random):
    return random.choice([-5, 5], (1000, 1)) + random.normal(0, 1e-4, (1000, 1))


ROUNDED = {
    "1e8": (lambda x: single(1e8 + square(x)), uniform(1, -2.8, 2.8)),
    "1e6": (lambda x: single(1e6 + square(x)), normal(3)),
    "rescaled": (lambda x: single(1e8 + square(x)) / 1.1 - 9e7, uniform(2, -2, 2)),
    "own prior": (lambda x: single(1e8 + square(x)) + square(x / 3), uniform(2, -2, 2)),
    "own prior, 1e7": (lambda x: single(1e7 + square(x)) + square(x), normal(5, 0, 0.7)),
    "long sum": (long_sum, normal(1)),
    "long sum, own prior": (lambda x: long_sum(x) + square(x), normal(1)),
    "day": (lambda x: rounded_day(x[0]), with_day(1)),
    "day among many": (lambda x: np.cosh(x[:-1]).sum() + rounded_day(x[-1]), with_day(40)),
    "day, own prior": (
        lambda x: square(x[:2]) + rounded_day(x[2]) + (x[2] - DAY) ** 2,
        with_day(3),
    ),
    "offset day": (lambda x: np.cosh(x[0]) + rounded_day(DAY + x[1]), with_day(2, 0)),
    "fine stairs": (lambda x: square(single(x) - DAY), normal(2, DAY)),
    "decimals": (lambda x: square(x.round(1) / 0.3), normal(2, 0, 0.3)),
}
SOUND = {
    "bowl": (square, normal(3)),
    "offset": (lambda x: 1e9 + square(x), normal(3)),
    "day": (lambda x: square((x - DAY) / 0.01), normal(2, DAY, 0.01)),
    "flat": (lambda x: 1e8, uniform(2, 0, 1)),
    "wall": (lambda x: 0.0 if abs(x).max() < 1 else np.inf, uniform(2, -1, 1)),
    "penalty": (lambda x: 0.0 if abs(x).max() < 1 else 1e10, uniform(2, -1, 1)),
    "penalties": (lambda x: 1e30 * (abs(x) > 1).sum(), uniform(3, -1, 1)),
    "small penalty": (lambda x: square(x) + 100 * (x[0] < -1), uniform(1, -1, 2)),
    "window": (
        lambda x: 0.0 if abs(x[0] - DAY) < 0.01 else 1e3,
        uniform(1, DAY - 0.01, DAY + 0.01),
    ),
    "soft wall": (lambda x: 1e4 * square(np.maximum(abs(x) - 1, 0)), uniform(2, -1, 1)),
    "ignored": (lambda x: square(x[:1]), normal(4)),
    "harmless": (lambda x: single(square(single(x))), normal(3)),
    "harmless, 1e4": (lambda x: single(1e4 + square(single(x))), normal(10)),
    "harmless, steep": (lambda x: single(np.cosh(3 * single(x)).sum()), normal(2, 0, 0.3)),
    "kink": (lambda x: abs(x).sum(), normal(2)),
    "pole": (lambda x: square(x) + 0.5 * np.log(abs(x)).sum(), normal(2)),
    "ripple": (lambda x: square(x) + np.cos(3000 * x).sum(), normal(2)),
    "narrow modes": (lambda x: square((abs(x) - 5) / 1e-4), two_modes),
    "heavy modes": (lambda x: np.log1p(square((abs(x) - 5) / 1e-4)), two_modes),
}


def probe(function, draw, seed, unit=1.0, cap=np.inf):
    points = torch.from_numpy(unit * draw(np.random.default_rng(seed)))
    potential = jf.Potential.from_numpy(lambda x: float(function(x / unit)), points.shape[1])
    evaluator = evaluator_of(potential)
    evaluator.run.budget = Budget(evaluator.run.meter, cap)
    found = list(rounding_warnings(pull_back(evaluator, evaluator.space, CPU), points))
    assert potential.calls <= min(cap, MOST_CALLS)
    return found


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
@pytest.mark.parametrize("name", ROUNDED)
def test_rounding_is_found(name, unit):
    assert not [seed for seed in SEEDS if "precision" not in str(probe(*ROUNDED[name], seed, unit))]


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name, unit):
    assert not [found for seed in SEEDS if (found := probe(*SOUND[name], seed, unit))]


@pytest.mark.parametrize("cap", [0, 20, 100])
def test_the_probe_keeps_within_the_budget(cap):
    probe(*ROUNDED["own prior"], 0, cap=cap)


def test_the_warning_names_the_coordinate_and_allows_for_intent():
    assert "along 'x39'" in probe(*ROUNDED["day among many"], 0)[0]
    assert "may be intended" in probe(lambda x: np.floor(abs(x[0])), normal(1), 0)[0]


def batch(function, prior=None):
    if prior:
        return jf.Posterior.from_numpy(lambda x: -function(x), [prior], vectorized=True)
    return jf.Potential.from_numpy(function, 1, vectorized=True)


def day(x):
    return rounded_day(x[:, 0])


@pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
@pytest.mark.parametrize(
    ("potential", "options"),
    [
        (batch(lambda x: single(1e8 + square(x))), {}),
        (batch(lambda x: single(1e8 + square(x)), stats.norm()), {}),
        (batch(lambda x: np.float32(1e8 + square(x)), stats.uniform()), {}),
        (batch(day, stats.norm(DAY, 1)), {}),
        (batch(day, stats.uniform(DAY - 0.2, 0.4)), {}),
        (batch(day, stats.uniform(DAY - 0.05, 0.1)), {}),
        (
            jf.Potential(lambda x: bowl((x - DAY) / 0.01), 1),
            {"base": jf.Gaussian(DAY, 1), "dtype": torch.float32},
        ),
        (jf.Potential(lambda x: bowl((x.float() - DAY) / 0.01), 1), {"base": jf.Gaussian(DAY, 1)}),
    ],
)
def test_a_fit_warns_once(potential, options):
    generator = quick_fit(potential, steps=1, max_calls=10_000, **options)
    assert sum("precision" in warning for warning in generator.report.warnings) == 1
