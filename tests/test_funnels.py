"""Funnels and heavy tails, and the triangular map that undoes them."""

import math

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, make_path, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jeffreys as jf
from jeffreys.explore._units import find_units
from jeffreys.flows._triangular import Regression, TriangularMap
from jeffreys.learners._triangular_fit import fit_triangular_map


def neal(x):
    """Its scale comes last."""
    neck = x[:, -1]
    return neck**2 / 18 + bowl(x[:, :-1]) * (-neck).exp() + (x.shape[1] - 1) / 2 * neck


def neal_log_z(dim):
    return dim * LOG_SQRT_TAU + math.log(3)


def random_map(dim, random):
    """Each coordinate has a constant and the features of the one before it for its parents."""
    before = torch.arange(dim)[:, None] + dim * torch.arange(3)
    parents = torch.cat([0 * before[:, :1], before * (torch.arange(dim) > 0)[:, None]], 1)
    means, precisions = (Regression(parents, 0.3 * random.normal(dim, 2, 4)) for _ in range(2))
    units, powers = (random.normal(dim), random.normal(dim).exp()), 0.3 + random.uniform(dim, 2)
    return TriangularMap(*units, means, precisions, powers, list(torch.arange(dim)[:, None]))


@given(st.integers(1, 4), st.integers(0, 99))
def test_the_map_is_a_bijection_with_its_jacobian(dim, seed):
    random = rng(seed)
    coordinates, z = random_map(dim, random), random.normal(1, dim)
    points, log_det = coordinates.forward(z)
    slopes = torch.autograd.functional.jacobian(lambda x: coordinates.forward(x)[0], z)[0, :, 0]
    torch.testing.assert_close(coordinates.inverse(points), (z, -log_det))
    torch.testing.assert_close(log_det[0], slopes.slogdet()[1])


def test_the_map_never_waits_for_the_device():
    meta = torch.device("meta")
    coordinates = random_map(3, rng()).to(meta)
    assert coordinates.inverse(coordinates.forward(rng(device=meta).normal(5, 3))[0])[1].is_meta


def test_the_map_extrapolates_into_a_neck_that_it_was_not_shown():
    z = rng().normal(6000, 5)
    points = torch.cat([z[:, :-1] * (1.5 * z[:, -1:]).exp(), 3 * z[:, -1:]], 1)
    coordinates = fit_triangular_map(points[z[:, -1] > -0.5], torch.zeros(5, dtype=torch.bool))
    inputs = coordinates.inverse(points)[0][:, :-1]
    # With no map, the ratio is 0.004.
    assert 0.5 < inputs[z[:, -1] < -2].std() / inputs[z[:, -1] > 0].std() < 2


@pytest.mark.slow
def test_a_funnel_is_right_and_is_saved_with_its_map(tmp_path):
    potential = jf.Potential(neal, 3)
    generator = jf.fit(potential, seed=0, progress=False)
    ensemble = generator.sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, neal_log_z(3), 0.003)
    assert_agrees(ensemble.expectation(lambda x: x[:, -1] < -6), stats.norm.sf(2), 0.002)
    points, log_weights = ensemble.points[:1000], ensemble.log_weights[:1000]
    expected = -neal(points) - log_weights
    torch.testing.assert_close(generator.log_prob(points), expected, atol=5e-3, rtol=0)
    generator.save(tmp_path / "saved")
    again = jf.load(tmp_path / "saved", potential).sample(50_000, seed=1)
    assert torch.equal(again.points, ensemble.points)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_neck_beside_the_origin_does_not_shrink_the_units(side):
    def steep(x):
        return neal(torch.cat([x[:, :-1], 300 * side * x[:, -1:]], 1))

    units = find_units(make_path(jf.Potential(steep, 3), jf.Gaussian(0, 1)).target)
    assert (units.scale[:-1] >= 1).all()


@pytest.mark.slow
def test_a_ladder_reaches_the_neck_that_its_hot_rungs_lack(tmp_path):
    potential, stages = jf.Potential(neal, 3), jf.StageOptions(ladder=[0.7, 1], moves=2)
    generator = jf.fit(potential, base=jf.Gaussian(0, 3), stages=stages, seed=0, progress=False)
    ensemble = generator.sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, neal_log_z(3), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, -1] < -9), stats.norm.sf(3), 0.0004)
    generator.save(tmp_path / "saved")
    again = jf.load(tmp_path / "saved", potential).sample(50_000, seed=1)
    assert torch.equal(again.points, ensemble.points)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_tail_deep_in_the_neck(seed):
    generator = jf.fit(neal, 5, seed=0, progress=False)
    found = generator.tail_probability(lambda x: -x[:, -1], 15, seed=seed, progress=False)
    exact = stats.norm.sf(5)
    assert_agrees(jf.Estimate(found.value / exact, found.error / exact), 1, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_neal_s_funnel_in_ten_dimensions(seed):
    ensemble = jf.fit(neal, 10, seed=seed, progress=False).sample(100_000, seed=seed)
    assert_agrees(ensemble.log_z, neal_log_z(10), 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_centred_hierarchy_of_eight_groups(seed):
    errors = 8 + 10 * rng(1).uniform(8)
    effects = 5 + errors * rng(2).normal(8)
    normal = torch.distributions.Normal

    def energy(x):
        groups, mean, scale = x[:, :8], x[:, 8:9], x[:, 9:]
        levels = normal(mean, scale, validate_args=False).log_prob(groups)
        data = normal(effects, errors).log_prob(groups)
        return bowl(mean / 5) + (scale[:, 0] / 5).square().log1p() - (levels + data).sum(1)

    def marginal(scale):
        covariance = 25 + np.diag(errors.numpy() ** 2 + scale**2)
        return stats.multivariate_normal(cov=covariance).pdf(effects) / (1 + (scale / 5) ** 2)

    exact = math.log(5 * integrate.quad(marginal, 0, np.inf, epsabs=0)[0]) + LOG_SQRT_TAU
    potential = jf.Potential(energy, 10, bounds={9: (0, None)})
    ensemble = jf.fit(potential, seed=seed, progress=False).sample(100_000, seed=seed)
    assert_agrees(ensemble.log_z, exact, 0.002)


@pytest.mark.parametrize(
    ("energy", "dim", "log_z"),
    [
        (lambda x: 2 * (x[:, 0] ** 2 / 3).log1p(), 1, math.log(math.pi * 3**0.5 / 2)),
        pytest.param(
            lambda x: x.square().log1p().sum(1), 2, 2 * math.log(math.pi), marks=pytest.mark.slow
        ),
    ],
    ids=["Student", "Cauchy"],
)
def test_heavy_tails(energy, dim, log_z):
    ensemble = jf.fit(energy, dim, seed=0, progress=False).sample(100_000, seed=1)
    assert_agrees(ensemble.log_z, log_z, 0.002)
