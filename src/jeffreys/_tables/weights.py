"""A column of weights, as getdist and nested samplers write one."""

from collections.abc import Sequence

import numpy as np

from .columns import WEIGHTS, spelling


def weight_columns(labels: Sequence[str], chosen: Sequence[int]) -> list[int]:
    """The one that holds them, if any does. A coordinate may have that name too."""
    return [c for c, x in enumerate(labels) if spelling(x) in WEIGHTS and c not in chosen][:1]


def resampled(table: np.ndarray, dim: int) -> np.ndarray:
    """As many rows, in their order, each in proportion to any weight that follows its point."""
    points, weights = table[..., :dim], table[..., dim:].ravel()
    # A column that cannot be weights is some other quantity of that name.
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        return points
    totals = (weights / weights.max()).cumsum()
    places = (np.arange(len(totals)) + 0.5) * totals[-1] / len(totals)
    return points.reshape(-1, dim)[totals.searchsorted(places)]
