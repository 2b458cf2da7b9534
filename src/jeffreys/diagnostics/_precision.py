"""Rounding in the user's function: from its dtypes, and from how it behaves over small steps."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials._energy import TargetEnergy
from ..spaces._images import UnitCube

COARSE_ENERGY = 0.01  # rounding in the energy is a relative error in every weight
COARSE_JUMP = 2**-5  # the least float32 spacing that is clearly above that
COARSE_INPUT = 0.05  # of a coordinate's spread; the energy then jumps by about as much
MOST_CALLS, SHARE = 128, 0.25  # the share is of the calls that are left
ROWS = 2048  # enough for quartiles
# Lengths are in spreads of the references, so nothing depends on units.
REACH = 8.0  # references may all lie on one stair, and this passes the two edges after it
HALVINGS, TINY = 18, 2**-25  # to where even a narrow mode or a ripple is smooth; a slope's step
PENALTY = 2**18  # a jump this high is a wall, written as a large number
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
    if SHARE * target.evaluator.run.budget.left() < MOST_CALLS or _has_steps(target, points):
        return
    coarseness = _coarseness(target, points)
    moved = coarse if (coarse := coarseness > COARSE_INPUT).any() else ~coarse
    along = f" along {_listed(target, coarse)}" if coarse.any() else ""
    line = _Line(target, points[len(points) // 2], _spread(points) * moved / moved.sum().sqrt())
    with suppress(_Spent):
        if jump := line.stairs():
            yield (
                f"The energy moves in jumps of about {jump:.2g}{along}, as if its floating-point "
                f"precision were too coarse, so the results are those of a rounded target. {REMEDY}"
            )
        elif coarseness.max() > 1 and line.sees_only_float32(moved):
            yield (
                f"The energy does not change{along} within the floating-point precision of "
                f"float32, which is coarser than its spread, so it may be rounded. {REMEDY}"
            )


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


def _unexplained(ends: tuple[_Knot, _Knot]) -> float:
    """The change that the slopes do not account for: 0 for a parabola, and for a wall."""
    near, far = ends
    change = far.value - near.value - (far.at - near.at) * (near.slope + far.slope) / 2
    return abs(change) if math.isfinite(change) else 0.0


class _Line:
    """Steps from one reference, in free coordinates, so that none leaves the domain."""

    def __init__(self, target: TargetEnergy, start: Tensor, direction: Tensor) -> None:
        self._target, self._start, self._direction = target, start, direction
        self._seen: list[tuple[Tensor, float]] = []

    def stairs(self) -> float | None:
        """The height of a jump that has another beside it. One alone may be meant."""
        middle, ends = self._knot(0), (self._knot(-REACH), self._knot(REACH))
        side = max((ends[0], middle), (middle, ends[1]), key=_unexplained)
        if not (first := self._jump(*side, middle.value)):
            return None
        rest = max((side[0], first[0]), (first[1], side[1]), key=_unexplained)
        second = self._jump(*rest, middle.value)
        return second and min(map(_unexplained, (first, second)))

    def sees_only_float32(self, moved: Tensor) -> bool:
        """Narrow bounds may hold no stairs, but then points that round alike have one value."""
        x, values = zip(*self._seen, strict=True)
        mantissas, exponents = torch.stack(x)[:, moved].double().frexp()  # in any units
        cells = list(map(tuple, torch.cat([mantissas.float(), exponents], 1).tolist()))
        return len(set(zip(cells, values, strict=True))) == len(set(cells)) < len(cells) / 2

    def _jump(self, near: _Knot, far: _Knot, usual: float) -> tuple[_Knot, _Knot] | None:
        """By halving: a jump keeps its height, while what a curve leaves unexplained falls away."""
        for _ in range(HALVINGS):
            if _unexplained((near, far)) < COARSE_JUMP:
                return None
            middle = self._knot((near.at + far.at) / 2)
            near, far = max((near, middle), (middle, far), key=_unexplained)
        height, rise = abs(far.value - near.value), min(near.value, far.value) - usual
        # Beside a pole the slopes are steep too, and high up a slope harmless rounding jumps.
        smooth = min(abs(near.slope), abs(far.slope)) * (far.at - near.at)
        return (
            (near, far) if max(COARSE_JUMP, 10 * smooth, 1e-4 * rise) <= height < PENALTY else None
        )

    def _knot(self, at: float) -> _Knot:
        if len(self._seen) + 2 > MOST_CALLS:
            raise _Spent
        points = torch.stack([self._start + x * self._direction for x in (at, at + TINY)])
        with torch.no_grad():
            value, beside = self._target.returned(points).tolist()
        self._seen += zip(self._target.user_points(points).flatten(1), (value, beside), strict=True)
        return _Knot(at, value, (beside - value) / TINY)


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
