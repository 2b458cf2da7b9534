"""`ensemble.modes()` on exact draws, whose modes are known."""

import math

import numpy as np
import pytest
import torch
from helpers import TWO_MODES, assert_agrees, bowl, rng
from scipy import stats

import jeffreys as jf
from jeffreys.ensemble._draws import Draws
from jeffreys.ensemble._ensemble import as_ensemble
from jeffreys.spaces._declaration import declare_box

N = 4000


def weights_of(points, energies=None, space=None):
    draws = Draws(points, torch.zeros(len(points)).double(), 100, energies=energies, space=space)
    ensemble = as_ensemble(draws, [f"x{k}" for k in range(points.shape[1])])
    return [mode.weight.value for mode in ensemble.modes()]


@pytest.mark.parametrize("seed", range(8))
def test_normals_are_told_apart_in_any_units_and_dimension(seed):
    random = np.random.default_rng(seed)
    dim, shares = [1, 2, 5, 30][seed % 4], [[0.6, 0.4], [0.7, 0.27, 0.03]][seed // 4]
    means = np.outer([0, 11, -13], np.eye(dim)[0]) + random.normal(size=(3, dim))
    turn = stats.ortho_group.rvs(dim, random_state=seed) if dim > 1 else np.eye(1)
    matrix = turn * 10 ** random.uniform(-2, 2, dim)
    covariances = [width**2 * matrix.T @ matrix for width in (1, 0.4, 1.3)]
    target = jf.targets.GaussianMixture(
        means[: len(shares)] @ matrix, np.array(covariances[: len(shares)]), shares
    )
    points = target.sample(N, seed=seed)
    assert weights_of(points, target(points)) == pytest.approx(shares, abs=0.025)


def ring(z):
    radius = 5 + 0.1 * z[:, 2]
    return z[:, :2] / z[:, :2].norm(dim=1, keepdim=True) * radius[:, None], z[:, 2] ** 2 / 2


ONE_MODE = {
    "normal": lambda z: (z, bowl(z)),
    "no energies": lambda z: (z[:, :3], None),
    "banana": lambda z: (torch.stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 9], 1), bowl(z[:, :2])),
    "ring": ring,
    "cauchy": lambda z: (x := z[:, :2] / z[:, 2:3], 1.5 * x.square().sum(1).log1p()),
    "funnel": lambda z: (torch.cat([z[:, :1], z[:, 1:5] * (1.5 * z[:, :1]).exp()], 1), None),
    "counts and a constant": lambda z: (torch.cat([(2 * z[:, :2]).round(), 0 * z[:, :1]], 1), None),
}


@pytest.mark.parametrize("shape", ONE_MODE.values(), ids=ONE_MODE)
def test_one_mode_of_any_shape_stays_one(shape):
    assert weights_of(*shape(rng().normal(N, 12))) == [1]


def test_a_ball_is_told_from_the_shell_around_it():
    z = rng().normal(N, 6)
    shell = z[:1000] / z[:1000].norm(dim=1, keepdim=True) * (8 + 0.1 * rng().uniform(1000, 1))
    assert weights_of(torch.cat([shell, z[1000:]])) == pytest.approx([0.75, 0.25])


def test_a_mode_across_the_seam_of_an_angle_is_whole():
    degrees = (torch.tensor([0, 0, 0, 170]).repeat(N // 4) + 12 * rng().normal(N)) % 360
    space = declare_box(1, periodic={0: (0, 360)})
    assert weights_of(degrees[:, None], space=space) == pytest.approx([0.75, 0.25])


def test_a_grid_of_many():
    z = rng().normal(N, 2)
    assert len(weights_of(z + 10 * rng().integers(4, N, 2), bowl(z))) == 16


def test_each_has_its_weight_its_evidence_and_its_own_draws(one_stage):
    ensemble = one_stage.sample(20_000, seed=0)
    modes, calls = ensemble.modes(), one_stage.potential.calls
    order = TWO_MODES.mode_weights.argsort(descending=True)
    for mode, k in zip(modes, order, strict=True):
        assert_agrees(mode.weight, float(TWO_MODES.mode_weights[k]), 0.01)
        assert_agrees(mode.log_z, math.log(TWO_MODES.mode_weights[k]), 0.03)
        assert_agrees(mode.ensemble.expectation(lambda x: x), TWO_MODES.means[k], 0.03)
        own = mode.ensemble.log_weights.logsumexp(0) - math.log(len(mode.ensemble))
        assert mode.ensemble.log_z.value == mode.log_z.value == pytest.approx(float(own))
    assert sum(len(mode.ensemble) for mode in modes) == len(ensemble)
    assert one_stage.potential.calls == calls
    legend = jf.plots.corner(ensemble)[0, -1].get_legend()
    assert [x.get_text() for x in legend.get_texts()] == [f"{x.weight.value:.1%}" for x in modes]
