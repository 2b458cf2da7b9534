"""What a field of application tells the core about its problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from .._plan import MOVES, PARTICLES, Plan
from .._run.random import Random
from ..diagnostics._report import StageReport
from ..explore._basins import Basins
from ..explore._tempering import Tempering
from ..learners._flow import SplineFlow
from ..learners._task import Learner, Task
from ..learners._usual import USUAL
from ..models._model import Model
from ..moves._tuned import TunedMove, choose_move
from ..potentials._energy import TargetEnergy
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path, State, Tempered
from ..smc._options import StageOptions
from ..smc._stage import Stage, WeightRule
from ._large import LearntModes

ENSEMBLE = 2**15  # particles: enough that the next stage's flow cannot learn them by heart
TUNING_STEPS = 48  # enough to mend a first step that is far off


@dataclass
class StageRules:
    """Those for an exact energy."""

    path: Path
    plan: Plan
    random: Random

    @classmethod
    def check(cls, evaluator: Evaluator, options: StageOptions) -> None:
        """Refuse options that this kind of potential has no use for."""
        if options.weights not in (None, "exact") or options.rejuvenation:
            raise ValueError(
                "weights and rejuvenation are for a NoisyPotential, or a FiniteSum whose "
                "batch_size is below its size"
            )

    def size(self, wanted: int = ENSEMBLE) -> int:
        """Of an ensemble."""
        return self.plan.count(wanted, PARTICLES, self.plan.stage_count**2, 32)

    def training_path(self) -> Path:
        return self.path

    def stage_move(self, probes: Tensor, density: Tempered, tempering: TunedMove) -> TunedMove:
        """Tempering's, unless another kind is wanted, or the stage has other coordinates."""
        given = self.plan.stages.move
        if given in (None, tempering.move) and density.path.target is self.path.target:
            return tempering
        move = choose_move(given, self.path.target) if given else tempering.move
        state, each = move.init(probes, density), probes.shape[1] * move.calls
        steps = self.plan.budget.length(TUNING_STEPS, MOVES.share / self.plan.stage_count, each)
        tuned = TunedMove.fitted(move, state, density, self.random)
        return tuned.warmed_up(state, density, self.random, steps)[0]

    def gap_meter(self, probes: Tensor) -> Callable[[State], Tensor]:
        """What gives U - U_0 for the chains of a stage's move."""
        return lambda state: state.gap

    def weight_rule(self, task: Task) -> WeightRule | None:
        return None

    def audited(
        self, rows: tuple[StageReport, ...], stages: Sequence[Stage]
    ) -> tuple[tuple[StageReport, ...], list[str]]:
        """The report's rows with what a weight rule knows of itself, and its warnings."""
        return rows, []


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
        own_model: may give a model that has all the mass, or the modes, in place of the search.
    """

    tempering: Callable[..., Tempering] = Tempering
    learners: Sequence[Learner] = USUAL
    stage_flow: SplineFlow = field(default_factory=SplineFlow)
    rules: type[StageRules] = StageRules
    exact: bool = True
    has_mixture: bool = True
    refined: Callable[[TargetEnergy, Basins, Random], "Problem | None"] = lambda *_: None
    own_model: Callable[[TargetEnergy, Plan, Random], Model | LearntModes | None] | None = None
