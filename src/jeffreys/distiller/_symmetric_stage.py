"""The one stage for a target with symmetries: learn one copy, and average over them all."""

from dataclasses import replace
from functools import partial

import torch

from .._run.run import checkpointed
from ..moves._local import local_move
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._path import Path
from ..spaces._lattice import Field
from ..spaces._space import Space
from ..spaces._symmetry import count_copies
from ..tempering._references import ReferenceSet, Rungs
from ..training._mixture_fit import refine_mixture
from ..training._problem import Sample
from ._averaged import Averaged, Copies
from ._folding import Folded, gauge_for
from ._lattice_stage import LatticeStage
from ._reparametrisation import normal_over
from ._single_stage import Result, SingleStage

MOST_COPIES = 120  # beyond 5!, to sum over them takes longer than to anneal a cheap energy


def single_stage_for(space: Space) -> type[SingleStage]:
    if isinstance(space, Field):
        return LatticeStage
    return SymmetricStage if space.symmetries else SingleStage


class SymmetricStage(SingleStage):
    """With too many copies to sum, it anneals from a normal, which favours none of them."""

    worth_its_gradient = 1.0  # never, since that would be the sum of every copy's

    @checkpointed("distillation")
    def algorithm_1(self) -> Result:
        problem = self._with_chains(self.flows.problem(self.flows.base_draws, 0, 1))
        space, references = problem.space, problem.references
        problem = replace(problem, references=references.scrambled(space, self.random))
        if count_copies(space.symmetries) > MOST_COPIES:
            source = self._normal(problem.references)
            return self._finished(problem, self._scored(source, problem), source)

        inner = self._for_one_copy(references)
        (stage,), found = inner.algorithm_1()
        one = replace(stage, source=stage.source or inner.path.base)
        source, (row,) = Averaged.of(space, one, self.random), found.rows
        trained = replace(
            self._scored(source, problem),
            theta=row.theta,
            steps=row.steps,
            skipped_steps=row.skipped_steps,
        )
        return self._finished(problem, trained, source)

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

    def _for_one_copy(self, references: Sample) -> SingleStage:
        """A whole fit of the folded target, as it would be made with no symmetry."""
        target, random, run = self.path.target, self.random, self.run
        work = partial(gauge_for, Copies.of(target.space), references, random)
        folded = Folded(target, run.step("gauge", work, random))
        there, mixture = self._folded_references(folded, references), None
        if not target.space.has_angles:
            enough = self.training.enough_cess
            fit = partial(refine_mixture, folded, folded.gauge, enough, run.budget, random)
            mixture = run.step("mixture", fit, random)
        # Annealing is left until the copies are averaged, which may make it needless.
        options = replace(self.options, min_cess=0.0, moves=None, move=None)
        inner = SingleStage(there, self.training, options, run, (), mixture=mixture)
        inner.random.state = random.state
        return inner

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
