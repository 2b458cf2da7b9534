"""Checks of what users pass in. Each error names the argument."""

import math
import numbers
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .memory import memory_limit
from .printing import listed

CPU = torch.device("cpu")

Device = str | torch.device | None
Numbers = float | Sequence[float] | np.ndarray | Tensor
Points = Sequence[Sequence[float]] | np.ndarray | Tensor


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and low <= float(value) <= high):
        least, most = (f"{end:,}" if isinstance(end, int) else f"{end:g}" for end in (low, high))
        wanted = f"at least {least}" if high == math.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {wanted if low > -math.inf else 'finite'}, got {value}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if real_number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def whole_number(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """An integer in [low, high]; `1e5` and NumPy integers count."""
    if not real_number(name, value, low, high).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def coordinate_index(argument: str, key: Any, names: Sequence[str]) -> int:
    """The place of a coordinate that was given by index or by name."""
    if not isinstance(key, str):
        return whole_number(f"an index in {argument}", key, -len(names), len(names) - 1) % len(
            names
        )
    if key not in names:
        known = listed(list(map(repr, names)))
        raise ValueError(f"{argument} names {key!r}, which is not among {known}")
    return names.index(key)


def as_float64(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().double()
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None


def as_vector(name: str, values: Numbers) -> Tensor:
    vector = torch.atleast_1d(as_float64(name, values)).cpu()
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"{name} must be a number or a vector, got shape {tuple(vector.shape)}")
    if not vector.isfinite().all():
        raise ValueError(f"{name} must be finite, got {vector.tolist()}")
    return vector


def as_points(name: str, values: Points, *shape: int) -> Tensor:
    """A float64 `(n, *shape)` tensor with no NaN."""
    points = as_float64(name, values)
    if points.shape[1:] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (n, {wanted}), got {tuple(points.shape)}")
    rows = points.isnan().flatten(1).any(1).nonzero()
    if len(rows):
        raise ValueError(f"{name} has NaN in row {int(rows[0])}")
    return points


def as_ladder(values: Numbers) -> tuple[float, ...]:
    """Rising values of t from 0 to 1. The leading 0 may be left out."""
    given = as_vector("ladder", values).tolist()
    ladder = given if given[0] == 0 else [0.0, *given]
    if math.isclose(ladder[-1], 1):
        ladder[-1] = 1.0
    if ladder[-1] != 1 or any(later <= earlier for earlier, later in pairwise(ladder)):
        raise ValueError(f"ladder must rise strictly from 0 and end at 1, got {given}")
    return tuple(ladder)


def as_device(device: Device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device or "cpu").device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device {device!r} is not available with float64: {cause}") from None


def check_instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")


def check_memory(
    name: str, value: int, bytes_each: int, device: torch.device, *, squared: bool = False
) -> None:
    """Refuse at once what cannot fit, rather than fail after a long run.

    It needs `bytes_each` times the value, or times its square.
    """
    memory, needed = memory_limit(device), bytes_each * value ** (2 if squared else 1)
    if needed > memory:
        limit = math.isqrt(memory // bytes_each) if squared else memory // bytes_each
        raise ValueError(
            f"{name} = {value:,} needs at least {needed / 1e9:,.1f} GB; "
            f"the limit on this device is {limit:,} ({memory / 1e9:,.1f} GB)"
        )
