"""NumPy functions, pools, and fits under a cap on calls."""

import math

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, make_path, quick_fit

import jeffreys as jf
from jeffreys.explore._bfgs import bfgs

CAPPED = pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")


def scalar_bowl(x):
    return 0.5 * x @ x


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_gradient_reaches_autograd_and_the_points_are_safe(vectorized):
    def vandal(x):
        value = (x**3).sum(-1)
        x[:] = 0
        return value

    potential = jf.Potential.from_numpy(
        vandal, 2, vectorized=vectorized, gradient=lambda x: 3 * x**2
    )
    x = torch.tensor([[1.0, 2.0], [0.0, -1.0]], requires_grad=True)
    energies = potential(x)
    assert energies.tolist() == [9, -1]
    assert torch.autograd.grad(energies.sum(), x)[0].tolist() == [[3, 12], [0, 3]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": lambda x: x}, r"one number for an array of shape \(2,\), got shape \(2,\)"),
        ({"energy": lambda x: None}, "got NoneType"),
        ({"energy": np.sum, "vectorized": True}, r"shape \(4,\) .* got shape \(\)"),
        ({"gradient": np.sum}, r"gradient must return shape \(2,\)"),
        ({"pool": 4}, "pool must have a map method"),
    ],
)
def test_bad_black_boxes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick_fit(jf.Potential.from_numpy(**{"energy": scalar_bowl, "dim": 2} | options))


def test_a_numpy_function_given_as_torch_is_pointed_to_from_numpy():
    with pytest.raises(TypeError, match="from_numpy"):
        quick_fit(lambda x: (x.detach().numpy() ** 2).sum(1), 2)


@pytest.mark.slow
def test_odd_units_need_no_gradient():
    centre, scale = np.array([3e-7, 250, -4e5]), np.array([1e-8, 0.1, 1e4])
    potential = jf.Potential.from_numpy(lambda x: scalar_bowl((x - centre) / scale), 3)
    ensemble = jf.fit(potential, seed=0, progress=False).sample(20_000, seed=1)
    assert potential.calls < 400_000
    assert_agrees(ensemble.log_z, 3 * LOG_SQRT_TAU + np.log(scale).sum(), 0.005)


@CAPPED
@pytest.mark.parametrize("cap", [2500, 7000, 60_000])
@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("ladder", [None, [0.1, 0.4, 1]])
def test_the_cap_is_hard(cap, gradient, ladder):
    potential = jf.Potential(lambda x: TWO_MODES.energy(x if gradient else x.detach()), 2)
    options = {
        "training": jf.TrainingOptions(max_steps=6),
        "stages": jf.StageOptions(ladder=ladder),
    }
    generator = jf.fit(potential, seed=0, progress=False, max_calls=cap, **options)
    assert cap / 4 < generator.report.calls == potential.calls <= cap
    generator.sample(2 * cap, flow_only=True)  # the cap is the fit's alone


def test_a_capped_fit_is_right():
    potential = jf.Potential(lambda x: TWO_MODES.energy(x.detach()), 2)
    ensemble = jf.fit(potential, seed=0, progress=False, max_calls=30_000).sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.005)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.005)


def test_caps_that_cannot_be_met_are_refused():
    with pytest.raises(ValueError, match="max_calls must be at least 2,500"):
        jf.fit(bowl, 2, max_calls=100)
    potential = jf.Potential(bowl, 2)
    with pytest.raises(ValueError, match="too small for these options"):
        quick_fit(potential, max_calls=5000, tempering=jf.TemperingOptions(chains=512))
    assert potential.calls <= 5000
    assert math.isfinite(potential([[0, 0]] * 6000).sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Mixture3D", "GMM40", "Rosenbrock"])
def test_forty_thousand_calls_and_no_gradient_give_log_z(name):
    target = getattr(jf.targets, name)()
    potential = jf.Potential(lambda x: target.energy(x.detach()), target.dim)
    generator = jf.fit(potential, seed=10, progress=False, max_calls=40_000)
    ensemble = generator.sample(10_000, seed=11, flow_only=True)
    assert not generator.report.warnings
    assert_agrees(ensemble.log_z, target.log_z, 0.0066)
    assert_agrees(ensemble.expectation(target.modes), target.mode_weights, 0.006)


def test_bfgs_reaches_the_end_of_a_curved_valley_within_its_calls():
    valley = jf.targets.Rosenbrock()
    target = make_path(valley, jf.Gaussian(0, 1)).target
    starts = torch.tensor([[0.3, 0.1, 0, 0], [1.3, 1.7, 2.9, 8.4]], dtype=torch.float64)
    ends, _ = bfgs(target, starts, target.value(starts), torch.full_like(starts, 0.02), 1000)
    assert valley.calls <= 1002
    assert (valley(ends) < 0.1).all()


def test_a_function_that_expects_other_arguments_is_told_what_it_gets(one_stage):
    by_name = jf.Potential.from_numpy(lambda x: x["a"], 2, names=["a", "b"])
    with pytest.raises(IndexError, match=r"NumPy array of shape \(2,\), in the order a, b"):
        jf.fit(by_name)

    def of_one_point(x):
        a, b = x
        return a * b

    with pytest.raises(ValueError, match="one point at a time, use from_numpy"):
        jf.fit(of_one_point, 2)
    with pytest.raises(AttributeError, match="f gets a torch tensor"):
        one_stage.sample(100, seed=0).expectation(lambda x: x.a)
