"""One stage for the whole way: a mixture if that will do, else a flow, else annealing from one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._run.run import checkpointed
from ..diagnostics._outliers import HELD_OUT_SHARE
from ..ensemble._estimate import Estimate
from ..flows._transport import Transport
from ..moves._local import LEAPFROGS
from ..potentials._base_energy import BaseEnergy
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path
from ..potentials._priors.base import PriorBase
from ..training._mixture_fit import MixtureFit, one_normal, refine_mixture
from ..training._options import TrainingOptions
from ..training._problem import Problem, Sample
from ..training._start import Trained
from ..training._trainer import MIN_GAIN
from ._algorithm import Distillation, distillation_for
from ._bridge import Cover, with_bridge
from ._chains import LocalChains
from ._options import StageOptions
from ._reparametrisation import Reparametrised, reparametrise
from ._stage import Stage
from ._stage_flows import draws_of
from ._validation import Validation

SHORT_TRAINING = 600  # steps, if a mixture nearly does: long training would gain a point or two
# Annealing leaves the draws of a batch alike along slow directions. Where chains needed long
# trajectories, this many of those make the draws nearly independent.
FINAL_MOVES = 12
VALIDATION_DRAWS = 4096  # they give a good fit its ESS to about a point
# A flow's gradient makes a move ten times as slow on a cheap energy. Below this CESS, it saves only
# about two thirds of the moves.
WORTH_ITS_GRADIENT = 0.1

Result = tuple[list[Stage], Validation]


class SingleStage(Distillation):
    """What `fit` does when no ladder is given. Chained flows would multiply their errors."""

    worth_its_gradient = WORTH_ITS_GRADIENT

    def __init__(self, *arguments: Any, mixture: MixtureFit | None = None) -> None:
        super().__init__(*arguments)
        self._mixture, self._chains = mixture, LocalChains(self.run.budget, self.random)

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

    @checkpointed("distillation")
    def algorithm_1(self) -> Result:
        """Each thing is tried on tempering's references, and again on those of longer chains."""
        problem, fit = self.flows.problem(self.flows.base_draws, 0, 1), self._usable_mixture
        if fit and fit.is_plain and (plain := self._judged_mixture(fit, problem))[1]:
            return self._finished(problem, plain[0], fit.mixture)
        if self.training.theta is not None:
            return self._trained_stage(problem)
        # Chains that began far out in a tail are slow to return, while weighted draws are not.
        draws = fit.references if fit and fit.cess > self.options.min_cess else None
        several_fitted = fit and fit.basins > 1 and fit.cess > self.training.enough_cess
        if not several_fitted and (result := self._in_new_coordinates(problem, draws)):
            return result
        problem, mixed = self._with_chains(problem), None
        # Under a budget, the references reach too little of a curved shape to vouch for a mixture.
        if fit and draws and not self.run.budget.limited:
            mixed, enough = self._judged_mixture(fit, problem)
            if enough:
                return self._finished(problem, mixed, fit.mixture)
        return self._in_new_coordinates(problem) or self._trained_stage(problem, mixed)

    def _trained_stage(self, problem: Problem, mixed: Trained | None = None) -> Result:
        """A flow, unless it turns out worse than the mixture."""
        fit, training = self._mixture, self.training
        if mixed and 1 - mixed.score.two_way_cess < 2 * (1 - training.enough_cess):
            training = replace(training, max_steps=min(training.max_steps, SHORT_TRAINING))
        if self._mixture:
            problem = problem.with_references(self._mixture.references)
        trained = self.flows.best(problem, 0, 1, training)
        source = None if self.flows.path.base is self.path.base else self.flows.path.base
        if fit and mixed and not mixed.score.misses and mixed.score.cost < trained.score.cost:
            trained, source = replace(mixed, steps=trained.steps), fit.mixture
        return self._finished(problem, trained, source)

    def _in_new_coordinates(self, problem: Problem, shown: Sample | None = None) -> Result | None:
        """All the same behind a triangular map, if one makes the target much more nearly normal."""
        target, random = self.path.target, self.random
        if self._has_wishes or isinstance(target, Reparametrised):
            return None
        starts = self._chains.starts(problem.references.points, self.references.seeds)
        work = partial(reparametrise, target, shown or problem.references, starts, self._chains)
        if (found := self.run.step("reparametrisation", work, random)) is None:
            return None
        there, mixture = found.applied_to(self.references, target), None
        if not target.space.has_angles:
            first, enough = one_normal(found.references.points), self.training.enough_cess
            fit = partial(refine_mixture, there.path.target, first, enough, self.run.budget, random)
            mixture = self.run.step("mixture", fit, random)
        inner = type(self)(there, self.training, self.options, self.run, (), mixture=mixture)
        inner.random.state = random.state
        (stage,), validation = inner.algorithm_1()
        outer = replace(stage, source=stage.source or there.path.base, coordinates=found.map)
        return [outer], validation._replace(outliers=inner.outliers([stage]))

    def _finished(self, problem: Problem, trained: Trained, source: BaseEnergy | None) -> Result:
        stages = [self._frozen(problem, trained, source)]
        return stages, self.validation(stages, [trained])

    @checkpointed("single stage")
    def _frozen(self, problem: Problem, trained: Trained, source: BaseEnergy | None) -> Stage:
        stage = replace(
            self.stage(0, 1.0, problem, trained), source=source, stratified=self.run.budget.limited
        )
        if trained.score.two_way_cess >= self.options.min_cess:
            return stage
        plain = trained.score.two_way_cess < self.worth_its_gradient
        start = self._plain_start(problem) if plain else None
        if problem.walk and problem.walk[0].move.calls > LEAPFROGS and self.options.moves is None:
            stage = replace(stage, move=problem.walk[0], moves=FINAL_MOVES)
        return with_bridge(stage, self.path, start, self.options.move, self.run, self.random)

    def _plain_start(self, problem: Problem) -> Cover | None:
        """Normals to anneal from, where calls are cheap and the search has seen to the basins."""
        if self.run.budget.limited or self.references.seeds is None or problem.space.has_angles:
            return None
        return Cover(problem.references, fit.mixture if (fit := self._mixture) else None)

    def funnel_warnings(self, stages: Sequence[Stage], log_z: Estimate) -> tuple[str, ...]:
        return () if stages[0].bridge else super().funnel_warnings(stages, log_z)

    @property
    def _has_wishes(self) -> bool:
        """Whether the user has said what kind of flow to train, or how."""
        options = self.training
        wishes = options.flow, options.theta, options.layers, options.bins, options.hidden
        return any(each is not None for each in wishes)

    @property
    def _usable_mixture(self) -> MixtureFit | None:
        return None if self._has_wishes else self._mixture

    def _judged_mixture(self, fit: MixtureFit, problem: Problem) -> tuple[Trained, bool]:
        """And whether it will do. It was fitted to none of the references, so all can judge it."""
        mixed = self._scored(fit.mixture, problem)
        cess = (fit.cess + mixed.score.two_way_cess) / 2  # two estimates of one number
        return mixed, cess >= self.training.enough_cess - MIN_GAIN / 2 and not mixed.score.misses

    @checkpointed("mixture's score")
    def _scored(self, source: BaseEnergy, problem: Problem) -> Trained:
        """A source with no flow, judged on all the references."""
        sources = draws_of(source, round(problem.scored / HELD_OUT_SHARE) // 2, self.random)
        flow = Transport(problem.space.circles).to(self.run.device)
        score = replace(problem, source=source, sources=sources).score(flow, problem.references)
        return Trained(flow, score)

    def _with_chains(self, problem: Problem) -> Problem:
        if isinstance(self.path.target, Reparametrised):  # its references are such chains
            references, move = problem.references, self.references.move
        else:
            fit = self._mixture
            fitted = bool(fit and fit.basins == 1 and fit.cess > self.training.enough_cess)
            starts = self._chains.starts(problem.references.points, self.references.seeds)
            work = partial(self._chains.run, self.flows.path, starts, short=fitted)
            references, move = self.run.step("local chains", work, self.random)
            problem = problem.with_references(references)
        walk = move, self.flows.path.rungs(1), self._chains.ends(references)
        return replace(problem, walk=walk)


def chooses_one_stage(
    evaluator: Evaluator, training: TrainingOptions, options: StageOptions
) -> bool:
    """Plain SMC, and potentials with a distillation of their own, split poor stages instead."""
    return (
        options.ladder is None
        and training.max_steps > 0
        and distillation_for(evaluator) is Distillation
    )
