"""Hamiltonian Monte Carlo."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._run.arguments import whole_number
from .._run.random import Random
from .._storage.codec import record
from ..potentials._path import State
from ._mala import MAX_DRIFT
from ._move import Density, Info, Move, Tuning, metropolis


@record("hmc")
@dataclass(frozen=True)
class HMC(Move):
    """Hamiltonian Monte Carlo. It travels farther for each call than MALA in many dimensions.

    It draws a unit normal momentum p, and follows H = U(x) + |p|^2 / 2 by leapfrog steps:

        p -= (h / 2) L^T grad U(x);   x += h L p;   p -= (h / 2) L^T grad U(x)

    The end is accepted with the chance min(1, exp(H_start - H_end)). L is the tuned matrix. Each
    trajectory takes a random fraction of the tuned step as its h, so none keeps closing on itself.

    Args:
        leapfrogs: steps in a trajectory, at one energy call each.

    Examples:
        >>> import jeffreys as jf
        >>> options = jf.TemperingOptions(move=HMC(leapfrogs=3))
        >>> sampler = jf.ParallelTempering(lambda x: x[:, 0] ** 2, 1, options=options)
        >>> round(float(sampler.run(seed=0, progress=False).points[-1].var()), 1)
        0.5
    """

    leapfrogs: int = 8

    # The best is 0.65 for a normal, and other tails want more.
    target_acceptance: ClassVar[float] = 0.75

    def __post_init__(self) -> None:
        object.__setattr__(self, "leapfrogs", whole_number("leapfrogs", self.leapfrogs))

    @property
    def calls(self) -> int:
        return self.leapfrogs

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        step = (tuning.step * random.uniform(*state.target_energy.shape).sqrt())[..., None]

        def half_kick(where: State) -> Tensor:
            # Any force keeps leapfrog reversible, so it may be capped where a wall is steep.
            force = -tuning.times(density.gradient(where), transpose=True)
            return (step / 2 * force).clamp(-MAX_DRIFT, MAX_DRIFT)

        first = momentum = random.noise(*state.points.shape)
        end, kick = state, half_kick(state)
        for _ in range(self.leapfrogs):
            momentum = momentum + kick
            end = density.evaluate(end.points + tuning.times(step * momentum))
            momentum = momentum + (kick := half_kick(end))
        log_return = 0.5 * (first.square() - momentum.square()).sum(-1)
        return metropolis(state, end, density, random, log_return)
