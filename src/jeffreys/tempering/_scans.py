"""Scans, one after another, that make up a round."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.processes import Processes, joined
from .._run.progress import Tick
from .._run.random import Random
from .._run.runtime import compiled
from ..moves._move import Info
from ..moves._preconditioner import DENSE_DIM_LIMIT
from ..moves._tuned import TunedMove
from ..potentials._path import Path, side_by_side
from ._replica_exchange import PLAIN_SWAPS, Replicas, ScanInfo, SwapRule, scan
from ._rounds import Round, mean_of

BLOCK = 16  # scans whose base draws are evaluated in one call
SNAPSHOTS, FEW_SNAPSHOTS = 16, 4  # full states kept for a dense preconditioner, or a diagonal one


class Plan(NamedTuple):
    warm_up: int  # scans in which the steps adapt
    scans: int  # with everything frozen
    records: int  # evenly spaced points kept of each chain


@dataclass
class Chains:
    """The chains, their ladder and their move, advanced scan by scan."""

    path: Path
    ladder: Tensor
    move: TunedMove
    replicas: Replicas
    random: Random
    tick: Tick
    swaps: SwapRule = PLAIN_SWAPS
    scans: int = 0
    compile: bool = False
    caveat: str = ""  # a bias of the moves

    def run(self, plan: Plan, processes: Processes) -> Round:
        """Chains are independent, so each process runs some of them with no word to the others."""
        faults = self.path.target.faults
        before = faults.nan_counts

        def work(chains: slice) -> tuple[Round, Replicas, Tensor, tuple[Tensor, Tensor]]:
            state, heading = self.replicas
            own = replace(
                self, replicas=Replicas(state.map(lambda x: x[:, chains]), heading[:, chains])
            )
            for count, info in enumerate(own.each_scan(plan.warm_up)):
                own.move = own.move.adapted(Info(info.acceptance), count)
            return own.frozen(plan), own.replicas, own.move.tuning.step, faults.nan_counts

        parts = processes.share(self.replicas.heading.shape[1], work, self.random)
        rounds, replicas, steps, counts = zip(*parts, strict=True)
        states, headings = zip(*replicas, strict=True)
        self.replicas = Replicas(side_by_side(states), joined(headings, 1))
        self.move = self.move.with_step(mean_of(steps))
        self.scans += plan.warm_up + plan.scans
        faults.add_up(counts, before)
        return Round.merged(rounds)

    def frozen(self, plan: Plan) -> Round:
        (rungs, chains, dim), (_, scans, records) = self.replicas.state.points.shape, plan
        points = self.ladder.new_empty(rungs, chains, records, dim)
        gaps = self.ladder.new_empty(rungs, chains, records)
        slots = {(slot + 1) * scans // records - 1: slot for slot in range(records)}
        apart = max(1, scans // (SNAPSHOTS if dim <= DENSE_DIM_LIMIT else FEW_SNAPSHOTS))
        totals, snapshots = [self.ladder.new_zeros(()) for _ in ScanInfo._fields], []
        for index, info in enumerate(self.each_scan(scans)):
            totals = [total + part for total, part in zip(totals, info, strict=True)]
            state = self.replicas.state
            if (slot := slots.get(index)) is not None:
                points[:, :, slot], gaps[:, :, slot] = state.points, state.gap
            if (scans - 1 - index) % apart == 0:
                snapshots.append(state)
        self.path.target.check()
        acceptance, swaps, swappable, round_trips = totals
        return Round(
            ladder=self.ladder,
            points=list(points),
            gaps=gaps,
            visited=side_by_side(snapshots),
            acceptance=acceptance.mean(1) / scans,
            swap_rates=swaps.mean(1) / scans,
            rejection=1 - swaps.sum(1) / swappable.sum(1).clamp(min=1),
            round_trips=int(round_trips),
            caveat=self.caveat,
        )

    def each_scan(self, count: int) -> Iterator[ScanInfo]:
        path, random, chains = self.path, self.random, self.replicas.heading.shape[1]
        one_scan = compiled(scan) if self.compile else scan
        parities = torch.arange(2, device=random.device)
        for start in range(0, count, BLOCK):
            path.target.check()
            length = min(BLOCK, count - start)
            draws = path.state(path.base.draw(random, length, chains))
            for index in range(length):
                fresh, parity = draws.map(itemgetter(index)), parities[self.scans % 2]
                self.replicas, info = one_scan(
                    self.replicas, fresh, self.ladder, self.move, parity, path, random, self.swaps
                )
                self.scans += 1
                self.tick(1)
                yield info
