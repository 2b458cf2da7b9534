"""A flow's proposals to the coldest rung, under a Metropolis test.

A jump is a swap with the base, made through the flow rather than along the ladder. It renews the
target's points in one move, while the ladder goes on looking for what the flow lacks.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._flows.flow import Draft, Flow, in_chunks
from .._moves.langevin import metropolis
from .._potentials.path import Path, State
from .._progress import Tick
from .._random import Random

JUMP_EVERY = 4  # scans

# Trains a guide on points of the target and their energies, going on from an earlier one.
Teacher = Callable[[Path, tuple[Tensor, Tensor], Draft | None, Random, Tick], Draft]


def offers(guide: Flow, path: Path, random: Random, *shape: int) -> tuple[State, Tensor]:
    """Draws of the flow, and their log-density."""
    starts = path.base.draw(random, *shape)
    points, log_det = in_chunks(guide.forward, starts)
    return path.state(points), -path.base.value(starts) - log_det


def jump(
    state: State, offer: State, offer_log_q: Tensor, guide: Flow, path: Path, random: Random
) -> tuple[State, Tensor]:
    """Offer one point to each chain of the last rung. Also return the chances of acceptance."""
    coldest = state.map(lambda field: field[-1])
    starts, log_det = guide.inverse(coldest.points)
    log_return = log_det - path.base.value(starts) - offer_log_q
    coldest, chance = metropolis(coldest, offer, log_return, log_det.new_ones(()), random)
    return state.map(lambda old, new: torch.cat([old[:-1], new[None]]), coldest), chance
