"""What the learners of one stage are given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from ..learning._options import TrainingOptions, has_wishes
from ..learning._problem import Problem
from ..learning._refinement import MixtureFit
from ..learning._start import Trained
from ..models._composed import Patch, Pushed, patched
from ..models._model import Model, Normal
from ..models._sample import Sample
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..smc._options import StageOptions
from ..smc._stage import Coordinates
from ._earlier import Earlier
from ._stage_flows import StageFlows, base_draws


@dataclass(frozen=True)
class Task:
    """Find a model of U_end, starting from U_start.

    Attributes:
        path: in the task's coordinates, which are the input side of `coordinates` if it has any.
        problem: the references, and all else that a flow is trained on.
        before: the density at the start.
        seen: points that a model must explain, with their energies under U_end.
        seeds: walkers from every basin that may have much of the mass.
        earlier: a model that the user brought.
        defence: a share of the draws, from a model of another kind, that bounds a flow's weights.
        large: whether its modes were learnt one by one. Walkers have then challenged its model,
            and its draws are annealed in chains if that is poor.
        best: what the learners have found so far.
    """

    path: Path
    start: float
    end: float
    problem: Problem
    before: Model
    seen: Sample
    flows: StageFlows
    training: TrainingOptions
    options: StageOptions
    seeds: Tensor | None = None
    mixture: MixtureFit | None = None
    earlier: Earlier | None = None
    coordinates: Coordinates | None = None
    large: bool = False
    defence: Patch | None = None
    best: Trained | None = None

    @property
    def run(self) -> Run:
        return self.flows.run

    @property
    def random(self) -> Random:
        return self.flows.random

    @property
    def target(self) -> TargetEnergy:
        return self.path.partway(self.end)

    @property
    def has_wishes(self) -> bool:
        return has_wishes(self.training)

    def model(self, trained: Trained) -> Model:
        return patched(Pushed(trained.source or self.before, trained.flow), trained.patch)

    def judges(self, trained: Trained) -> Sample:
        return trained.judges or self.problem.held_out.references

    def moved_to(self, target: TargetEnergy, references: Sample, seen: Sample) -> "Task":
        """The same task, from a normal, for the target in other coordinates."""
        path = Path(Normal.over(references.points, target.space.periodic), target)
        sources = path.base.sample(self.random, base_draws(target.space.dim))
        known = seen if self.run.budget.limited else None
        samples = sources, references, True, self.problem.scored, None, known
        problem = Problem(target.space, path.base, target, *samples)
        fresh: dict[str, Any] = dict.fromkeys(["seeds", "mixture", "earlier", "best"])
        return replace(self, path=path, problem=problem, before=path.base, seen=seen, **fresh)


# It may change the task for the learners that follow, and may offer a model.
Learner = Callable[[Task], tuple[Task, Trained | None]]
