"""Tempering in float32, where that is quicker and changes no energy that matters."""

import torch
from torch import Tensor

from .._storage.codec import is_record
from ..moves._move import Move
from ..potentials._path import Path, State

HARMLESS = 1e-3  # kT of rounding: less than the error of any log Z that tempering gives
NEAR = 10.0  # kT above the lowest chain of a rung, besides one for each coordinate
WIDE = 2**17  # numbers in the chains' points, from which a CPU spends its time on moving them


def is_worth_trying(path: Path, move: Move, state: State) -> bool:
    """The trial costs two scans' calls. A user's own move, and NumPy, work in float64."""
    evaluator = path.target.evaluator
    exact = evaluator.kind is None and evaluator.black_box is None
    allowed = exact and evaluator.any_dtype and is_record(move) and not evaluator.run.budget.limited
    return allowed and (not state.points.is_cpu or state.points.numel() >= WIDE)


def in_single(path: Path, state: State, ladder: Tensor) -> Path | None:
    """The path in float32 and with faults of its own, if it agrees with these exact chains."""
    target = path.target.within(path.target.evaluator.run)
    target.dtype = torch.float32
    single, points = Path(path.base.in_single(), target), state.points.float()
    try:
        # Chains that were rounded before would hide what rounding a point does.
        rounded = single.state(points.nextafter(torch.zeros_like(points)))
    except Exception:  # it takes only float64. Any other error will come again in that
        return None
    density = path.rungs(ladder[:, None])
    exact = density.energy(state)
    # A chain that is far above the rest of its rung is only passing through.
    heights = (exact - exact.amin(1, keepdim=True)) / (state.points.shape[-1] + NEAR)
    close = (density.energy(rounded) - exact).abs() <= HARMLESS * heights.clamp(min=1)
    close |= exact.isinf()
    agrees = close.all() & (rounded.gap.isfinite() == state.gap.isfinite()).all()
    return single if agrees and not target.faults.occurred else None
