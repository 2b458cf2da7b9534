import math

import pytest
import torch
from helpers import LOG_SQRT_TAU, rng
from hypothesis import given
from hypothesis import strategies as st

from jeffreys._training.losses import (
    JeffreysLoss,
    forward_kl,
    half_variance,
    reverse_kl,
    reverse_share,
)
from jeffreys._training.optimiser import Soap

N, SHIFT = 400_000, 0.5
NOISE = rng().normal(N)
TOLERANCE = 10 / math.sqrt(N)  # every summand below has a standard deviation under 2


def normal_energy(x):
    return 0.5 * x**2 + LOG_SQRT_TAU


def slope(loss, points, shift=SHIFT):
    """For p = N(0, 1) and q = N(shift, 1), the loss's slope in the shift."""
    return float(loss(normal_energy(points - shift) - normal_energy(points)) @ (points - shift))


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
@pytest.mark.parametrize(("loss", "centre"), [(forward_kl, 0), (reverse_kl, SHIFT)])
def test_divergences_of_two_normals(loss, centre, alpha):
    found = slope(lambda log_weights: loss(log_weights, alpha), NOISE + centre)
    assert found == pytest.approx(alpha * SHIFT, abs=TOLERANCE)


def test_half_variance_of_two_normals():
    assert slope(half_variance, NOISE) == pytest.approx(SHIFT, abs=TOLERANCE)


@pytest.mark.parametrize("loss", [reverse_kl, half_variance])
def test_gradient_has_no_noise_at_the_optimum(loss):
    assert slope(loss, 3 + NOISE[:10], shift=0.0) == 0


def test_jeffreys_is_the_weighted_sum():
    references, draws = NOISE[:500], NOISE[500:900] + SHIFT
    both = slope(lambda x: JeffreysLoss(0.2).slopes(x, 500), torch.cat([references, draws]))
    parts = slope(forward_kl, references), slope(reverse_kl, draws)
    assert both == pytest.approx(0.8 * parts[0] + 0.2 * parts[1])


def test_a_draw_beyond_a_wall_is_pushed_down_by_a_finite_gradient():
    slopes = reverse_kl(torch.tensor([0, 0, 0, -math.inf]))
    assert slopes[0] < 0 < slopes[3] < 10


@given(st.floats(0, 1), st.floats(0.01, 100), st.floats(0.01, 100))
def test_weights_scale_with_the_variances(theta, source, target):
    share = reverse_share(theta, source, target)
    assert share * (1 - theta) * target == pytest.approx((1 - share) * theta * source, abs=1e-9)
    assert reverse_share(share, target, source) == pytest.approx(theta, abs=1e-9)


def test_optimiser_solves_an_ill_conditioned_regression():
    random = rng()
    inputs = (torch.logspace(-1, 0, 6) * random.normal(200, 6)) @ torch.linalg.qr(
        random.normal(6, 6)
    ).Q
    truth, weights = random.normal(6, 3), torch.zeros(6, 3, dtype=torch.float64)
    optimiser = Soap([weights])
    for step in range(500):
        optimiser.step((inputs.T @ inputs @ (weights - truth)).flatten(), 0.05 * (1 - step / 500))
    torch.testing.assert_close(weights, truth, atol=0.01, rtol=0)


def test_optimiser_skips_and_counts_a_bad_step():
    weights = torch.zeros(2, 2)
    optimiser = Soap([weights])
    optimiser.step(torch.ones(4), 0.1)
    before = weights.clone()
    optimiser.step(torch.tensor([1, math.inf, math.nan, 1]), 0.1)
    assert torch.equal(weights, before)
    optimiser.step(torch.ones(4), 0.1)
    assert optimiser.skipped == 1
    assert (weights < before).all()


def test_optimiser_slows_the_matrices_alone():
    matrix, bias = torch.zeros(2, 3, 4), torch.zeros(2, 3, 1)
    Soap([matrix, bias], matrix_pace=0.25).step(torch.ones(30), 0.1)
    assert torch.allclose(matrix, torch.tensor(-0.025))
    assert torch.allclose(bias, torch.tensor(-0.1))
