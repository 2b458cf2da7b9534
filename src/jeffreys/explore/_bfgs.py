"""Quasi-Newton descent: the way to the floor of a basin, with or without a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..models._model import Sample
from ..potentials._energy import TargetEnergy

DIFFERENCE, APART = 3e-3, 0.05  # of a basin's width: for a slope, and between two slopes
# A curved valley takes many; a smaller gain in kT is noise.
ITERATIONS_PER_DIM, LEAST_GAIN = 25, 2e-3
MOST_ITERATIONS = 400  # they come one after another, so they cost time however few the calls
SHARE = 0.04  # of the time
READ_EVERY = 12  # iterations, on a GPU
HORIZON = 24  # iterations over which the calls that are left are spread
BACKTRACK, SHORTEST = 0.3, 1e-3  # each try costs a call, so it shrinks fast and gives up early


def slope_calls(target: TargetEnergy) -> int:
    return 1 if target.differentiable else target.space.dim + 1


def value_and_slopes(target: TargetEnergy, points: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """The energy and its change over each unit, by finite differences if it has no gradient."""
    if target.differentiable:
        energies, gradients = target.value_and_gradient(target.space.wrap_angles(points))
        return energies, gradients * units
    stencil = DIFFERENCE * torch.eye(points.shape[-1] + 1).to(points)[:, 1:]
    around = points[..., None, :] + units[..., None, :] * stencil
    energies = target.value(target.space.wrap_angles(around))
    return energies[..., 0], (energies[..., 1:] - energies[..., :1]) / DIFFERENCE


def slopes_and_hessians(
    target: TargetEnergy, points: Tensor, units: Tensor
) -> tuple[Tensor, Tensor]:
    """At `(n, dim)` points, both in these units, from the slopes a short way along each axis."""
    stencil = APART * torch.eye(points.shape[-1] + 1).to(points)[:, 1:]
    units = units.expand_as(points)[:, None]
    slopes = value_and_slopes(target, points[:, None] + units * stencil, units)[1]
    hessians = (slopes[:, 1:] - slopes[:, :1]) / APART
    return slopes[:, 0], (hessians + hessians.mT) / 2


def bfgs(
    target: TargetEnergy, starts: Tensor, energies: Tensor, units: Tensor, calls: int
) -> Sample:
    """Where BFGS ends from each start, the lowest first while `calls` last. A kink ends one."""
    (n, dim), each, none = starts.shape, slope_calls(target), torch.zeros_like(starts)
    identities = torch.eye(dim, dtype=starts.dtype, device=starts.device).repeat(n, 1, 1)
    state = _Descents(none, energies, none, none, identities, none[:, 0], energies.isfinite())
    run = target.evaluator.run
    # A GPU goes on with the same rows for some iterations, those that have ended too.
    together = READ_EVERY if run.is_wide else 1
    most = int(min(ITERATIONS_PER_DIM * dim, MOST_ITERATIONS, run.budget.batches(SHARE)))
    for left in range(most, 0, -together):
        # Many start, to fill a pool, and the lowest few can then go the whole way.
        width = max(1, calls // (min(left, HORIZON) * each))
        rows = state.active.nonzero()[:, 0]
        rows = rows[state.energies[rows].argsort()[:width]]
        if not len(rows) or not (count := min(together, calls // (len(rows) * each))):
            break
        own, calls = _Descents(*(x[rows] for x in state)), calls - count * len(rows) * each
        for _ in range(count):
            own = _iterated(own, target, starts[rows], units[rows])
        state = _Descents(*(x.index_copy(0, rows, y) for x, y in zip(state, own, strict=True)))
    return Sample(target.space.wrap_angles(starts + units * state.offsets), state.energies)


class _Descents(NamedTuple):
    """Each row is one. Offsets, slopes and steps are in its own units."""

    offsets: Tensor
    energies: Tensor
    slopes: Tensor
    steps: Tensor
    inverse_hessians: Tensor
    lengths: Tensor  # the share of its step that it tries next
    active: Tensor


def _iterated(old: _Descents, target: TargetEnergy, starts: Tensor, units: Tensor) -> _Descents:
    """The slopes come in the same call, though a failed step wastes them: a pool is then full."""
    moves = (old.lengths[:, None] * old.steps).where(old.active[:, None], 0)
    energies, slopes = value_and_slopes(target, starts + units * (old.offsets + moves), units)
    inverse_hessians = _updated(old.inverse_hessians, moves, slopes - old.slopes)
    steps = -(inverse_hessians @ slopes[..., None])[..., 0]
    promised = -(steps * slopes).sum(1)
    goes_on = promised.isfinite() & (promised + old.energies - energies > LEAST_GAIN)
    ones, shorter = torch.ones_like(energies), BACKTRACK * old.lengths
    taken = _Descents(old.offsets + moves, energies, slopes, steps, inverse_hessians, ones, goes_on)
    refused = old._replace(lengths=shorter, active=old.active & (shorter > SHORTEST))
    lower = old.active & ((energies < old.energies) | (old.lengths == 0))
    pairs = zip(taken, refused, strict=True)
    return _Descents(*(x.where(lower.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs))


def _updated(inverse_hessians: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    """The BFGS update. Where the energy curves the wrong way, the next step is longer instead."""
    moves, changes = moves[..., None], changes[..., None]
    curvature = moves.mT @ changes
    # Steps that are far too short would otherwise be mended one direction at a time (Oren, 1974).
    shortfall = curvature / (changes.mT @ inverse_hessians @ changes)
    inverse_hessians = inverse_hessians * shortfall.nan_to_num(1, 1).clamp(min=1)
    pulled = inverse_hessians @ changes
    way = (1 + changes.mT @ pulled / curvature) * moves / 2 - pulled
    updated = inverse_hessians + (way @ moves.mT + moves @ way.mT) / curvature
    return torch.where(curvature > 0, updated, inverse_hessians * (1 + (curvature < 0)))
