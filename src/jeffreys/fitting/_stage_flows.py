"""The best flow for one stage: trained directly, by way of the base, or the identity."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run
from ..flows._transport import Transport
from ..learning._options import TrainingOptions
from ..learning._problem import Problem
from ..learning._start import Trained, identity
from ..learning._trainer import SCORING_SHARE, train
from ..models._sample import MAX_SCORED, Sample
from ..potentials._path import Path
from ..potentials._priors.base import PriorBase
from ..tempering._references import ReferenceSet

BASE_DRAWS, BASE_NUMBERS = 2**16, 2**22  # sources for a flow from the base; their coordinates
USUAL_STEPS = 1500  # of training, for the progress bar
TRY_AGAIN_BELOW = 0.75  # a stage above this CESS is not worth a second route
TRAINING_ENDS_AT = 0.87  # of a cap; the challenge, annealing and the last checks need the rest
TRAINING_SHARE = 0.4  # of the calls that are planned where there is no cap


def base_draws(dim: int) -> int:
    return max(MAX_SCORED, min(BASE_DRAWS, BASE_NUMBERS // dim))


@dataclass
class StageFlows:
    """Finds each stage's flow.

    Attributes:
        pose: makes a problem from the arguments of `Problem`.
        planned: the number of stages, if the user gave their ladder. Only then may a weak one be
            retrained by way of the base: our own begin where flows from the base have failed.
        warm_starts: flows to go on from, by where they start and end.
    """

    references: ReferenceSet
    path: Path
    pose: Callable[..., Problem]
    planned: int | None
    run: Run
    random: Random
    warm_starts: dict[tuple[float, float], Transport]
    _from_base: dict[float, Trained] = field(default_factory=dict)  # by where they end
    _starts: set[float] = field(default_factory=set)  # of the stages so far, to number them
    _detoured: bool = False  # what worked for the last stage is tried first

    def __post_init__(self) -> None:
        self.base_draws = self.path.base.sample(self.random, base_draws(self.path.target.space.dim))

    def bar(self, start: float, end: float, steps: int = 0) -> AbstractContextManager[Tick]:
        self._starts.add(start)
        number = sum(each <= start for each in self._starts)
        return self.run.bar(f"stage {number} (t = {start:.3g} to {end:.3g})", "steps", steps)

    def best(
        self,
        problem: Problem,
        start: float,
        end: float,
        training: TrainingOptions,
        earlier: Transport | None = None,
    ) -> Trained:
        """`earlier` is a flow from another fit's base to go on from."""
        if earlier and earlier.kind != "identity":
            self.warm_starts[start, end] = earlier.from_another_source(problem.sources.points)
        best = self.run.step("identity", lambda: identity(problem), self.random)
        steps = skipped = 0
        # Past the base, each step of direct training takes the source's gradient.
        direct = not start or (self.path.target.differentiable and not self.run.budget.limited)
        routes = [self._direct] if direct else []
        if start and self.planned:
            routes.insert(0 if self._detoured else 1, self._detour)
        spent = self.run.budget.left(TRAINING_ENDS_AT) < 0
        if (
            spent
            or not training.max_steps
            or (start and best.score.two_way_cess >= training.enough_cess)
        ):
            routes = []
        walled = start or isinstance(problem.source, PriorBase)
        for route in routes:
            trained = route(problem, start, end, training)
            steps, skipped = steps + trained.steps, skipped + trained.skipped_steps
            # A flow that moves a wall of its source leaves a strip unreachable.
            tried = problem.held_out if self.run.budget.limited else problem
            leaves_gap = walled and tried.pull(trained.flow, tried.references).isposinf().any()
            if not leaves_gap and trained.score.cost < best.score.cost:
                best = trained
            if best.score.two_way_cess >= TRY_AGAIN_BELOW:
                break
        self._detoured = best.flow.undone is not None
        return replace(best, steps=steps, skipped_steps=skipped)

    def problem(self, sources: Sample, start: float, end: float) -> Problem:
        path, references = self.path, Sample(*self.references.at(end, self.random))
        scored = self.run.budget.count(MAX_SCORED, SCORING_SHARE, self.planned or 1)
        ends = path.at(start), path.at(end)
        problem = self.pose(path.target.space, *ends, sources, references, not start, scored)
        if self.run.budget.limited:
            problem = replace(problem, known=Sample(*self.references.known(end)))
        # It may draw random numbers, which must not wait for a step that is skipped.
        _ = problem.held_out
        return problem

    def _direct(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        budget, left = self.run.budget, max(1, (self.planned or 1) - len(self._from_base))
        calls = budget.left(TRAINING_ENDS_AT) if budget.capped else TRAINING_SHARE * budget.planned
        calls /= left * (2 if (self.planned or 1) > 1 else 1)  # the stages' moves need the rest
        with self.bar(start, end, min(training.max_steps, USUAL_STEPS)) as tick:
            trained = train(
                problem,
                training,
                self.run,
                self.random,
                tick,
                self.warm_starts.get((start, end)),
                calls,
            )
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
