from functools import partial

import pytest
import torch
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st
from nflows.transforms.splines import rational_quadratic_spline

from jeffreys.flows._spline import MIN_BIN, parameter_count, spline
from jeffreys.flows._spline_gradient import quick_inverse


def nflows_spline(inputs, parameters, circular, inverse):
    bins = len(parameters) // 3
    widths, heights, bends = parameters.T.split([bins, bins, bins + 1], dim=1)
    sizes = [MIN_BIN + (1 - bins * MIN_BIN) * logits.softmax(1) for logits in (widths, heights)]
    secants = sizes[1] / sizes[0]
    if circular:
        slopes = (secants * secants.roll(1, 1)).sqrt() * bends[:, :-1].exp()
        slopes = torch.cat([slopes, slopes[:, :1]], 1)
    else:
        padded = torch.cat([secants[:, :1], secants, secants[:, -1:]], 1)
        slopes = (padded[:, 1:] * padded[:, :-1]).sqrt() * bends.exp()
        slopes[:, [0, -1]] = slopes[:, [0, -1]].clamp(min=1)
    raw_slopes = slopes + (-(-slopes).expm1()).log()  # the inverse of softplus
    limits = {"min_bin_width": MIN_BIN, "min_bin_height": MIN_BIN, "min_derivative": 0}
    return rational_quadratic_spline(inputs, widths, heights, raw_slopes, inverse, **limits)


@given(st.integers(0, 1000), st.integers(2, 24), st.booleans(), st.booleans())
def test_agrees_with_nflows(seed, bins, circular, inverse):
    random = rng(seed)
    inputs, parameters = random.uniform(200), 0.8 * random.normal(parameter_count(bins), 200)
    ours = spline(inputs[None], parameters[None], torch.tensor([[circular]]), inverse=inverse)
    for mine, oracle in zip(
        ours, nflows_spline(inputs, parameters, circular, inverse), strict=True
    ):
        torch.testing.assert_close(mine[0], oracle, atol=1e-6, rtol=0)


@pytest.mark.parametrize("direction", [spline, partial(spline, inverse=True), quick_inverse])
@pytest.mark.parametrize("circular", [False, True])
def test_extreme_float32_parameters_give_finite_values_and_gradients(direction, circular):
    inverse = direction is not spline
    random, bins, n = rng(), 8, 4000
    parameters = (10 * random.normal(1, parameter_count(bins), n)).float().requires_grad_()
    knots = parameters.detach()[0, bins * inverse :][:bins].softmax(0).cumsum(0)
    for values in (random.uniform(n), knots[3], 0.0, 1.0, 1e3, -1e3):
        inputs = (torch.zeros(1, n) + values).float().requires_grad_()
        outputs, log_slope = direction(inputs, parameters, torch.tensor([[circular]]), flare=0.0)
        gradients = torch.autograd.grad((outputs + log_slope).sum(), [inputs, parameters])
        assert all(x.isfinite().all() for x in (outputs, log_slope, *gradients))


def test_tails_continue_smoothly_and_can_learn():
    parameters = rng().normal(1, parameter_count(5), 1)
    parameters[0, [10, 15]] = 4
    parameters = parameters.expand(-1, -1, 4).clone().requires_grad_()
    inputs = torch.tensor([[1e-12, -5, 1 - 1e-12, 6]], dtype=torch.float64)
    outputs, log_slope = spline(inputs, parameters, torch.tensor([[False]]))
    torch.testing.assert_close(log_slope[0, ::2], log_slope[0, 1::2])
    (gradient,) = torch.autograd.grad(outputs.sum(), parameters)
    assert gradient[0, 10, 1] < 0 < gradient[0, 15, 3]


@given(st.floats(-50, 50), st.floats(0, 10))
def test_flared_tails_invert_and_have_the_stated_derivative(value, flare):
    parameters, line = rng().normal(1, parameter_count(5), 1), torch.tensor([[False]])
    inputs = torch.tensor([[value]], dtype=torch.float64, requires_grad=True)
    outputs, log_slope = spline(inputs, parameters, line, flare=flare)
    back, back_log_slope = spline(outputs, parameters, line, flare=flare, inverse=True)
    torch.testing.assert_close((back, -back_log_slope), (inputs, log_slope))
    if not -1e-9 < value < 1 + 1e-9:
        torch.testing.assert_close(torch.autograd.grad(outputs, inputs)[0].log(), log_slope)


@given(st.integers(0, 1000), st.integers(2, 24), st.floats(0, 5), st.sampled_from([0.5, 3.0]))
def test_the_written_gradient_is_autograd_s(seed, bins, flare, spread):
    random, circular = rng(seed), torch.tensor([[False], [True]])
    inputs = torch.stack([2 * random.uniform(100) - 0.5, random.uniform(100)]).requires_grad_()
    parameters = (spread * random.normal(2, parameter_count(bins), 100)).requires_grad_()
    upstream, flare = tuple(random.normal(2, 2, 100)), torch.tensor(flare)
    written, automatic = (
        torch.autograd.grad(
            inverse(inputs, parameters, circular, flare=flare), [inputs, parameters], upstream
        )
        for inverse in (quick_inverse, partial(spline, inverse=True))
    )
    torch.testing.assert_close(written, automatic, atol=1e-6, rtol=1e-5)
