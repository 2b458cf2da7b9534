"""Quasi-Newton descent: the way to the floor of a basin, with or without a gradient."""

import torch
from torch import Tensor

from ..models._sample import Sample
from ..potentials._energy import TargetEnergy

DIFFERENCE, APART = 3e-3, 0.05  # of a basin's width: for a slope, and between two slopes
# A curved valley takes many; a smaller gain in kT is noise.
ITERATIONS_PER_DIM, LEAST_GAIN = 25, 2e-3
MOST_ITERATIONS = 400  # they come one after another, so they cost time however few the calls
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
    (n, dim), energies = starts.shape, energies.clone()
    identity = torch.eye(dim, dtype=starts.dtype, device=starts.device)
    offsets, slopes, steps = (torch.zeros_like(starts) for _ in range(3))  # all in `units`
    inverse_hessians, lengths = identity.repeat(n, 1, 1), torch.zeros_like(energies)
    active, each = energies.isfinite(), slope_calls(target)
    for left in range(min(ITERATIONS_PER_DIM * dim, MOST_ITERATIONS), 0, -1):
        # Many start, to fill a pool, and the lowest few can then go the whole way.
        width = max(1, calls // (min(left, HORIZON) * each))
        rows = active.nonzero()[:, 0]
        rows = rows[energies[rows].argsort()[:width]]
        if not len(rows) or calls < len(rows) * each:
            break
        moves = lengths[rows, None] * steps[rows]
        # The slopes come in the same call, though a failed step wastes them: a pool is then full.
        found, around = value_and_slopes(
            target, starts[rows] + units[rows] * (offsets[rows] + moves), units[rows]
        )
        calls -= len(rows) * each
        lower = (found < energies[rows]) | (lengths[rows] == 0)
        lengths[rows] *= BACKTRACK
        active[rows] = lower | (lengths[rows] > SHORTEST)
        if not lower.any():
            continue

        rows, moves, gains = rows[lower], moves[lower], (energies[rows] - found)[lower]
        offsets[rows], energies[rows] = offsets[rows] + moves, found[lower]
        new_slopes = around[lower]
        updated = _updated(inverse_hessians[rows], moves, new_slopes - slopes[rows])
        inverse_hessians[rows], slopes[rows], lengths[rows] = updated, new_slopes, 1
        steps[rows] = -(updated @ new_slopes[..., None])[..., 0]
        promised = -(steps[rows] * new_slopes).sum(1)
        active[rows] = promised.isfinite() & (promised + gains > LEAST_GAIN)
    return Sample(target.space.wrap_angles(starts + units * offsets), energies)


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
