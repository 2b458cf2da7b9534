"""Algorithm 1 of the paper: turn tempering's references into a chain of stages."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from .._run.arguments import as_ladder
from .._run.repeated import ways_of
from .._run.run import Run, checkpointed
from ..diagnostics._outliers import Outliers
from ..diagnostics._report import Report
from ..diagnostics._weights import falls_short
from ..ensemble._estimate import Estimate
from ..learning._challenge import floors
from ..learning._options import TrainingOptions
from ..learning._refinement import GOOD, MixtureFit
from ..learning._start import Trained
from ..models._composed import Empirical, Patch, Pushed
from ..models._external import External
from ..models._model import Normal
from ..models._sample import MAX_SCORED, Sample
from ..moves._tuned import TunedMove
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path, Tempered
from ..smc._annealing import DECORRELATED, correlation
from ..smc._options import StageOptions
from ..smc._stage import Stage, advance, calls_per_draw
from ..smc._step import Particles, in_turn, smc_step
from ..tempering._references import ReferenceSet
from ._earlier import Earlier
from ._fallback import annealed, as_given
from ._learners import USUAL, longer_chains, new_coordinates, spline_flow
from ._learning import learn
from ._rules import MOVES_SHARE, PARTICLES, rules_for
from ._second_opinion import second_opinion
from ._space_learners import learners_for
from ._stage_flows import StageFlows
from ._task import Learner, Task
from ._validation import Validation, concluded, validate

POOR_MISS = 0.01  # of the references; as much mass would show in log Z
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE = 0.7  # a stage half as long again then keeps a CESS near 0.45
PROBE_SHARE = 16  # times fewer points than the ensemble's will do to tune a move
MAX_MOVES = 96  # if these do not decorrelate, barriers are why
DEFENCE_SHARE = 0.2  # of the last stage. No weight is then above 5 times that of the defence alone
PROPAGATION_CALLS = 2e6  # a stage that is annealed takes fewer particles, down to MAX_SCORED
SECOND_LOOK = 4  # times the effort, for a second opinion that disagrees


class Distilled(NamedTuple):
    path: Path
    stages: Sequence[Stage]
    report: Report
    outliers: Outliers | None


class Distillation:
    """One run of Algorithm 1.

    Args:
        mixture: what the exploration fitted.
        earlier: a model that the user brought.
        learners: in place of those that the space brings.
        refined: stages whose flows are trained on, rather than anew.
    """

    def __init__(
        self,
        references: ReferenceSet,
        training: TrainingOptions,
        options: StageOptions,
        run: Run,
        *,
        mixture: MixtureFit | None = None,
        earlier: Earlier | None = None,
        learners: Sequence[Learner] = (),
        refined: Sequence[Stage] = (),
    ) -> None:
        self.references, self.training, self.options, self.run = references, training, options, run
        self.random = run.random("refinement" if refined else "distiller")
        self.path = path = references.path.within(run, self.random)
        path.target.has_mass_at(*references.rungs.coldest(path.base))
        self.rules = rules_for(path.target.evaluator)(path, training, options, run, self.random)
        self.plain = is_plain(path.target.evaluator, training, options)
        self.one_stage = not self.plain and options.ladder is None
        self._ladder = None if options.ladder is None else as_ladder(options.ladder)
        self._mixture, self._earlier = mixture, earlier
        self._learners = learners or learners_for(path.target.space)
        self._seen = references.visited()
        self._stride, self._limits = len(references.rungs.ladder) - 1, training
        spans = pairwise([0.0, *(stage.t for stage in refined)])
        warm_starts = {
            ends: x.flow
            for ends, x in zip(spans, refined, strict=True)
            if x.flow.kind != "identity"
        }
        training_path, planned = self.rules.training_path(), self._ladder and len(self._ladder) - 1
        if self.one_stage and is_own_prior(path):  # a flow starts best from a normal
            training_path = Path(Normal.like(path.base), path.target)
        self.flows = StageFlows(
            references,
            training_path,
            self.rules.pose,
            planned or None,
            run,
            self.random,
            warm_starts,
        )

    def algorithm_1(self) -> tuple[list[Stage], list[tuple[Task, Trained]]]:
        """Return the stages, and how each was learnt."""
        size = 1 if self.one_stage else self.rules.size()
        ensemble = Particles.of(self.path.base.sample(self.random, 1, size))  # nu_0
        sources, stages, learnt, t = self.flows.base_draws, [], [], 0.0
        while t < 1:
            # Train F_k by the Jeffreys divergence, between the sources and the references mu_k.
            task, trained = self._learn(sources, t, log_z := ensemble.log_z.value)
            stages.append(stage := self._frozen(task, trained, log_z))
            learnt.append((task, trained))
            if stage.t < 1:
                # nu_k = (F_k, w_k) # nu_(k-1): push, reweight, resample and rejuvenate.
                ensemble, sources = self._propagate(ensemble, stage, t)
            t = stage.t
        return stages, learnt

    def distilled(self) -> Distilled:
        stages, found = self._checked_stages()
        for stage in stages:
            stage.flow.requires_grad_(False)
        tempering = self.references.report
        report = Report(
            stages=found.rows,
            tempering=tempering,
            log_z=found.log_z,
            flow_only_ess=found.flow_only_ess,
            pareto_k=found.pareto_k,
            warnings=(*tempering.warnings, *found.warnings),
            calls_per_draw=calls_per_draw(stages),
            second_opinion=found.second_opinion,
            notes=(*self.path.target.evaluator.notes, *ways_of(self.run)),
            **self.run.meter.read()._asdict(),
        )
        return Distilled(self.path, stages, report, found.outliers)

    @checkpointed("distillation")
    def _checked_stages(self) -> tuple[list[Stage], Validation]:
        """If the second opinion finds more mass, so must the models: its points challenge them."""
        opinion = self._opinion(1)
        self._seen = self._seen.joined(self._floors())
        found = self._validated(*self.algorithm_1())
        if falls_short(found[1].log_z, opinion) and not self.run.budget.limited:
            opinion = self._opinion(SECOND_LOOK)
            if falls_short(found[1].log_z, opinion) and not self.plain:
                found = self._validated(*self.algorithm_1())
        return found[0], concluded(
            found[1], opinion, self.references, self._mixture, self.run.budget
        )

    def _opinion(self, effort: int) -> Estimate | None:
        """A full run of tempering gives its own, and so does the bridge to a large target."""
        own, bridged = self.references.report.log_z, self.references.report.modes
        if bridged or not self.rules.exact or (self.plain and own.error < math.inf):
            return own if own.error < math.inf else None
        work = partial(second_opinion, self.path, effort, self.run, self.random)
        if found := self.run.step("second opinion", work, self.random):
            self._seen = self._seen.joined(found.seen)
        return found.log_z if found else None

    @checkpointed("floors")
    def _floors(self) -> Sample:
        """Tempering and the second opinion may have touched a mode that the mixture lacks."""
        if not (self._mixture and self._mixture.log_z and self._mixture.cess > GOOD):
            return self._seen.rows(slice(0))
        evaluated = self.references.evaluated
        seen = self._seen.joined(Sample(*evaluated)) if evaluated else self._seen
        mixture, log_z = self._mixture.mixture, self._mixture.log_z.value
        return floors(seen, mixture, log_z, self.path.target, self.run.budget, self.random)

    def _validated(
        self, stages: list[Stage], learnt: list[tuple[Task, Trained]]
    ) -> tuple[list[Stage], Validation]:
        work = partial(validate, self.rules, stages, learnt)
        return stages, self.run.step("validation", work, self.random)

    def _learn(self, sources: Sample, start: float, log_z: float) -> tuple[Task, Trained]:
        """Follow a given ladder. Otherwise go as far as a model can, counted in rungs."""
        ladder = self._ladder or self.references.rungs.ladder
        rung = ladder.index(start)
        while True:
            self._stride = stride = 1 if self._ladder else min(self._stride, len(ladder) - 1 - rung)
            task = self._task(sources, start, ladder[rung + stride], log_z)
            if not self.plain:
                found = learn(task, self._learners if self.one_stage else [spline_flow])
                assert found
                return found
            trained = self.flows.best(task.problem, start, task.end, self._limits)
            cess = trained.score.two_way_cess
            poor = cess < self.options.min_cess or trained.score.missed > POOR_MISS
            # Under a cap, the first attempt has spent what a second would need.
            if not poor or stride == 1 or self.run.budget.capped:
                self._stride += (stride + 1) // 2 * (cess > LENGTHEN_ABOVE)
                return task, trained
            self._stride //= 2
            steps = round(SPLIT_STEP_SHARE * self.training.max_steps)
            enough = min(self.training.enough_cess, 0.9)
            self._limits = replace(self.training, max_steps=steps, enough_cess=enough)

    def _task(self, sources: Sample, start: float, end: float, log_z: float) -> Task:
        path, problem = self.flows.path, self.flows.problem(sources, start, end)
        before = Empirical(path.at(start), log_z, path.base, sources) if start else path.base
        points, energies = self._seen
        if end < 1:
            energies = path.blend(end, Sample(points, energies))
        task = Task(
            path,
            start,
            end,
            problem,
            before,
            Sample(points, energies),
            self.flows,
            self.training,
            self.options,
        )
        if end < 1 or self.plain:
            return task
        task = replace(task, mixture=self._mixture)
        if self.one_stage:
            return replace(task, seeds=self.references.seeds, earlier=self._earlier)
        return replace(task, defence=self._defence(task))

    def _defence(self, task: Task) -> Patch | None:
        """Hot rungs have no neck, so no ladder leads into one. New coordinates reach it at once."""
        if self._learners is not USUAL or task.has_wishes:
            return None
        problem = self.flows.problem(self.flows.base_draws, 0, 1)
        whole = replace(task, start=0, problem=problem, before=task.path.base, mixture=None)
        found = learn(replace(whole, seeds=self.references.seeds), [longer_chains, new_coordinates])
        if not (found and (coordinates := found[0].coordinates)):
            return None
        return Patch(Pushed(found[0].model(found[1]), coordinates), DEFENCE_SHARE)

    @checkpointed("stage")
    def _frozen(self, task: Task, trained: Trained, log_z: float) -> Stage:
        """Choose what follows the model: annealing if it is poor, resampling and moves."""
        t, references, moves = task.end, task.problem.references.points, self.options.moves
        size = self.rules.size(MAX_SCORED if self.one_stage else PARTICLES) // PROBE_SHARE
        probes = references[self.random.integers(len(references), 1, size)]
        density = (task.path if task.coordinates else self.path).rungs(t)
        move = self.rules.stage_move(probes, density, self.references.move_near(t))
        if moves is None:
            moves = 0 if t == 1 else self._moves_to_decorrelate(move, probes, density)
        source = trained.source or (
            None if task.start or task.before is self.path.base else task.before
        )
        stage = Stage(
            t=t,
            flow=trained.flow.requires_grad_(False),
            move=move,
            moves=moves,
            resample_below=0.0 if t == 1 else self.options.resample_below,
            weight_rule=self.rules.weight_rule(task, trained.flow),
            source=source,
            patch=trained.patch,
            log_z=log_z if trained.patch else 0.0,
            stratified=self.one_stage and self.run.budget.limited,
            coordinates=task.coordinates,
        )
        if isinstance(source, External):
            return as_given(stage, task, trained)
        poor = trained.score.two_way_cess < self.options.min_cess
        poor |= task.large and trained.score.misses  # no patch will mend that
        return annealed(stage, task, trained) if poor and not self.plain else stage

    @checkpointed("propagation")
    def _propagate(
        self, ensemble: Particles, stage: Stage, start: float
    ) -> tuple[Particles, Sample]:
        """A resampled, rejuvenated copy is the next flow's source."""
        size = max(MAX_SCORED, int(PROPAGATION_CALLS / calls_per_draw([stage])))
        ensemble = ensemble.thinned(size, self.random)
        ensemble = advance(ensemble, stage, self.path, start, self.random)[0]._replace(state=None)
        kernel = in_turn([stage.move] * stage.moves, self.path.rungs(stage.t), self.random)
        copies = smc_step(ensemble, ensemble.energies, math.inf, kernel, self.random)[0]
        self.path.target.check()
        return ensemble, copies.sample

    def _moves_to_decorrelate(self, move: TunedMove, points: Tensor, density: Tempered) -> int:
        """Until U - U_0, which sets the next stage's weights, has forgotten where it started."""
        # Each move is made twice now, and once more in the validation.
        affordable = MOVES_SHARE * self.run.budget.cap / (3 * self.rules.size() * self.rules.stages)
        most = max(1, int(min(affordable, MAX_MOVES) // move.move.calls))
        state, gaps = move.move.init(points, density), self.rules.gap_meter(points)
        first = gaps(state)
        for moves in range(1, most):
            state = move(state, density, self.random)[0]
            if correlation(first, gaps(state)) <= DECORRELATED:
                return moves
        return most


def is_plain(evaluator: Evaluator, training: TrainingOptions, options: StageOptions) -> bool:
    """Whether the stages are the paper's: flows alone, which are split if they are poor."""
    return options.plain or not training.max_steps or not rules_for(evaluator).exact


def is_own_prior(path: Path) -> bool:
    return getattr(path.base, "prior", None) is getattr(path.target.evaluator.prior, "prior", ())
