"""The best flow for one stage: trained directly, by way of the base, or the identity."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from .._flows.flow import Draft
from .._job import Job
from .._options import TrainingOptions
from .._potentials.path import Path
from .._potentials.priors import PriorBase
from .._progress import Tick
from .._random import Random
from .._tempering.references import References
from .._training.loop import Loop
from .._training.problem import MAX_SCORED, Problem, Sample
from .._training.reuse import train_on_stored
from .._training.start import Trained, identity
from .._training.trainer import train

TRY_AGAIN_BELOW = 0.75
TRAINING_SHARE, SCORING_SHARE = 0.4, 0.01  # of a budget


@dataclass
class StageFlows:
    """Finds each stage's flow.

    Attributes:
        planned: the number of stages, if the user gave their ladder. Only then may a weak one be
            retrained by way of the base: our own begin where flows from the base have failed.
        bar: opens a progress bar for a flow between two values of t.
        drafts: flows to go on from, by where they start and end.
    """

    references: References
    path: Path
    base_draws: Sample
    planned: int | None
    job: Job
    random: Random
    bar: Callable[[float, float], AbstractContextManager[Tick]]
    drafts: dict[tuple[float, float], Draft]
    _from_base: dict[float, Trained] = field(default_factory=dict)  # by where they end
    _detoured: bool = False  # what worked for the last stage is tried first

    def best(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        best = self.job.step("identity", lambda: identity(problem), self.random)
        steps = skipped = 0
        # Past the base, each step of direct training takes the source's gradient.
        direct = not start or (self.path.target.differentiable and not self.job.budget.thrifty)
        routes = [self._direct] if direct else []
        if start and self.planned:
            routes.insert(0 if self._detoured else 1, self._detour)
        if training.max_steps == 0 or (start and best.score.two_way_cess >= training.enough_cess):
            routes = []
        walled = start or isinstance(self.path.base, PriorBase)
        for route in routes:
            trained = route(problem, start, end, training)
            steps, skipped = steps + trained.steps, skipped + trained.skipped_steps
            # A flow that moves a wall of its source leaves a strip unreachable.
            tried = problem.held_out if self.job.budget.thrifty else problem
            leaves_gap = walled and tried.pull(trained.flow, tried.references).isposinf().any()
            if not leaves_gap and trained.score.cost < best.score.cost:
                best = trained
            if best.score.two_way_cess >= TRY_AGAIN_BELOW:
                break
        self._detoured = best.flow.undone is not None
        return replace(best, steps=steps, skipped_steps=skipped)

    def problem(self, sources: Sample, start: float, end: float) -> Problem:
        path, references = self.path, Sample(*self.references._at(end, self.random))
        scored = self.job.budget.count(MAX_SCORED, SCORING_SHARE, self.planned or 1)
        ends = path.at(start), path.at(end)
        problem = Problem(path.target.chart, *ends, sources, references, not start, scored)
        _ = problem.held_out  # it may draw noise, which must not wait for a step that is skipped
        return problem

    def _direct(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        job, random, budget = self.job, self.random, self.job.budget
        draft = self.drafts.get((start, end))
        with self.bar(start, end) as tick:
            if budget.thrifty:
                left = max(1, (self.planned or 1) - len(self._from_base))
                calls = min(TRAINING_SHARE * budget.planned, budget.left(0.95)) / left
                calls /= 2 if (self.planned or 1) > 1 else 1  # the stages' moves need the rest
                known, loop = (
                    Sample(*self.references._known(end)),
                    Loop(training, job.team, random, tick),
                )
                trained = train_on_stored(problem, known, calls, job, loop, draft)
            else:
                trained = train(problem, training, job, random, tick, draft)
        if training.flow:
            problem.check_invertible(trained.flow)
        if not start:
            self._from_base[end] = trained
        return trained

    def _detour(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        """Go back to the base and out again: a thin valley is easier to learn than to narrow.

        A fixed theta is meant for neighbouring rungs. From the base, its variance scaling would
        leave almost pure reverse KL, so these flows choose their own.
        """
        new = [
            self._direct(self.problem(self.base_draws, 0, t), 0, t, replace(training, theta=None))
            for t in (start, end)
            if t not in self._from_base
        ]
        earlier, later = self._from_base[start], self._from_base[end]
        flow = later.flow.after_undoing(earlier.flow)
        steps, skipped = sum(each.steps for each in new), sum(each.skipped_steps for each in new)
        return Trained(flow, problem.score(flow), later.theta, steps, skipped)
