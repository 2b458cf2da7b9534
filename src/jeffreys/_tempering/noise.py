"""reSGLD: what tempering does differently when the energy is only estimated."""

import torch
from torch import Tensor

from .._moves.langevin import Move
from .._moves.sgld import LEG, Sgld
from .._moves.walk import exact_move
from .._options import TemperingOptions
from .._potentials.anchors import spread_over
from .._potentials.energy import TargetEnergy
from .._potentials.noisy import NoisyPotential
from .._potentials.path import Path, State
from .._random import Random
from .exchange import SwapRule
from .sweeper import Sweeper

TRIALS = 8
FIRST_SGLD_STEP = 0.3
CHEAP_SWAP = 16  # mini-batches


def check_noise(full: TargetEnergy, options: TemperingOptions) -> None:
    potential = full.potential
    if potential._noisy and not full.differentiable:
        raise ValueError(
            f"a {type(potential).__name__} is sampled by its gradient, but autograd cannot pass "
            "this one. Write it in torch, without detaching, or fit the full energy as a Potential."
        )
    if options.swaps == "exact" and isinstance(potential, NoisyPotential):
        raise ValueError("swaps='exact' needs the exact energy, which a NoisyPotential lacks")


def _swaps(path: Path, options: TemperingOptions) -> str:
    cheap = path.target.shares_noise and path.target.saving <= CHEAP_SWAP
    return options.swaps or ("exact" if cheap else "corrected")


def first_move(
    state: State, t: Tensor, path: Path, options: TemperingOptions, random: Random
) -> Move:
    move = exact_move(state, t, path, random)
    if not path.target.noisy:
        return move
    # An exact swap is dear, so it is worth several steps.
    steps = min(LEG, round(path.target.saving)) if _swaps(path, options) == "exact" else 1
    return Sgld(FIRST_SGLD_STEP * move.step, move.factor, steps)


def calibrate(sweeper: Sweeper, options: TemperingOptions) -> None:
    """Before a round: move the anchors to where the chains are, and measure the swaps' noise."""
    path, points = sweeper.path, sweeper.replicas.state.points
    if path.target.shares_noise and options.anchors:
        t = sweeper.ladder[:, None].expand(points.shape[:2]).flatten()
        anchors = spread_over(points.flatten(0, 1), t, options.anchors, path.base, sweeper.random)
        sweeper.anchors, sweeper.path = anchors, path.anchored(anchors)
        path = sweeper.path
        sweeper.replicas = sweeper.replicas._replace(state=path.state(points))
    if _swaps(path, options) == "corrected":
        differences = torch.stack([path.target.value(points).diff(dim=0) for _ in range(TRIALS)])
        variance = differences.var(0).nanmedian(1, keepdim=True).values.nan_to_num(0)
        sweeper.swaps = SwapRule(noise_variance=variance)
    else:
        sweeper.swaps = SwapRule(exact=_swaps(path, options) == "exact")
