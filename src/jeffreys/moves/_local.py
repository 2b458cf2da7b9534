"""Chains at one temperature. They cross no barrier, but show the shape of a basin cheaply."""

import torch
from torch import Tensor

from .._run.random import Random
from ..potentials._energy import TargetEnergy
from ..potentials._path import State
from ._hmc import HMC
from ._move import Density, Move
from ._tuned import TunedMove, choose_move

LEAPFROGS = 5  # with a preconditioner, that is about a quarter of a turn in a mode
TUNING_ROUNDS = 3  # each fits the preconditioner to where the last one went


def local_move(given: Move | None, target: TargetEnergy) -> Move:
    """With no swaps to keep pace with, a longer trajectory goes farther for each call."""
    return choose_move(given or (HMC(LEAPFROGS) if target.differentiable else None), target)


def run_chains(
    move: TunedMove, starts: Tensor, density: Density, calls: int, random: Random
) -> tuple[TunedMove, State]:
    """Spend `calls` on each of the `(groups, chains, dim)` chains, and half of that on tuning.

    Return the other half's states, with each chain's in a row.
    """
    steps, state = max(2, calls // move.move.calls), move.move.init(starts, density)
    for length in [steps // (2 * TUNING_ROUNDS)] * TUNING_ROUNDS + [(steps + 1) // 2]:
        visited = []
        for count in range(length):
            state, info = move(state, density, random)
            move = move.adapted(info, count, rate=1.5)
            visited.append(state)
        if visited:
            seen = State(
                *(torch.stack(each, 2).flatten(1, 2) for each in zip(*visited, strict=True))
            )
            move = TunedMove.fitted(move.move, seen, density, random).with_step(
                move.tuning.step.clamp(0.1, 2)
            )
    return move, seen
