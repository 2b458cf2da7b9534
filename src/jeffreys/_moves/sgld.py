"""Stochastic-gradient Langevin moves, for energies that can only be estimated cheaply."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._potentials.path import Path, State
from .._random import Random
from .langevin import TARGET_ACCEPTANCE, Move, langevin, metropolis

TOLERATED_HEAT = 0.05  # in one dimension; it falls as dim^(-1/4)
UNSTABLE_KICK = 1.5
LEG = 8
MAX_ANCHOR_SHARE = 1 / 8


@dataclass(frozen=True)
class Sgld(Move):
    """Langevin steps with no Metropolis test, and so with a bias.

    Curvature and gradient noise both change the drift from one step to the next, and both heat
    the chain: curvature by half of that kick along the step, and noise by half of its square. So
    the heat stands in for the chance of acceptance, and sets the step. A step that is unstable,
    or ends beyond a wall, is turned back.
    """

    steps: int = 1
    SPREAD: ClassVar[float] = 0.5  # the longest steps cause the bias, and short ones waste time

    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        for _ in range(self.steps):
            proposal, _, kick, noise = langevin(self, state, t, path, random)
            sound = proposal.energy(t).isfinite() & (kick.abs().amax(-1) < UNSTABLE_KICK)
            state = state.replaced(sound, proposal)
        kick = kick.clamp(-UNSTABLE_KICK, UNSTABLE_KICK) * proposal.energy(t).isfinite()[..., None]
        heat = ((kick * noise).mean((1, 2)).abs() + kick.square().mean((1, 2)))[:, None] / 2
        return state, sound * TARGET_ACCEPTANCE ** (heat * kick.shape[-1] ** 0.25 / TOLERATED_HEAT)


@dataclass(frozen=True)
class SgldLeg(Move):
    """Eight SGLD steps between stages; SVRG steps, if there are anchors.

    Attributes:
        anchors: how many of the points become anchors, afresh for each leg.
        tested: end with one Metropolis test of the whole leg, on the full energy. The way back
            would meet the same mini-batches in reverse order, so the test makes the leg exact.
    """

    anchors: int = 0
    tested: bool = True

    def start(self, points: Tensor, path: Path) -> State:
        return path.exact.state(points, gradient=False) if self.tested else path.state(points)

    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        noisy, resting = self.anchored(state.points, path, random)
        moved = noisy.state(state.points)
        if not self.tested:
            return Sgld(self.step, self.factor, LEG)(moved, t, noisy, random)
        # An anchor rests, since a move that depended on its own start would not be reversible.
        log_return = torch.where(resting, -torch.inf, 0.0)
        for _ in range(LEG):
            moved, step_return, *_ = langevin(self, moved, t, noisy, random)
            log_return = log_return + step_return
        return metropolis(state, self.start(moved.points, path), log_return, t, random)

    def anchored(self, points: Tensor, path: Path, random: Random) -> tuple[Path, Tensor]:
        """The path with some of the points as its anchors, and which they are."""
        flat = points.flatten(0, -2)
        rows = random.permutation(len(flat))[: min(self.anchors, int(MAX_ANCHOR_SHARE * len(flat)))]
        chosen = torch.zeros_like(flat[:, 0], dtype=torch.bool).index_fill(0, rows, True)
        return path.anchored(flat[rows]), chosen.view(points.shape[:-1])
