"""Whether an observable's tail is too heavy for its mean to have a true error."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._draws import Draws
from ._weights import tail_length

HEAVY = 0.7  # Pareto's k, above which an error is not to be trusted (Vehtari and others)
SUSPECTS = 4  # columns that are looked at, since each takes another pass of f
HEAVY_OBSERVABLE = (
    "f has a heavy tail: a few draws decide its mean, which may be infinite, or off by far more "
    "than its error. Use quantiles, or a bounded function. If the mean lies in a far tail, "
    "tail_probability gives draws from there."
)


def heavy_columns(draws: Draws, f: Callable[[Tensor], Any], excess: Tensor) -> list[int]:
    """`excess` is what each batch adds to the mean beyond its expected part."""
    n, squares = len(draws.points), excess.reshape(draws.batches, -1).abs().square()
    shares = (squares.amax(0) / squares.sum(0)).nan_to_num(0)
    # Light tails seldom leave one batch this share of the variance.
    usual = min(0.5, max(4 / math.sqrt(n), 10 / draws.batches, 0.04))
    suspects = shares.argsort(descending=True)[: min(SUSPECTS, int((shares > usual).sum()))]
    # With few draws k is so noisy that it must stand two errors above a moderate tail's.
    limit = max(HEAVY, 0.3 + 2.6 / math.sqrt(tail_length(n) or 1))
    return [k for k in suspects.tolist() if draws.tail_shape(f, k) > limit]
