"""The generator's two rare-event calls: their arguments, checked."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._run.arguments import coordinate_index, real_number, whole_number
from .._run.options import check_switch
from .._run.printing import announce
from ..ensemble._estimate import without_error
from ..ensemble._free_energy import Profile, bin_edges
from ..ensemble._weights import bulk_range
from ..potentials._black_box import BlackBox
from ..potentials._energy import TargetEnergy
from ._biased import Biased
from ._profile import Flooding
from ._result import TailProbability, doubted
from ._score import Score
from ._start import Start
from ._tail import Tail

LEAST_CALLS = 1000  # a few levels, and a few hundred draws
LEAST_PROFILE_CALLS = 100_000  # forty steps of flooding, for the pilot and for each batch
PROBES = 256  # draws that show a coordinate's range


@dataclass(frozen=True)
class Calling:
    """How the user's function is called. The keywords are those of `Potential.from_numpy`."""

    numpy: bool = False
    vectorized: bool = False
    pool: Any = None
    args: Any = ()
    kwargs: Mapping[str, Any] | None = None
    named: bool = False

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> "Calling":
        known = [each.name for each in fields(cls)]
        if unknown := [key for key in keywords if key not in known]:
            raise TypeError(f"there is no argument {unknown[0]!r}; the function takes {known}")
        return cls(**keywords)

    def of(self, name: str, function: Any, target: TargetEnergy) -> Callable[[Tensor], Any]:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        layout, named = target.evaluator.space.layout, check_switch("named", self.named)
        if check_switch("numpy", self.numpy) or self.vectorized or self.pool is not None:
            box = BlackBox(
                function, self.vectorized, None, self.pool, self.args, self.kwargs, wall=-math.inf
            )
            if named:
                box.pass_by_name(layout)
            elif layout.is_array:
                box.pass_in_shape(layout)
            return box
        return lambda x: function(
            layout.split(layout.flat(x)) if named else x, *self.args, **self.kwargs or {}
        )


def tail_probability(
    start: Start, function: Any, level: float, max_calls: int | None, calling: Calling
) -> TailProbability:
    target, level = start.target, real_number("level", level)
    cap = math.inf if max_calls is None else whole_number("max_calls", max_calls, LEAST_CALLS)
    score = Score([calling.of("score", function, target)], target, "the score", cap)
    with target.evaluator.run.bar("rare event", "steps") as tick:
        found = Tail(start, score, level, cap, tick).estimate()
    announce(found.warnings)
    return found if start.converged and not found.warnings else doubted(found, start.converged)


def free_energy_profile(
    start: Start, coordinate: Any, limits: Any, bins: Any, max_calls: int | None, calling: Calling
) -> Profile:
    target, random = start.target, start.random
    cap = (
        math.inf if max_calls is None else whole_number("max_calls", max_calls, LEAST_PROFILE_CALLS)
    )
    paired = isinstance(coordinate, tuple | list)
    each = list(coordinate) if paired else [coordinate]
    if len(each) not in (1, 2):
        raise ValueError(f"give one coordinate or a pair of them, got {len(each)}")
    ranges = _for_each("limits", limits, len(each), limits is None or not paired)
    counts = [
        whole_number("bins", x, high=4096)
        for x in _for_each("bins", bins, len(each), not isinstance(bins, Sequence))
    ]
    columns = [_column(x, calling, target) for x in each]
    score = Score(columns, target, "the coordinate", cap)

    points = start.first_draws()[0]
    probes = points[random.permutation(len(points))[:PROBES]]
    values, slopes = score.probed(probes)
    edges = [
        _edges(given or _usual_limits(x, target, seen), count, points.device)
        for x, given, count, seen in zip(each, ranges, counts, values.T, strict=True)
    ]
    smooth = target.differentiable and slopes
    density = Biased(target, score, points.std(0), smooth, smooth)
    with target.evaluator.run.bar("free energy", "steps") as tick:
        found, warnings = Flooding(start, density, points, cap, tick).profile(edges)
    announce(warnings)
    found = found if start.converged and not warnings else without_error(found)
    centres = [((x[1:] + x[:-1]) / 2).cpu() for x in edges]
    return Profile(tuple(centres) if len(centres) == 2 else centres[0], found)


def _for_each(name: str, given: Any, count: int, single: bool) -> list[Any]:
    if single:
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{name} must have an entry for each of the {count} coordinates")
    return list(given)


def _column(coordinate: Any, calling: Calling, target: TargetEnergy) -> Callable[[Tensor], Any]:
    if callable(coordinate):
        return calling.of("coordinate", coordinate, target)
    index = coordinate_index("coordinate", coordinate, target.space.names)
    return lambda x: x.flatten(1)[:, index]


def _usual_limits(coordinate: Any, target: TargetEnergy, seen: Tensor) -> tuple[float, float]:
    """An angle's period, or else the range of ordinary draws."""
    if period := getattr(coordinate, "period", None):
        return period
    space = target.evaluator.space
    index = (
        None if callable(coordinate) else coordinate_index("coordinate", coordinate, space.names)
    )
    return space.periods.get(index) or bulk_range(seen, torch.ones_like(seen))  # type: ignore[arg-type]


def _edges(limits: Any, bins: int, device: torch.device) -> Tensor:
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise ValueError(
            f"limits must be a pair (low, high) for each coordinate, got {limits!r}"
        ) from None
    return bin_edges(low, real_number("limits", high), bins, device)
