"""The Metropolis-adjusted Langevin move."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._potentials.path import Path, State
from .._runtime import Random

TARGET_ACCEPTANCE = 0.6
MAX_DRIFT = 3.0  # in units of the noise: a steep wall must not throw a chain far away


@dataclass(frozen=True)
class Mala:
    """MALA with its own step and preconditioner for each group of chains.

    Attributes:
        step: `(groups, 1)`. Each proposal takes a uniform fraction of it, so that a chain in a
            mode much narrower than the others still moves.
        factor: L, where the noise has covariance L L^T. `(groups, dim, dim)`, or
            `(groups, 1, dim)` for a diagonal.
    """

    step: Tensor
    factor: Tensor

    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        """Move each chain once, at one energy call each. Also return the chances of acceptance."""
        step = (self.step * random.uniform(*state.base_energy.shape))[..., None]
        noise = random.noise(*state.points.shape)
        jump = noise + self._drift(state, t, step)
        points = state.points + self._times_factor(step * jump, transpose=True)
        proposal = path.state(path.target.chart.wrap_angles(points))

        return_noise = jump + self._drift(proposal, t, step)
        log_ratio = state.energy(t) - proposal.energy(t)
        log_ratio = log_ratio + 0.5 * (noise.square() - return_noise.square()).sum(-1)
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        return state.replaced(random.uniform(*chance.shape) < chance, proposal), chance

    def adapted(self, chance: Tensor, rate: float) -> "Mala":
        """Nudge the steps toward the target acceptance."""
        excess = chance.mean(-1, keepdim=True) - TARGET_ACCEPTANCE
        return replace(self, step=self.step * (rate * excess).exp())

    def select(self, groups: Tensor | list[int]) -> "Mala":
        return Mala(self.step[groups], self.factor[groups])

    def to(self, device: torch.device) -> "Mala":
        return Mala(self.step.to(device), self.factor.to(device))

    def _drift(self, state: State, t: Tensor, step: Tensor) -> Tensor:
        force = self._times_factor(state.gradient(t), transpose=False)
        return (-0.5 * step * force).clamp(-MAX_DRIFT, MAX_DRIFT)

    def _times_factor(self, rows: Tensor, transpose: bool) -> Tensor:
        if self.factor.shape[1] == 1:
            return rows * self.factor
        return rows @ (self.factor.mT if transpose else self.factor)
