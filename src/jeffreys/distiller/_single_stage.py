"""One stage for the whole way: a mixture if that will do, else a flow, else annealing from one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

from .._run.run import checkpointed
from ..diagnostics._score import NOTABLE_MISS
from ..ensemble._estimate import Estimate
from ..moves._hmc import HMC
from ..moves._random_walk import RandomWalk
from ..potentials._base_energy import BaseEnergy
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path
from ..potentials._priors.base import PriorBase
from ..training._mixture_fit import MixtureFit
from ..training._options import TrainingOptions
from ..training._problem import Problem, Sample
from ..training._start import Trained, identity
from ._algorithm import Distillation, distillation_for
from ._annealing import PILOT, Annealing
from ._options import StageOptions
from ._stage import Stage, bridge_path, starting_at_source
from ._stage_flows import draws_of

CHAINS, CHAINS_SHARE = 256, 0.002  # that go on at the target during training; of a budget
SEED_SHARE = 1 / 16  # of the references that the splines' first knots are placed by
VALIDATION_DRAWS = 4096
STEP_CESS, RESAMPLE_BELOW = 0.8, 0.5  # as in most SMC; the result is not sensitive to either
MOST_MOVES = 16  # on a rung. If those do not decorrelate it, barriers are why, and more do not help
LEAPFROGS = 5  # with a preconditioner, that is about a quarter of a turn in a mode
PILOT_SHARE = 0.002  # of a budget
FEWEST_PILOT, FEWEST_CHAINS_KEPT = 32, 16  # fewer cannot show a shape


class SingleStage(Distillation):
    """What `fit` does when no ladder is given. Chained flows would multiply their errors."""

    def __init__(self, *arguments: Any, mixture: MixtureFit | None = None) -> None:
        super().__init__(*arguments)
        self._mixture, self._source = mixture, cast(BaseEnergy | None, None)

    def size(self, wanted: int = VALIDATION_DRAWS) -> int:
        return super().size(wanted)

    def training_path(self) -> tuple[Path, Callable[..., Problem]]:
        """A flow starts best from a normal, so that takes the place of a prior."""
        base, target = self.path.base, self.path.target
        own_prior = isinstance(base, PriorBase) and base.prior is getattr(
            target.evaluator.prior, "prior", None
        )
        return Path(
            BaseEnergy(base.mean, base.scale, base.periodic) if own_prior else base, target
        ), Problem

    def next_flow(self, sources: Sample, start: float) -> tuple[float, Problem, Trained]:
        problem = self.flows.problem(sources, 0, 1)
        if self._mixture:
            problem = problem.with_references(self._mixture.references)
            if self._mixture.cess >= self.training.enough_cess and self._may_skip_flow():
                self._source = self._mixture.mixture
                trained = self._mixture_score(problem)
                if (
                    trained.score.two_way_cess >= self.training.enough_cess
                    and trained.score.missed <= NOTABLE_MISS
                ):
                    return 1.0, problem, trained
        self._source = None if self.flows.path.base is self.path.base else self.flows.path.base
        problem = self._with_chains(problem)
        return 1.0, problem, self.flows.best(problem, 0, 1, self.training)

    @checkpointed("single stage")
    def stage(self, start: float, t: float, problem: Problem, trained: Trained) -> Stage:
        stage = replace(super().stage(start, t, problem, trained), source=self._source)
        if trained.score.two_way_cess >= self.options.min_cess:
            return stage
        path, budget = starting_at_source(self.path, [stage]), self.run.budget
        move = self.options.move or (HMC(LEAPFROGS) if path.target.differentiable else RandomWalk())
        size = budget.count(PILOT, PILOT_SHARE, least=FEWEST_PILOT)
        most = MOST_MOVES * LEAPFROGS // move.calls
        plan = Annealing(move, STEP_CESS, RESAMPLE_BELOW, 1, most, size, 0.6 * budget.left())
        if plan.calls < 8 * size * move.calls:
            return stage
        with self.run.bar("annealing", "rungs") as tick:
            rungs = [rung.stage for rung in plan.rungs(bridge_path(path, stage.flow), self.random)]
            tick(len(rungs))
        return replace(stage, bridge=(*rungs[:-1], replace(rungs[-1], resample_below=0.0)))

    def funnel_warnings(self, stages: Sequence[Stage], log_z: Estimate) -> tuple[str, ...]:
        return () if stages[0].bridge else super().funnel_warnings(stages, log_z)

    def _may_skip_flow(self) -> bool:
        """Not if the user has said what kind of flow to train, or how."""
        wishes = (
            self.training.flow,
            self.training.theta,
            self.training.layers,
            self.training.bins,
            self.training.hidden,
        )
        return all(each is None for each in wishes)

    @checkpointed("mixture's score")
    def _mixture_score(self, problem: Problem) -> Trained:
        assert self._source
        sources = draws_of(self._source, 8 * problem.scored, self.random)
        return identity(replace(problem, source=self._source, sources=sources))

    def _with_chains(self, problem: Problem) -> Problem:
        """Half of them start from the search's walkers, in case tempering has lost a basin."""
        if self.training.theta is not None:
            return problem
        random, seeds, points = (
            self.random,
            self.references.seeds,
            problem.references.split()[0].points,
        )
        count = self.run.budget.count(CHAINS, CHAINS_SHARE, least=FEWEST_CHAINS_KEPT)
        starts = points[random.integers(len(points), count)]
        if seeds is not None:
            starts[::2] = seeds[: len(starts[::2])]
            some = seeds[: min(count, math.ceil(SEED_SHARE * len(points)))]
            kept, trained_on = problem.references, Sample(some, self.path.target.value(some))
            problem = replace(problem, references=trained_on.joined(kept))
        return replace(problem, walk=(self.references.move_near(1), self.path.rungs(1), starts))


def chooses_one_stage(
    evaluator: Evaluator, training: TrainingOptions, options: StageOptions
) -> bool:
    """Plain SMC, and potentials with a distillation of their own, split poor stages instead."""
    return (
        options.ladder is None
        and training.max_steps > 0
        and distillation_for(evaluator) is Distillation
    )
