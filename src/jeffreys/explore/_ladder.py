"""Where the rungs go: equal swap rejection between all neighbours."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

TARGET_REJECTION = 0.4  # round trips per call peak near 0.5; this errs on the safe side
MIN_RUNGS, MAX_RUNGS = 3, 256  # both ends and one between; a bound on memory
MAX_FIRST_RUNGS = 32  # the first ladder is a guess, so it is kept cheap
EVEN_WITHIN = 0.25  # of the ideal gap


def first_ladder(base_gaps: Tensor, most: int = MAX_RUNGS) -> Tensor:
    """A geometric guess. It starts where the energy's spread over the base begins to be felt."""
    finite = base_gaps[base_gaps.isfinite()]
    spread = float(finite.median() - finite.min()) if len(finite) > 1 else 0.0
    decades = math.log10(max(spread, 2.0))
    rungs = min(math.ceil(3 * decades) + 1, MAX_FIRST_RUNGS, most - 1)
    rising = torch.logspace(-decades, 0, rungs, dtype=torch.float64, device=base_gaps.device)
    return torch.cat([rising.new_zeros(1), rising])


def is_even(rejection: Tensor, most: int = MAX_RUNGS) -> bool:
    """Whether respacing would gain too little to be worth disturbing the chains."""
    lengths = _lengths(rejection)
    rungs = len(lengths) + 1
    right_count = abs(min(_rung_count(lengths), most) - rungs) <= max(1, 0.15 * rungs)
    return bool(right_count and np.abs(lengths - lengths.mean()).max() <= EVEN_WITHIN)


def respace(ladder: Tensor, rejection: Tensor, most: int = MAX_RUNGS) -> tuple[Tensor, Tensor]:
    """A ladder with equal rejection, and the old rung nearest to each new one (never rung 0)."""
    lengths = _lengths(rejection)
    distance = np.concatenate([[0], lengths.cumsum()])
    wanted = np.linspace(0, distance[-1], min(_rung_count(lengths), 2 * len(ladder), most))
    # Distance grows as t near the base, and as log t beyond the first rung.
    t = ladder.cpu().numpy()
    spaced = t[1] * np.expm1(np.interp(wanted, distance, np.log1p(t / t[1])))
    spaced[-1] = 1
    nearest = np.interp(wanted, distance, np.arange(len(t))).round().clip(min=1)
    return ladder.new_tensor(spaced), ladder.new_tensor(nearest).long()


def _lengths(rejection: Tensor) -> np.ndarray:
    """Gaps in units of the ideal one. Rejection saturates at 1, but its inverse erf adds up."""
    rates = rejection.cpu().numpy().clip(1e-3, 0.999)
    return np.asarray(special.erfinv(rates) / special.erfinv(TARGET_REJECTION))


def _rung_count(lengths: np.ndarray) -> int:
    return int(np.clip(math.ceil(lengths.sum()) + 1, MIN_RUNGS, MAX_RUNGS))
