"""A user's names, bounds and periods, checked and turned into a box."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._run.arguments import coordinate_index, real_number, whole_number
from ._box import Box

# Pairs (low, high): by index or name, or one for each coordinate; or a scipy.optimize.Bounds.
Ranges = Mapping[Any, Any] | Iterable[Any]
Names = Iterable[str]
OPEN = (-math.inf, math.inf)


def declare_box(
    dim: int,
    bounds: Ranges | None = None,
    periodic: Ranges | None = None,
    names: Names | None = None,
) -> Box:
    labels = _names(names, whole_number("dim", dim, high=100_000))
    walls = _ranges("bounds", bounds, labels)
    circles = _ranges("periodic", periodic, labels)
    if not isinstance(bounds, Mapping):  # a list has an entry even for an angle
        walls = {index: pair for index, pair in walls.items() if pair != OPEN}
    if not isinstance(periodic, Mapping):
        circles = {index: pair for index, pair in circles.items() if pair != OPEN}
    for index, period in circles.items():
        if index in walls:
            raise ValueError(f"{labels[index]!r} is in both bounds and periodic")
        if not all(map(math.isfinite, period)):
            raise ValueError(f"periodic needs two finite ends for {labels[index]!r}")
    ranges = walls | circles
    low, high = zip(*(ranges.get(i, OPEN) for i in range(len(labels))), strict=True)
    return Box(labels, low, high, [index in circles for index in range(len(labels))])


def _names(names: Names | None, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{index}" for index in range(dim))
    listed = [name.decode() if isinstance(name, bytes) else name for name in _listed(names) or ()]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a list of strings, got {names!r}")
    labels = tuple(map(str, listed))
    if len(labels) != dim or len(set(labels)) != dim:
        raise ValueError(f"names must be {dim} different strings, got {list(labels)}")
    return labels


def _listed(entries: Any) -> list[Any] | None:
    """None unless there are entries, and they have an order."""
    if isinstance(entries, str | bytes | set | frozenset) or getattr(entries, "ndim", 1) == 0:
        return None
    return list(entries) if isinstance(entries, Iterable) else None


def _ranges(
    argument: str, ranges: Ranges | None, names: tuple[str, ...]
) -> dict[int, tuple[float, float]]:
    if ranges is None:
        return {}
    checked = {}
    for key, pair in _keyed(argument, ranges, len(names)):
        index = coordinate_index(argument, key, names)
        if index in checked:
            raise ValueError(f"{argument} gives {names[index]!r} twice")
        if pair is not None:
            checked[index] = _range(f"{argument}[{key!r}]", pair)
    return checked


def _keyed(argument: str, ranges: Any, dim: int) -> Iterable[tuple[Any, Any]]:
    """Each pair, after the index or the name of its coordinate."""
    if isinstance(ranges, Mapping):
        return ranges.items()
    if hasattr(ranges, "lb") and hasattr(ranges, "ub"):
        ends = np.column_stack(np.broadcast_arrays(ranges.lb, ranges.ub))
        ranges = ends.repeat(dim, 0) if len(ends) == 1 else ends  # as SciPy reads a single pair
    if hasattr(ranges, "to_numpy") and hasattr(ranges, "index"):  # pandas
        if all(isinstance(label, str) for label in ranges.index):
            return zip(ranges.index, ranges.to_numpy(), strict=True)
        ranges = ranges.to_numpy()
    pairs = _listed(ranges)
    if pairs is None:
        raise TypeError(
            f"{argument} must map an index or a name to (low, high), or list a pair for each "
            f"coordinate, got {ranges!r}"
        )
    if dim == 1 and len(pairs) == 2 and all(_listed(end) is None for end in pairs):
        return [(0, pairs)]
    if pairs and len(pairs) != dim:
        raise ValueError(
            f"{argument} must list a pair (low, high) or None for each of the {dim} coordinates, "
            f"got {len(pairs)} entries. To give only some, use a dict by index or name."
        )
    return enumerate(pairs)


def _range(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), got {pair!r}") from None
    low = -math.inf if low is None or low == -math.inf else real_number(name, low)
    high = math.inf if high is None or high == math.inf else real_number(name, high)
    if low >= high:
        raise ValueError(f"{name} must have low < high, got ({low:g}, {high:g})")
    return low, high
