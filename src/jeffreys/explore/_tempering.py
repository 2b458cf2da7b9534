"""Parallel tempering: doubling rounds, with tuning between them, until the references will do."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._run.arguments import check_memory
from .._run.random import Random
from .._run.repeated import ways_of
from .._run.run import Run
from .._storage.codec import record
from ..diagnostics._references import (
    FEW_PER_CHAIN,
    energy_warnings,
    mixing_warnings,
    search_warnings,
)
from ..diagnostics._report import TemperingReport, recounted
from ..ensemble._estimate import Estimate, as_evidence
from ..models._model import Model
from ..moves._move import Move, Tuning
from ..moves._tuned import TunedMove, choose_move
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._symmetries import check_symmetries
from ._basins import Basins
from ._ladder import MAX_RUNGS, MIN_RUNGS, first_ladder, is_even, respace
from ._options import TemperingOptions
from ._references import ReferenceSet
from ._replica_exchange import Replicas
from ._scans import BLOCK, Chains, Plan, Round, is_worth_trying
from ._search import Search
from ._walkers import Walking

FIRST_ROUND = 32  # scans: enough to measure the swap rates to a few percent
EFFECTIVE_SHARE = 1 / 16  # of the references, which must count as independent
PATIENCE, PASSABLE = 2048, 1 / 4  # past this length, reweighted draws mend the rest more cheaply
CHAINS = 128  # where a scan's time on a CPU stops being overhead
FEWEST_CHAINS = 8  # the spread between them gives every error
SHARE, ROUGH_SHARE = 0.3, 0.3  # of a budget: what its sizes are planned for; what a rough run gets
CALLS_PER_CHAIN, LEAST_SCANS = 2000, 128  # so that a ladder of 15 rungs can be crossed a few times
SEEDS = 512  # walkers that are handed on, so that no basin is lost if the cold rung lacks it
UNSETTLED = "chains that remember their start"  # a bias that errors leave out


class Effort(NamedTuple):
    """How long to temper. A rough run only has to show the modes, since flows weigh them."""

    rough: bool = False
    chains: int = CHAINS
    longest: float = math.inf  # scans in a round
    short_rounds: int = 8  # rounds stay short while the ladder is still far from even
    ends_at: float = 0.68  # of a budget; the search has up to a third, and training needs the rest


FULL = Effort()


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
    rough: bool = False
    last: Round | None = None  # once the run is over

    @property
    def is_over(self) -> bool:
        return self.last is not None


class Tempering:
    """One run of it. A subclass may change the move, the swaps and the search."""

    walking = Walking()
    economy: ClassVar[int] = 1  # how many times fewer chains and references will do

    def __init__(
        self, target: TargetEnergy, options: TemperingOptions, run: Run, random: Random
    ) -> None:
        self.target, self.options, self.run, self.random = target, options, run, random
        self.move = self.chosen_move()

    def search(
        self,
        base: Model | None,
        effort: float = 1,
        hints: Tensor | None = None,
        earlier: Basins | None = None,
        show: Callable[[Callable[[], Basins]], None] = lambda _: None,
        most_basins: int | None = None,
    ) -> Basins:
        with self.run.bar("search", "moves") as tick:
            search = Search(
                self.target, self.walking, effort, self.run, self.random, tick, most_basins
            )
            work = partial(search.basins, base, hints, earlier, show)
            basins = self.run.once("leads" if most_basins else "search", work, self.random)
        self.run.recognise("basins", self.target, basins.points)
        check_symmetries(self.target, (heavy := basins.heavy()).points)
        if heavy.energies is not None:
            self.target.has_mass_at(heavy.points, heavy.energies)
        return basins

    def references(
        self, base: Model, basins: Basins, effort: Effort = FULL, name: str = "tempering"
    ) -> ReferenceSet:
        """Only the last round is kept. Nothing adapts during it, and the rest is its burn-in."""
        self.path = Path(base, self.target)
        self._choose_sizes(effort)
        with self.run.bar("tempering", "scans", 2 * effort.longest) as self.tick:
            start = partial(self._start, basins.heavy() if effort.rough else basins)
            progress = self.run.iterate(name, start, self._round, self.random)
        return self.finish(progress, basins, name)

    def _round(self, before: Progress) -> Progress:
        """Scan. Unless that will do, retune the moves and respace the rungs."""
        self._take_sizes(before.replicas.heading.shape[1])
        chains, extra = self.prepare(before)
        plan, spent = self._plan(before)
        last = chains.run(plan)
        even = self.options.ladder is not None or is_even(last.rejection, self._most_rungs)
        if self._will_do(last, plan.scans, even) or spent:
            return self._after(before, chains, extra, plan, even)._replace(last=last)
        self._retune(chains, last)
        if not even:
            self._respace(chains, last)
        return self._after(before, chains, extra, plan, even)

    def chosen_move(self) -> Move:
        return choose_move(self.options.move, self.target)

    def prepare(self, before: Progress) -> tuple[Chains, Any]:
        """The chains of the next round, and anything that a subclass wants kept with it."""
        self.target.faults.nan_counts = before.nan_counts
        move = TunedMove(self.move, before.tuning)
        chains = Chains(self.path, before.ladder, move, before.replicas, self.random, self.tick)
        chains.scans, chains.compile = before.scans, self.options.compile
        chains.single = is_worth_trying(chains.path, self.move, before.replicas.state)
        return chains, None

    def warnings(self, points: Tensor, energies: Tensor) -> tuple[str, ...]:
        return energy_warnings(self.target, points, energies)

    def finish(self, done: Progress, basins: Basins, name: str) -> ReferenceSet:
        path, last = self.path, done.last
        assert last is not None
        size = last.effective_size(self.target.space)
        self.target.faults.nan_counts, rungs = done.nan_counts, last.rungs()
        if done.rough and last.renewal(size) < 1:
            rungs = rungs._replace(
                log_z=[Estimate(x.value, math.inf, UNSETTLED) for x in rungs.log_z]
            )
        check = partial(self.warnings, *rungs.coldest(path.base))
        warnings = self.run.once(f"checks of {name}", check, self.random)
        report = TemperingReport(
            ladder=rungs.ladder,
            acceptance=(1.0, *last.acceptance.tolist()),
            swap_rates=tuple(last.swap_rates.tolist()),
            round_trips=last.round_trips,
            effective_size=size,
            log_z=as_evidence(rungs.log_z[-1], self.target.space.layout.no_evidence),
            chains=last.gaps.shape[1],
            scans=done.scans,
            searched=self.target.space.ranges(basins.region),
            warnings=(),
            jump_rate=last.jump_rate,
            screened=basins.screened,
            notes=ways_of(self.run),
            **self.run.meter.read()._asdict(),
        )
        limit = self.run.budget.name if self.run.budget.capped else "max_scans"
        mixing = list(search_warnings(basins.settled))
        if not done.rough:
            mixing += mixing_warnings(report, last.renewal(size), last.gaps.shape[2], limit)
        report = replace(report, warnings=(*mixing, *recounted(warnings, report.nan_energies)))
        move = TunedMove(self.move, done.tuning)
        seeds = basins.heavy().seeds(self.random, SEEDS)
        return ReferenceSet(
            path, rungs, move, report, seeds, basins.seen, basins.cut_short, not mixing
        )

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

    def _choose_sizes(self, effort: Effort) -> None:
        options, budget, each = self.options, self.run.budget, self.move.calls
        usual = self.run.widened(effort.chains * MIN_RUNGS) // MIN_RUNGS // self.economy
        self._effort = effort
        self._take_sizes(
            options.chains or budget.count(usual, SHARE, CALLS_PER_CHAIN * each, FEWEST_CHAINS)
        )

    def _take_sizes(self, chains: int) -> None:
        """Each round takes them afresh, since a resumed run may have had other chains."""
        options, effort, each = self.options, self._effort, self.move.calls
        budget, self._chains = replace(self.run.budget, cap=math.inf), chains
        self._most_rungs = budget.count(
            MAX_RUNGS, SHARE, LEAST_SCANS * self._chains * each, MIN_RUNGS
        )
        self._references = int(min(options.references, self._chains * effort.longest))
        self._references = budget.count(self._references, SHARE, self._most_rungs * each)
        self._records = math.ceil(self._references / self._chains)
        self._longest = int(min(max(options.max_scans, self._records), effort.longest))

    def _will_do(self, last: Round, length: int, even: bool) -> bool:
        size = last.effective_size(self.target.space)
        self.tick(0, f"{len(last.ladder)} rungs, {size:,.0f} effective references")
        # Chains that never move are still worth one point each, so each must be worth several.
        needed = max(
            EFFECTIVE_SHARE * self._references / self.economy,
            self._chains * min(FEW_PER_CHAIN, self._records / 8),
        )
        ample = size / needed * (length >= self._records)
        good = even and last.renewal(size) >= 1 and ample >= 1
        return good or (length >= PATIENCE and ample >= PASSABLE) or length >= self._longest

    def _after(
        self, before: Progress, chains: Chains, extra: Any, plan: Plan, even: bool
    ) -> Progress:
        longer = even or before.short_rounds >= self._effort.short_rounds
        return Progress(
            chains.ladder,
            chains.move.tuning,
            chains.replicas,
            self.target.faults.nan_counts,
            chains.scans,
            min(2 * plan.scans, self._longest) if longer else plan.scans,
            before.short_rounds + (not longer),
            extra,
            self._effort.rough,
        )

    def _plan(self, before: Progress) -> tuple[Plan, bool]:
        """The next round, and whether the budget makes it the last."""
        rungs, length = len(before.ladder), min(before.length, self._longest)
        warm_up, each = max(min(2 * BLOCK, length), length // 8), 1 + (rungs - 1) * self.move.calls
        affordable = self.run.budget.left(self._effort.ends_at) / (each * self._chains)
        if self._effort.rough:
            affordable = min(
                affordable,
                ROUGH_SHARE * self.run.budget.planned / (each * self._chains) - before.scans,
            )
        affordable = min(affordable, self.run.budget.batches(ROUGH_SHARE / 2) / self.move.calls)
        room = 2.5 if before.scans else 1.5  # any second round is better than the first
        if spent := affordable < room * (warm_up + length):  # no better round could follow
            warm_up = max(0, min(warm_up, int(affordable) // 4))
            length = max(BLOCK // 2, int(affordable) - warm_up)
        each_bytes = 8 * (len(self.path.base.mean) + 1) * rungs
        check_memory("references", self._references, each_bytes, self.random.device)
        return Plan(warm_up, length, min(self._records, length)), spent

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
