"""The public losses, against closed forms for two normals, through a transform that is not ours."""

import math
import re
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from helpers import TWO_MODES, assert_agrees, bowl
from hypothesis import given
from hypothesis import strategies as st
from nflows.transforms import ActNorm, MaskedAffineAutoregressiveTransform
from scipy import special

import jeffreys as jf
from jeffreys.losses._terms import (
    JeffreysLoss,
    renyi_mean,
    reverse_share,
    score_function_reverse,
    variance_pulls,
)

N = 4000
# Evenly spaced quantiles, so that a mean over them is a quadrature, good to about 1 / N.
NORMAL = torch.from_numpy(special.ndtri((np.arange(N) + 0.5) / N))[:, None]
TOLERANCE = {"atol": 3e-3, "rtol": 3e-3}
SOURCE, TARGET = jf.Gaussian(0, 1), jf.Gaussian(0.3, 0.9)
REFERENCES = 0.3 + 0.9 * NORMAL


def affine(shift=-0.1, log_scale=0.1):
    flow = ActNorm(1).eval()
    flow.shift.data += shift
    flow.log_scale.data += log_scale
    return flow


def renyi(first, second, alpha):
    """D_alpha between two normals, each given as (mean, variance)."""
    (m0, v0), (m1, v1) = first, second
    if alpha == 1:
        return 0.5 * (v0 / v1 + (m0 - m1) ** 2 / v1 - 1 - torch.log(v0 / v1))
    mixed = alpha * v1 + (1 - alpha) * v0
    logs = torch.log(mixed / (v0 ** (1 - alpha) * v1**alpha))
    return alpha * (m0 - m1) ** 2 / (2 * mixed) - logs / (2 * (alpha - 1))


def exact(flow, alpha):
    q, p = (flow.shift[0], (2 * flow.log_scale[0]).exp()), (0.3, 0.81)
    return renyi(q, p, alpha), renyi(p, q, alpha)


def assert_same(flow, loss, truth):
    found, wanted = (
        torch.cat([x[None].double(), *torch.autograd.grad(x, [flow.shift, flow.log_scale])])
        for x in (loss, truth)
    )
    torch.testing.assert_close(found, wanted, **TOLERANCE)


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.2])
@pytest.mark.parametrize("score_function", [False, True])
def test_the_reverse_term(alpha, score_function):
    flow, points = affine(), torch.from_numpy(special.ndtri((np.arange(100 * N) + 0.5) / (100 * N)))
    options = {"alpha": alpha, "score_function": score_function}
    loss = jf.losses.reverse_kl(flow, points[:, None], SOURCE, TARGET, **options)
    assert_same(flow, loss, exact(flow, alpha)[0])


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_forward_term(alpha, weighted):
    flow, points, log_weights = affine(), REFERENCES, None
    if weighted:
        points = 2 * NORMAL
        log_weights = 7 + TARGET.log_prob(points) + bowl(NORMAL)
    loss = jf.losses.forward_kl(flow, points, SOURCE, TARGET, alpha=alpha, log_weights=log_weights)
    assert_same(flow, loss, exact(flow, alpha)[1])


@pytest.mark.parametrize("theta", [0, 0.3, 1])
def test_jeffreys_has_the_paper_s_weights(theta):
    flow = affine()
    reverse, forward = exact(flow, 1)
    loss = jf.losses.jeffreys(flow, NORMAL, REFERENCES, SOURCE, TARGET, theta=theta)
    assert_same(flow, loss, theta * reverse + (1 - theta) * 0.81 * forward)


def normalised(x):
    return -TARGET.log_prob(x)


@pytest.mark.parametrize(
    "target",
    [
        normalised,
        jf.Potential(normalised, 1),
        jf.Potential.from_numpy(lambda x: normalised(x).numpy(), 1, vectorized=True),
        torch.distributions.Normal(0.3, 0.9),
    ],
    ids=["function", "potential", "no gradient", "distribution"],
)
def test_any_kind_of_energy_gives_the_same_loss(target):
    flow = affine()
    loss = jf.losses.reverse_kl(flow, NORMAL.numpy(), torch.distributions.Normal(0, 1), target)
    torch.testing.assert_close(loss.float(), exact(flow, 1)[0], **TOLERANCE)
    torch.testing.assert_close(
        torch.autograd.grad(loss, flow.shift)[0], (flow.shift - 0.3) / 0.81, **TOLERANCE
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta": 2}, "theta must be between"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"log_weights": [0, 1]}, r"log_weights must have shape \(4000,\)"),
        ({"references": NORMAL[:, 0]}, r"references must have shape \(n, dim\)"),
        ({"target": torch.sum}, "target must return shape"),
        ({"source": lambda x: bowl(x.detach())}, "source's energy has no gradient"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    good = {"source_points": NORMAL, "references": REFERENCES, "source": SOURCE, "target": TARGET}
    with pytest.raises(ValueError, match=message):
        jf.losses.jeffreys(affine(), **good | changes)


def test_fit_s_form_of_the_loss_has_the_same_gradient():
    flow = affine(0.2, 0.0)
    points = torch.cat([REFERENCES, flow(NORMAL.float())[0].detach()])
    origins, log_det = flow.inverse(points.float())
    log_w = TARGET.log_prob(points) - SOURCE.log_prob(origins) - log_det
    reverse, forward = exact(flow, 1)
    loss = 0.2 * reverse + 0.8 * forward
    pulled = JeffreysLoss(0.2).slopes(log_w.detach(), torch.zeros(N).double()) @ log_w
    assert_same(flow, pulled - pulled.detach() + loss.detach(), loss)


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_fit_s_forward_term_has_the_slopes_of_its_mean(alpha):
    log_w = NORMAL[:, 0].double().clone().requires_grad_()
    found = JeffreysLoss(0.0, alpha).slopes(log_w.detach(), log_w[:0])
    torch.testing.assert_close(found, torch.autograd.grad(renyi_mean(log_w, alpha), log_w)[0])


def test_the_gradient_has_no_noise_at_the_optimum():
    log_w = torch.full((10,), 3.0).double().requires_grad_()
    assert torch.autograd.grad(score_function_reverse(log_w), log_w)[0].abs().max() < 1e-14
    assert variance_pulls(log_w).abs().max() < 1e-14


def test_the_variance_term_has_the_slopes_of_half_the_variance():
    log_w = 1e-3 * NORMAL[:, 0]
    with_it, without = (JeffreysLoss(0.0, 1, x).slopes(log_w, log_w[:0]) for x in (1.0, 0.0))
    torch.testing.assert_close(N * (with_it - without), log_w, rtol=3e-3, atol=1e-6)


def test_the_variance_term_pulls_harder_at_a_heavy_weight_than_at_a_light_one():
    found = variance_pulls(torch.tensor([-2.0, 2.0] + [0.0] * 98))
    assert found[1] > -2 * found[0] > 0


def test_a_draw_beyond_a_wall_is_pushed_down_by_a_finite_gradient():
    found = JeffreysLoss(1.0).slopes(torch.tensor([0, 0, 0, -math.inf]), torch.zeros(4))
    assert -10 < found[3] < 0 < found[0]


def test_the_spline_flow_trains_with_a_plain_optimiser():
    state = torch.get_rng_state()
    flow, source = jf.flows.SplineFlow(2), jf.Gaussian([0, 0], 2)
    optimiser = torch.optim.Adam(flow.parameters(), lr=3e-3)
    cooling = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 150)  # or the last steps decide
    for step in range(150):
        samples = source.sample(256, seed=step), TWO_MODES.sample(256, seed=step)
        optimiser.zero_grad()
        jf.losses.jeffreys(flow, *samples, source, TWO_MODES, theta=0.2).backward()
        optimiser.step()
        cooling.step()
    assert 0 < jf.losses.forward_kl(flow, TWO_MODES.sample(5000, seed=999), source, TWO_MODES) < 0.2
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_the_manual_s_own_loop_works_with_a_stock_flow(monkeypatch):
    page = (Path(__file__).parents[1] / "docs/extending.md").read_text("utf-8")
    section = page.split("## Train a flow in your own loop")[1].split("\n## ")[0]
    code = "".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL))
    monkeypatch.setattr(
        jf.flows, "SplineFlow", lambda dim: MaskedAffineAutoregressiveTransform(dim, 8)
    )
    target, source = (
        jf.targets.GaussianMixture([[0.3, 0]], [torch.eye(2).tolist()]),
        jf.Gaussian([0, 0], 1),
    )
    tempered = SimpleNamespace(points=[target.sample(4000, seed=0)])
    names = {"jf": jf, "torch": torch, "plt": Mock(), "tempered": tempered}
    with torch.random.fork_rng():
        exec(code, names := names | {"source": source, "target": target})
    assert_agrees(names["by_hand"].log_z, 0, 0.01)


@given(st.floats(0, 1), st.floats(0.01, 100), st.floats(0.01, 100))
def test_weights_scale_with_the_variances(theta, source, target):
    share = reverse_share(theta, source, target)
    assert share * (1 - theta) * target == pytest.approx((1 - share) * theta * source, abs=1e-9)
    assert reverse_share(share, target, source) == pytest.approx(theta, abs=1e-9)
