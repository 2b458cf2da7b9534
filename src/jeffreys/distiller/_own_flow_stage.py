"""The one stage for a lattice or a molecule, each of which has a flow of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import torch

from .._run.run import checkpointed
from ..potentials._base_energy import BaseEnergy
from ..potentials._path import Path
from ..training._field_problem import FieldProblem
from ..training._problem import Problem
from ..training._start import GENTLE_RATE, Trained, first_flows
from ..training._torsion_problem import FirstFlow, TorsionProblem
from ._single_stage import Result, SingleStage

BATCH_SITES, BATCH = 2**13, (64, 512)  # sites x points in a step on a CPU, and the range of points
RARE_DRAWS = 2**14  # enough to show a basin that has 0.1% of the warm points
WARM_RUNGS = 1.0, 0.6, 0.3  # at the last, a basin that lies 10 kT up holds 5% of the points


class OwnFlowStage(SingleStage):
    """Its flow starts from unit normals. A user who asks for `flow` or `layers` gets those."""

    pose: ClassVar[type[Problem]]

    def training_path(self) -> tuple[Path, Callable[..., Problem]]:
        if self._wants_another_flow:
            return super().training_path()
        periodic = self.path.base.periodic
        ones = torch.ones_like(self.path.base.mean)
        return Path(BaseEnergy(0 * ones, ones, periodic), self.path.target), self.pose

    @checkpointed("distillation")
    def algorithm_1(self) -> Result:
        problem = self._with_chains(self.flows.problem(self.flows.base_draws, 0, 1))
        return self._trained_stage(problem) if self._wants_another_flow else self.own(problem)

    def own(self, problem: Problem) -> Result:
        raise NotImplementedError

    @property
    def _wants_another_flow(self) -> bool:
        return self.training.flow is not None or self.training.layers is not None


class LatticeStage(OwnFlowStage):
    """A free field if that will do, and else that flow trained."""

    pose = FieldProblem

    def own(self, problem: Problem) -> Result:
        free = self._free_field(problem)
        if free.score.two_way_cess >= self.training.enough_cess and not free.score.misses:
            return self._finished(problem, free, self.flows.path.base)
        if self.training.batch_size is None and self.run.device.type == "cpu":
            size = min(max(BATCH_SITES // problem.space.dim, BATCH[0]), BATCH[1])
            self.training = replace(self.training, batch_size=size)
        return self._trained_stage(problem)

    @checkpointed("free field")
    def _free_field(self, problem: Problem) -> Trained:
        (flow,) = first_flows(problem, self.training, self.random)
        return Trained(flow, problem.score(flow))


class MoleculeStage(OwnFlowStage):
    """The stiff coordinates first, and then the torsions."""

    pose = TorsionProblem

    def own(self, problem: Problem) -> Result:
        torsions = sum(problem.space.circles)
        warm = torch.cat([self.references.at(t, self.random)[0][:, :torsions] for t in WARM_RUNGS])
        with self.run.bar("bonds and angles", "steps") as tick:
            first = FirstFlow(problem.target, warm, self.training, self.run, self.random, tick)
            flow = first.fitted(problem.space.dim - torsions)
        problem = replace(cast(TorsionProblem, problem), start=flow)
        work = partial(problem.rare_draws, flow, self.size(RARE_DRAWS))
        rare = self.run.step("rare draws", work, self.random)
        known = problem.known.joined(rare) if problem.known else rare
        rate = self.training.learning_rate or GENTLE_RATE
        self.training = replace(self.training, learning_rate=rate)
        return self._trained_stage(replace(problem, known=known))
