"""The learner of flows: trained directly, by way of the base, or left as the identity."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from .._plan import Plan
from ..flows._options import TrainingOptions
from ..flows._transport import Transport
from ..models._composed import Defence, Empirical
from ..models._model import MAX_SCORED, Normal, Sample
from ..potentials._path import Path
from ..potentials._priors.base import PriorBase
from ._chains import rejuvenated
from ._flow_problem import FlowProblem
from ._task import Candidate, Lesson, Task
from ._training import USUAL_STEPS, identity, train

BASE_DRAWS, BASE_NUMBERS = 2**16, 2**22  # sources for a flow from the base; their coordinates
FAIR = 0.5  # below this CESS a stage is defended by a model that makes half of its draws
TRY_AGAIN_BELOW = 0.75  # a stage that may not be defended so tries its other route
# Steps, if a model lacks under this many times what it may. Long training would gain a few points.
SHORT_TRAINING, NEARLY = 600, 4


@dataclass(frozen=True)
class SplineFlow:
    """A field may change how the problem is posed, and so which flow is trained.

    Attributes:
        pose: makes a problem from the arguments of `FlowProblem`.
        warm_starts: flows to go on from, by where they start and end.
        defence: fits a model of another kind to a stage's end, to bound the flow's weights.
        from_base: a flow to the stage's start, if the stage before has left one.
        detoured: whether that stage went by way of the base, which is then tried first.
    """

    pose: Callable[..., FlowProblem] = FlowProblem
    warm_starts: Mapping[tuple[float, float], Transport] = field(default_factory=dict)
    defence: Callable[[Task], Defence | None] | None = None
    from_base: Candidate | None = None
    detoured: bool = False

    def __call__(self, task: Task) -> Lesson:
        if task.best and not task.plan.can_train:
            return task.lesson
        if task.plan.any_model:
            task = rejuvenated(task)
        if fit := task.lesson.mixture:
            task = task.knowing(task.lesson.with_references(fit.references))
        return self.trained(task, self.problem(task))

    def problem(self, task: Task) -> FlowProblem:
        lesson, path, dim = task.lesson, task.path, task.target.space.dim
        if isinstance(task.source, Empirical):
            source, sources = path.at(task.start), task.source.points
        else:
            count = max(MAX_SCORED, min(BASE_DRAWS, BASE_NUMBERS // dim))
            source, sources = task.source, task.source.sample(task.random, count)
        target = task.target if lesson.coordinates else path.at(task.end)
        walk = None
        if lesson.chains:
            density = Path(Normal.like(task.source), task.target).rungs(1)
            walk = lesson.chains.move, density, lesson.chains.points
        samples = sources, lesson.references, not task.start, task.plan.weighed
        problem = self.pose(task.target.space, source, target, *samples, walk)
        _ = problem.held_out  # it may draw random numbers, so not in a step that may be skipped
        return problem

    def trained(self, task: Task, problem: FlowProblem) -> Lesson:
        """The best of the identity and of what each route gives."""
        plan, start = _shortened(task), task.start
        best = task.run.once("identity", partial(identity, problem), task.random)
        steps = skipped = 0
        from_base = None
        # Past the base, each step of direct training takes the source's gradient.
        is_direct = not start or (task.target.differentiable and not plan.frugal)
        routes = [self._direct] if is_direct else []
        if start and plan.stages.ladder is not None:  # our own begin where flows from the base fail
            routes.insert(0 if self.detoured else 1, self._detour)
        if not plan.training.max_steps or (start and plan.is_enough(best.score)):
            routes = []
        for route in routes[: 1 if self.defence else 2]:
            trained, new = route(replace(task, plan=plan), problem)
            steps, skipped = steps + trained.steps, skipped + trained.skipped_steps
            from_base = new or from_base
            if not _leaves_a_gap(trained, problem, plan) and trained.score.cost < best.score.cost:
                best = trained
            if best.score.two_way_cess >= TRY_AGAIN_BELOW:
                break
        if task.best and not steps:  # there was no time
            return task.lesson
        best = replace(best, source=task.lesson.source, steps=steps, skipped_steps=skipped)
        return task.lesson._replace(candidate=self._defended(task, best), from_base=from_base)

    def _defended(self, task: Task, candidate: Candidate) -> Candidate:
        """Hot rungs have no neck, so no ladder leads into one: its last stage always looks."""
        is_fair = candidate.score.two_way_cess >= FAIR
        if not self.defence or (is_fair and task.end < 1) or not (defence := self.defence(task)):
            return candidate
        defence = defence if is_fair else defence._replace(share=0.5)
        return replace(candidate, defence=defence) if defence.share else candidate

    def _direct(self, task: Task, problem: FlowProblem) -> tuple[Candidate, Candidate | None]:
        """Each route gives a flow for the stage, and any from the base to its end."""
        plan, ends = task.plan, (task.start, task.end)
        warm_start = self.warm_starts.get(ends)
        if warm_start and not task.start:
            warm_start = warm_start.from_another_source(problem.sources.points)
        number = 1 + sum(0 < t <= task.start for t in plan.ladder or ())
        title = f"stage {number}" if plan.ladder else "stage"
        title += f" (t = {task.start:.3g} to {task.end:.3g})"
        calls = plan.training_calls(max(1, plan.stage_count + 1 - number))

        def show(candidate: Candidate) -> None:
            task.show_if_best(replace(candidate, source=task.lesson.source))

        with task.run.bar(title, "steps", min(plan.training.max_steps, USUAL_STEPS)) as tick:
            name = f"flow from {task.start} to {task.end}"
            rival = (
                task.best.cost if task.best and task.best.score.two_way_cess > FAIR else math.inf
            )
            trained = train(name, problem, plan, task.random, tick, warm_start, calls, show, rival)
        if plan.training.flow:
            problem.check_invertible(trained.flow)
        return trained, None if task.start else trained

    def _detour(self, task: Task, problem: FlowProblem) -> tuple[Candidate, Candidate | None]:
        """Go back to the base and out again: a thin valley is easier to learn than to narrow.

        A fixed theta is meant for neighbouring rungs. From the base, its variance scaling would
        leave almost pure reverse KL, so these flows choose their own.
        """

        def from_base(t: float) -> Candidate:
            lesson = Lesson(Sample(*task.tempered.at(t, task.random)))
            plan = task.plan.training_with(theta=None)
            whole = replace(task, plan=plan, before=task.path.base, lesson=lesson, start=0.0, end=t)
            return self._direct(replace(whole, show=lambda _: None), self.problem(whole))[0]

        earlier, later = self.from_base or from_base(task.start), from_base(task.end)
        new = [later] if self.from_base else [earlier, later]
        flow = later.flow.after_undoing(earlier.flow)
        score = task.run.once("detour", partial(problem.score, flow), task.random)
        steps, skipped = sum(x.steps for x in new), sum(x.skipped_steps for x in new)
        return Candidate(flow, score, theta=later.theta, steps=steps, skipped_steps=skipped), later


def from_unit_normals(task: Task) -> Task | None:
    """For a field's own flow. A user who asks for `flow` or `layers` gets those instead."""
    if task.plan.training.flow is not None or task.plan.training.layers is not None:
        return None
    ones = torch.ones_like(task.before.mean)
    return task.knowing(task.lesson._replace(source=Normal(0 * ones, ones, task.before.periodic)))


def _shortened(task: Task) -> Plan:
    """A stage of a ladder is followed by resampling and moves, so it needs no long training."""
    plan, training = task.plan, task.plan.training
    lacking = 1 - task.best.score.two_way_cess if task.best else 1
    is_near = lacking < NEARLY * (1 - max(training.enough_cess, TrainingOptions.enough_cess))
    one_of_several = plan.stages.ladder is not None and training.theta is None
    is_free = training.max_steps == TrainingOptions.max_steps and not plan.plain
    if is_free and (is_near or one_of_several):
        return plan.training_with(max_steps=SHORT_TRAINING)
    return plan


def _leaves_a_gap(candidate: Candidate, problem: FlowProblem, plan: Plan) -> bool:
    """A flow that moves a wall of its source leaves a strip unreachable."""
    if problem.from_base and not isinstance(problem.source, PriorBase):
        return False
    tried = problem.held_out if plan.frugal else problem
    return bool(tried.pull(candidate.flow, tried.references).isposinf().any())
