"""Exceptions by which arithmetic reports what would otherwise be a NaN."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

# Python's math module, SciPy's checks and torch's distributions all raise a plain ValueError.
PHRASES = "math domain error", "infs or NaNs", "to satisfy the constraint", "positive definite"

_POINTWISE = ContextVar("whether a function of one point may break down", default=False)


def is_breakdown(error: Exception) -> bool:
    """An overflow, a division by 0, a failed factorisation or an invalid parameter."""
    kinds = ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError
    worded = isinstance(error, ValueError) and any(each in str(error) for each in PHRASES)
    return isinstance(error, kinds) or worded


@contextmanager
def pointwise_breakdowns(allowed: bool) -> Iterator[None]:
    """Within this, a black box turns one point's breakdown into a NaN, and goes on to the next."""
    token = _POINTWISE.set(allowed)
    try:
        yield
    finally:
        _POINTWISE.reset(token)


def may_break_down() -> bool:
    return _POINTWISE.get()


def in_parts(energies: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """After a breakdown somewhere in a batch: smaller ones, until single points can be NaN."""
    if len(points) == 1:
        return points.sum(1).double() * math.nan
    return torch.cat([energies(part) for part in points.chunk(8)])  # fewer repeats than halving
