"""The one stage for a target with symmetries: learn one copy, and average over them all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from .._run.run import checkpointed
from ..flows._transport import Transport
from ..moves._local import local_move
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._path import Path
from ..spaces._internal import InternalCoordinates
from ..spaces._lattice import Field
from ..spaces._space import Space
from ..spaces._symmetry import count_copies
from ..tempering._references import ReferenceSet, Rungs
from ..training._mixture_fit import MixtureFit, refine_mixture
from ..training._problem import Problem, Sample
from ..training._start import Trained
from ._averaged import Averaged, Copies
from ._folding import Folded, gauge_for
from ._own_flow_stage import LatticeStage, MoleculeStage
from ._reparametrisation import normal_over
from ._single_stage import Result, SingleStage
from ._stage import Stage
from ._validation import Validation, validate

MOST_COPIES = 120  # beyond 5!, to sum over them takes longer than to anneal a cheap energy
FEW_COPIES = 24  # a flow is paid for at each copy, so with more, a poorer model is the better buy
ROW_DRAWS = 128  # only to fill a report's row
SCORED_COPIES = 2**18  # references x copies; that leaves 2,000 references for the largest group


def single_stage_for(space: Space) -> type[SingleStage]:
    if isinstance(space, Field):
        return LatticeStage
    if isinstance(space, InternalCoordinates):
        return MoleculeStage
    return SymmetricStage if space.symmetries else SingleStage


class OneCopy(SingleStage):
    """The fit of a folded target. Its weights are never used, so only a miss is worth a warning."""

    @checkpointed("validation")
    def validation(self, stages: Sequence[Stage], flows: Sequence[Trained]) -> Validation:
        found = validate(self.path, stages, flows, self.size(ROW_DRAWS), self.run, self.random)[0]
        score = flows[0].score
        return found._replace(warnings=tuple(score.warnings("Stage 1")) if score.misses else ())


class SymmetricStage(SingleStage):
    """With too many copies to sum, it anneals from a normal, which favours none of them."""

    worth_its_gradient = 1.0  # never, since that would be the sum of every copy's
    validation_calls = 4e6  # with fewer, a cluster's batches are too small to be annealed well

    @checkpointed("distillation")
    def algorithm_1(self) -> Result:
        problem = self._with_chains(self.flows.problem(self.flows.base_draws, 0, 1))
        space, references = problem.space, problem.references
        problem = replace(problem, references=references.scrambled(space, self.random))
        if self._copies > MOST_COPIES:
            source = self._normal(problem.references)
            return self._finished(problem, self._scored(source, problem), source)

        return self._by_one_copy(problem, references)

    def _by_one_copy(self, problem: Problem, references: Sample) -> Result:
        """A mixture if its average will do. Else the folded target gets a fit like any other."""
        there, mixture = self._folded(references)
        enough = self.training.enough_cess ** max(1, self._copies / FEW_COPIES)
        if mixture and not self._has_wishes:
            flow = Transport(there.path.target.space.circles).to(self.run.device)
            stage = Stage(1.0, flow, there.move, 0, 0.0, source=mixture.mixture)
            trained, source = self._averaged(stage, problem)
            if trained.score.two_way_cess >= enough and not trained.score.misses:
                return self._finished(problem, trained, source)
        # Averaging mends about half of what a model lacks, and so may make annealing needless.
        training = replace(self.training, enough_cess=enough**2)
        options = replace(self.options, min_cess=0.0, moves=None, move=None)
        inner = OneCopy(there, training, options, self.run, (), mixture=mixture)
        inner.random.state = self.random.state
        (stage,), found = inner.algorithm_1()
        trained, source = self._averaged(
            replace(stage, source=stage.source or there.path.base), problem
        )
        # Training's chains have left the false starts that our references still show.
        (row,) = found.rows
        score = trained.score._replace(reference_cess=row.reference_cess, missed=0.0)
        trained = Trained(trained.flow, score, row.theta, row.steps, row.skipped_steps)
        stages, validation = self._finished(problem, trained, source)
        misses = () if stages[0].bridge else found.warnings
        return stages, validation._replace(warnings=misses or validation.warnings)

    def _averaged(self, stage: Stage, problem: Problem) -> tuple[Trained, Averaged]:
        source, references = Averaged.of(problem.space, stage, self.random), problem.references
        stride = math.ceil(len(references.points) * self._copies / SCORED_COPIES)
        few = replace(problem, references=references.rows(slice(None, None, stride)))
        return self._scored(source, few), source

    @property
    def _copies(self) -> int:
        return count_copies(self.path.target.space.symmetries)

    def _normal(self, references: Sample) -> BaseEnergy:
        points, space = references.points, self.path.target.space
        if not space.layout.is_array:
            return normal_over(points, space.periodic)
        # One scale, and one centre for all the particles, make it exactly symmetric.
        centred = len(space.names) > space.dim
        positions = points.unflatten(1, (-1, space.layout.shape[1]))
        mean = (positions.mean((0, 1)) * (not centred)).repeat(positions.shape[1])
        scale = (points - mean).square().mean().sqrt().repeat(space.dim)
        return BaseEnergy(mean, scale, space.periodic)

    def _folded(self, references: Sample) -> tuple[ReferenceSet, MixtureFit | None]:
        """One copy of the target, with all that a fit of it starts from."""
        target, random, run = self.path.target, self.random, self.run
        work = partial(gauge_for, Copies.of(target.space), references, random)
        folded = Folded(target, run.step("gauge", work, random))
        there, mixture = self._folded_references(folded, references), None
        if not target.space.has_angles:
            enough = self.training.enough_cess
            fit = partial(refine_mixture, folded, folded.gauge, enough, run.budget, random)
            mixture = run.step("mixture", fit, random)
        return there, mixture

    def _folded_references(self, folded: Folded, references: Sample) -> ReferenceSet:
        old, random = self.references, self.random
        points, energies = folded.folded(references, random)
        path = Path(normal_over(points, folded.space.periodic), folded)
        gaps, seeds = energies - path.base.value(points), old.seeds
        if seeds is not None:
            seeds = folded.folded(Sample(seeds, torch.zeros_like(seeds[:, 0])), random).points

        def fitted_move() -> TunedMove:
            move, density = local_move(None, folded), path.rungs(1)
            starts = self._chains.starts(points, None)
            return TunedMove.fitted(move, move.init(starts[None], density), density, random)

        return replace(
            old,
            path=path,
            rungs=Rungs((0.0, 1.0), [points[None]] * 2, [gaps[None]] * 2, []),
            move=self.run.step("folded move", fitted_move, random),
            seeds=seeds,
            evaluated=None,
        )
