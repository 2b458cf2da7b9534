"""A move together with its tuning, as tempering and the stages carry it."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, Self

import torch
from torch import Tensor

from .._run.random import Random
from .._run.repeated import Repeated
from .._storage.codec import Supplied, is_record, record
from ..potentials._energy import TargetEnergy
from ..potentials._path import State, Tempered
from ._hmc import HMC
from ._mala import MALA
from ._move import Density, Info, Move, Tuning
from ._random_walk import RandomWalk

ADAPTATION_RATE = 1.5  # in log step for each unit of excess acceptance; above 3 it would swing
ADAPTATION_BLOCK = 8  # steps after which the rate has halved, so that the step settles

Step = Callable[[State, Tuning], tuple[State, Info]]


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

    def adapted(self, info: Info, count: int = 0) -> Self:
        """Nudge the steps toward the target acceptance, less after `count` earlier nudges."""
        excess = info.acceptance.mean(-1, keepdim=True) - self.move.target_acceptance
        rate = ADAPTATION_RATE / (1 + count // ADAPTATION_BLOCK)
        return self.with_step(self.tuning.step * (rate * excess).exp())

    def warmed_up(
        self, state: State, density: Density, random: Random, steps: int
    ) -> tuple["TunedMove", State]:
        """The move and the chains after so many steps of `warm_up`."""
        moves: list[TunedMove] = [self]
        last = deque(islice(warm_up(moves, state, density, random), steps), maxlen=1)
        return moves[0], last[0] if last else state

    def select(self, rungs: Tensor | list[int]) -> Self:
        return replace(self, tuning=Tuning(*(part[rungs] for part in self.tuning)))

    def to(self, device: torch.device) -> Self:
        return replace(self, tuning=Tuning(*(part.to(device) for part in self.tuning)))

    def to_fields(self) -> dict[str, Any]:
        return {
            "move": self.move if is_record(self.move) else Supplied("move"),
            "tuning": self.tuning,
        }


def warm_up(
    moves: list[TunedMove],
    state: State,
    density: Density,
    random: Random,
    order: Sequence[int] = (),
    steps: Sequence[Step] = (),
) -> Iterator[State]:
    """Move the chains for as long as the caller goes on, and adapt the steps in `moves`.

    The tuned moves take turns, by default in the order of the list. `steps` may stand for them.
    """
    counts = [0] * len(moves)
    for turn in cycle(order or range(len(moves))):
        move = moves[turn]
        state, info = steps[turn](state, move.tuning) if steps else move(state, density, random)
        moves[turn] = move.adapted(info, counts[turn])
        counts[turn] += 1
        yield state


def replayed(move: Move, density: Tempered, random: Random, count: int) -> Step:
    """For about so many steps of chains and a tuning that keep their shapes."""

    def step(state: State, tuning: Tuning) -> tuple[State, Info]:
        return move.step(state, density, tuning, random)

    return Repeated("walkers", step, density.path.target.evaluator.run, count)


def choose_move(given: Move | None, target: TargetEnergy) -> Move:
    if given is None:
        return MALA() if target.differentiable else RandomWalk()
    if isinstance(given, MALA | HMC) and not target.differentiable:
        raise ValueError(
            f"{given!r} needs a gradient, which this energy lacks. Use RandomWalk(), write the "
            "energy in torch, or pass gradient= to from_numpy."
        )
    return given
