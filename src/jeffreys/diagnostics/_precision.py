"""Rounding in the user's function: from its dtypes, and from how it behaves over small steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials._energy import TargetEnergy
from ..spaces._images import UnitCube

COARSE_ENERGY = 0.01  # rounding in the energy is a relative error in every weight
COARSE_JUMP = 2**-5  # the least float32 spacing that is clearly above that
COARSE_INPUT = 0.05  # of a coordinate's spread; the energy then jumps by about as much
MOST_CALLS, LEAST_CALLS, SHARE = 64, 24, 0.25  # the share is of the calls that are left
SCREENED, SEEN, ROWS = 12, 4, 2048  # coordinates tried alone; other references; rows for quartiles

# Lengths are in spreads of the references, so nothing depends on units.
REACH = 8.0  # references may all lie on one stair, and this passes the two edges after it
TINY = 2**-11  # seldom crosses a coarse stair's edge, yet harmless float32 resolves it
HALVINGS, STEADY = 12, 4  # a jump keeps its height over the last few, while a slope's falls 16-fold
DEAD_ENDS = 3  # then a line is taken to be smooth, and the calls go to the next
STRIDE, STRIDES = 2**-8, 8  # a walk too short to meet two steps of a model, or to bend much
JITTER_HALVINGS = 14  # to 2e-7 of the spread, where even a narrow mode or a ripple is smooth
PENALTY = 2**18  # jumps this high, and all alike, are walls written as a large number
ALIKE = 0.01  # of a jump's height: what a smooth term beside it may add

REMEDY = (
    "If the function uses float32, as JAX does by default, use float64 or subtract a constant "
    "first. If it is meant to be piecewise constant, this may be intended."
)


def dtype_warnings(target: TargetEnergy, points: Tensor, energies: Tensor) -> Iterator[str]:
    """What the dtypes alone imply. It makes no call."""
    size = float(energies.abs().median())
    if (rounding := size * target.resolution) > COARSE_ENERGY:
        yield (
            f"The energy is about {size:.3g}, where its floating-point precision is only "
            f"{rounding:.2g}, so the weights are rounded. Subtract a constant, or use float64."
        )
    elif target.dtype == torch.float32:
        coarseness = _coarseness(target, points)
        if names := _listed(target, coarseness > COARSE_INPUT):
            yield (
                f"The energy gets float32 points, whose floating-point precision is too coarse for "
                f"the spread of {names}. Subtract a constant from it, or use float64."
            )


def rounding_warnings(target: TargetEnergy, points: Tensor) -> Iterator[str]:
    """What a few calls show of rounding that no dtype reveals. The energy must be repeatable."""
    calls = min(MOST_CALLS, SHARE * target.evaluator.run.budget.left())
    if calls >= LEAST_CALLS and not _has_steps(target, points):
        with suppress(_Spent):
            if finding := _Probe(target, points, int(calls)).finding():
                yield f"{finding} {REMEDY}"


def _has_steps(target: TargetEnergy, points: Tensor) -> bool:
    """Whether a parameter is meant to be discrete. A prior transform shows it by its values."""
    if not isinstance(target.space, UnitCube):
        return bool(target.space.steps)
    rows = target.user_points(points[:: math.ceil(len(points) / 256)]).unique(dim=0)
    return any(1 < len(column.unique()) < len(rows) / 2 for column in rows.T)


class _Spent(Exception):
    """The calls ran out before anything was found."""


class _Knot(NamedTuple):
    """A place on a line, with the function's value and its slope over a tiny step."""

    at: float
    value: float
    slope: float


def _unexplained(near: _Knot, far: _Knot) -> float:
    """The change that the slopes do not account for: 0 for a parabola, or the sum of any jumps."""
    bias = (far.slope - near.slope) * TINY / 2  # a slope belongs half a step past its knot
    return far.value - near.value - (far.at - near.at) * (near.slope + far.slope) / 2 + bias


class _Probe:
    """Steps from one reference, in free coordinates, so that none leaves the domain."""

    def __init__(self, target: TargetEnergy, points: Tensor, calls: int) -> None:
        self._target, self._left = target, calls
        self._spread, self._coarseness = _spread(points), _coarseness(target, points)
        self._start = points[len(points) // 2]
        self._others = points[:: math.ceil(len(points) / SEEN)]
        self._points: list[Tensor] = []
        self._values: list[float] = []

    def finding(self) -> str | None:
        dim = len(self._start)
        suspects = self._coarseness.argsort(descending=True, stable=True)[:SCREENED]
        index = torch.arange(dim, device=suspects.device)
        alone = suspects[:, None] == index
        steps = torch.arange(STRIDES + 1, device=index.device)[:, None] * STRIDE * self._spread
        offsets = torch.cat([steps, TINY * self._spread * alone])
        values = self._call(torch.cat([self._start + offsets, self._others]))
        walk, nudged = values[: len(steps)], values[len(steps) : len(offsets)]
        if not math.isfinite(walk[0]):
            return None
        if jump := self._grain() or self._jitter(walk):
            return _jumps(jump)
        deaf = alone[alone.new_tensor([value == walk[0] for value in nudged])].any(0)
        suspect = alone[0] & (self._coarseness > COARSE_INPUT)
        tried: list[Tensor] = []
        for moved in (suspect & deaf, deaf, suspect, torch.ones_like(deaf)):
            if moved.any() and not any(map(moved.equal, tried)):
                tried.append(moved)
                if finding := self._along(moved, walk[0]):
                    return finding
        return None

    def _along(self, moved: Tensor, value: float) -> str | None:
        first, direction = len(self._values), self._spread * moved
        some = not moved.all() or len(moved) == 1
        names = _listed(self._target, moved) if some else ""
        places = [way * at for way in (1, -1) for at in (TINY, REACH, REACH + TINY)]
        values, sides = self._on(direction, places), []
        for way, (beside, end, past) in ((direction, values[:3]), (-direction, values[3:])):
            near = _Knot(0, value, (beside - value) / TINY)
            sides.append((way, near, _Knot(REACH, end, (past - end) / TINY)))
        # The steeper side has more stairs. A wall's NaN comes last.
        sides.sort(key=lambda side: -_height(_unexplained(*side[1:])))
        for side in sides:
            if jump := self._grain() or self._stairs(*side):
                return _jumps(jump, names)
        if self._sees_only_float32(moved, first):
            return (
                f"The energy does not follow {names} within the floating-point precision of "
                "float32, which is coarser than its spread, so it may be rounded."
            )
        return None

    def _stairs(self, direction: Tensor, near: _Knot, far: _Knot) -> float | None:
        """The height of the first of two jumps that go the same way.

        One jump is a wall or a step in the model, and so is one that the next undoes. The search
        is by halving, nearest first, since the mass is there.
        """
        for _ in range(DEAD_ENDS):  # draw back from a wall
            if not math.isfinite(far.slope):
                far = self._knot(direction, far.at / 2)
        stack: list[tuple[_Knot, _Knot, tuple[float, ...]]] = [(near, far, ())]
        jumps: list[float] = []
        dead_ends = 0
        while stack and dead_ends < DEAD_ENDS:
            near, far, before = stack.pop()
            if _height(change := _unexplained(near, far)) < COARSE_JUMP:
                continue
            if len(before) < HALVINGS:
                middle = self._between(direction, near, far)
                halves = [(middle, far), (near, middle)]
                halves = [each for each in halves if _height(_unexplained(*each)) >= COARSE_JUMP]
                stack += [(*each, (*before, change)) for each in halves]
                dead_ends += not halves
            elif not all(0.5 < earlier / change < 2.5 for earlier in before[-STEADY:]):
                dead_ends += 1
            elif _is_last_bit(change, near.value):
                return abs(change)
            elif jumps and math.isclose(change, -jumps[-1], rel_tol=ALIKE):
                jumps.pop()
            elif same_way := [jump for jump in jumps if jump * change > 0]:
                alike = math.isclose(change, same_way[0], rel_tol=ALIKE)
                # A line along several coordinates may cross a wall in each.
                walls = alike and abs(change) > PENALTY and direction.count_nonzero() > 1
                return None if walls else abs(same_way[0])
            else:
                jumps.append(change)
        return None

    def _between(self, direction: Tensor, near: _Knot, far: _Knot) -> _Knot:
        at = (near.at + far.at) / 2
        if abs(far.slope - near.slope) * (far.at - near.at) > COARSE_JUMP:
            return self._knot(direction, at)
        # The slope hardly changes here, which saves a call.
        return _Knot(at, self._on(direction, [at])[0], (near.slope + far.slope) / 2)

    def _knot(self, direction: Tensor, at: float) -> _Knot:
        value, beside = self._on(direction, [at, at + TINY])
        return _Knot(at, value, (beside - value) / TINY)

    def _jitter(self, walk: Sequence[float]) -> float | None:
        """A long sum in float32 has no stairs, but jumps up and down at every tiny step."""
        changes = [after - before for before, after in pairwise(walk)]
        if not all(abs(change) < PENALTY for change in changes):
            return None
        bends = [after - before for before, after in pairwise(changes)]
        usual = median(bends)
        if sum(abs(bend - usual) >= COARSE_JUMP for bend in bends) <= 2:  # as one jump makes
            return None
        excesses = [change - median(changes) for change in changes]
        step = excesses.index(excess := max(excesses, key=abs))
        low, high = (step * STRIDE, walk[step]), ((step + 1) * STRIDE, walk[step + 1])
        for _ in range(JITTER_HALVINGS):
            middle = (at := (low[0] + high[0]) / 2), self._on(self._spread, [at])[0]
            lower = excess * (middle[1] - low[1]) > excess * (high[1] - middle[1])
            low, high = (low, middle) if lower else (middle, high)
        jump = _height(high[1] - low[1])
        return jump if jump >= max(COARSE_JUMP, abs(excess) / 2**STEADY) else None

    def _grain(self) -> float | None:
        """The least gap between the values so far, if all are whole numbers of a coarse unit."""
        levels = sorted(set(filter(math.isfinite, self._values)))
        gaps = [high - low for low, high in pairwise(levels)]
        # Two levels are a floor and a wall. Huge numbers, as walls have, are whole in any case.
        if len(gaps) < 2 or sorted(gaps)[1] > PENALTY:
            return None
        return min(gaps) if all(gap % COARSE_JUMP == 0 for gap in gaps) else None

    def _sees_only_float32(self, moved: Tensor, first: int) -> bool:
        """Whether, on the last line, points that float32 cannot tell apart had the same value.

        Narrow bounds may hold too few stairs to show in any other way.
        """
        if int(moved.sum()) > 1 or float(self._coarseness[moved]) < 1:
            return False
        x = torch.cat([self._points[0][:1], torch.cat(self._points)[first:]])[:, moved][:, 0]
        mantissas, exponents = x.double().frexp()  # so that float32's range plays no part
        cells = zip(mantissas.float().tolist(), exponents.tolist(), strict=True)
        seen = list(zip(cells, [self._values[0], *self._values[first:]], strict=True))
        finite = all(math.isfinite(value) for _, value in seen)
        # Points that even float64 rounds together, as at a wall, prove nothing.
        return finite and len(set(seen)) == len({cell for cell, _ in seen}) < len(x.unique())

    def _on(self, direction: Tensor, places: Sequence[float]) -> list[float]:
        return self._call(self._start + direction.new_tensor(places)[:, None] * direction)

    def _call(self, points: Tensor) -> list[float]:
        if len(points) > self._left:
            raise _Spent
        self._left -= len(points)
        with torch.no_grad():
            values: list[float] = self._target.returned(points).tolist()
        self._points.append(self._target.user_points(points).flatten(1))
        self._values += values
        return values


def _jumps(height: float, names: str = "") -> str:
    along = f" along {names}" if names else ""
    return (
        f"The energy moves in jumps of about {height:.2g}{along}, as if its floating-point "
        "precision were too coarse, so the results are those of a rounded target."
    )


def _is_last_bit(jump: float, value: float) -> bool:
    """Whether this is the spacing of float32 at that value. Then one jump is proof enough."""
    spacing = math.ldexp(torch.finfo(torch.float32).eps, math.frexp(value)[1] - 1)
    return math.isclose(abs(jump), spacing, rel_tol=ALIKE)


def _height(change: float) -> float:
    """A wall is no jump."""
    return abs(change) if math.isfinite(change) else 0.0


def _spread(points: Tensor) -> Tensor:
    """From the quartiles, which heavy tails leave alone. For a normal it is the deviation."""
    ordered = points[:: math.ceil(len(points) / ROWS)].sort(0).values
    spread = (ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]) / 1.35
    return spread.where(spread > 0, ordered[-1] - ordered[0])


def _coarseness(target: TargetEnergy, points: Tensor) -> Tensor:
    """The spacing of float32 at each of the user's coordinates, over the spread there."""
    x = target.space.box(points[:: math.ceil(len(points) / ROWS)])[0]
    spacing = torch.finfo(torch.float32).eps * x.abs().median(0).values
    return (spacing / _spread(x)).nan_to_num(0)


def _listed(target: TargetEnergy, chosen: Tensor) -> str:
    pairs = zip(target.space.box.names, chosen.tolist(), strict=True)
    return ", ".join(repr(name) for name, is_chosen in pairs if is_chosen)
