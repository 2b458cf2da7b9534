"""One contract for every transform, and what only some of them promise."""

import math

import pytest
import torch
from helpers import rng
from nflows.transforms import CompositeTransform, InverseTransform, Transform

from jeffreys.flows._autoregressive import AutoregressiveSpline
from jeffreys.flows._transport import Standardise, Transport
from jeffreys.spaces._declaration import declare_box

LINE, HALF, BELOW, INTERVAL, CIRCLE = "line", "half", "below", "interval", "circle"
BOUNDS = {HALF: (1, None), BELOW: (None, 2), INTERVAL: (-1, 3)}


def box_of(kinds, period=(0, 10)):
    bounds = {i: BOUNDS[kind] for i, kind in enumerate(kinds) if kind in BOUNDS}
    periodic = {i: period for i, kind in enumerate(kinds) if kind == CIRCLE}
    return declare_box(len(kinds), bounds, periodic)


def plain_box(kinds):
    """Lines and angles, left as they are."""
    return box_of([kind if kind == CIRCLE else LINE for kind in kinds], (-math.pi, math.pi))


def draws(space, n, seed=0):
    random, dim = rng(seed), space.dim
    angles = math.tau * (random.uniform(n, dim) - 0.5)
    return space(torch.where(space.periodic, angles, random.normal(n, dim)))[0]


def shaken(transform):
    random = rng(1)
    with torch.no_grad():
        for name, parameter in transform.named_parameters():
            parameter += (0.4 if "last_bias" in name else 0.03) * random.normal(*parameter.shape)
    return transform


def new_flow(kinds, layers=2):
    return Transport.spline(
        [kind == CIRCLE for kind in kinds], rng(2), layers=layers, bins=6, hidden=8, octaves=2
    )


def layer_of(*kinds):
    return shaken(new_flow(kinds).layers[1]).double(), plain_box(kinds), plain_box(kinds)


def flow(*kinds):
    transform, space = new_flow(kinds), box_of(kinds)
    source = draws(plain_box(kinds), 2000)
    transform.match(source, 0.7 * source + 0.3 * source[:, :1].sin(), flared=True)
    return CompositeTransform([InverseTransform(space), shaken(transform), space]), space, space


def through_base(*kinds):
    source, earlier, later = draws(plain_box(kinds), 2000), new_flow(kinds), new_flow(kinds, 1)
    earlier.match(source, 0.8 * source)
    return shaken(later.after_undoing(earlier)), plain_box(kinds), plain_box(kinds)


def box(*kinds):
    return box_of(kinds), plain_box(kinds), box_of(kinds)


def standardise(*kinds):
    transform, plain = Standardise(len(kinds)), plain_box(kinds)
    points = draws(plain, 500)
    transform.fit(0.5 + points + 0.8 * points[:, :1], plain.periodic)
    return transform, plain, plain


CASES = [
    *[(layer_of, kinds) for kinds in ([LINE], [CIRCLE], [LINE, LINE], [LINE, CIRCLE])],
    (layer_of, [CIRCLE, CIRCLE]),
    *[(flow, [kind]) for kind in (LINE, HALF, INTERVAL, CIRCLE)],
    *[(flow, kinds) for kinds in ([INTERVAL, CIRCLE], [BELOW, LINE])],
    *[(box, kinds) for kinds in ([HALF, CIRCLE], [INTERVAL, BELOW])],
    (through_base, [LINE, CIRCLE]),
    (standardise, [LINE, LINE]),
]


@pytest.mark.parametrize(
    ("build", "kinds"), CASES, ids=[f"{build.__name__}-{'-'.join(kinds)}" for build, kinds in CASES]
)
def test_contract(build, kinds):
    transform, source, target = build(*kinds)
    tolerance = {
        "atol": 1e-3 if build in (flow, through_base) else 1e-8,
        "rtol": 0,
    }  # a flow is float32 inside
    inputs = draws(source, 300, seed=3).requires_grad_()
    assert isinstance(transform, Transform)

    outputs, log_det = transform(inputs)
    back, inverse_log_det = transform.inverse(outputs)
    assert target.contains(outputs).all()
    torch.testing.assert_close(back, inputs, **tolerance)
    torch.testing.assert_close(inverse_log_det, -log_det, **tolerance)

    rows = [torch.autograd.grad(y.sum(), inputs, retain_graph=True)[0] for y in outputs.unbind(1)]
    torch.testing.assert_close(torch.stack(rows, 1).slogdet()[1], log_det, **tolerance)

    # A lone coordinate is conditioned on nothing, so its network has no input weights to learn.
    learning = [p for n, p in transform.named_parameters() if len(kinds) > 1 or "first_w" not in n]
    for direction in (transform.forward, transform.inverse) if learning else ():
        result, result_log_det = direction(inputs.detach())
        gradients = torch.autograd.grad(result.sin().sum() + result_log_det.sum(), learning)
        assert all(g.isfinite().all() and g.abs().sum() > 0 for g in gradients)

    assert (
        transform(inputs[:0])[0].shape == transform.inverse(inputs[:0])[0].shape == (0, len(kinds))
    )
    assert total_mass(transform, source, target) == pytest.approx(1, abs=2e-3)


@torch.no_grad()
def total_mass(transform, source, target):
    """The integral of the pushed density, on a grid laid over the target's space."""
    dim = target.dim
    cells = 20_000 if dim == 1 else 500
    half = torch.where(target.periodic, math.pi, 7.5).double()
    axes = half * ((torch.arange(cells)[:, None] + 0.5) * 2 / cells - 1)
    points, log_volume = target(torch.cartesian_prod(*axes.T).reshape(-1, dim))
    origins, log_det = transform.inverse(points)
    latent, box_log_det = source.inverse(origins)
    base = torch.where(source.periodic, 1 / math.tau, (-0.5 * latent**2).exp() / math.tau**0.5)
    density = base.prod(1) * (log_det + box_log_det + log_volume).exp()
    return float(density.sum() * (2 * half / cells).prod())


@pytest.mark.parametrize("kinds", [[LINE], [CIRCLE], [LINE, CIRCLE, LINE]])
def test_a_new_flow_is_the_identity(kinds):
    inputs = draws(plain_box(kinds), 200)
    inputs = inputs * torch.where(plain_box(kinds).periodic, 1, 5)  # into the tails
    outputs, log_det = new_flow(kinds)(inputs)
    torch.testing.assert_close(outputs, inputs, atol=1e-4, rtol=0)
    assert log_det.abs().max() < 1e-4


def test_density_is_continuous_at_the_seam_and_mass_crosses_it():
    layer = AutoregressiveSpline([True], [0], bins=6, hidden=4, octaves=1)
    layer = shaken(layer).double()
    with torch.no_grad():
        layer.conditioners.last_bias[0, 0] = 2.0
    sides = torch.tensor([[-math.pi + 1e-6], [math.pi - 1e-6]], dtype=torch.float64)
    for direction in (layer.forward, layer.inverse):
        moved, log_det = direction(sides)
        assert abs(log_det[0] - log_det[1]) < 1e-3
        assert abs(moved[0] - moved[1]) < 1e-3
        assert moved.abs().max() < math.pi - 0.1


def test_matching_quantiles_carries_a_normal_to_two_modes():
    source = rng().normal(50_000, 1)
    target = 0.2 * rng(1).normal(50_000, 1) + torch.where(rng(2).uniform(50_000, 1) < 0.3, -5, 5)
    transform = Transport.spline([False], rng(), bins=32, hidden=4, octaves=1)
    transform.match(source, target)
    pushed = transform(source)[0]
    assert ((pushed + 5).abs() < 1).double().mean() == pytest.approx(0.3, abs=0.02)
    assert ((pushed - 5).abs() < 1).double().mean() == pytest.approx(0.7, abs=0.02)


def test_whitening_ignores_correlations_that_only_slow_chains_show():
    random, no_angles = rng(), torch.zeros(24, dtype=torch.bool)
    points = random.normal(40, 1, 24).sign() + 0.1 * random.normal(40, 50, 24)  # 40 stuck chains
    points[..., 1] += 5 * points[..., 0]
    (whiten := Standardise(24)).fit(points.flatten(0, 1), no_angles)
    assert whiten.matrix.tril(-1).any(1).nonzero()[:, 0].tolist() == [1]
