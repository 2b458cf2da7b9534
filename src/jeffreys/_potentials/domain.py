"""The coordinates of a potential: their names, bounds and periods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._arguments import coordinate_index, real_number, whole_number

Ranges = Mapping[Any, Any]  # index or name -> (low, high)


@dataclass(frozen=True)
class Domain:
    """A product of lines, half-lines, intervals and circles. Open sides are infinite."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    periodic: tuple[bool, ...]

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        return {
            index: (low, high)
            for index, (low, high) in enumerate(zip(self.low, self.high, strict=True))
            if not self.periodic[index] and (math.isfinite(low) or math.isfinite(high))
        }

    @property
    def periods(self) -> dict[int, tuple[float, float]]:
        return {i: (self.low[i], self.high[i]) for i in range(self.dim) if self.periodic[i]}

    def same_space(self, other: "Domain") -> bool:
        """Whether the two differ in their names at most."""
        return (self.low, self.high, self.periodic) == (other.low, other.high, other.periodic)

    @classmethod
    def declare(
        cls,
        dim: int,
        bounds: Ranges | None = None,
        periodic: Ranges | None = None,
        names: Sequence[str] | None = None,
    ) -> "Domain":
        """Check a user's declaration."""
        labels = _names(names, whole_number("dim", dim, high=100_000))
        walls = _ranges("bounds", bounds, labels)
        circles = _ranges("periodic", periodic, labels)
        for index, period in circles.items():
            if index in walls:
                raise ValueError(f"{labels[index]!r} is in both bounds and periodic")
            if not all(map(math.isfinite, period)):
                raise ValueError(f"periodic needs two finite ends for {labels[index]!r}")
        ranges = [(walls | circles).get(i, (-math.inf, math.inf)) for i in range(len(labels))]
        low, high = zip(*ranges, strict=True)
        return cls(labels, low, high, tuple(index in circles for index in range(len(labels))))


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
