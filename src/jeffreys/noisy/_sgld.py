"""Stochastic-gradient Langevin moves, for energies that can only be estimated cheaply."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..moves._mala import langevin
from ..moves._move import Density, Info, Move, Tuning, metropolis
from ..potentials._path import State, Tempered
from ._estimates import anchored, estimated

UNADJUSTED = "unadjusted moves"  # the bias that errors leave out
TOLERATED_HEAT = 0.05  # in one dimension; it falls as dim^(-1/4)
UNSTABLE_KICK = 1.5  # in units of the noise. A step with a larger one overshoots its basin
FIRST_STEP = 0.3  # of MALA's, since no test rejects a step that is too long
LEG = 8  # steps between swaps, since each is short
MAX_ANCHOR_SHARE = 1 / 8  # of the chains, since an anchor rests


@record("sgld")
@dataclass(frozen=True)
class SGLD(Move):
    """Langevin steps with no Metropolis test, and so with a bias.

    Curvature and gradient noise both change the drift from one step to the next, and both heat
    the chain: curvature by half of that kick along the step, and noise by half of its square. So
    the heat stands in for the chance of acceptance, and sets the step. A step that is unstable,
    or ends beyond a wall, is turned back.
    """

    steps: int = 1

    def tune(self, state: State, density: Density, random: Random) -> Tuning:
        step, factor = super().tune(state, density, random)
        return Tuning(FIRST_STEP * step, factor)

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        for _ in range(self.steps):
            # The longest steps cause the bias, and short ones waste time.
            step = tuning.step * random.uniform(*state.base_energy.shape).sqrt()
            proposal, _, noise, slopes = langevin(state, density, tuning, random, step, step / 2)
            inside, kick = density.energy(proposal).isfinite(), slopes[0] - slopes[1]
            sound = inside & (kick.abs().amax(-1) < UNSTABLE_KICK)
            state = state.replaced(sound, proposal)
        kick = kick.clamp(-UNSTABLE_KICK, UNSTABLE_KICK) * inside[..., None]
        heat = ((kick * noise).mean((1, 2)).abs() + kick.square().mean((1, 2)))[:, None] / 2
        excess = heat * kick.shape[-1] ** 0.25 / TOLERATED_HEAT
        return state, Info(sound * self.target_acceptance**excess)


@record("sgld leg")
@dataclass(frozen=True)
class SGLDLeg(Move):
    """Eight SGLD steps between stages; SVRG steps, if there are anchors.

    Attributes:
        anchors: how many of the points become anchors, afresh for each leg.
        tested: end with one Metropolis test of the whole leg, on the full energy. The way back
            would meet the same mini-batches in reverse order, so the test makes the leg exact.
    """

    anchors: int = 0
    tested: bool = True

    @property
    def calls(self) -> int:
        return LEG

    def init(self, points: Tensor, density: Density) -> State:
        path = cast(Tempered, density).path
        return path.state(points, gradient=False) if self.tested else estimated(path).state(points)

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        noisy, resting = self.anchored(state.points, cast(Tempered, density), random)
        moved = noisy.path.state(state.points)
        if not self.tested:
            return SGLD(LEG).step(moved, noisy, tuning, random)
        # An anchor rests, since a move that depended on its own start would not be reversible.
        log_return = torch.where(resting, -torch.inf, 0.0)
        for _ in range(LEG):
            step = tuning.step * random.uniform(*resting.shape)
            moved, step_return, *_ = langevin(moved, noisy, tuning, random, step, step / 2)
            log_return = log_return + step_return
        return metropolis(state, self.init(moved.points, density), density, random, log_return)

    def anchored(
        self, points: Tensor, density: Tempered, random: Random
    ) -> tuple[Tempered, Tensor]:
        """Estimates that have some of the points as their anchors, and which those are."""
        flat = points.flatten(0, -2)
        rows = random.permutation(len(flat))[: min(self.anchors, int(MAX_ANCHOR_SHARE * len(flat)))]
        chosen = torch.zeros_like(flat[:, 0], dtype=torch.bool).index_fill(0, rows, True)
        return Tempered(anchored(density.path, flat[rows]), density.t), chosen.view(
            points.shape[:-1]
        )
