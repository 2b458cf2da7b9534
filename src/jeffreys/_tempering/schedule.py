"""Doubling rounds, with tuning between them, until the references are good enough."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import check_memory
from .._flows.flow import Draft
from .._job import Job
from .._moves.langevin import Move
from .._options import TemperingOptions
from .._potentials.path import Path
from .._progress import Tick
from .._random import Random
from .._team import SOLO
from .exchange import Replicas
from .jumps import JUMP_EVERY, Teacher
from .ladder import MAX_RUNGS, MIN_RUNGS, first_ladder, is_even, respace
from .noise import calibrate, first_move
from .rounds import Round
from .search import Search
from .sweeper import BLOCK, Plan, Sweeper

FIRST_ROUND = 32
MAX_SHORT_ROUNDS = 8  # rounds stay short while the ladder is still far from even
EFFECTIVE_SHARE = 1 / 16
PATIENCE, PASSABLE = 2048, 1 / 4  # past this length, reweighted draws mend the rest more cheaply
CPU_CHAINS, DEVICE_CHAINS, FEWEST_CHAINS = 128, 2048, 8
NOISY_THRIFT = 4  # SGLD is slower to forget its start, and its bias makes more references idle
GUIDED_LENGTH = 512  # or a quarter of it, when calls are dear
# A guided run seldom needs its hotter rungs, so it keeps about this many numbers of them.
HOT_NUMBERS, MOST_THINNING = 2**25, 16
SHARE, ENDS_AT = 0.45, 0.6  # of a budget: what tempering plans on, and where it must stop
CALLS_PER_CHAIN, LEAST_SCANS, CALLS_PER_REFERENCE = 2000, 128, 10


class Progress(NamedTuple):
    """All that passes from one round to the next."""

    ladder: Tensor
    move: Move
    replicas: Replicas
    nan_counts: tuple[Tensor, Tensor]
    scans: int = 0  # so far
    length: int = FIRST_ROUND
    short_rounds: int = 0
    anchors: Tensor | None = None
    guide: Draft | None = None
    last: Round | None = None  # once the run is over


@dataclass
class Schedule:
    path: Path
    options: TemperingOptions
    job: Job
    random: Random
    tick: Tick
    teacher: Teacher | None = None

    def __post_init__(self) -> None:
        options, budget = self.options, self.job.budget
        self._thrift = NOISY_THRIFT if self.path.target.noisy else 1
        usual = (CPU_CHAINS if self.random.device.type == "cpu" else DEVICE_CHAINS) // self._thrift
        self._chains = options.chains or budget.count(usual, SHARE, CALLS_PER_CHAIN, FEWEST_CHAINS)
        self._references = budget.count(options.references, SHARE, CALLS_PER_REFERENCE)
        self._records = math.ceil(self._references / self._chains)
        self._most_rungs = budget.count(MAX_RUNGS, SHARE, LEAST_SCANS * self._chains, MIN_RUNGS)

    def run(self, found: Search) -> Progress:
        """Only the last round is kept. Nothing adapts during it, and the rest is its burn-in."""
        done = self.job.step("tempering", partial(self._start, found), self.random)
        while done.last is None:
            done = self.job.step("tempering", partial(self._round, done), self.random, again=True)
        self.path.target.faults.nan_counts = done.nan_counts
        return done

    def _start(self, found: Search) -> Progress:
        """Hot rungs start mostly from the base, and cold ones from the scouts.

        So a basin that any scout found is in the population, however hard it is to enter.
        """
        path, random = self.path, self.random
        if self.options.ladder is None:
            gaps = path.state(path.base.draw(random, self.job.budget.count(1024, 0.01))).gap
            ladder = first_ladder(gaps, self._most_rungs)
        else:
            ladder = torch.tensor(self.options.ladder, dtype=torch.float64, device=random.device)
        shape = (len(ladder), self._chains)
        draws = path.state(path.base.draw(random, *shape))
        scouts = path.state(found.seeds(random, *shape))
        coldness = torch.linspace(0, 1, len(ladder), dtype=ladder.dtype, device=random.device)
        seeded = (random.uniform(*shape) < coldness[:, None]) | draws.gap.isinf()
        state = draws.replaced(seeded, scouts)
        move = first_move(state.map(lambda x: x[1:]), ladder[1:, None], path, self.options, random)
        path.target.check()
        return Progress(ladder, move, Replicas.start(state), path.target.faults.nan_counts)

    def _round(self, before: Progress) -> Progress:
        options, path = self.options, self.path
        path.target.faults.nan_counts = before.nan_counts
        sweeper = Sweeper(path, *before[:3], self.random, self.tick, scans=before.scans)
        sweeper.guide = before.guide.flow if before.guide else None
        sweeper.compile = options.compile
        (plan, spent), longest = self._plan(before), max(options.max_scans, self._records)
        if path.target.noisy:
            calibrate(sweeper, options)
        # Dear calls are shared one by one, so that every process's ledger has them all.
        last = sweeper.run(plan, SOLO if self.job.budget.thrifty else self.job.team)
        length = plan.scans
        size = last.effective_size(path.base.periodic)
        self.tick(0, f"{len(last.ladder)} rungs, {size:,.0f} effective references")

        even = options.ladder is not None or is_even(last.rejection, self._most_rungs)
        flushed = last.renewal(path.base.periodic) >= 1
        worth = (
            size * self._thrift / (EFFECTIVE_SHARE * self._references) * (length >= self._records)
        )
        good, passable = even and flushed and worth >= 1, length >= PATIENCE and worth >= PASSABLE
        over = good or passable or length == longest or spent
        if not over:
            self._retune(sweeper, last, keep_ladder=even)
        longer = even or before.short_rounds == MAX_SHORT_ROUNDS
        after = Progress(
            sweeper.ladder,
            sweeper.move,
            sweeper.replicas,
            path.target.faults.nan_counts,
            sweeper.scans,
            min(2 * length, longest) if longer else length,
            before.short_rounds + (not longer),
            sweeper.anchors,
            before.guide,
        )
        return after._replace(last=last) if over else after._replace(guide=self._guide(last, after))

    def _plan(self, before: Progress) -> tuple[Plan, bool]:
        """The next round, and whether the budget makes it the last."""
        rungs, dim, length = len(before.ladder), len(self.path.base.mean), before.length
        warm_up, each = max(2 * BLOCK, length // 8), rungs + bool(self.teacher) / JUMP_EVERY
        affordable = self.job.budget.left(ENDS_AT) / (each * self._chains)
        room = 2.5 if before.scans else 1.5  # any second round is better than the first
        if spent := affordable < room * (warm_up + length):  # no better round could follow
            warm_up = max(0, min(warm_up, int(affordable) // 4))
            length = max(BLOCK, int(affordable) - warm_up)
        thinning = math.ceil(rungs * self._references * dim / HOT_NUMBERS) if self.teacher else 1
        each_bytes = 8 * (dim + 1) * (1 if self.teacher else rungs)
        check_memory("references", self._references, each_bytes, self.random.device)
        records, thinning = min(self._records, length), min(thinning, MOST_THINNING)
        return Plan(warm_up, length, records, thinning), spent

    def _guide(self, last: Round, progress: Progress) -> Draft | None:
        """Train one if the next round will cost more than that does."""
        if not self.teacher:
            return None
        plan, spent = self._plan(progress)
        worthwhile = spent or plan.scans >= GUIDED_LENGTH // (4 if self.job.budget.thrifty else 1)
        points = last.points[-1].flatten(0, 1)
        if not (worthwhile and points.std(0).all()):
            return progress.guide
        seen = points, self.path.base.value(points) + last.gaps[-1].flatten()
        self.tick(0, "training a guide")
        return self.teacher(self.path, seen, progress.guide, self.random, lambda *_: self.tick(0))

    def _retune(self, sweeper: Sweeper, last: Round, keep_ladder: bool) -> None:
        move, visited = sweeper.move, last.visited.map(lambda x: x[1:])
        factor = move.fit_factor(visited, last.ladder[1:, None], self.path.base, self.random)
        # A step that shrank or grew to make up for a poor factor would be wrong for the new one.
        sweeper.move = replace(move, step=move.step.clamp(0.1, 10), factor=factor)
        if not keep_ladder:
            sweeper.ladder, nearest = respace(last.ladder, last.rejection, self._most_rungs)
            sweeper.move = sweeper.move.select(nearest[1:] - 1)
            state, heading = sweeper.replicas
            sweeper.replicas = Replicas(state.map(lambda x: x[nearest]), heading[nearest])
