"""Chains at one temperature. They cross no barrier, but show the shape of a basin cheaply."""

from dataclasses import replace
from itertools import islice

from torch import Tensor

from .._run.random import Random
from ..potentials._energy import TargetEnergy
from ..potentials._path import State, chain_by_chain
from ._hmc import HMC
from ._move import Density, Move
from ._tuned import TunedMove, choose_move, warm_up

LEAPFROGS = 5  # with a preconditioner, that is about a quarter of a turn in a mode
TUNING_ROUNDS = 3  # each fits the preconditioner to where the last one went
LONGER, LONG_MOVES = 3, 48  # times the leapfrogs, for chains that mix slowly; moves of that length
STILL_SPREADING = 2.5  # a memory of about ten moves; noise alone gives up to 1.5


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
        moves = [move]
        if visited := list(islice(warm_up(moves, state, density, random), length)):
            state, seen = visited[-1], chain_by_chain(visited)
            step = moves[0].tuning.step.clamp(0.1, 2)  # it made up for the old factor's faults
            move = TunedMove.fitted(move.move, seen, density, random).with_step(step)
    return move, seen


def run_until_mixed(
    move: TunedMove, starts: Tensor, density: Density, calls: int, most: float, random: Random
) -> tuple[TunedMove, State]:
    """As `run_chains` for one group. Then, within `most` calls of each, trajectories grow."""
    chains, spent = starts.shape[1], calls
    while True:
        move, seen = run_chains(move, starts, density, calls, random)
        points = seen.points.unflatten(1, (chains, -1))
        calls = LONG_MOVES * LONGER * move.move.calls
        if not isinstance(move.move, HMC) or (spent := spent + calls) > most:
            return move, seen
        if _spreading(points[0], density.periodic) < STILL_SPREADING:
            return move, seen
        move, starts = replace(move, move=HMC(LONGER * move.move.calls)), points[:, :, -1]


def _spreading(traces: Tensor, periodic: Tensor) -> float:
    """How much farther a chain gets in four times the moves, squared, on its slowest line.

    It is 4 for diffusion, and 1 once chains have crossed their basin. Medians ignore rare hops.
    """
    lag, lines = max(1, traces.shape[1] // 8), traces[..., ~periodic]
    far, near = ((lines[:, k:] - lines[:, :-k]).flatten(0, 1).square() for k in (4 * lag, lag))
    return float((far.median(0).values / near.median(0).values).max()) if far.numel() else 1.0
