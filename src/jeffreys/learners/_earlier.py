"""A model that a fit starts from: that of `start=`, of `from_model`, or of a smaller budget."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import HINTS, Plan
from .._run.random import Random
from .._storage.codec import is_record, record
from ..ensemble._weights import effective_fraction, truncated, weightless_if_lost
from ..flows._triangular import TriangularMap
from ..models._external import External
from ..models._model import Model
from ..potentials._energy import TargetEnergy
from ..smc._stage import Stage, basin_centres, flow_model
from ._task import Candidate

DRAWS = 1024  # to choose walkers from
GOOD_START = 0.25  # a CESS at which an earlier model is better learnt on than replaced


@record("hints")
class Hints(NamedTuple):
    """Free points where an earlier model has its mass, and whether to go on learning from it."""

    points: Tensor
    is_warm: bool


class Earlier(NamedTuple):
    """A model of the target, or of one near it.

    Attributes:
        stages: that it is made of, if it is ours.
        neglected: free points at which its draws met mass that it lacks.
        is_own: whether the same call made it, so that its flows are of the kind that is wanted.
    """

    model: Model
    stages: Sequence[Stage] = ()
    base: Model | None = None
    neglected: Tensor | None = None
    is_own: bool = False

    @classmethod
    def own(cls, base: Model, stages: Sequence[Stage]) -> "Earlier":
        return cls(flow_model(base, stages), stages, base, is_own=True)

    @property
    def is_external(self) -> bool:
        """It is then the only model to try."""
        return not self.stages

    @property
    def candidate(self) -> Candidate | None:
        """For the new generator, if a file could hold it."""
        if self.is_external:
            return Candidate.of(self.model)
        source = self.stages[0].source or self.base
        is_ours = is_record(source) and not isinstance(source, External)
        if not is_ours or any(stage.flow.kind == "custom" for stage in self.stages):
            return None
        if len(self.stages) == 1 and not self.stages[0].coordinates:
            return Candidate(self.stages[0].flow, source=source)
        return Candidate.of(self.model)

    @property
    def warm_start(self) -> Stage | None:
        """Its one stage, if that has a flow or a map. A mere mixture is soon fitted afresh."""
        if len(self.stages) != 1 or not self.candidate or self.neglected is not None:
            return None
        (stage,) = self.stages
        if stage.coordinates:
            return stage if isinstance(stage.coordinates, TriangularMap) else None
        return stage if stage.flow.layers else None

    def hints(self, target: TargetEnergy, plan: Plan, random: Random) -> Hints:
        count = plan.count(DRAWS, HINTS)
        drawn = self.model.sample(random, DRAWS).rows(random.permutation(count))
        points = drawn.points.nan_to_num(0, 0, 0)
        # A basin that was too faint to be drawn from may now hold the mass.
        for more in (basin_centres(self.stages) if self.stages else None, self.neglected):
            points = points if more is None else torch.cat([more[:count].to(points), points])
        with target.forgiving():
            energies = target.value(points)
        log_weights = truncated(weightless_if_lost(drawn.energies - energies[-count:]))
        is_good = bool(self.warm_start and effective_fraction(log_weights) > GOOD_START)
        return Hints(
            points[energies.isfinite()], is_good and plan.any_model and not plan.flows_only
        )
