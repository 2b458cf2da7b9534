"""Algorithm 1 of the paper: turn tempering's references into a chain of flows."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import singledispatch
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.arguments import as_ladder
from .._run.progress import Tick, no_tick
from .._run.run import Run, checkpointed
from ..diagnostics._funnels import funnel_warnings
from ..diagnostics._outliers import Outliers, find_outliers
from ..diagnostics._report import Report
from ..diagnostics._weights import heavy_tail_warnings, tempering_disagreement
from ..ensemble._estimate import Estimate
from ..flows._transport import Transport
from ..moves._tuned import TunedMove, choose_move
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path, State, Tempered
from ..tempering._references import ReferenceSet
from ..tempering._walkers import Walking, moves_to_settle, settle
from ..training._options import TrainingOptions
from ..training._problem import Problem, Sample
from ..training._start import Trained
from ._annealing import DECORRELATED, correlation
from ._options import StageOptions
from ._stage import Particles, Stage, WeightRule, advance, pulled_log_weights, rejuvenate, resample
from ._stage_flows import StageFlows
from ._validation import Validation, stage_warnings, validate

PARTICLES = 2**15  # enough that the next stage's flow cannot learn them by heart
POOR_MISS = 0.01  # of the references; as much mass would show in log Z
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE = 0.7  # a stage half as long again then keeps a CESS near 0.45
PROBE_SHARE = 16  # times fewer points will do to tune a move
PARTICLE_SHARE, MOVES_SHARE = 0.035, 0.06  # of a budget
VALIDATION_CALLS, VALIDATION_SHARE = 5e5, 0.5  # so that costly draws do not dwarf the fit itself
MAX_MOVES = 96  # if these do not decorrelate, barriers are why
TUNING_STEPS = 48  # enough to mend a first step that is far off


class Distilled(NamedTuple):
    path: Path
    stages: Sequence[Stage]
    report: Report
    outliers: Outliers | None


def distil(
    references: ReferenceSet,
    training: TrainingOptions,
    options: StageOptions,
    run: Run,
    earlier: Sequence[Stage] = (),
    kind: Callable[..., "Distillation"] | None = None,
) -> Distilled:
    """The flows of `earlier` stages are refined, rather than trained anew."""
    kind = kind or distillation_for(references.path.target.evaluator)
    distillation = kind(references, training, options, run, earlier)
    stages, validation = distillation.algorithm_1()
    for stage in stages:
        stage.flow.requires_grad_(False)
    tempering = references.report
    disagreement = tempering_disagreement(tempering.log_z, validation.log_z)
    report = Report(
        stages=validation.rows,
        tempering=tempering,
        log_z=validation.log_z,
        flow_only_ess=validation.flow_only_ess,
        pareto_k=validation.pareto_k,
        warnings=(*tempering.warnings, *validation.warnings, *disagreement),
        calls_per_draw=sum(stage.calls for stage in stages),
        **run.meter.read()._asdict(),
    )
    outliers = validation.outliers or distillation.outliers(stages)
    return Distilled(distillation.path, stages, report, outliers)


class Distillation:
    """One run of Algorithm 1. A subclass may change its problems, its moves and its weights."""

    validation_calls = VALIDATION_CALLS

    @checkpointed("distillation")
    def algorithm_1(self) -> tuple[list[Stage], Validation]:
        ensemble = Particles.from_base(self.path, 1, self.size(), self.random)  # nu_0
        sources, stages, flows = self.flows.base_draws, [], []
        t = 0.0
        while t < 1:
            # Train F_k by the Jeffreys divergence, between the sources and the references mu_k.
            start, (t, problem, trained) = t, self.next_flow(sources, t)
            stage = self.stage(start, t, problem, trained)
            stages.append(stage)
            flows.append(trained)
            if t < 1:
                ensemble, sources = self._propagate(ensemble, stage)
        return stages, self.validation(stages, flows)

    @checkpointed("propagation")
    def _propagate(self, ensemble: Particles, stage: Stage) -> tuple[Particles, Sample]:
        """nu_k = (F_k, w_k) # nu_(k-1). A resampled, rejuvenated copy is the next flow's source."""
        ensemble = advance(ensemble, stage, self.path, self.random)[0]
        copies = resample(ensemble, torch.inf, self.random)[0]
        copies = rejuvenate(copies, stage, self.path, self.random)[0]
        self.path.target.check()
        return ensemble, Sample(copies.points[0], copies.energies[0])

    def __init__(
        self,
        references: ReferenceSet,
        training: TrainingOptions,
        options: StageOptions,
        run: Run,
        earlier: Sequence[Stage],
    ) -> None:
        self.references, self.training, self.options, self.run = references, training, options, run
        self.random = run.random("refinement" if earlier else "distiller")
        self.path = references.path.within(run, self.random)
        self.path.target.has_mass_at(*references.rungs.coldest(self.path.base))
        self.ladder = None if options.ladder is None else as_ladder(options.ladder)
        self._planned = len(self.ladder) - 1 if self.ladder else None
        self._stride, self._limits, self._done = len(references.rungs.ladder) - 1, training, 0
        spans = pairwise([0.0, *(stage.t for stage in earlier)])
        warm_starts = {
            ends: x.flow
            for ends, x in zip(spans, earlier, strict=True)
            if x.flow.kind != "identity"
        }
        self.flows = StageFlows(
            references,
            *self.training_path(),
            self._planned,
            run,
            self.random,
            self.bar,
            warm_starts,
        )

    @classmethod
    def check(cls, evaluator: Evaluator, options: StageOptions) -> None:
        """Refuse options that this kind of potential has no use for."""
        if options.weights not in (None, "exact") or options.rejuvenation:
            raise ValueError(
                "weights and rejuvenation are for a NoisyPotential, or a FiniteSum whose "
                "batch_size is below its size"
            )

    def size(self, wanted: int = PARTICLES) -> int:
        """Of the ensemble."""
        return self.run.budget.count(
            wanted, PARTICLE_SHARE, (self._planned or 1) ** 2, 2 * PROBE_SHARE
        )

    def training_path(self) -> tuple[Path, Callable[..., Problem]]:
        return self.path, Problem

    @checkpointed("stage")
    def stage(self, start: float, t: float, problem: Problem, trained: Trained) -> Stage:
        """Choose what follows the flow."""
        references, moves = problem.references.points, self.options.moves
        probes = references[self.random.integers(len(references), 1, self.size() // PROBE_SHARE)]
        move = self.stage_move(probes, self.path.rungs(t), self.references.move_near(t))
        if moves is None:
            moves = 0 if t == 1 else self._moves_to_decorrelate(move, probes, self.path.rungs(t))
        threshold = 0.0 if t == 1 else self.options.resample_below
        rule = self.weight_rule(start, t, problem, trained.flow)
        return Stage(t, trained.flow.requires_grad_(False), move, moves, threshold, rule)

    def stage_move(self, probes: Tensor, density: Tempered, tempering: TunedMove) -> TunedMove:
        if self.options.move in (None, tempering.move):
            return tempering
        move = choose_move(self.options.move, self.path.target)
        state = move.init(probes, density)
        steps = self.run.budget.count(
            TUNING_STEPS, MOVES_SHARE / (self._planned or 1), probes.shape[1] * move.calls
        )
        tuned = TunedMove.fitted(move, state, density, self.random)
        return tuned.warmed_up(state, density, self.random, steps)[0]

    def weight_rule(
        self, start: float, t: float, problem: Problem, flow: Transport
    ) -> WeightRule | None:
        return None

    def gap_meter(self, probes: Tensor) -> Callable[[State], Tensor]:
        """What gives U - U_0 for the chains of a stage's move."""
        return lambda state: state.gap

    @checkpointed("validation")
    def validation(self, stages: Sequence[Stage], flows: Sequence[Trained]) -> Validation:
        each = sum(stage.calls for stage in stages) + 1
        calls = min(VALIDATION_SHARE * self.run.budget.planned, self.validation_calls)
        draws = max(2, int(min(self.size(), self.run.budget.left() / each, max(calls / each, 256))))
        found, ensemble = validate(self.path, stages, flows, draws, self.run, self.random)
        found = self.judged(found, stages, flows)
        warnings = found.warnings or tuple(heavy_tail_warnings(ensemble))
        return found._replace(warnings=warnings or self.funnel_warnings(stages, found.log_z))

    def judged(
        self, found: Validation, stages: Sequence[Stage], flows: Sequence[Trained]
    ) -> Validation:
        return found._replace(warnings=tuple(stage_warnings(found.rows, flows)))

    def funnel_warnings(self, stages: Sequence[Stage], log_z: Estimate) -> tuple[str, ...]:
        path, random, moves = self.path, self.random, moves_to_settle(self.path.target)

        def explore(starts: Tensor) -> tuple[Tensor, Tensor]:
            ends = settle(path, starts, moves, Walking(), random, no_tick)
            log_weights = pulled_log_weights(path, stages, ends.points, ends.energies)
            return ends.points, log_weights - log_z.value

        if len(stages) > 1:
            return ()
        points = self.references.at(1, random)[0]
        return tuple(funnel_warnings(path.target, points, explore, moves, self.run.budget, random))

    def outliers(self, stages: Sequence[Stage]) -> Outliers | None:
        points, energies = self.references.at(1, self.random)
        return find_outliers(
            self.path.target, points, pulled_log_weights(self.path, stages, points, energies)
        )

    def bar(self, start: float, end: float) -> AbstractContextManager[Tick]:
        return self.run.bar(f"stage {self._done + 1} (t = {start:.3g} to {end:.3g})", "steps")

    def next_flow(self, sources: Sample, start: float) -> tuple[float, Problem, Trained]:
        """Follow a given ladder. Otherwise go as far as a flow can, counted in rungs."""
        ladder = self.ladder or self.references.rungs.ladder
        rung = ladder.index(start)
        self._done += rung > 0
        while True:
            self._stride = stride = 1 if self.ladder else min(self._stride, len(ladder) - 1 - rung)
            problem = self.flows.problem(sources, start, t := ladder[rung + stride])
            trained = self.flows.best(problem, start, t, self._limits)
            cess = trained.score.two_way_cess
            poor = cess < self.options.min_cess or trained.score.missed > POOR_MISS
            # Under a cap, the first attempt has spent what a second would need.
            if not poor or stride == 1 or self.run.budget.capped:
                self._stride += (stride + 1) // 2 * (cess > LENGTHEN_ABOVE)
                return t, problem, trained
            self._stride //= 2
            steps = round(SPLIT_STEP_SHARE * self.training.max_steps)
            self._limits = replace(
                self.training, max_steps=steps, enough_cess=min(self.training.enough_cess, 0.9)
            )

    def _moves_to_decorrelate(self, move: TunedMove, points: Tensor, density: Tempered) -> int:
        """Until U - U_0, which sets the next stage's weights, has forgotten where it started."""
        # Each move is made twice now, and once more in the validation.
        affordable = MOVES_SHARE * self.run.budget.cap / (3 * self.size() * (self._planned or 1))
        most = max(1, int(min(affordable, MAX_MOVES) // move.move.calls))
        state, gaps = move.move.init(points, density), self.gap_meter(points)
        first = gaps(state)
        for moves in range(1, most):
            state = move(state, density, self.random)[0]
            if correlation(first, gaps(state)) <= DECORRELATED:
                return moves
        return most


@singledispatch
def distillation_for(evaluator: Evaluator) -> type[Distillation]:
    """The distillation that suits a kind of potential."""
    return Distillation
