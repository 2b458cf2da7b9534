"""The best flow for one stage: trained directly, by way of the base, or the identity."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from .._flows.flow import Flow
from .._options import TrainingOptions
from .._potentials.path import Path
from .._progress import Tick
from .._runtime import Random
from .._tempering.references import References
from .._training.problem import Problem, Sample
from .._training.trainer import Trained, identity, train

TRY_AGAIN_BELOW = 0.75


@dataclass
class StageFlows:
    """Finds each stage's flow.

    Attributes:
        may_detour: whether a weak stage may be retrained by way of the base.
        bar: opens a progress bar for a flow between two values of t.
        earlier: flows to refine, by where they start and end.
    """

    references: References
    path: Path
    base_draws: Sample
    may_detour: bool
    random: Random
    bar: Callable[[float, float], AbstractContextManager[Tick]]
    earlier: dict[tuple[float, float], Flow]
    _from_base: dict[float, Trained] = field(default_factory=dict)  # by where they end
    _detoured: bool = False  # what worked for the last stage is tried first

    def best(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        best, steps, skipped = identity(problem), 0, 0
        routes = [self._direct]
        if start and self.may_detour:
            routes.insert(0 if self._detoured else 1, self._detour)
        if training.max_steps == 0 or (start and best.score.two_way_cess >= training.enough_cess):
            routes = []
        for route in routes:
            trained = route(problem, start, end, training)
            steps, skipped = steps + trained.steps, skipped + trained.skipped_steps
            # Past the base, a flow that moves an undeclared wall leaves a strip unreachable.
            leaves_gap = start and problem.pull(trained.flow, problem.references).isposinf().any()
            if not leaves_gap and trained.score.cost < best.score.cost:
                best = trained
            if best.score.two_way_cess >= TRY_AGAIN_BELOW:
                break
        self._detoured = best.flow.undone is not None
        return replace(best, steps=steps, skipped_steps=skipped)

    def problem(self, sources: Sample, start: float, end: float) -> Problem:
        path, references = self.path, Sample(*self.references._at(end, self.random))
        energies = path.at(start), path.at(end)
        return Problem(path.target.chart, *energies, sources, references, from_base=not start)

    def _direct(
        self, problem: Problem, start: float, end: float, training: TrainingOptions
    ) -> Trained:
        with self.bar(start, end) as tick:
            trained = train(problem, training, self.random, tick, self.earlier.get((start, end)))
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
