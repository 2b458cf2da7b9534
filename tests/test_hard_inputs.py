"""Targets that break samplers: each must come out right, or say why it may not have."""

import gc
import math
import warnings

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, quick_fit, rng

import jeffreys as jf


def draws_and_warnings(energy, dim, seed=0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        ensemble = jf.fit(energy, dim, seed=seed, progress=False).sample(200_000, seed=seed)
    return ensemble, " ".join(str(w.message) for w in caught if w.category is jf.SamplingWarning)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_narrow_modes_get_half_each(seed):
    target = jf.targets.GaussianMixture([[-5] * 4, [5] * 4], np.array([0.05**2 * np.eye(4)] * 2))
    ensemble, _ = draws_and_warnings(target.energy, 4, seed)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0] > 0), 0.5, 0.003)


def test_a_pole_at_each_declared_wall():
    arcsine = jf.Potential(lambda x: 0.5 * (x * (1 - x)).log(), 1, bounds={0: [0, 1]})
    ensemble, said = draws_and_warnings(arcsine, 1)
    assert not said
    assert 0 < ensemble.points.min() <= ensemble.points.max() < 1
    assert_agrees(ensemble.expectation(lambda x: (x - 0.5) ** 2), 1 / 8, 0.001)


def test_a_mode_on_the_seam():
    seam = jf.Potential(lambda x: -4 * (x - math.pi).cos(), 1, periodic={0: (-math.pi, math.pi)})
    ensemble, said = draws_and_warnings(seam, 1)
    assert not said
    assert ensemble.points.abs().max() <= math.pi
    assert_agrees(ensemble.expectation(lambda x: x > 0), 0.5, 0.002)
    assert_agrees(ensemble.log_z, 4.26285, 0.001)


def test_sampling_again_and_again_holds_on_to_nothing():
    def tensors():
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    weight = torch.nn.Parameter(torch.ones(()))
    generator = quick_fit(lambda x: weight * bowl(x), 1, steps=1)
    before = tensors()
    for seed in range(200):
        assert not generator.sample(100, seed=seed, moves=1).log_weights.requires_grad
    assert tensors() <= before
    assert weight.grad is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws met mass that the fit missed")
def test_a_neck_that_the_references_stop_short_of_is_found_and_weighed():
    """The references lack the eighth of the mass whose scale is below exp(-2).

    A fixed theta rules out new coordinates, so a draw far down the neck may still be heavy.
    """

    def energy(x):
        return x[:, 0].exp() - x[:, 0] + bowl(x[:, 1:] * (-x[:, :1]).exp()) + 7 * x[:, 0]

    random = rng()
    scales = math.exp(-2) - random.uniform(20_000, 1).log()
    points = torch.cat([scales.log(), scales * random.normal(20_000, 7)], 1)
    training = jf.TrainingOptions(theta=0, max_steps=600)
    generator = jf.fit(energy, 8, references=points, training=training, seed=0, progress=False)
    assert_agrees(generator.sample(100_000, seed=1).log_z, 7 * LOG_SQRT_TAU, 0.03)
