"""Scans, one after another, that make up a round."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from .._run.repeated import Repeated
from ..moves._move import Info, Tuning
from ..moves._preconditioner import DENSE_DIM_LIMIT
from ..moves._tuned import TunedMove
from ..potentials._path import Path, State, side_by_side
from ._replica_exchange import PLAIN_SWAPS, Replicas, Scan, ScanInfo, SwapRule, totals_of
from ._rounds import Round
from ._single import in_single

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
    compile: bool | None = None
    single: bool = False  # whether to try float32
    caveat: str = ""  # a bias of the moves

    def run(self, plan: Plan) -> Round:
        if not (self.single and (rounded := self.in_single(plan))):
            return self.advance(plan)
        done, after = rounded
        self.replicas, self.move = after.replicas, after.move
        self.scans += plan.warm_up + plan.scans
        return done

    def in_single(self, plan: Plan) -> tuple[Round, "Chains"] | None:
        """The round in float32, and the chains after it. Any fault leaves it all to float64."""
        (state, heading), move = self.replicas, self.move.move
        if (path := in_single(self.path, state, self.ladder)) is None:
            return None
        own = replace(self, path=path, ladder=self.ladder.float())
        own.move = TunedMove(move, Tuning(*map(Tensor.float, self.move.tuning)))
        own.replicas = Replicas(state.map(Tensor.float), heading)
        try:
            with self.random.in_precision(torch.float32):
                done = own.advance(plan)
        except _RoundingError:
            return None
        exact = move.init(own.replicas.state.points.double(), self.path.rungs(self.ladder[:, None]))
        after = replace(self, replicas=Replicas(exact, own.replicas.heading))
        after.move = self.move.with_step(own.move.tuning.step.double())
        # Training weighs by the target's references, so they get exact energies.
        done.gaps[-1] = self.path.state(done.points[-1], gradient=False).gap
        self.path.target.check()
        return replace(done, ladder=self.ladder, visited=done.visited.map(Tensor.double)), after

    def advance(self, plan: Plan) -> Round:
        (rungs, chains, dim), (warm_up, scans, records) = self.replicas.state.points.shape, plan
        scan = Scan(self.path, self.ladder, chains, self.move.move, self.random, self.swaps)
        name = "tempering in float32" if self._is_single else "tempering"
        step = Repeated(name, scan, self.path.target.evaluator.run, warm_up + scans, self.compile)
        for count, info in enumerate(self._each_scan(scan, step, warm_up)):
            self.move = self.move.adapted(Info(info.acceptance), count)

        points = self.ladder.new_empty(rungs, chains, records, dim, dtype=torch.float64)
        gaps = points.new_empty(rungs, chains, records)
        slots = {(slot + 1) * scans // records - 1: slot for slot in range(records)}
        apart = max(1, scans // (SNAPSHOTS if dim <= DENSE_DIM_LIMIT else FEW_SNAPSHOTS))
        infos, totals, snapshots = [], [], []
        for index, info in enumerate(self._each_scan(scan, step, scans)):
            infos.append(info)
            if len(infos) == BLOCK or index == scans - 1:
                totals.append(totals_of(infos))
                infos.clear()
            state = self.replicas.state
            if (slot := slots.get(index)) is not None:
                points[:, :, slot], gaps[:, :, slot] = state.points, state.gap
            if (scans - 1 - index) % apart == 0:
                snapshots.append(state)
        self._check()
        moves, swaps, swappable, trips = (torch.stack(x).sum(0) for x in zip(*totals, strict=True))
        return Round(
            ladder=self.ladder,
            points=list(points),
            gaps=gaps,
            visited=side_by_side(snapshots),
            acceptance=moves / (scans * chains),
            swap_rates=swaps / (scans * chains),
            rejection=1 - swaps / swappable.clamp(min=1),
            round_trips=int(trips),
            caveat=self.caveat,
        )

    def _each_scan(
        self, scan: Scan, step: Repeated[tuple[Replicas, ScanInfo]], count: int
    ) -> Iterator[ScanInfo]:
        """A fault shows between blocks, or on a GPU at the end of the round."""
        for start in range(0, count, BLOCK):
            if not self.path.target.evaluator.run.is_wide:
                self._check()
            length = min(BLOCK, count - start)
            draws = self.path.base.draw(self.random, length, scan.chains).to(self.ladder.dtype)
            fields = map(Tensor.unbind, self.path.state(draws))
            for thresholds, *fresh in zip(
                scan.thresholds(self.scans, length), *fields, strict=True
            ):
                self.replicas, info = step(
                    self.replicas, State(*fresh), thresholds, self.move.tuning
                )
                self.scans += 1
                yield info
            self.tick(length)

    @property
    def _is_single(self) -> bool:
        return self.ladder.dtype == torch.float32

    def _check(self) -> None:
        if self._is_single and self.path.target.faults.occurred:
            raise _RoundingError
        self.path.target.check()


class _RoundingError(Exception):
    """A NaN in float32, which float64 may not have."""
