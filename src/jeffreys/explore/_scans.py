"""A round of scans: how it is run, in which precision, and what it keeps and measures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.printing import Tick
from .._run.random import Random
from .._run.repeated import Repeated
from .._storage.codec import is_record, record
from ..ensemble._estimate import Estimate
from ..ensemble._weights import log_mean_exp, running_total
from ..moves._move import DENSE_DIM_LIMIT, Info, Move, Tuning
from ..moves._tuned import TunedMove
from ..potentials._path import Path, State, side_by_side
from ..spaces._space import Space
from ._references import Rungs
from ._replica_exchange import PLAIN_SWAPS, Replicas, Scan, ScanInfo, SwapRule, totals_of

BLOCK = 16  # scans whose base draws are evaluated in one call
SNAPSHOTS, FEW_SNAPSHOTS = 16, 4  # full states kept for a dense preconditioner, or a diagonal one
HARMLESS = 1e-3  # kT of rounding: less than the error of any log Z that tempering gives
NEAR = 10.0  # kT above the lowest chain of a rung, besides one for each coordinate
WIDE = 2**17  # numbers in the chains' points, from which a CPU spends its time on moving them


@record("round")
@dataclass(frozen=True)
class Round:
    ladder: Tensor
    points: list[Tensor]  # (chains, records, dim) for each rung
    gaps: Tensor  # (rungs, chains, records): U - U_0
    visited: State  # (rungs, about SNAPSHOTS x chains)
    acceptance: Tensor
    swap_rates: Tensor
    rejection: Tensor  # leaves out swaps that a wall forbids, since no spacing can help those
    round_trips: int
    caveat: str  # what the errors leave out
    jump_rate: float | None = None  # only in a checkpoint of version 1

    def effective_size(self, space: Space) -> float:
        """How many independent points the target rung is worth, by its slowest coordinate.

        Chains are independent, so the spread of their means measures this with no model of the
        autocorrelation, and it shows chains that are stuck in different modes.
        """
        points, periodic = self.points[-1], space.periodic
        lines = points.cos().where(periodic, points)
        angles = [points.sin().where(periodic, 0)] if space.has_angles else []
        traces = torch.cat([lines, *angles, self.gaps[-1][..., None]], -1)
        traces = traces - traces[0, 0]  # or rounding would pass for spread in a constant
        chains, records, _ = traces.shape
        sizes = chains * traces.flatten(0, 1).var(0) / traces.mean(1).var(0)
        return float(sizes.nan_to_num(torch.inf).min().clamp(max=chains * records))

    def renewal(self, effective_size: float) -> float:
        """How many times over the replicas were replaced. At 1 their start is forgotten.

        Round trips show it directly. So do more independent points at the target rung than
        could come from rearranging the replicas that were there.
        """
        replicas = self.gaps[..., 0].numel()
        return max(self.round_trips / replicas, effective_size / replicas - 1)

    def rungs(self) -> Rungs:
        # A checkpoint of version 1 may hold only some of a hot rung's points.
        strides = (math.ceil(self.gaps.shape[2] / x.shape[1]) for x in self.points)
        gaps = [x[:, ::stride] for x, stride in zip(self.gaps, strides, strict=True)]
        return Rungs(tuple(self.ladder.tolist()), self.points, gaps, self.log_z())

    def log_z(self) -> list[Estimate]:
        """log Z at each rung, by geometric bridges between neighbours, with jackknife errors."""
        half_steps = self.ladder.diff()[:, None, None] / 2
        up = log_mean_exp(-half_steps * self.gaps[:-1])  # (rungs - 1, chains)
        down = log_mean_exp(half_steps * self.gaps[1:])
        values = running_total(up.logsumexp(1) - down.logsumexp(1), 0)
        without_one = running_total((-up.softmax(1)).log1p() - (-down.softmax(1)).log1p(), 0)
        errors = (without_one.var(1, correction=0) * (up.shape[1] - 1)).sqrt()
        errors = errors.nan_to_num(torch.inf, torch.inf)
        pairs = zip(values.tolist(), errors.tolist(), strict=True)
        return [Estimate(0.0, 0.0), *(Estimate(*pair, self.caveat) for pair in pairs)]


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


def is_worth_trying(path: Path, move: Move, state: State) -> bool:
    """The trial costs two scans' calls. A user's own move, and NumPy, work in float64."""
    evaluator = path.target.evaluator
    exact = evaluator.kind is None and evaluator.black_box is None
    allowed = exact and evaluator.any_dtype and is_record(move) and not evaluator.run.budget.limited
    return allowed and (not state.points.is_cpu or state.points.numel() >= WIDE)


def in_single(path: Path, state: State, ladder: Tensor) -> Path | None:
    """The path in float32 and with faults of its own, if it agrees with these exact chains."""
    target = path.target.within(path.target.evaluator.run)
    target.dtype = torch.float32
    single, points = Path(path.base.in_single(), target), state.points.float()
    try:
        # Chains that were rounded before would hide what rounding a point does.
        rounded = single.state(points.nextafter(torch.zeros_like(points)))
    except Exception:  # it takes only float64. Any other error will come again in that
        return None
    density = path.rungs(ladder[:, None])
    exact = density.energy(state)
    # A chain that is far above the rest of its rung is only passing through.
    heights = (exact - exact.amin(1, keepdim=True)) / (state.points.shape[-1] + NEAR)
    close = (density.energy(rounded) - exact).abs() <= HARMLESS * heights.clamp(min=1)
    close |= exact.isinf()
    agrees = close.all() & (rounded.gap.isfinite() == state.gap.isfinite()).all()
    return single if agrees and not target.faults.occurred else None
