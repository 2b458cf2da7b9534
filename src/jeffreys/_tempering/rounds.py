"""A round of scans, and what it measures."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from .._estimate import UNADJUSTED, Estimate
from .._moves.langevin import Move
from .._potentials.path import Path, State
from .._progress import Tick
from .._runtime import Random
from .._weights import log_mean_exp
from .exchange import PLAIN_SWAPS, Replicas, ScanInfo, SwapRule, scan
from .references import Rungs

BLOCK = 16  # scans whose base draws are evaluated in one call
SNAPSHOTS = 16  # full states kept for the preconditioner


@dataclass
class Sweeper:
    """The chains, their ladder and their move, advanced scan by scan."""

    path: Path
    ladder: Tensor
    move: Move
    replicas: Replicas
    random: Random
    tick: Tick
    swaps: SwapRule = PLAIN_SWAPS
    scans: int = 0
    anchors: Tensor | None = None

    def adapt_steps(self, scans: int) -> None:
        for count, info in enumerate(self._scans(scans)):
            self.move = self.move.adapted(info.acceptance, count)

    def run(self, scans: int, records: int) -> "Round":
        """Scan with everything frozen, keeping `records` evenly spaced points of each chain."""
        rungs, chains, dim = self.replicas.state.points.shape
        points = self.ladder.new_empty(rungs, chains, records, dim)
        gaps = self.ladder.new_empty(rungs, chains, records)
        slots = {(slot + 1) * scans // records - 1: slot for slot in range(records)}
        totals, snapshots = [self.ladder.new_zeros(()) for _ in ScanInfo._fields], []
        for index, info in enumerate(self._scans(scans)):
            totals = [total + part for total, part in zip(totals, info, strict=True)]
            state = self.replicas.state
            if index in slots:
                points[:, :, slots[index]], gaps[:, :, slots[index]] = state.points, state.gap
            if (scans - 1 - index) % max(1, scans // SNAPSHOTS) == 0:
                snapshots.append(state)
        self.path.target.check()
        acceptance, swaps, swappable, round_trips = totals
        return Round(
            ladder=self.ladder,
            points=points,
            gaps=gaps,
            visited=State(*(torch.cat(field, 1) for field in zip(*snapshots, strict=True))),
            acceptance=acceptance.mean(1) / scans,
            swap_rates=swaps.mean(1) / scans,
            rejection=1 - swaps.sum(1) / swappable.sum(1).clamp(min=1),
            round_trips=int(round_trips),
            caveat=UNADJUSTED if self.path.target.noisy else "",
        )

    def _scans(self, count: int) -> Iterator[ScanInfo]:
        path, random, chains = self.path, self.random, self.replicas.heading.shape[1]
        for index in range(count):
            if index % BLOCK == 0:
                path.target.check()
                draws = path.state(path.base.draw(random, min(BLOCK, count - index), chains))
            fresh, parity = draws.map(itemgetter(index % BLOCK)), self.scans % 2
            self.replicas, info = scan(
                self.replicas, fresh, self.ladder, self.move, parity, path, random, self.swaps
            )
            self.scans += 1
            self.tick(1)
            yield info


@dataclass(frozen=True)
class Round:
    ladder: Tensor
    points: Tensor  # (rungs, chains, records, dim)
    gaps: Tensor  # (rungs, chains, records): U - U_0
    visited: State  # (rungs, about SNAPSHOTS x chains)
    acceptance: Tensor
    swap_rates: Tensor
    rejection: Tensor  # leaves out swaps that a wall forbids, since no spacing can help those
    round_trips: int
    caveat: str  # what the errors leave out

    def effective_size(self, periodic: Tensor) -> float:
        """How many independent points the target rung is worth, by its slowest coordinate.

        Chains are independent, so the spread of their means measures this with no model of the
        autocorrelation, and it shows chains that are stuck in different modes.
        """
        points = self.points[-1]
        angles = points[..., periodic]
        traces = torch.cat(
            [points[..., ~periodic], angles.cos(), angles.sin(), self.gaps[-1][..., None]], -1
        )
        traces = traces - traces[0, 0]  # or rounding would pass for spread in a constant
        chains, records, _ = traces.shape
        sizes = chains * traces.flatten(0, 1).var(0) / traces.mean(1).var(0)
        return float(sizes.nan_to_num(torch.inf).min().clamp(max=chains * records))

    def renewal(self, periodic: Tensor) -> float:
        """How many times over the replicas were replaced. At 1 their start is forgotten.

        Round trips show it directly. So do more independent points at the target rung than
        could come from rearranging the replicas that were there.
        """
        replicas = self.points.shape[0] * self.points.shape[1]
        return max(self.round_trips / replicas, self.effective_size(periodic) / replicas - 1)

    def rungs(self) -> Rungs:
        return Rungs(tuple(self.ladder.tolist()), self.points, self.gaps, self.log_z())

    def log_z(self) -> list[Estimate]:
        """log Z at each rung, by geometric bridges between neighbours, with jackknife errors."""
        half_steps = self.ladder.diff()[:, None, None] / 2
        up = log_mean_exp(-half_steps * self.gaps[:-1])  # (rungs - 1, chains)
        down = log_mean_exp(half_steps * self.gaps[1:])
        values = (up.logsumexp(1) - down.logsumexp(1)).cumsum(0)
        without_one = ((-up.softmax(1)).log1p() - (-down.softmax(1)).log1p()).cumsum(0)
        errors = (without_one.var(1, correction=0) * (up.shape[1] - 1)).sqrt()
        errors = errors.nan_to_num(torch.inf, torch.inf)
        pairs = zip(values.tolist(), errors.tolist(), strict=True)
        return [Estimate(0.0, 0.0), *(Estimate(*pair, self.caveat) for pair in pairs)]
