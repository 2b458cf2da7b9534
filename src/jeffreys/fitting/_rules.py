"""What Algorithm 1 lets a kind of potential change: its training problem, its move, its weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import ClassVar

from torch import Tensor

from .._run.arguments import as_ladder
from .._run.random import Random
from .._run.run import Run
from ..diagnostics._report import StageReport
from ..flows._transport import Transport
from ..learning._options import TrainingOptions
from ..learning._problem import Problem
from ..moves._tuned import TunedMove, choose_move
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path, State, Tempered
from ..smc._options import StageOptions
from ..smc._stage import Stage, WeightRule
from ._task import Task

PARTICLES = 2**15  # enough that the next stage's flow cannot learn them by heart
MOVES_SHARE, PARTICLE_SHARE = 0.06, 0.035  # of a budget
TUNING_STEPS = 48  # enough to mend a first step that is far off


@dataclass
class StageRules:
    """Those for an exact energy.

    Attributes:
        exact: whether a point's energy is known well enough for it to challenge a model.
    """

    path: Path
    training: TrainingOptions
    options: StageOptions
    run: Run
    random: Random

    exact: ClassVar[bool] = True
    pose: ClassVar[type[Problem]] = Problem

    @classmethod
    def check(cls, evaluator: Evaluator, options: StageOptions) -> None:
        """Refuse options that this kind of potential has no use for."""
        if options.weights not in (None, "exact") or options.rejuvenation:
            raise ValueError(
                "weights and rejuvenation are for a NoisyPotential, or a FiniteSum whose "
                "batch_size is below its size"
            )

    @property
    def stages(self) -> int:
        """As many as the user gave, and else 1."""
        return 1 if self.options.ladder is None else len(as_ladder(self.options.ladder)) - 1

    def size(self, wanted: int = PARTICLES) -> int:
        """Of an ensemble."""
        return self.run.budget.count(wanted, PARTICLE_SHARE, self.stages**2, 32)

    def training_path(self) -> Path:
        return self.path

    def stage_move(self, probes: Tensor, density: Tempered, tempering: TunedMove) -> TunedMove:
        """Tempering's, unless another kind is wanted, or the stage has other coordinates."""
        given = self.options.move
        if given in (None, tempering.move) and density.path.target is self.path.target:
            return tempering
        move = choose_move(given, self.path.target) if given else tempering.move
        state, each = move.init(probes, density), probes.shape[1] * move.calls
        steps = self.run.budget.count(TUNING_STEPS, MOVES_SHARE / self.stages, each)
        tuned = TunedMove.fitted(move, state, density, self.random)
        return tuned.warmed_up(state, density, self.random, steps)[0]

    def gap_meter(self, probes: Tensor) -> Callable[[State], Tensor]:
        """What gives U - U_0 for the chains of a stage's move."""
        return lambda state: state.gap

    def weight_rule(self, task: Task, flow: Transport) -> WeightRule | None:
        return None

    def audited(
        self, rows: tuple[StageReport, ...], stages: Sequence[Stage]
    ) -> tuple[tuple[StageReport, ...], list[str]]:
        """The report's rows with what a weight rule knows of itself, and its warnings."""
        return rows, []


@singledispatch
def rules_for(evaluator: Evaluator) -> type[StageRules]:
    """Another kind of potential may register its own."""
    return StageRules
