"""What a variable is, learnt from its prior's draws and from its density at and around them.

A library gives one number for a mass and for a density alike, and a mixture adds the two. So a
point mass shows as a spike in that function. What part of the spike is mass follows from the total
being 1.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._program import Array

ROWS, INTEGRATED = 16, 6  # values of the other variables at which a prior is probed; integrated
MOST_POINT_MASSES = 6  # of one entry, since every way of reading them is tried
MOST_SUMMED = 1000  # values of a count
SPIKE = 1e-6  # in a log-density, over a few units of rounding
NORMALISED = 1e-4  # how far from 1 a total may be
UNDRAWN = 0.03  # of its mass, which the prior draws miss less than once in a million times
NOWHERE = 1e100  # the place of a point mass that an entry lacks
OCTAVES = 2.0 ** np.arange(-200, 60)  # the panels of an integral, out from each special place
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


class Atoms(NamedTuple):
    """Point masses. Both are `(size, points)`.

    Attributes:
        beside: where the density is that the library adds to each mass, or NaN if it adds none.
    """

    places: Array
    beside: Array

    def correction(self, log_density: Callable[[Any], Any], value: Any, xp: Any) -> Any:
        """What leaves the masses alone, for a flat value in the array library `xp`."""
        added, other = xp.zeros_like(value), value
        for place, beside in zip(self.places.T, self.beside.T, strict=True):
            hit = (value <= place) & (value >= place) & ~np.isnan(beside)  # PyTensor has no ==
            added, other = xp.where(hit, 1, added), xp.where(hit, np.nan_to_num(beside), other)
        gap = log_density(other) - log_density(value)
        # The inner `where` keeps the gradient finite.
        return xp.log(-xp.expm1(xp.where((added > 0) & (gap > -np.inf), gap.clip(-800, 0), -800)))


class Reading(NamedTuple):
    """As in `Latent`, with a doubt that its prior is normalised."""

    whole: tuple[float, float] | None = None
    atoms: Atoms | None = None
    doubt: str = ""


@dataclass(frozen=True)
class Conditional:
    """One variable's prior, given the others.

    Attributes:
        rows: draws of all the variables, or at least one value of them. Its own are `columns`.
        log_density: of each of its entries, at such rows. They are independent.
        marks: `(rows, size, count)`, numbers at which the density may do something special.
        constant, tested: for each mark, whether it is known to depend on no variable, and whether
            the density is known to test for it.
        integer: whether the library says that it is one.
        resolution: the relative rounding error of a value.
    """

    name: str
    rows: Array
    columns: slice | Array
    log_density: Callable[[Array], Array]
    marks: Array
    constant: Array
    tested: Array
    integer: bool
    resolution: float

    @np.errstate(all="ignore")
    def read(self) -> Reading:
        if self.integer:
            return Reading(self._range(), doubt=self._count_doubt())
        draws = self._draws[:ROWS]
        at_draws, at_marks = (
            self._is_spike(draws[..., None])[..., 0],
            self._is_spike(self.marks[:ROWS]).any(0),
        )
        fixed = (self.marks == self.marks[0]).all(0)
        tried = fixed & self.tested & np.isfinite(self._at(self.marks[:ROWS])).any(0)
        places = [
            np.unique([*marks[chosen], *repeated(draws)])
            for marks, chosen, draws in zip(
                self.marks[0], tried | fixed & at_marks, self._draws.T, strict=True
            )
        ]
        known = np.transpose(list(map(np.isin, draws.T, places)))
        unexplained = (at_marks & ~fixed).any() or (at_draws & ~known).any()
        if not unexplained and (found := self._normalising(places)) is not None:
            return Reading(atoms=found if found.places.size else None)
        spiked, between = at_draws.any() or at_marks.any(), at_marks & (self.marks[0] % 1 != 0)
        # A density with poles at 0 and 1 may draw nothing else, by rounding.
        if (
            are_counts(self._draws)
            and not between.any()
            and np.isfinite(self._at(draws[..., None])).any()
        ):
            doubt = self._count_doubt()
            if not (doubt and spiked):
                return Reading(self._range(), doubt=doubt)
        if spiked:
            raise refusal(self.name)
        return Reading()

    @property
    def _draws(self) -> Array:
        return self.rows[:, self.columns]

    def _at(self, values: Array, first: int = 0) -> Array:
        """The log-density at `(rows, size, count)` values, given the others in those rows."""
        count, size, each = values.shape
        rows = self.rows[first : first + count].repeat(each, 0)
        rows[:, self.columns] = values.transpose(0, 2, 1).reshape(-1, size)
        logs = self.log_density(np.nan_to_num(rows)).reshape(count, each, size).transpose(0, 2, 1)
        return np.where(np.isfinite(values) & ~np.isnan(logs), logs, -np.inf)

    def _nudged(self, values: Array, steps: Any) -> Array:
        return np.asarray(
            values + 4 * steps * self.resolution * np.where(values, abs(values), 1e-20)
        )

    def _is_spike(self, values: Array) -> Array:
        """Whether the density there is unlike that on either side, however steep those are."""
        probes = np.concatenate([self._nudged(values, k) for k in (0, -1, 1, -2, 2)], 2)
        at, *sides = np.split(self._at(probes), 5, 2)
        near, far = np.array(sides[:2]), np.array(sides[2:])
        noise = max(SPIKE, 1e4 * self.resolution) * (1 + abs(at))
        unlike = np.isneginf(near) | (abs(at - near) > noise + 100 * abs(near - far))
        at_most_1 = at <= np.logaddexp(SPIKE, near.max(0))  # unlike a peak that rounding hides
        return np.asarray(np.isfinite(at) & unlike.all(0) & at_most_1)

    def _normalising(self, each: list[Array]) -> Atoms | None:
        """The masses at these places with which the density adds up to 1, if there are any."""
        count, counts = max(map(len, each)), are_counts(self._draws)
        if count > MOST_POINT_MASSES or (counts and not count):
            return None
        spare = NOWHERE * np.arange(1, count + 1)
        places = np.array([np.append(own, spare)[:count] for own in each])
        if not count:
            return Atoms(places, places)
        rows = range(min(INTEGRATED, len(self.rows)))
        smooth = np.array([self._integral(row, places) for row in rows])
        if counts and not (smooth.mean(0) < UNDRAWN).all():
            return None  # a count's formula gives numbers between its values too
        sides = np.array([self._nudged(places, k) for k in (0, -1, 1)])
        at, left, right = (np.exp(self._at(np.array([x] * len(rows)))) for x in sides)
        at = at * (places < NOWHERE)
        # The usual reading is that the library adds what density there is on both sides.
        is_left = left.sum(0) <= right.sum(0)
        less, more = np.where(is_left, left, right), np.where(is_left, right, left)
        masses = np.where(at > 0, [at - less, at - more, at], 0)
        ways = np.array(list(itertools.product(range(3), repeat=count)))
        read = masses[ways, ..., np.arange(count)]  # (ways, count, rows, size)
        errors = abs(smooth + read.sum(1) - 1) + (read < -SPIKE).any(1)
        # Another reading must be ten times as good, so that the integral's error decides nothing.
        scores = np.log10(errors + 1e-12).mean(1) + (ways > 0).sum(1)[:, None]
        best, entries = np.nan_to_num(scores, nan=np.inf).argmin(0), np.arange(len(places))
        if not (np.minimum(NORMALISED, smooth / 10) > errors[best, :, entries].T).any(0).all():
            return None
        beside = np.where((ways[best] == 0) == is_left, sides[1], sides[2])
        beside[(ways[best] == 2) | (ways[best] == 0) & ~less.any(0) & more.any(0)] = np.nan
        real = (read[best, ..., entries].transpose(2, 0, 1) > 1e-9 * at).any((0, 1))
        return Atoms(places[:, real], beside[:, real])

    def _integral(self, row: int, places: Array) -> Array:
        """Of each entry's density. The panels grow out from its draw, its marks and the places."""
        anchors = np.hstack([self._draws[row, :, None], self.marks[row], places])
        anchors = np.unique(np.where(abs(anchors) < NOWHERE, anchors, places[:, :1]), axis=1)
        ladders = anchors[..., None] + np.concatenate([-OCTAVES, OCTAVES])
        edges = np.hstack([ladders.reshape(len(places), -1), np.nan_to_num(self._draws[:128].T)])
        edges = np.sort(edges.clip(-OCTAVES[-1], OCTAVES[-1]))
        low, half = edges[:, :-1], np.diff(edges) / 2
        low, half = (x[:, half.any(0), None] for x in (low, half))
        nodes = (low + half * (1 + NODES)).reshape(1, len(places), -1)
        densities = np.exp(self._at(nodes, row)[0]).reshape(*half.shape[:2], -1)
        return np.asarray(np.where(half > 0, densities * half * WEIGHTS, 0).sum((1, 2)))

    def _range(self) -> tuple[float, float]:
        """An end is where the support stops at a constant mark. Beyond the support is a wall."""
        marks = np.hstack([self.marks[0][:, self.constant], self._draws[0, :, None]])
        marks = np.where(abs(marks) < 2**53, marks.round(), self._draws[0, :, None])
        far = 2.0 ** np.arange(1, 20, 2)
        probes = np.hstack([marks - 1, marks, marks + 1, marks[:, -1:] - far, marks[:, -1:] + far])
        possible = self._at(np.array([probes] * min(ROWS, len(self.rows)))) > -np.inf
        moving = self.marks[:ROWS, :, ~self.constant]
        ends = []
        for way in (-1, 1):
            last = np.where(possible, way * probes, -np.inf).max(2)
            end = np.maximum(last.max(0), (way * self._draws).max(0))
            at_mark = (abs(end[:, None] - way * marks[:, :-1]) <= 1).any(1)
            settled = (last == end).all(0) & (way * moving != end[:, None]).any(0).all(1)
            found = end.max() if (at_mark & settled).all() else math.inf
            # Where no mark moves, a value whose chance is 0 in some rows is no end of the support.
            beyond = np.where(way * marks[:, :-1] >= end[:, None], way * marks[:, :-1], math.inf)
            nearest = beyond.min(1, initial=math.inf).max()
            ends.append(way * (found if moving.size or nearest == math.inf else nearest))
        return ends[0], ends[1]

    def _count_doubt(self) -> str:
        """The masses of the values that are drawn must add up, which a truncation can get wrong."""
        low, high = self._draws.min(), self._draws.max()
        if len(self.rows) < ROWS or high - low > MOST_SUMMED:
            return ""
        row = int(self._draws.sum(1).argsort()[len(self.rows) // 2])
        values = np.tile(np.arange(low, high + 1), (1, self._draws.shape[1], 1))
        wrong = abs(np.exp(self._at(values, row)).sum(2) - 1) > UNDRAWN
        return "has masses that do not add up to 1" if wrong.any() else ""


def repeated(draws: Array) -> Array:
    values, counts = np.unique(draws[np.isfinite(draws)], return_counts=True)
    return np.asarray(values[counts > 1])


def are_counts(draws: Array) -> bool:
    """Huge floats are whole in any case, and so is a 0 that they all underflow to."""
    return bool((draws == draws.round()).all() and 0 < np.ptp(draws, 0).max() < 2**31)


def refusal(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has a point mass that cannot be sampled. It needs a fixed place and a "
        "continuous part, and the library's density must add up to 1. Write it as a deterministic "
        "function of variables that are either continuous or whole numbers."
    )


def vector_refusal(name: str) -> ValueError:
    return ValueError(
        f"{name!r} is a discrete vector whose entries depend on each other, which is not "
        "supported. Write it as separate discrete variables, or sum it out."
    )
