"""What a fit will do, and how much of it, given the user's options, the limits and the device."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from ._run.arguments import as_ladder
from ._run.budget import Budget
from ._run.run import Run
from .diagnostics._score import Score
from .explore._options import TemperingOptions
from .explore._tempering import FEWEST_CHAINS, FULL, Effort
from .flows._options import TrainingOptions
from .models._model import MAX_SCORED
from .smc._options import StageOptions


class Part(NamedTuple):
    """Of a budget: the most that one batch or run of it may take, and where its last one starts."""

    share: float
    ends_at: float = 1.0


# In the order of a fit. The search and tempering size themselves within the first two thirds.
TABLE = Part(0.4)
HINTS = Part(0.01)
MIXTURE = Part(0.03, 0.75)
MODES = Part(0.08, 0.7)
EMULATION = Part(0.1, 0.87)
SECOND_OPINION = Part(0.04, 0.6)
CHAINS = Part(0.05, 0.8)
TRAINING = Part(0.4, 0.87)  # the share holds where there is no cap
WEIGHING = Part(0.01)
DEFENCE = Part(0.02, 0.93)
PARTICLES = Part(0.035)
MOVES = Part(0.06)
ANNEALING = Part(0.002, 0.93)  # the share is for its particles
CHECKS = Part(0.5)

THOROUGH, AFTER_A_FIT = 8, 1 / 4  # times the search's usual effort
ROUGH_CHAINS, ROUGH_SCANS = 32, 128  # enough to show the modes, since weights give their shares
LARGE, TEMPERABLE = 32, 100  # dimensions above which dense normals take minutes; and tempering
FEWEST_CHALLENGERS, SLOWEST_DENSITY = 1024, 3e-4  # points; seconds for each, with a wide margin
CPU_BATCH, DEVICE_BATCH, LEAST_BATCH = 512, 4096, 8  # on a CPU, 256 fit worse in as many steps
NEAR_BATCH = 160  # does as well between two rungs, where a flow has little to learn
POINTS_PER_DIM = 24  # of such a batch for the paper's loss, whose gradient is noisier than ours
LEAST_ENDING = 450  # calls
LEAST_TRAINING = 0.06  # of a cap; less is spent on scoring the flow
LOOK_SHARE, MOST_LOOKS = 0.3, 2**16  # of the calls so far, for draws that may meet a spike
SPARE_SHARE = 0.65  # of what a cap has left. The rest weighs what they find, and checks the result
# Of a CESS, and of what it lacks: about the noise of its estimate, which a few weights decide.
NOISE, NOISE_SHARE = 0.03, 0.6


@dataclass(frozen=True)
class Plan:
    """The options and the budget, with the sizes and choices that learners and stages share.

    Attributes:
        exact: whether a point's energy is known well enough for it to challenge a model.
    """

    run: Run
    training: TrainingOptions = field(default_factory=TrainingOptions)
    stages: StageOptions = field(default_factory=StageOptions)
    tempering: TemperingOptions = field(default_factory=TemperingOptions)
    thorough: bool = False
    exact: bool = True

    @property
    def budget(self) -> Budget:
        return self.run.budget

    @property
    def plain(self) -> bool:
        """Whether the stages are the paper's: flows alone, which are split if they are poor."""
        return self.stages.plain or not self.training.max_steps or not self.exact

    @property
    def ladder(self) -> tuple[float, ...] | None:
        """From 0 to 1. `None` leaves plain stages to find their own among tempering's rungs."""
        if self.stages.ladder is not None:
            return as_ladder(self.stages.ladder)
        return None if self.plain else (0.0, 1.0)

    @property
    def stage_count(self) -> int:
        return len(self.ladder) - 1 if self.ladder else 1

    @property
    def any_model(self) -> bool:
        """Whether one model of any kind may go the whole way. A ladder has flows alone."""
        return not self.plain and self.stages.ladder is None

    @property
    def flows_only(self) -> bool:
        """Whether the user has said what kind of flow to train, or how."""
        options = self.training
        wishes = options.flow, options.theta, options.layers, options.bins, options.hidden
        return any(each is not None for each in wishes)

    @property
    def frugal(self) -> bool:
        """Whether calls are dear, so that every evaluated point is kept and used again."""
        return self.budget.limited

    @property
    def may_try_again(self) -> bool:
        """Under a cap, a first attempt has spent what a second would need."""
        return not self.budget.capped

    @property
    def may_go_on(self) -> bool:
        """Whether a fit that fails its checks is followed by a thorough one."""
        is_free = self.any_model and not self.flows_only and self.tempering == TemperingOptions()
        return is_free and self.may_try_again and not self.thorough

    @property
    def goal(self) -> float:
        """The cost, or -log CESS, at which a model is good enough."""
        return -math.log(max(self.training.enough_cess, 1e-9))

    @property
    def passable(self) -> float:
        """The least CESS that is enough within its noise. One more learner doubles a fit's cost."""
        enough = self.training.enough_cess
        return enough - min(NOISE, NOISE_SHARE * (1 - enough))

    def is_enough(self, score: Score) -> bool:
        return score.two_way_cess >= self.passable and not score.misses

    def is_poor(self, score: Score) -> bool:
        return score.two_way_cess < self.stages.min_cess

    def training_with(self, **options: Any) -> Self:
        return replace(self, training=replace(self.training, **options))

    def count(self, wanted: int, part: Part, each: float = 1.0, least: int = 1) -> int:
        """How many things, at `each` calls, this part can afford."""
        return self.budget.count(wanted, part.share, each, least)

    def width(self, wanted: int, part: Part, each: float = 1.0, least: int = 1) -> int:
        """As `count`, for the points of one batch, of which a GPU takes more."""
        return self.count(self.run.widened(wanted), part, each, least)

    def left(self, part: Part) -> float:
        """Calls that remain until this part must end."""
        return self.budget.left(part.ends_at)

    @property
    def weighed(self) -> int:
        """Fresh draws that judge a model."""
        return self.count(MAX_SCORED, WEIGHING, self.stage_count, 2)

    @property
    def before_tempering(self) -> Budget:
        """Under a tiny cap, what a defence leaves would not do for the shortest run and checks."""
        cap = min(self.budget.cap, (self.budget.cap - LEAST_ENDING) / DEFENCE.ends_at)
        return replace(self.budget, cap=cap)

    def challengers(self, count: int) -> int:
        """How many of the archived points there is time to put to a model."""
        return int(
            min(count, max(FEWEST_CHALLENGERS, self.budget.seconds_left() / SLOWEST_DENSITY))
        )

    def search_effort(self, after_a_fit: bool) -> float:
        return THOROUGH if self.thorough else AFTER_A_FIT if after_a_fit else 1

    def looks(self, needs_no_flow: bool) -> tuple[int, int]:
        """Draws of a mixture that look for a spike on a slab, and trial points around it.

        If nothing later needs them, the calls that a cap has left make up for a short search.
        """
        usual = min(round(LOOK_SHARE * self.budget.spent), MOST_LOOKS)
        if not self.budget.capped:
            return self.count(usual, MIXTURE, 1 / 2), 0
        if not (needs_no_flow and self.any_model and self.tempering == TemperingOptions()):
            return 0, 0
        spare = int(min(MOST_LOOKS, SPARE_SHARE * max(0, self.budget.left()))) // 3
        return spare, 2 * spare

    def tempering_effort(self, doubt: float, is_last: bool) -> Effort:
        """A full run, or a rough one whose work is to find what the search missed.

        Args:
            doubt: from 0 to 1. The more modes, or the stranger the shape, the likelier that is.
            is_last: whether no flow will need what it leaves of a cap.
        """
        options = self.tempering
        is_set = options.ladder is not None or options.references != TemperingOptions.references
        if is_set or not self.exact or (self.plain and self.training.max_steps):
            return FULL
        if self.thorough or not self.any_model:  # a flow may be trained on each rung
            return Effort(
                True, FULL.chains, ROUGH_SCANS * (THOROUGH if self.thorough else 1), 2, 0.55
            )
        doubt = 1 if self.budget.capped else doubt  # the search was cut short
        chains, scans = max(FEWEST_CHAINS, round(doubt * ROUGH_CHAINS)), round(doubt * ROUGH_SCANS)
        return Effort(True, chains, scans, int(2 * doubt), CHAINS.ends_at if is_last else 0.45)

    def may_learn_modes(self, least_calls: int) -> bool:
        """One at a time, in place of tempering, unless the user has asked for that or for flows."""
        tempers = self.tempering != TemperingOptions()
        return self.any_model and not (tempers or self.flows_only) and self.budget.cap > least_calls

    def could_temper(self, dim: int) -> bool:
        return dim <= TEMPERABLE and self.may_try_again

    @property
    def can_train(self) -> bool:
        return self.budget.left(TRAINING.ends_at - LEAST_TRAINING) >= 0

    def batch_size(self, dim: int, from_base: bool) -> int:
        near = max(NEAR_BATCH, 0 if self.training.theta is None else POINTS_PER_DIM * dim)
        is_near = self.exact and (self.stage_count > 1 or not from_base)
        usual = DEVICE_BATCH if self.run.is_wide else min(near, CPU_BATCH) if is_near else CPU_BATCH
        return max(LEAST_BATCH, self.training.batch_size or usual)

    def training_calls(self, stages_left: int) -> float:
        """Of one flow. In a ladder, the stages' moves need half."""
        calls = self.left(TRAINING)
        calls = calls if self.budget.capped else min(calls, TRAINING.share * self.budget.planned)
        return calls / stages_left / min(2, self.stage_count)
