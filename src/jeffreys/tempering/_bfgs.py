"""Quasi-Newton descent by finite differences: the cheap way down a valley with no gradient."""

import torch
from torch import Tensor

from ..potentials._energy import TargetEnergy

DIFFERENCE = 3e-3  # of a basin's width
# A curved valley takes many; a smaller gain in kT is noise.
ITERATIONS_PER_DIM, LEAST_GAIN = 25, 2e-3
HORIZON = 24  # iterations over which the calls that are left are spread
BACKTRACK, SHORTEST = 0.3, 1e-3  # each try costs a call, so it shrinks fast and gives up early


def bfgs(
    target: TargetEnergy, starts: Tensor, energies: Tensor, units: Tensor, calls: int
) -> tuple[Tensor, Tensor]:
    """BFGS from each start, the lowest first while `calls` last. A wall or a kink ends one.

    Return where they end, and the marginal widths that their curvatures suggest.
    """
    (n, dim), energies = starts.shape, energies.clone()
    identity = torch.eye(dim, dtype=starts.dtype, device=starts.device)
    offsets, slopes, steps = (torch.zeros_like(starts) for _ in range(3))  # all in `units`
    inverse_hessians, lengths = identity.repeat(n, 1, 1), torch.zeros_like(energies)
    stencil = DIFFERENCE * torch.cat([0 * identity[:1], identity])
    active = energies.isfinite()

    def energy(rows: Tensor, where: Tensor) -> Tensor:
        return target.value(
            target.space.wrap_angles(starts[rows, None] + units[rows, None] * where)
        )

    for left in range(ITERATIONS_PER_DIM * dim, 0, -1):
        # Many start, to fill a pool, and the lowest few can then go the whole way.
        width = max(1, calls // (min(left, HORIZON) * (dim + 1)))
        rows = active.nonzero()[:, 0]
        rows = rows[energies[rows].argsort()[:width]]
        if not len(rows) or calls < len(rows) * (dim + 1):
            break
        moves = lengths[rows, None] * steps[rows]
        # The slopes come in the same call, though a failed step wastes them: a pool is then full.
        around = energy(rows, (offsets[rows] + moves)[:, None] + stencil)
        found, calls = around[:, 0], calls - around.numel()
        lower = (found < energies[rows]) | (lengths[rows] == 0)
        lengths[rows] *= BACKTRACK
        active[rows] = lower | (lengths[rows] > SHORTEST)
        if not lower.any():
            continue

        rows, moves, gains = rows[lower], moves[lower], (energies[rows] - found)[lower]
        offsets[rows], energies[rows] = offsets[rows] + moves, found[lower]
        new_slopes = (around[lower, 1:] - energies[rows, None]) / DIFFERENCE
        updated = _updated(inverse_hessians[rows], moves, new_slopes - slopes[rows])
        inverse_hessians[rows], slopes[rows], lengths[rows] = updated, new_slopes, 1
        steps[rows] = -(updated @ new_slopes[..., None])[..., 0]
        promised = -(steps[rows] * new_slopes).sum(1)
        active[rows] = promised.isfinite() & (promised + gains > LEAST_GAIN)
    widths = inverse_hessians.diagonal(dim1=1, dim2=2).sqrt().nan_to_num(1, 1)
    return target.space.wrap_angles(starts + units * offsets), units * widths


def _updated(inverse_hessians: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    """The BFGS update. Where the energy curves the wrong way, the next step is longer instead."""
    moves, changes = moves[..., None], changes[..., None]
    curvature = moves.mT @ changes
    identity = torch.eye(moves.shape[1], dtype=moves.dtype, device=moves.device)
    shear = identity - moves @ changes.mT / curvature
    updated = shear @ inverse_hessians @ shear.mT + moves @ moves.mT / curvature
    return torch.where(curvature > 0, updated, inverse_hessians * (1 + (curvature < 0)))
