"""The Metropolis-adjusted Langevin algorithm, and the Langevin step that it is made of."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..potentials._path import State
from ._move import Density, Info, Move, Tuning, metropolis

MAX_DRIFT = 3.0  # in units of the noise: a steep wall must not throw a chain far away


class LangevinStep(NamedTuple):
    state: State
    log_return: Tensor  # log of the density of the step back, over that of the step
    unit_noise: Tensor
    slopes: tuple[Tensor, Tensor]  # minus the drift at each end, in units of the noise


@record("mala")
@dataclass(frozen=True)
class MALA(Move):
    """The Metropolis-adjusted Langevin algorithm: the default for an energy with a gradient.

    It proposes y = x - (h^2 / 2) L L^T grad U(x) + h L z, for unit normal z and the tuned matrix L,
    at one energy call. Each proposal takes a random fraction of the tuned step as its h, so that a
    chain in a mode much narrower than the others still moves.

    Examples:
        >>> import jeffreys as jf
        >>> options = jf.TemperingOptions(move=MALA())
        >>> sampler = jf.ParallelTempering(lambda x: x[:, 0] ** 2, 1, options=options)
        >>> round(float(sampler.run(seed=0, progress=False).points[-1].var()), 1)
        0.5
    """

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        lengths = self._lengths(tuning.step * random.uniform(*state.target_energy.shape))
        proposal = langevin(state, density, tuning, random, *lengths)
        return metropolis(state, proposal.state, density, random, proposal.log_return)

    def _lengths(self, step: Tensor) -> tuple[Tensor, Tensor]:
        return step, step / 2


def langevin(
    state: State, density: Density, tuning: Tuning, random: Random, step: Tensor, pull: Tensor
) -> LangevinStep:
    """`step` multiplies the noise, and `pull` turns a force into a drift in the noise's units."""

    def slope_at(where: State) -> Tensor:
        slope = tuning.times(density.gradient(where), transpose=True)
        return (pull[..., None] * slope).clamp(-MAX_DRIFT, MAX_DRIFT)

    noise, first = random.noise(*state.points.shape), slope_at(state)
    proposal = density.evaluate(state.points + tuning.times(step[..., None] * (noise - first)))
    both = first + (last := slope_at(proposal))
    # The way back takes the noise both - noise, so this is half the difference of their squares.
    log_return = (both * noise.sub(both, alpha=0.5)).sum(-1)
    return LangevinStep(proposal, log_return, noise, (first, last))
