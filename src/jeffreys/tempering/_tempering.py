"""Parallel tempering: doubling rounds, with tuning between them, until the references will do."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._run.arguments import check_memory
from .._run.processes import ONE_PROCESS
from .._run.random import Random
from .._run.run import Run, checkpointed
from .._storage.codec import record
from ..diagnostics._references import energy_warnings, mixing_warnings, repeatability_warnings
from ..diagnostics._report import TemperingReport
from ..flows._transport import WarmStart
from ..moves._move import Move, Tuning
from ..moves._tuned import TunedMove, choose_move
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path
from ._basins import Basins
from ._independence import JUMP_EVERY, ProposalTrainer
from ._ladder import MAX_RUNGS, MIN_RUNGS, first_ladder, is_even, respace
from ._options import TemperingOptions
from ._references import ReferenceSet
from ._replica_exchange import Replicas
from ._rounds import Round
from ._scans import BLOCK, Chains, Plan
from ._search import Search
from ._walkers import Walking

FIRST_ROUND = 32
MAX_SHORT_ROUNDS = 8  # rounds stay short while the ladder is still far from even
EFFECTIVE_SHARE = 1 / 16
PATIENCE, PASSABLE = 2048, 1 / 4  # past this length, reweighted draws mend the rest more cheaply
CPU_CHAINS, DEVICE_CHAINS, FEWEST_CHAINS = 128, 2048, 8

PROPOSAL_LENGTH = 512  # or a quarter of it, when calls are expensive
# A run with a proposal flow seldom needs its hotter rungs, and keeps this many numbers of them.
HOT_NUMBERS, MOST_THINNING = 2**25, 16
SHARE, ENDS_AT = 0.45, 0.6  # of a budget: what tempering plans on, and where it must stop
CALLS_PER_CHAIN, LEAST_SCANS, CALLS_PER_REFERENCE = 2000, 128, 10


@record("tempering progress")
class Progress(NamedTuple):
    """All that passes from one round to the next."""

    ladder: Tensor
    tuning: Tuning
    replicas: Replicas
    nan_counts: tuple[Tensor, Tensor]
    scans: int = 0  # so far
    length: int = FIRST_ROUND
    short_rounds: int = 0
    extra: Any = None  # for a subclass
    proposal: WarmStart | None = None
    last: Round | None = None  # once the run is over


class Tempering:
    """One run of it. A subclass may change the move, the swaps and the search."""

    walking = Walking()
    economy: ClassVar[int] = 1  # how many times fewer chains and references will do

    def __init__(
        self,
        target: TargetEnergy,
        options: TemperingOptions,
        run: Run,
        random: Random,
        train_proposal: ProposalTrainer | None = None,
    ) -> None:
        self.target, self.options, self.run, self.random = target, options, run, random
        self.train_proposal, self.move, budget = train_proposal, self.chosen_move(), run.budget
        usual = (CPU_CHAINS if run.device.type == "cpu" else DEVICE_CHAINS) // self.economy
        each = self.move.calls
        self._chains = options.chains or budget.count(
            usual, SHARE, CALLS_PER_CHAIN * each, FEWEST_CHAINS
        )
        self._references = budget.count(options.references, SHARE, CALLS_PER_REFERENCE * each)
        self._records = math.ceil(self._references / self._chains)
        self._most_rungs = budget.count(
            MAX_RUNGS, SHARE, LEAST_SCANS * self._chains * each, MIN_RUNGS
        )

    def search(self, base: BaseEnergy | None) -> Basins:
        with self.run.bar("search", "moves") as tick:
            basins = Search(self.target, self.walking, False, self.run, self.random, tick).basins(
                base
            )
        self.run.recognise("basins", self.target, basins.points)
        return basins

    def references(self, base: BaseEnergy, basins: Basins) -> ReferenceSet:
        """Only the last round is kept. Nothing adapts during it, and the rest is its burn-in."""
        self.path = Path(base, self.target)
        with self.run.bar("tempering", "scans") as self.tick:
            progress = self._start(basins)
            while progress.last is None:
                progress = self._round(progress)
        return self.finish(progress, basins)

    @checkpointed("tempering", again=True)
    def _round(self, before: Progress) -> Progress:
        """Scan. Unless that will do, retune the moves, respace the rungs and train a proposal."""
        chains, extra = self.prepare(before)
        plan, spent = self._plan(before)
        last = chains.run(plan, ONE_PROCESS if self.run.budget.limited else self.run.processes)
        even = self.options.ladder is not None or is_even(last.rejection, self._most_rungs)
        if self._will_do(last, plan.scans, even) or spent:
            return self._after(before, chains, extra, plan, even)._replace(last=last)
        self._retune(chains, last)
        if not even:
            self._respace(chains, last)
        after = self._after(before, chains, extra, plan, even)
        return after._replace(proposal=self._proposal(last, after))

    def chosen_move(self) -> Move:
        return choose_move(self.options.move, self.target)

    def prepare(self, before: Progress) -> tuple[Chains, Any]:
        """The chains of the next round, and anything that a subclass wants kept with it."""
        self.target.faults.nan_counts = before.nan_counts
        move = TunedMove(self.move, before.tuning)
        chains = Chains(self.path, before.ladder, move, before.replicas, self.random, self.tick)
        chains.scans, chains.compile = before.scans, self.options.compile
        chains.proposal = before.proposal.flow if before.proposal else None
        return chains, None

    def warnings(self, points: Tensor, energies: Tensor) -> tuple[str, ...]:
        seen = self.target, points, energies
        return (*energy_warnings(*seen), *repeatability_warnings(*seen))

    def finish(self, done: Progress, basins: Basins) -> ReferenceSet:
        path, last, periodic = self.path, done.last, self.target.space.periodic
        assert last is not None
        self.target.faults.nan_counts, rungs = done.nan_counts, last.rungs()
        warnings = self.warnings(*rungs.coldest(path.base))
        report = TemperingReport(
            ladder=rungs.ladder,
            acceptance=(1.0, *last.acceptance.tolist()),
            swap_rates=tuple(last.swap_rates.tolist()),
            round_trips=last.round_trips,
            effective_size=last.effective_size(periodic),
            log_z=rungs.log_z[-1],
            chains=last.gaps.shape[1],
            scans=done.scans,
            searched=self.target.space.ranges(basins.region),
            warnings=(),
            jump_rate=last.jump_rate if done.proposal else None,
            **self.run.meter.read()._asdict(),
        )
        limit = "max_calls" if self.run.budget.capped else "max_scans"
        mixing = mixing_warnings(
            report, basins.settled, last.renewal(periodic), last.gaps.shape[2], limit
        )
        report, move = (
            replace(report, warnings=(*mixing, *warnings)),
            TunedMove(self.move, done.tuning),
        )
        return ReferenceSet(
            path, rungs, move, report, done.proposal, self.run.evaluations.evaluated()
        )

    @checkpointed("tempering")
    def _start(self, basins: Basins) -> Progress:
        """Hot rungs start mostly from the base, and cold ones from the walkers.

        So a basin that any walker found is in the population, however hard it is to enter.
        """
        path, random = self.path, self.random
        if self.options.ladder is None:
            gaps = path.state(path.base.draw(random, self.run.budget.count(1024, 0.01))).gap
            ladder = first_ladder(gaps, self._most_rungs)
        else:
            ladder = torch.tensor(self.options.ladder, dtype=torch.float64, device=random.device)
        shape = (len(ladder), self._chains)
        draws = path.state(path.base.draw(random, *shape))
        walkers = path.state(basins.seeds(random, *shape))
        coldness = torch.linspace(0, 1, len(ladder), dtype=ladder.dtype, device=random.device)
        seeded = (random.uniform(*shape) < coldness[:, None]) | draws.gap.isinf()
        state = draws.replaced(seeded, walkers)
        tuning = self.move.tune(state.map(lambda x: x[1:]), path.rungs(ladder[1:, None]), random)
        path.target.check()
        return Progress(ladder, tuning, Replicas.start(state), path.target.faults.nan_counts)

    @property
    def _longest(self) -> int:
        return max(self.options.max_scans, self._records)

    def _will_do(self, last: Round, length: int, even: bool) -> bool:
        size = last.effective_size(self.path.base.periodic)
        self.tick(0, f"{len(last.ladder)} rungs, {size:,.0f} effective references")
        worth = (
            size * self.economy / (EFFECTIVE_SHARE * self._references) * (length >= self._records)
        )
        good = even and last.renewal(self.path.base.periodic) >= 1 and worth >= 1
        return good or (length >= PATIENCE and worth >= PASSABLE) or length == self._longest

    def _after(
        self, before: Progress, chains: Chains, extra: Any, plan: Plan, even: bool
    ) -> Progress:
        longer = even or before.short_rounds == MAX_SHORT_ROUNDS
        return Progress(
            chains.ladder,
            chains.move.tuning,
            chains.replicas,
            self.target.faults.nan_counts,
            chains.scans,
            min(2 * plan.scans, self._longest) if longer else plan.scans,
            before.short_rounds + (not longer),
            extra,
            before.proposal,
        )

    def _plan(self, before: Progress) -> tuple[Plan, bool]:
        """The next round, and whether the budget makes it the last."""
        rungs, dim, length = len(before.ladder), len(self.path.base.mean), before.length
        warm_up, jumping = max(2 * BLOCK, length // 8), bool(self.train_proposal)
        each = 1 + (rungs - 1) * self.move.calls + jumping / JUMP_EVERY
        affordable = self.run.budget.left(ENDS_AT) / (each * self._chains)
        room = 2.5 if before.scans else 1.5  # any second round is better than the first
        if spent := affordable < room * (warm_up + length):  # no better round could follow
            warm_up = max(0, min(warm_up, int(affordable) // 4))
            length = max(BLOCK, int(affordable) - warm_up)
        thinning = math.ceil(rungs * self._references * dim / HOT_NUMBERS) if jumping else 1
        each_bytes = 8 * (dim + 1) * (1 if jumping else rungs)
        check_memory("references", self._references, each_bytes, self.random.device)
        records, thinning = min(self._records, length), min(thinning, MOST_THINNING)
        return Plan(warm_up, length, records, thinning), spent

    def _proposal(self, last: Round, progress: Progress) -> WarmStart | None:
        """Train one if the next round will cost more than that does."""
        if not self.train_proposal:
            return None
        plan, spent = self._plan(progress)
        worthwhile = spent or plan.scans >= PROPOSAL_LENGTH // (4 if self.run.budget.limited else 1)
        points = last.points[-1].flatten(0, 1)
        if not (worthwhile and points.std(0).all()):
            return progress.proposal
        seen = points, self.path.base.value(points) + last.gaps[-1].flatten()
        self.tick(0, "training a proposal")
        return self.train_proposal(
            self.path, seen, progress.proposal, self.random, lambda *_: self.tick(0)
        )

    def _retune(self, chains: Chains, last: Round) -> None:
        visited, density = last.visited.map(lambda x: x[1:]), self.path.rungs(last.ladder[1:, None])
        # A step that shrank or grew to make up for a poor factor would be wrong for the new one.
        step = chains.move.tuning.step.clamp(0.1, 10)
        chains.move = TunedMove.fitted(self.move, visited, density, self.random).with_step(step)

    def _respace(self, chains: Chains, last: Round) -> None:
        chains.ladder, nearest = respace(last.ladder, last.rejection, self._most_rungs)
        chains.move = chains.move.select(nearest[1:] - 1)
        state, heading = chains.replicas
        chains.replicas = Replicas(state.map(lambda x: x[nearest]), heading[nearest])


@singledispatch
def tempering_for(evaluator: Evaluator, *arguments: Any) -> Tempering:
    """The tempering that suits a kind of potential, made from these arguments."""
    return Tempering(*arguments)
