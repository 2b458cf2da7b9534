"""The modes of a target with many dimensions, one at a time, until every walker is explained.

There, screening meets no basin, a hill between two walkers is lost in their thermal energies, and
tempering would need hundreds of rungs. So the best walker's mode is learnt first. The others then
settle behind its map, where a funnel has no bottom, and any that stays apart leads the next.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.progress import Tick, no_tick
from .._run.random import Random
from .._run.run import Run, checkpointed
from ..diagnostics._bridge import bridged
from ..diagnostics._score import UNEXPLAINED
from ..ensemble._estimate import Estimate
from ..learning._mode import Mode, first_mode, learn_mode
from ..models._composed import carried
from ..models._model import Model
from ..models._sample import Sample
from ..potentials._energy import TargetEnergy
from ..search._bfgs import HORIZON, bfgs
from ..search._walkers import MARGIN, MOST_MOVES, Walkers, Walking, settle

MOST_MODES = 8  # more are left to tempering and a flow
PATIENCE = 2  # leaders in a row that come to nothing, after which the rest are taken to be alike
ENDS_AT, SETTLING_SHARE = 0.7, 0.08  # of a cap: for all of this, and for walkers behind one map
USUAL_ROUNDS = 6  # for the progress bar
WEIGHING_DRAWS = 1024  # give a mode's mass to a few percent, which is enough for its share
FLOORS = 2  # descents behind a map, which find a narrow phase in the middle of a wide one
# A blind start has next to no part along any one line. So walkers also start on two lines through
# the origin that symmetry favours: through the mode, and with all the coordinates alike.
ALONG_THE_MODE, ALL_ALIKE = (-3.0, -1.0, -0.3, 0.0, 0.3, 3.0), (-10.0, -3.0, -1.0, 1.0, 3.0, 10.0)
FARTHER = 1.5  # times the range of a mode's own chains, beyond which a walker is apart from them


class Weighed(NamedTuple):
    """A mode, and its log Z, which lies between the `bounds` however poor the map is."""

    mode: Mode
    log_z: Estimate
    bounds: tuple[float, float]


class Modes(NamedTuple):
    """Those that have mass, and whether any walker was left that may lead to another."""

    heavy: list[Weighed]
    complete: bool


@dataclass(frozen=True)
class ModeSearch:
    """`origin` is where the walkers started from. `None` says that they were given."""

    target: TargetEnergy
    origin: Model | None
    run: Run
    random: Random

    def modes(self, walkers: Walkers) -> Modes | None:
        """`None` if there are too many to list."""
        found: list[Weighed] = []
        idle = fresh = 0
        while len(walkers.points) and idle < PATIENCE:
            if found and self.run.budget.left(ENDS_AT) < 0:
                break
            leader, walkers = walkers.rows(slice(1)), walkers.rows(slice(1, None))
            with self.run.bar(f"candidate mode {len(found) + 1}", "rounds", USUAL_ROUNDS) as tick:
                mode = self._learnt(leader, [each.mode for each in found], tick)
            if mode is None:
                idle += 1
                continue
            found.append(self._weighed(mode))
            before, walkers = len(walkers.points), self._unexplained(walkers, mode, len(found) == 1)
            idle = 0 if any(each is found[-1] for each in _heavy(found)) else idle + 1
            # Three modes in a row that no other walker met are the first of a great many.
            fresh = (fresh + 1) * (len(walkers.points) >= before > MOST_MODES and not idle)
            if fresh == 3 or (len(_heavy(found)) == MOST_MODES and len(walkers.points)):
                return None
        return Modes(_heavy(found), idle == PATIENCE or not len(walkers.points))

    def _learnt(self, leader: Walkers, known: list[Mode], tick: Tick) -> Mode | None:
        """`None` once its chains have run into a known mode, as they do from a funnel's neck."""
        first = first_mode(leader.points, leader.scales[0])
        for mode in learn_mode(self.target, first, ENDS_AT, self.random, tick):
            ends = Sample(*(x[:, -1] for x in mode.references))
            if any(_explains(each, ends).double().mean() > 0.5 for each in known):
                return None
        return mode

    def _weighed(self, mode: Mode) -> Weighed:
        """The mean log-weight is below log Z under the model, and above it under the target."""

        def drawn() -> Tensor:
            count = self.run.budget.count(WEIGHING_DRAWS, SETTLING_SHARE)
            points, energies = mode.model.sample(self.random, count)
            with self.target.forgiving():
                return (energies - self.target.value(points)).nan_to_num(-torch.inf, -torch.inf)

        ours = self.run.step("weighing", drawn, self.random)
        theirs = mode.log_weights
        return Weighed(mode, bridged(ours, theirs), (float(ours.median()), float(theirs.mean())))

    @checkpointed("challenge of a mode")
    def _unexplained(self, walkers: Walkers, mode: Mode, is_first: bool) -> Walkers:
        """Those that stay apart from it, with the ones that may have the most mass first."""
        path, dim = mode.density(self.target).path, self.target.space.dim
        own = carried(mode.map.inverse, Sample(*(x[:FLOORS, -1] for x in mode.references)))
        others = torch.cat([walkers.points, *([self._on_lines(mode)] if is_first else [])])
        with self.target.forgiving():
            floors = bfgs(path.target, *own, torch.ones_like(own.points), HORIZON * FLOORS).points
            starts = torch.cat([own.points[:1], floors, mode.map.inverse(others)[0]])
            starts = starts[starts.isfinite().all(1)]
            starts = starts[path.target.value(starts).isfinite()]
        moves = self.run.budget.count(MOST_MOVES, SETTLING_SHARE, len(starts))
        settled = settle(path, starts, moves, Walking(), self.random, no_tick)
        ends = carried(mode.map.forward, Sample(*settled[:2]))
        # A walker's own scales may misjudge its basin's volume by a factor in each coordinate.
        free, apart = settled.free_energies, ~_explains(mode, ends)
        apart &= ~(free > free[~apart].median() + MARGIN + dim)
        rows = free.argsort(stable=True)
        return Walkers(*ends, _widths(mode, settled), settled.noise).rows(rows[apart[rows]])

    def _on_lines(self, mode: Mode) -> Tensor:
        centre = mode.references.points.mean((0, 1))
        if self.origin is None:
            return centre.new_empty(0, len(centre))
        ways = centre - self.origin.mean, self.origin.scale
        places = map(centre.new_tensor, (ALONG_THE_MODE, ALL_ALIKE))
        lines = torch.cat(list(map(torch.outer, places, ways)))
        return (self.origin.mean + lines).where(~self.target.space.logarithmic, centre)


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
