"""From an energy to estimates, on the kinds of energy that users bring."""

import math

import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, quick_fit
from scipy import special

import jeffreys as jf

SCALES = torch.tensor([1e-6, 1, 1e6], dtype=torch.float64)
CENTRE = torch.tensor([0, 1e4, 0], dtype=torch.float64)
FLOAT32_MATRIX = 2 * torch.eye(2, dtype=torch.float32)


def mixed(x):
    """A line, a half-line, an interval with two poles, and a circle likeliest at its seam."""
    line, rate, share, degrees = x.unbind(1)
    poles = 0.5 * (share * (1 - share)).log()
    return 0.5 * (line - share) ** 2 - 2 * rate + poles - 4 * degrees.deg2rad().cos()


MIXED = jf.Potential(
    mixed,
    4,
    names=["line", "rate", "share", "angle"],
    bounds={"rate": (None, 0), "share": (0, 1)},
    periodic={"angle": (0, 360)},
)
MIXED_LOG_Z = LOG_SQRT_TAU + math.log(0.5 * math.pi * 360 * special.i0(4))

# name: (potential, log Z, f, the mean of f)
CASES = {
    "one dimension": (
        jf.targets.GaussianMixture([[-4], [4]], [[[1]], [[1]]], [0.3, 0.7]),
        0,
        lambda x: x[:, 0] > 0,
        0.69999,
    ),
    "undeclared wall": (
        jf.Potential(lambda x: torch.where(x[:, 0] > 0, bowl(x), math.inf), 1),
        LOG_SQRT_TAU - math.log(2),
        lambda x: x[:, 0],
        math.sqrt(2 / math.pi),
    ),
    "small support": (
        jf.Potential(lambda x: torch.where(((x - 3).abs() < 0.2).all(1), 0.0, math.inf), 2),
        math.log(0.16),
        lambda x: x,
        3,
    ),
    "flat": (
        jf.Potential(lambda x: torch.zeros(len(x)), 2, bounds={0: (0, 2)}, periodic={1: (0, 3)}),
        math.log(6),
        lambda x: x,
        [1, 1.5],
    ),
    "mixed domain": (
        MIXED,
        MIXED_LOG_Z,
        lambda x: torch.stack([x[:, 0], x[:, 1], (x[:, 2] - 0.5) ** 2, x[:, 3] < 180], 1),
        [0.5, -0.5, 0.125, 0.5],
    ),
    "scales": (
        jf.Potential(lambda x: bowl((x - CENTRE) / SCALES), 3),
        3 * LOG_SQRT_TAU,
        lambda x: ((x - CENTRE) / SCALES) ** 2,
        1,
    ),
    "offset": (jf.Potential(lambda x: bowl(x) + 1e9, 1), LOG_SQRT_TAU - 1e9, torch.square, 1),
    "float32 matrix": (
        jf.Potential(lambda x: bowl(x @ FLOAT32_MATRIX), 2),
        math.log(math.pi / 2),
        lambda x: (x @ FLOAT32_MATRIX) ** 2,
        1,
    ),
    "no gradient": (
        jf.Potential(lambda x: torch.from_numpy(0.5 * (x.numpy() ** 2).sum(1)), 2),
        2 * LOG_SQRT_TAU,
        torch.square,
        1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_defaults_give_the_right_answer(name):
    potential, log_z, f, mean = CASES[name]
    ensemble = jf.fit(potential, seed=0, progress=False).sample(100_000, seed=1)
    assert_agrees(ensemble.log_z, log_z, 0.003)
    assert_agrees(ensemble.expectation(f), mean, 0.01)


def test_a_given_base_works_on_a_mixed_domain():
    generator = quick_fit(MIXED, base=jf.Gaussian([0, -1, 0.5, 0], 2))
    ensemble = generator.sample(50_000, seed=1, flow_only=True)
    assert_agrees(ensemble.log_z, MIXED_LOG_Z, 0.003)
    assert MIXED(ensemble.points).isfinite().all()
    assert ((ensemble.points[:, 3] >= 0) & (ensemble.points[:, 3] < 360)).all()
    density = generator.log_prob([[0, -1, 0.5, 1e-6], [0, -1, 0.5, 360 - 1e-6], [0, 1, 0.5, 0]])
    assert abs(density[0] - density[1]) < 1e-3
    assert density[2] == -math.inf


def test_a_module_keeps_its_gradients():
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, 2)
    ensemble = quick_fit(lambda x: bowl(layer(x)), 1).sample(20_000, seed=0, moves=1)
    assert_agrees(ensemble.log_z, LOG_SQRT_TAU - math.log(2), 0.003)
    assert layer.weight.grad is None
    assert not ensemble.log_weights.requires_grad


def test_nan_may_be_declared_a_wall():
    potential = jf.Potential(lambda x: x[:, 0].sqrt() ** 4 / 2, 1, nan_is_wall=True)
    with pytest.warns(jf.SamplingWarning, match=r"NaN at [\d,]+ points"):
        generator = quick_fit(potential)
    assert_agrees(generator.sample(50_000, seed=0).log_z, LOG_SQRT_TAU - math.log(2), 0.003)


def test_a_nan_gradient_is_named_and_does_not_freeze_the_chains():
    with pytest.warns(jf.SamplingWarning, match="gradient along 'x1' was NaN"):
        generator = quick_fit(
            lambda x: bowl(x) + 0 * torch.where(x[:, 1] > 0, x[:, 1].sqrt(), 0), 2
        )
    assert_agrees(generator.sample(50_000, seed=0).log_z, 2 * LOG_SQRT_TAU, 0.003)


def test_a_coarse_float32_energy_gives_a_warning():
    with pytest.warns(jf.SamplingWarning, match="precision"):
        quick_fit(lambda x: bowl(x).float() + 1e7, 1, steps=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_ess"),
    [("Mixture3D", 0.85), ("GMM40", 0.75), ("Rosenbrock", 0.9), ("ManyWell", 0.6)],
)
def test_benchmark_targets(name, least_ess):
    target = getattr(jf.targets, name)()
    generator = jf.fit(target.energy, target.dim, seed=10, progress=False)
    ensemble = generator.sample(200_000, seed=11, flow_only=True)
    assert ensemble.ess > least_ess
    assert_agrees(ensemble.log_z, target.log_z, 0.004)
    assert_agrees(ensemble.expectation(target.modes), target.mode_weights, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_ess"),
    [
        ("ThreeWell", 0.935),
        ("Himmelblau", 0.723),
        ("Annulus", 0.787),
        ("MultipleWell", 0.92),
        ("PeriodicWell", 0.96),
    ],
)
def test_defaults_beat_the_paper_s_single_steps(name, least_ess):
    target = getattr(jf.targets, name)()
    ensemble = jf.fit(target, seed=10, progress=False).sample(200_000, seed=11, flow_only=True)
    assert ensemble.ess > least_ess
    assert_agrees(ensemble.log_z, target.log_z, 0.002)
    assert_agrees(ensemble.expectation(target.observables), target.observable_means, 0.003)
