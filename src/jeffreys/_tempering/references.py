"""What tempering hands over: samples at every rung."""

from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import whole_number
from .._ensemble import Ensemble
from .._estimate import Estimate
from .._flows.flow import Draft
from .._moves.langevin import Move
from .._potentials.path import Path
from .._random import Random
from .._report import TemperingReport
from .._weights import effective_fraction, systematic_indices


class Rungs(NamedTuple):
    ladder: tuple[float, ...]
    points: list[Tensor]  # (chains, records, dim) each, on the chart; chains are independent
    gaps: list[Tensor]  # (chains, records) each: U - U_0
    log_z: list[Estimate]


class References:
    """Samples of U_t at each rung of a ladder. `ParallelTempering.run` makes them.

    Attributes:
        report: acceptance, swap rates, round trips, the region searched, and warnings.
    """

    def __init__(self, path: Path, rungs: Rungs, move: Move, report: TemperingReport) -> None:
        self.report = report
        self._path = path
        self._ladder, self._points, self._gaps, self._log_z = rungs
        self._move = move
        self._guide: Draft | None = None
        ledger = path.target.ledger
        self._evaluated = ledger.evaluated() if ledger else None

    def __repr__(self) -> str:
        size = f"{self._gaps[-1].numel():,} points at {len(self.ladder)} rungs"
        return f"References({size}, log Z = {self.log_z})"

    @property
    def ladder(self) -> tuple[float, ...]:
        """The value of t at each rung, from 0 (the base) to 1 (the target)."""
        return self._ladder

    @property
    def log_z(self) -> Estimate:
        """Tempering's own estimate of log Z."""
        return self.report.log_z

    @cached_property
    def points(self) -> Tensor:
        """`(rungs, n, dim)`, in the user's coordinates, chain after chain."""
        return self._path.target.user_points(torch.stack(self._points).flatten(1, 2))

    def ensemble(self, rung: int = -1) -> Ensemble:
        """One rung, by default the target, with errors from the spread between chains."""
        rung = whole_number("rung", rung, -len(self.ladder), len(self.ladder) - 1)
        target, log_z = self._path.target, self._log_z[rung]
        points = target.user_points(self._points[rung].flatten(0, 1))
        log_weights = self._gaps[rung].new_full((len(points),), log_z.value)
        chains = len(self._points[rung])
        names, caveat = target.potential.names, log_z.caveat
        return Ensemble(points, log_weights, names, batches=chains, log_z=log_z, caveat=caveat)

    def _at(self, t: float, random: Random) -> tuple[Tensor, Tensor]:
        """Chart points of U_t in chain order, and their energies.

        Between rungs, the neighbour that overlaps best is reweighted and resampled.
        """
        rung = above = bisect_left(self.ladder, t)
        rows: Tensor | slice = slice(None)
        if self.ladder[above] != t:
            weights = {
                k: (self.ladder[k] - t) * self._gaps[k].flatten() for k in (above - 1, above)
            }
            rung = max(weights, key=lambda k: float(effective_fraction(weights[k])))
            rows = systematic_indices(weights[rung], len(weights[rung]), random)
        points, gaps = self._points[rung].flatten(0, 1)[rows], self._gaps[rung].flatten()[rows]
        return points, self._path.base.value(points) + t * gaps

    def _known(self, t: float) -> tuple[Tensor, Tensor]:
        """The ledger's points, or else the last rung's, with their energies under U_t."""
        if self._evaluated:
            points, energies = self._evaluated
            gaps = energies - self._path.base.value(points)
        else:
            points, gaps = self._points[-1].flatten(0, 1), self._gaps[-1].flatten()
        return points, self._path.base.value(points) + t * gaps

    def _move_near(self, t: float) -> Move:
        return self._move.select([bisect_left(self.ladder, t) - 1])
