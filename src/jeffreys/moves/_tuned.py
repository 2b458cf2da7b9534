"""A move together with its tuning, as tempering and the stages carry it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import Supplied, is_record, record
from ..potentials._energy import TargetEnergy
from ..potentials._path import State
from ._hmc import HMC
from ._mala import MALA
from ._move import Density, Info, Move, Tuning
from ._random_walk import RandomWalk

ADAPTATION_RATE = 0.7  # in log step for each unit of excess acceptance: a few steps settle it
ADAPTATION_BLOCK = 16  # steps after which the rate has halved


@record("tuned move")
@dataclass(frozen=True)
class TunedMove:
    move: Move
    tuning: Tuning

    @classmethod
    def fitted(cls, move: Move, state: State, density: Density, random: Random) -> Self:
        return cls(move, move.tune(state, density, random))

    def __call__(self, state: State, density: Density, random: Random) -> tuple[State, Info]:
        return self.move.step(state, density, self.tuning, random)

    def with_step(self, step: Tensor) -> Self:
        return replace(self, tuning=self.tuning._replace(step=step))

    def adapted(self, info: Info, count: int = 0, rate: float = ADAPTATION_RATE) -> Self:
        """Nudge the steps toward the target acceptance, less after `count` earlier nudges."""
        excess = info.acceptance.mean(-1, keepdim=True) - self.move.target_acceptance
        return self.with_step(
            self.tuning.step * (rate / (1 + count // ADAPTATION_BLOCK) * excess).exp()
        )

    def warmed_up(
        self, state: State, density: Density, random: Random, steps: int
    ) -> tuple[Self, State]:
        """Move the chains, and adapt the steps on the way."""
        move = self
        for count in range(steps):
            state, info = move(state, density, random)
            move = move.adapted(info, count)
        return move, state

    def select(self, rungs: Tensor | list[int]) -> Self:
        return replace(self, tuning=Tuning(*(part[rungs] for part in self.tuning)))

    def to(self, device: torch.device) -> Self:
        return replace(self, tuning=Tuning(*(part.to(device) for part in self.tuning)))

    def to_fields(self) -> dict[str, Any]:
        return {
            "move": self.move if is_record(self.move) else Supplied("move"),
            "tuning": self.tuning,
        }


def choose_move(given: Move | None, target: TargetEnergy) -> Move:
    if given is None:
        return MALA() if target.differentiable else RandomWalk()
    if isinstance(given, MALA | HMC) and not target.differentiable:
        raise ValueError(
            f"{given!r} needs a gradient, which this energy lacks. Use RandomWalk(), write the "
            "energy in torch, or pass gradient= to from_numpy."
        )
    return given
