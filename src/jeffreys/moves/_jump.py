"""Independence Metropolis: offer each chain a fresh draw of a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._run.random import Random
from ..models._model import Model
from ..potentials._path import State
from ._move import Density, Info, Move, Tuning, metropolis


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
