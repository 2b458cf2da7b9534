"""One stage for the whole way: a mixture if that will do, else a flow, else annealing from one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch

from .._run.run import checkpointed
from ..diagnostics._outliers import HELD_OUT_SHARE
from ..ensemble._estimate import Estimate
from ..flows._transport import Transport
from ..moves._local import local_move, run_chains
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._evaluator import Evaluator
from ..potentials._mixture import Mixture
from ..potentials._path import Path
from ..potentials._priors.base import PriorBase
from ..training._mixture_fit import MixtureFit
from ..training._options import TrainingOptions
from ..training._problem import Problem, Sample
from ..training._start import Trained
from ..training._trainer import MIN_GAIN
from ._algorithm import Distillation, distillation_for
from ._bridge import covering_normals, with_bridge
from ._options import StageOptions
from ._stage import Stage
from ._stage_flows import draws_of

CHAINS, CHAINS_SHARE = 256, 0.002  # that go on at the target during training; of a budget
CHAIN_CALLS, FIRST_CHAINS_SHARE = 400, 0.05  # of each, before training; of a budget, for all
SEEDED_EVERY = 4  # chains; more would skew the weights of the modes in the first references
SHORT_TRAINING = 600  # steps, if a mixture nearly does: long training would gain a point or two
VALIDATION_DRAWS = 4096  # they give a good fit its ESS to about a point
# A flow's gradient makes a move ten times as slow on a cheap energy. Below this CESS, it saves only
# about two thirds of the moves.
WORTH_ITS_GRADIENT = 0.1
FEWEST_CHAINS_KEPT = 16  # fewer cannot show a shape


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
        problem, training = self.flows.problem(sources, 0, 1), self.training
        fit, mixed = self._mixture if self._may_skip_flow() else None, None
        if fit and fit.is_plain and (mixed := self._judged_mixture(fit, problem))[1]:
            return 1.0, problem, mixed[0]
        if training.theta is None:
            problem = self._with_chains(problem)
        # Under a budget, the references reach too little of a curved shape to vouch for a mixture.
        if fit and fit.cess > self.options.min_cess and not self.run.budget.limited:
            if (mixed := self._judged_mixture(fit, problem))[1]:
                return 1.0, problem, mixed[0]
            if 1 - mixed[0].score.two_way_cess < 2 * (1 - training.enough_cess):
                training = replace(training, max_steps=min(training.max_steps, SHORT_TRAINING))
        if self._mixture:
            problem = problem.with_references(self._mixture.references)
        trained = self.flows.best(problem, 0, 1, training)
        if mixed and not mixed[0].score.misses and mixed[0].score.cost < trained.score.cost:
            return 1.0, problem, replace(mixed[0], steps=trained.steps)
        self._source = None if self.flows.path.base is self.path.base else self.flows.path.base
        return 1.0, problem, trained

    @checkpointed("single stage")
    def stage(self, start: float, t: float, problem: Problem, trained: Trained) -> Stage:
        stage = replace(
            super().stage(start, t, problem, trained),
            source=self._source,
            stratified=self.run.budget.limited,
        )
        if trained.score.two_way_cess >= self.options.min_cess:
            return stage
        plain = trained.score.two_way_cess < WORTH_ITS_GRADIENT
        return with_bridge(
            stage,
            self.path,
            self._plain_start(problem) if plain else None,
            self.options.move,
            self.run,
            self.random,
        )

    def _plain_start(self, problem: Problem) -> Mixture | None:
        """Normals to anneal from, where calls are cheap and the search has seen to the basins."""
        if self.run.budget.limited or self.references.seeds is None or problem.space.has_angles:
            return None
        return covering_normals(
            problem.references.points, fit.mixture if (fit := self._mixture) else None
        )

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

    def _judged_mixture(self, fit: MixtureFit, problem: Problem) -> tuple[Trained, bool]:
        """And whether it will do. It was fitted to none of the references, so all can judge it."""

        def scored() -> Trained:
            sources = draws_of(
                fit.mixture, round(problem.scored / HELD_OUT_SHARE) // 2, self.random
            )
            flow = Transport(problem.space.circles).to(self.run.device)
            return Trained(
                flow,
                replace(problem, source=fit.mixture, sources=sources).score(
                    flow, problem.references
                ),
            )

        self._source, mixed = fit.mixture, self.run.step("mixture's score", scored, self.random)
        cess = (fit.cess + mixed.score.two_way_cess) / 2  # two estimates of one number
        return mixed, cess >= self.training.enough_cess - MIN_GAIN / 2 and not mixed.score.misses

    def _with_chains(self, problem: Problem) -> Problem:
        references, move = self._local_references(problem)
        starts = references.points.unflatten(0, (self._chains, -1))[:, -1]
        return replace(
            problem.with_references(references), walk=(move, self.flows.path.rungs(1), starts)
        )

    @property
    def _chains(self) -> int:
        return 8 * self.run.budget.count(
            CHAINS // 8, CHAINS_SHARE / 8, least=FEWEST_CHAINS_KEPT // 8
        )

    @checkpointed("local chains")
    def _local_references(self, problem: Problem) -> tuple[Sample, TunedMove]:
        """Tempering's cold rung is small. These chains go on from it, at a fraction of its cost.

        Some start from the search's walkers, in case tempering has lost a basin.
        """
        random, seeds, points = self.random, self.references.seeds, problem.references.points
        starts = points[
            torch.arange(self._chains, device=points.device) * len(points) // self._chains
        ]
        if seeds is not None:
            seeded = starts[: round((1 - HELD_OUT_SHARE) * len(starts)) : SEEDED_EVERY]
            seeded.copy_(seeds[: len(seeded)])
        move, density = local_move(None, self.path.target), self.flows.path.rungs(1)
        calls = self.run.budget.count(CHAIN_CALLS, FIRST_CHAINS_SHARE, len(starts))
        first = TunedMove.fitted(move, move.init(starts[None], density), density, random)
        tuned, seen = run_chains(
            first.with_step(first.tuning.step / 2), starts[None], density, calls, random
        )
        self.path.target.check()
        return Sample(seen.points[0], seen.target_energy[0]), tuned


def chooses_one_stage(
    evaluator: Evaluator, training: TrainingOptions, options: StageOptions
) -> bool:
    """Plain SMC, and potentials with a distillation of their own, split poor stages instead."""
    return (
        options.ladder is None
        and training.max_steps > 0
        and distillation_for(evaluator) is Distillation
    )
