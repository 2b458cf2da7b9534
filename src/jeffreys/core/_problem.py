"""What a field of application tells the core about its problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .._run.random import Random
from ..explore._basins import Basins
from ..explore._tempering import Tempering
from ..learners._flow import SplineFlow
from ..learners._task import Learner
from ..learners._usual import USUAL
from ..potentials._energy import TargetEnergy
from ._rules import StageRules


@dataclass(frozen=True)
class Problem:
    """The defaults suit an exact energy on a space with no structure of its own.

    Attributes:
        tempering: makes the run that searches and gives the references.
        learners: for one model that goes the whole way, from the cheapest to the richest.
        stage_flow: the learner for a stage of a ladder.
        rules: give each stage its move and its weights.
        exact: whether a point's energy is known well enough for it to challenge a model.
        has_mixture: whether a normal for each basin is worth fitting.
        refined: gives another problem, if the basins show a structure that was not declared.
    """

    tempering: Callable[..., Tempering] = Tempering
    learners: Sequence[Learner] = USUAL
    stage_flow: SplineFlow = field(default_factory=SplineFlow)
    rules: type[StageRules] = StageRules
    exact: bool = True
    has_mixture: bool = True
    refined: Callable[[TargetEnergy, Basins, Random], "Problem | None"] = lambda *_: None
