"""Algorithm 1 of the paper: turn tempering's references into a chain of stages."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from .._plan import Plan
from .._run.random import Random
from .._run.repeated import ways_of
from .._storage.codec import record
from ..diagnostics._report import Report, recounted
from ..ensemble._estimate import Estimate
from ..flows._transport import Transport
from ..learners._distil import distil
from ..learners._earlier import Earlier
from ..learners._flow import SplineFlow
from ..learners._task import Candidate, Learner, Lesson, Task
from ..learners._usual import MIXTURES, after_chains, behind_the_map_of, given, with_mixture
from ..models._composed import Defence, Empirical, Pushed
from ..models._model import Normal, Sample
from ..smc._stage import Stage, advance, calls_per_draw
from ..smc._step import Particles
from ._checks import Fitted, Validation, concluded, second_opinion, validate
from ._draft import Drafts
from ._exploration import Explored
from ._freezing import frozen
from ._saved import Distilled, is_own_prior

POOR_MISS = 0.01  # of the references; as much mass would show in log Z
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE = 0.7  # a stage half as long again then keeps a CESS near 0.45
DEFENCE_SHARE = 0.2  # of the last stage. No weight is then above 5 times that of the defence alone
PROPAGATION_CALLS = 2e6  # for the particles of one stage: about what tempering takes
ANNEALED_CALLS = 4e5  # the same time, where each call takes a flow's gradient too
FEWEST_PARTICLES = 1024  # an eighth are held out, and fewer could not judge the next flow


@record("ascent")
class Ascent(NamedTuple):
    """All that passes from one stage to the next.

    Attributes:
        ensemble: the paper's nu_k, resampled and rejuvenated, to train on.
        stride: the rungs that the next stage tries to span, if the ladder is ours to choose.
        from_base: a flow to the last stage's end, if one was trained.
    """

    fitted: tuple[Fitted, ...]
    ensemble: Particles | None
    stride: int
    from_base: Candidate | None = None

    @property
    def t(self) -> float:
        return self.fitted[-1].stage.t if self.fitted else 0.0

    @property
    def is_over(self) -> bool:
        return self.t == 1


class Distillation:
    """One run of Algorithm 1. Flows go on from those of an `earlier` model with the same ends."""

    def __init__(
        self, plan: Plan, explored: Explored, random: Random, earlier: Earlier | None = None
    ) -> None:
        self.plan, self.run, self.random = plan, plan.run, random
        self.problem, self.references = explored.problem, explored.references
        self._explored, self._earlier = explored, earlier
        self.path = path = self.references.path.within(self.run, random)
        coldest = Sample(*self.references.rungs.coldest(path.base))
        path.target.has_mass_at(*coldest)
        self.rules = self.problem.rules(path, plan, random)
        self._drafts = Drafts(path, self.references.report, coldest)

    def distilled(self, name: str = "distillation") -> Distilled:
        stages, found = self.run.once(name, self._checked_stages, self.random)
        for stage in stages:
            stage.flow.requires_grad_(False)
        tempering, spent = self.references.report, self.run.meter.read()
        report = Report(
            stages=found.rows,
            tempering=tempering,
            log_z=found.log_z,
            flow_only_ess=found.flow_only_ess,
            pareto_k=found.pareto_k,
            warnings=(*recounted(tempering.warnings, spent.nan_energies), *found.warnings),
            calls_per_draw=calls_per_draw(stages),
            second_opinion=found.second_opinion,
            notes=(*self.path.target.evaluator.notes, *ways_of(self.run)),
            **spent._asdict(),
        )
        return Distilled(self.path, stages, report, found.outliers)

    def _checked_stages(self) -> tuple[list[Stage], Validation]:
        opinion = self.run.once("second opinion", self._opinion, self.random)
        fitted = self.run.iterate("stages", self._start, self._stage, self.random).fitted
        found = validate(self.rules, fitted)
        checks = concluded(
            found, opinion, self.references, self._explored.mixture, self.plan.budget
        )
        return [each.stage for each in fitted], checks

    def _start(self) -> Ascent:
        size = 1 if self.plan.ladder == (0, 1) else self.rules.size()
        ensemble = Particles.of(self.path.base.sample(self.random, 1, size))
        return Ascent((), ensemble, len(self.references.rungs.ladder) - 1)

    def _stage(self, before: Ascent) -> Ascent:
        assert before.ensemble
        # Train F_k by the Jeffreys divergence, between nu_(k-1) and the references mu_k.
        task, stride = self._learnt(before)
        log_z, near = before.ensemble.log_z.value, self.references.move_near(task.end)
        fitted = frozen(task, self.path, self.rules, near, log_z)
        if task.end == 1:
            return Ascent((*before.fitted, fitted), None, stride)
        # nu_k = (F_k, w_k) # nu_(k-1): push, reweight, resample and rejuvenate.
        ensemble = self._propagated(before.ensemble, fitted.stage, before.t)
        return Ascent((*before.fitted, fitted), ensemble, stride, task.lesson.from_base)

    def _learnt(self, before: Ascent) -> tuple[Task, int]:
        """Follow the plan's ladder. With none, go as far as a flow can, counted in rungs."""
        ladder, plan = self.plan.ladder or self.references.rungs.ladder, self.plan
        rung, whole_way = ladder.index(before.t), len(ladder) - 1
        stride = 1 if plan.ladder else min(before.stride, whole_way - rung)
        while True:
            if not plan.ladder and stride < whole_way:
                steps = round(SPLIT_STEP_SHARE * self.plan.training.max_steps)
                enough = min(plan.training.enough_cess, 0.9)
                plan = self.plan.training_with(max_steps=steps, enough_cess=enough)
            task = self._task(plan, before, ladder[rung + stride])
            work = partial(self._distilled, task, before)
            task = task.knowing(self.run.once(f"to {task.end}", work, self.random))
            score = task.candidate.score
            is_poor = plan.is_poor(score) or score.missed > POOR_MISS
            if stride == 1 or not (is_poor and plan.may_try_again):
                is_easy = score.two_way_cess > LENGTHEN_ABOVE
                return task, stride + (stride + 1) // 2 if is_easy else stride
            stride //= 2

    def _task(self, plan: Plan, before: Ascent, end: float) -> Task:
        path, references = self.rules.training_path(), self.references
        start = path.base
        if before.t and before.ensemble:
            log_z = before.ensemble.log_z.value
            start = Empirical(path.at(before.t), log_z, path.base, before.ensemble.sample)
        seen = references.visited()
        seen = seen.joined(Sample(*rows)) if (rows := self.run.archive.rows()) else seen
        seen = seen if end == 1 else Sample(seen.points, path.blend(end, seen))
        lesson = Lesson(Sample(*references.at(end, self.random)))
        task = Task(plan, self.random, path, start, seen, lesson, references, before.t, end)
        if end < 1 or plan.plain:
            return task
        lesson = lesson._replace(mixture=self._explored.mixture)
        if not plan.any_model:
            return task.knowing(lesson)
        return replace(self._whole_way(task.knowing(lesson)), show=self._drafts.show)

    def _whole_way(self, task: Task) -> Task:
        """A flow starts best from a normal, and not from a prior."""
        source = Normal.like(self.path.base) if is_own_prior(self.path) else None
        lesson = task.lesson._replace(seeds=self.references.seeds, source=source)
        return replace(task, lesson=lesson, start=0.0, before=self.path.base)

    def _distilled(self, task: Task, before: Ascent) -> Lesson:
        if task.plan.any_model:
            return distil(task, self._learners())
        may_defend = self.problem.has_mixture and not (task.plan.plain or task.plan.flows_only)
        flow = replace(
            self.problem.stage_flow,
            warm_starts=self._warm_starts() if self._earlier and self._earlier.is_own else {},
            defence=self._defence if may_defend else None,
            from_base=before.from_base,
            detoured=bool(before.fitted and before.fitted[-1].stage.flow.undone),
        )
        return distil(task, [flow])

    def _learners(self) -> Sequence[Learner]:
        earlier, learners = self._earlier, self.problem.learners
        if not earlier or self.references.report.modes:
            return learners
        first = partial(given, earlier.candidate)
        if earlier.is_external:
            return [after_chains(first)]
        stage = earlier.warm_start if self._explored.is_warm else None
        if not (stage or (earlier.is_own and self.plan.flows_only)):
            return [first, *learners]
        if stage and self.problem.has_mixture:
            learners = [partial(behind_the_map_of, stage), SplineFlow()]
        warm: dict[str, Any] = {"warm_starts": self._warm_starts()}
        return [first, *(replace(x, **warm) if isinstance(x, SplineFlow) else x for x in learners)]

    def _warm_starts(self) -> dict[tuple[float, float], Transport]:
        stages = self._earlier.stages if self._earlier else ()
        spans = zip(pairwise([0.0, *(stage.t for stage in stages)]), stages, strict=True)
        return {ends: stage.flow for ends, stage in spans if stage.flow.kind != "identity"}

    def _defence(self, task: Task) -> Defence | None:
        """The best mixture for the stage's end, which owes nothing to the stages before."""

        def work() -> Lesson:
            whole, fit = self._whole_way(task), self._explored.mixture
            if task.end == 1:
                return distil(replace(whole, show=self._drafts.show), MIXTURES)
            return distil(with_mixture(whole, fit.mixture) if fit else whole, MIXTURES)

        lesson = self.run.once("defence", work, self.random)
        if not lesson.candidate:
            return None
        model = lesson.candidate.model(self.path.base)
        model = Pushed(model, lesson.coordinates) if lesson.coordinates else model
        return Defence(model, DEFENCE_SHARE if lesson.coordinates else 0.0)

    def _opinion(self) -> Estimate | None:
        """A full run of tempering gives its own, and so does the bridge to a large target."""
        own, bridged = self.references.report.log_z, self.references.report.modes
        if bridged or not self.plan.exact or (self.plan.plain and own.error < math.inf):
            return own if own.error < math.inf else None
        return second_opinion(self.path, self.plan, self.random)

    def _propagated(self, ensemble: Particles, stage: Stage, start: float) -> Particles:
        calls = ANNEALED_CALLS if stage.annealing else PROPAGATION_CALLS
        size = max(FEWEST_PARTICLES, int(calls / calls_per_draw([stage])))
        ensemble = ensemble.thinned(size, self.random)
        stage = replace(stage, resample_below=math.inf)
        ensemble = advance(ensemble, stage, self.path, start, self.random)[0]
        self.path.target.check()
        return ensemble._replace(state=None)
