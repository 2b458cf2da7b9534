"""A move that redraws a few coordinates outright, and so crosses barriers one at a time."""

from dataclasses import dataclass
from typing import ClassVar

from .._run.random import Random
from ..moves._jump import offer
from ..moves._move import Density, Info, Move, Tuning
from ..moves._tuned import TunedMove
from ..potentials._path import State
from ._charts import Chart


@dataclass(frozen=True)
class Redraw(Move):
    """Each coordinate of a chart has its own chance, its step, of being drawn afresh.

    Those that the event ignores are soon redrawn every time. Without that, resampling would leave
    them all with the values of a few ancestors.
    """

    chart: Chart
    # Below 1 / e, which is about what remains when every chance is at its least.
    target_acceptance: ClassVar[float] = 0.25

    def tuned(self, like: TunedMove | None = None) -> TunedMove:
        ones = self.chart.mean.new_ones(len(self.chart.mean), 1)
        return TunedMove(
            self, Tuning(like.tuning.step.clamp(1 / len(ones), 1) if like else ones, ones)
        )

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        """The acceptance is given for each coordinate, over the chains that redrew it."""
        z, log_det = self.chart.inverse(state.points.flatten(0, 1))
        odds = tuning.step.T.clamp(1 / z.shape[1], 1) / random.uniform(*z.shape)
        chosen = odds >= odds.amax(1, keepdim=True).clamp(max=1)
        moved = random.normal(*z.shape).where(chosen, z)
        points, moved_log_det = self.chart.forward(moved)
        log_return = (moved.square() - z.square()).sum(1) / 2 + log_det + moved_log_det
        state, info = offer(state, points, log_return, density, random)
        means = info.acceptance.flatten() @ chosen.double() / chosen.sum(0)
        return state, Info(means.nan_to_num(self.target_acceptance)[:, None])
