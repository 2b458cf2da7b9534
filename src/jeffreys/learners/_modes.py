"""The modes of a target with many dimensions, one at a time, until every walker is explained.

There, a hill between two walkers may be lost in their thermal energies, a dense normal is slow to
fit, and tempering would need hundreds of rungs. So the best walker's mode is learnt first. The
others then settle behind its map, where a funnel has no bottom, and one that stays apart is next.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import MODES
from .._run.printing import no_tick
from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..diagnostics._bridge import bridged
from ..diagnostics._score import UNEXPLAINED
from ..ensemble._estimate import Estimate
from ..explore._bfgs import HORIZON, bfgs
from ..explore._walkers import MARGIN, MOST_MOVES, Walkers, Walking, settle
from ..models._composed import carried
from ..models._model import Sample
from ..potentials._energy import TargetEnergy
from ._mode import Mode, first_mode, learn_mode

MOST_MODES = 8  # more are left to tempering and a flow
PATIENCE = 2  # leaders in a row that come to nothing, after which the rest are taken to be alike
USUAL_ROUNDS = 6  # for the progress bar
WEIGHING_DRAWS = 1024  # give a mode's mass to a few percent, which is enough for its share
DESCENTS = 2  # descents behind a map, which find a narrow phase in the middle of a wide one
FARTHER = 1.5  # times the range of a mode's own chains, beyond which a walker is apart from them


@record("weighed mode")
class Weighed(NamedTuple):
    """A mode, and its log Z, which lies between the `bounds` however poor the map is."""

    mode: Mode
    log_z: Estimate
    bounds: tuple[float, float]


class Modes(NamedTuple):
    """Those that have mass, and whether any walker was left that may lead to another."""

    heavy: list[Weighed]
    complete: bool

    @property
    def have_mixed(self) -> bool:
        return all(each.mode.mixed for each in self.heavy)


@dataclass(frozen=True)
class ModeSearch:
    target: TargetEnergy
    run: Run
    random: Random

    def modes(self, walkers: Walkers) -> Modes | None:
        """`None` if there are too many to list."""
        found: list[Weighed] = []
        idle = fresh = 0
        walkers = walkers.rows(walkers.free_energies.argsort(stable=True))
        for number in itertools.count():
            is_spent = found and self.run.budget.left(MODES.ends_at) < 0
            if not len(walkers.points) or idle == PATIENCE or is_spent:
                break
            leader, walkers = walkers.rows(slice(1)), walkers.rows(slice(1, None))
            with self.run.bar(f"candidate mode {len(found) + 1}", "rounds", USUAL_ROUNDS) as tick:
                first, is_known = (
                    first_mode(leader.points, leader.scales[0]),
                    partial(_is_in, found),
                )
                mode = learn_mode(f"mode {number}", self.target, first, is_known, self.random, tick)
            if mode is None:
                idle += 1
                continue
            found.append(self.run.once(f"mass {number}", partial(self._weighed, mode), self.random))
            before, apart = len(walkers.points), partial(self._unexplained, walkers, mode)
            walkers = self.run.once(f"walkers {number}", apart, self.random)
            idle = 0 if any(each is found[-1] for each in _heavy(found)) else idle + 1
            # Three modes in a row that no other walker met are the first of a great many.
            fresh = (fresh + 1) * (len(walkers.points) >= before > MOST_MODES and not idle)
            if fresh == 3 or (len(_heavy(found)) == MOST_MODES and len(walkers.points)):
                return None
        return Modes(_heavy(found), idle == PATIENCE or not len(walkers.points))

    def _weighed(self, mode: Mode) -> Weighed:
        """The mean log-weight is below log Z under the model, and above it under the target."""
        points, energies = mode.model.sample(
            self.random, self.run.budget.count(WEIGHING_DRAWS, MODES.share)
        )
        with self.target.forgiving():
            ours = (energies - self.target.value(points)).nan_to_num(-torch.inf, -torch.inf)
        theirs = mode.log_weights
        return Weighed(mode, bridged(ours, theirs), (float(ours.median()), float(theirs.mean())))

    def _unexplained(self, walkers: Walkers, mode: Mode) -> Walkers:
        """Those that stay apart from it, with the ones that may have the most mass first."""
        path, dim = mode.density(self.target).path, self.target.space.dim
        own = carried(mode.map.inverse, Sample(*(x[:DESCENTS, -1] for x in mode.references)))
        with self.target.forgiving():
            minima = bfgs(path.target, *own, torch.ones_like(own.points), HORIZON * DESCENTS).points
            starts = torch.cat([own.points[:1], minima, mode.map.inverse(walkers.points)[0]])
            starts = starts[starts.isfinite().all(1)]
            starts = starts[path.target.value(starts).isfinite()]
        moves = self.run.budget.length(MOST_MOVES, MODES.share, len(starts))
        settled = settle(path, starts, moves, Walking(), self.random, no_tick)
        ends = carried(mode.map.forward, Sample(*settled[:2]))
        # A walker's own scales may misjudge its basin's volume by a factor in each coordinate.
        free, apart = settled.free_energies, ~_explains(mode, ends)
        apart &= ~(free > free[~apart].median() + MARGIN + dim)
        rows = free.argsort(stable=True)
        return Walkers(*ends, _widths(mode, settled), settled.noise).rows(rows[apart[rows]])


def _is_in(known: list[Weighed], mode: Mode) -> bool:
    ends = Sample(*(x[:, -1] for x in mode.references))
    return any(_explains(each.mode, ends).double().mean() > 0.5 for each in known)


def _widths(mode: Mode, walkers: Walkers, nudge: float = 1e-3) -> Tensor:
    """The scales of walkers behind the map, roughly, in the target's own coordinates."""
    here, beside = (mode.map.forward(walkers.points + x * walkers.scales)[0] for x in (0, nudge))
    widths, usual = (beside - here).abs() / nudge, mode.references.points.std((0, 1))
    return widths.minimum(usual * walkers.scales).where(widths > 0, 1)


def _explains(mode: Mode, others: Sample) -> Tensor:
    """Whether each point has a weight, and coordinates behind the map, like the mode's own."""
    own = Sample(mode.references.points.flatten(0, 1), mode.references.energies.flatten())
    measures = []
    for sample in (own, others):
        points, energies = carried(mode.map.inverse, sample)
        measures.append(
            torch.cat([points.abs(), (mode.source.value(points) - energies)[:, None]], 1)
        )
    middle, top = measures[0].median(0).values, measures[0].amax(0)
    limits = middle + FARTHER * (top - middle)
    limits[:-1] = limits[:-1].clamp(min=FARTHER * math.sqrt(2 * math.log(len(own.points))))
    limits[-1] += math.log(UNEXPLAINED)
    return (measures[1] <= limits).all(1)


def _heavy(found: list[Weighed]) -> list[Weighed]:
    floor = max(each.bounds[0] for each in found) - MARGIN
    return [each for each in found if max(each.bounds) >= floor]
