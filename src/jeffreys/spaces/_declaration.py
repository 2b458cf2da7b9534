"""A user's names, bounds and periods, checked and turned into a box."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .._run.arguments import coordinate_index, real_number, whole_number
from ._box import Box

Ranges = Mapping[Any, Any]  # index or name -> (low, high)


def declare_box(
    dim: int,
    bounds: Ranges | None = None,
    periodic: Ranges | None = None,
    names: Sequence[str] | None = None,
) -> Box:
    labels = _names(names, whole_number("dim", dim, high=100_000))
    walls = _ranges("bounds", bounds, labels)
    circles = _ranges("periodic", periodic, labels)
    for index, period in circles.items():
        if index in walls:
            raise ValueError(f"{labels[index]!r} is in both bounds and periodic")
        if not all(map(math.isfinite, period)):
            raise ValueError(f"periodic needs two finite ends for {labels[index]!r}")
    ranges = walls | circles
    low, high = zip(
        *(ranges.get(i, (-math.inf, math.inf)) for i in range(len(labels))), strict=True
    )
    return Box(labels, low, high, [index in circles for index in range(len(labels))])


def _names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{index}" for index in range(dim))
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"names must be a list of strings, got {names!r}")
    if len(names) != dim or len(set(names)) != dim:
        raise ValueError(f"names must be {dim} different strings, got {list(names)}")
    return tuple(map(str, names))


def _ranges(
    argument: str, ranges: Ranges | None, names: tuple[str, ...]
) -> dict[int, tuple[float, float]]:
    if ranges is None:
        return {}
    if not isinstance(ranges, Mapping):
        raise TypeError(f"{argument} must map an index or a name to (low, high), got {ranges!r}")
    checked = {}
    for key, pair in ranges.items():
        index = coordinate_index(argument, key, names)
        if index in checked:
            raise ValueError(f"{argument} gives {names[index]!r} twice")
        checked[index] = _range(f"{argument}[{key!r}]", pair)
    return checked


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
