"""Moves around a model. They need no gradient, and do not slow down as the dimension grows."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import systematic_indices
from ..models._composed import Pushed
from ..models._mixture import Mixture
from ..models._model import Model
from ..moves._move import Density, Info, Move, Tuning, metropolis
from ..moves._tuned import TunedMove
from ..potentials._path import State
from ._charts import Chart

FIRST_STEP, LONGEST_STEP = 0.5, 4.0  # at the longest, three proposals in four are fresh draws


@dataclass(frozen=True)
class ModelMove(Move):
    """A Crank-Nicolson step within one of a model's normals. A full step is a fresh draw.

    It leaves the model invariant, so only the model's error can refuse it.
    """

    model: Pushed
    target_acceptance: ClassVar[float] = 0.35

    def tuned(self, like: TunedMove | None = None) -> TunedMove:
        first = self.model.mean.new_full((1, 1), FIRST_STEP)
        step = like.tuning.step.clamp(max=LONGEST_STEP) if like else first
        return TunedMove(self, Tuning(step, first))

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        chart, mixture = self.model.bijection, self.model.source
        assert isinstance(mixture, Mixture)
        z, log_det = chart.inverse(state.points.flatten(0, 1))
        parts = mixture.log_parts(z, tails=False)
        length = tuning.step.clamp(max=LONGEST_STEP) * random.uniform(*state.target_energy.shape)
        length = length.clamp(max=1).view(-1, 1)
        chances = parts.T.where(length < 1, mixture.log_shares)
        which = systematic_indices(chances, 1, random)[:, 0]
        means, noise = mixture.means[which], random.normal(*z.shape)
        for index, root in enumerate(mixture.roots):
            noise = (noise @ root.T).where((which == index)[:, None], noise)
        moved = means + (1 - length.square()).sqrt() * (z - means) + length * noise
        points, moved_log_det = chart.forward(moved)
        after = mixture.log_parts(moved, tails=False).logsumexp(0) - moved_log_det
        return offer(state, points, parts.logsumexp(0) + log_det - after, density, random)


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


@dataclass(frozen=True)
class Jump(Move):
    """It takes chains between basins, and out of a neck or a tail that has little mass."""

    model: Model

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        points, energies = self.model.sample(random, *state.target_energy.shape)
        return offer(state, points, energies - self.model.value(state.points), density, random)


def offer(
    state: State, points: Tensor, log_return: Tensor, density: Density, random: Random
) -> tuple[State, Info]:
    """A flow may overflow far out. Such a proposal is refused, and the energy never sees it."""
    points = points.view_as(state.points)
    sound = points.isfinite().all(-1)
    proposal = density.evaluate(points.where(sound[..., None], state.points))
    log_return = log_return.view_as(sound).where(sound, -torch.inf)
    return metropolis(state, proposal, density, random, log_return)
