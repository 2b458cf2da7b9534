"""Independence Metropolis: a flow's draws as proposals, or *jumps*, for the coldest rung.

A jump is a swap with the base, made through the flow rather than along the ladder. It renews the
target's points in one move, while the ladder goes on looking for what the flow lacks.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from ..flows._transport import Transport, WarmStart, in_chunks
from ..moves._move import metropolis
from ..potentials._path import Path, State, Tempered

JUMP_EVERY = 4  # scans

# Trains a proposal on points of the target and their energies, going on from an earlier one.
ProposalTrainer = Callable[[Path, tuple[Tensor, Tensor], WarmStart | None, Random, Tick], WarmStart]


def offers(proposal: Transport, path: Path, random: Random, *shape: int) -> tuple[State, Tensor]:
    """Draws of the flow, and their log-density."""
    starts = path.base.draw(random, *shape)
    points, log_det = in_chunks(proposal.forward, starts)
    return path.state(points), -path.base.value(starts) - log_det


def jump(
    state: State, offer: State, offer_log_q: Tensor, proposal: Transport, path: Path, random: Random
) -> tuple[State, Tensor]:
    """Offer one point to each chain of the last rung. Also return the chances of acceptance."""
    coldest = state.map(lambda field: field[-1])
    starts, log_det = proposal.inverse(coldest.points)
    log_return = log_det - path.base.value(starts) - offer_log_q
    coldest, info = metropolis(
        coldest, offer, Tempered(path, log_det.new_ones(())), random, log_return
    )
    return state.map(lambda old, new: torch.cat([old[:-1], new[None]]), coldest), info.acceptance
