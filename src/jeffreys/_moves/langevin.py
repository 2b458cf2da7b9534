"""The preconditioned Langevin step that MALA and SGLD share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._potentials.bases import BaseEnergy
from .._potentials.path import Path, State
from .._random import Random
from .preconditioner import fit_factor

TARGET_ACCEPTANCE = 0.6
MAX_DRIFT = 3.0  # in units of the noise: a steep wall must not throw a chain far away
ADAPTATION_RATE, ADAPTATION_BLOCK = 0.7, 16


class Proposal(NamedTuple):
    state: State
    log_return: Tensor  # log of the density of the step back, over that of the step
    kick: Tensor  # the change in the drift, in units of the noise
    noise: Tensor


@dataclass(frozen=True)
class Move(ABC):
    """A move with its own step and preconditioner for each group of chains.

    Attributes:
        step: `(groups, 1)`. Each proposal takes a random fraction of it, so that a chain in a
            mode much narrower than the others still moves.
        factor: L, where the noise has covariance L L^T. `(groups, dim, dim)`, or
            `(groups, 1, dim)` for a diagonal.
    """

    step: Tensor
    factor: Tensor
    SPREAD: ClassVar[float] = 1.0  # the power of a uniform number that gives the fraction
    ACCEPTANCE: ClassVar[float] = TARGET_ACCEPTANCE

    @abstractmethod
    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        """Move each chain once. Also return the chances of acceptance."""

    def lengths(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """What multiplies the noise, and what turns a force into a drift in the noise's units."""
        return step, step / 2

    def start(self, points: Tensor, path: Path) -> State:
        """The state that this move expects."""
        return path.state(points)

    @classmethod
    def fit_factor(cls, state: State, t: Tensor, base: BaseEnergy, random: Random) -> Tensor:
        """The factor that suits each group's points."""
        return fit_factor(state.points, state.gradient(t), base.scale)

    def adapted(self, chance: Tensor, count: int = 0, rate: float = ADAPTATION_RATE) -> Self:
        """Nudge the steps toward the target acceptance, less after `count` earlier nudges."""
        excess = chance.mean(-1, keepdim=True) - self.ACCEPTANCE
        return replace(
            self, step=self.step * (rate / (1 + count // ADAPTATION_BLOCK) * excess).exp()
        )

    def select(self, groups: Tensor | list[int]) -> Self:
        return replace(self, step=self.step[groups], factor=self.factor[groups])

    def to(self, device: torch.device) -> Self:
        return replace(self, step=self.step.to(device), factor=self.factor.to(device))


def langevin(move: Move, state: State, t: Tensor, path: Path, random: Random) -> Proposal:
    """One step, at one energy call for each chain."""
    fraction = random.uniform(*state.base_energy.shape) ** move.SPREAD
    step, pull = move.lengths((move.step * fraction)[..., None])
    noise = random.noise(*state.points.shape)
    drift = _drift(move.factor, state, t, pull)
    points = state.points + _times(step * (noise + drift), move.factor, transpose=True)
    proposal = path.state(path.target.chart.wrap_angles(points))
    return_drift = _drift(move.factor, proposal, t, pull)
    log_return = 0.5 * (noise.square() - (noise + drift + return_drift).square()).sum(-1)
    return Proposal(proposal, log_return, return_drift - drift, noise)


def metropolis(
    state: State, proposal: State, log_return: Tensor, t: Tensor, random: Random
) -> tuple[State, Tensor]:
    chance = (state.energy(t) - proposal.energy(t) + log_return).clamp(max=0).exp().nan_to_num(0)
    return state.replaced(random.uniform(*chance.shape) < chance, proposal), chance


def tuned(
    move: Move, state: State, t: Tensor, path: Path, random: Random, moves: int
) -> tuple[Move, State]:
    """Move the chains, and adapt the steps on the way."""
    for count in range(moves):
        state, chance = move(state, t, path, random)
        move = move.adapted(chance, count)
    return move, state


def _drift(factor: Tensor, state: State, t: Tensor, pull: Tensor) -> Tensor:
    force = _times(state.gradient(t), factor, transpose=False)
    return (-pull * force).clamp(-MAX_DRIFT, MAX_DRIFT)


def _times(rows: Tensor, factor: Tensor, transpose: bool) -> Tensor:
    if factor.shape[1] == 1:
        return rows * factor
    return rows @ (factor.mT if transpose else factor)
