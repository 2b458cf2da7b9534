"""What tempering hands over: samples at every rung."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.arguments import whole_number
from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._report import TemperingReport
from ..ensemble._draws import Draws
from ..ensemble._ensemble import Ensemble
from ..ensemble._estimate import Estimate, lower_bound
from ..ensemble._weights import effective_fraction, systematic_indices
from ..models._model import MAX_SCORED, Model, Sample
from ..moves._tuned import TunedMove
from ..potentials._path import Path


@record("rungs")
class Rungs(NamedTuple):
    ladder: tuple[float, ...]
    points: list[Tensor]  # (chains, records, dim) each, in free coordinates; chains are independent
    gaps: list[Tensor]  # (chains, records) each: U - U_0
    log_z: list[Estimate]

    def coldest(self, base: Model) -> tuple[Tensor, Tensor]:
        """The target's points in chain order, and their energies."""
        points = self.points[-1].flatten(0, 1)
        return points, base.value(points) + self.gaps[-1].flatten()


@dataclass(frozen=True)
class ReferenceSet:
    """The references as Algorithm 1 uses them.

    Attributes:
        move: tuned for each rung but the base's.
        seeds: walkers from every basin that may have much of the mass.
        seen: other points that a model must explain, with the target's energies.
        cut_short: whether a budget ended the search while it may have had more to find.
        converged: unless the search or the chains have shown that they may lack mass.
    """

    path: Path
    rungs: Rungs
    move: TunedMove
    report: TemperingReport
    seeds: Tensor | None = None
    seen: Sample | None = None
    cut_short: bool = False
    converged: bool = True

    def at(self, t: float, random: Random) -> tuple[Tensor, Tensor]:
        """Points of U_t in chain order, and their energies.

        Between rungs, the neighbour that overlaps best is reweighted and resampled.
        """
        ladder, all_points, all_gaps, _ = self.rungs
        rung = above = bisect_left(ladder, t)
        rows: Tensor | slice = slice(None)
        if ladder[above] != t:
            weights = {k: (ladder[k] - t) * all_gaps[k].flatten() for k in (above - 1, above)}
            rung = max(weights, key=lambda k: float(effective_fraction(weights[k])))
            rows = systematic_indices(weights[rung], len(weights[rung]), random)
        points, gaps = all_points[rung].flatten(0, 1)[rows], all_gaps[rung].flatten()[rows]
        return points, self.path.base.value(points) + t * gaps

    def visited(self) -> Sample:
        """Some points of every rung but the base's, and all else that was seen."""
        parts, each = [self.seen] if self.seen else [], MAX_SCORED // (len(self.rungs.ladder) - 1)
        for points, gaps in zip(self.rungs.points[1:], self.rungs.gaps[1:], strict=True):
            few = Sample(points.flatten(0, 1), gaps.flatten()).thinned(each)
            parts.append(Sample(few.points, few.energies + self.path.base.value(few.points)))
        return Sample.joined(*parts)

    def move_near(self, t: float) -> TunedMove:
        return self.move.select([bisect_left(self.rungs.ladder, t) - 1])


class References:
    """Samples of U_t at each rung of a ladder. `ParallelTempering.run` makes them.

    Attributes:
        report: acceptance, swap rates, round trips, the region searched, and warnings.
    """

    def __init__(self, found: ReferenceSet) -> None:
        self.report, self._found = found.report, found

    def __repr__(self) -> str:
        size = f"{self._found.rungs.gaps[-1].numel():,} points at {len(self.ladder)} rungs"
        return f"References({size}, log Z = {self.log_z})"

    @property
    def ladder(self) -> tuple[float, ...]:
        """The value of t at each rung, from 0 (the base) to 1 (the target)."""
        return self._found.rungs.ladder

    @property
    def log_z(self) -> Estimate:
        """Tempering's own estimate of log Z."""
        return self.report.log_z

    @cached_property
    def points(self) -> Tensor:
        """`(rungs, n, dim)`, in the user's coordinates, chain after chain."""
        return self._found.path.target.user_points(
            torch.stack(self._found.rungs.points).flatten(1, 2)
        )

    def ensemble(self, rung: int = -1) -> Ensemble:
        """One rung, by default the target, with errors from the spread between chains."""
        rung = whole_number("rung", rung, -len(self.ladder), len(self.ladder) - 1)
        target, rungs = self._found.path.target, self._found.rungs
        points, log_z = target.user_points(rungs.points[rung].flatten(0, 1)), rungs.log_z[rung]
        log_weights = rungs.gaps[rung].new_full((len(points),), log_z.value)
        chains, layout = len(rungs.points[rung]), target.evaluator.space.layout
        draws = Draws(points, log_weights, chains, log_z.caveat, converged=self._found.converged)
        log_z = log_z if draws.converged else lower_bound(log_z)
        return Ensemble(points, log_weights, layout, log_z=log_z, _draws=draws)


def unwrapped(references: References) -> ReferenceSet:
    return references._found  # noqa: SLF001
