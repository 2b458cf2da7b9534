"""The Metropolis-adjusted Langevin move, and its Crank-Nicolson form."""

from torch import Tensor

from .._potentials.path import Path, State
from .._random import Random
from .langevin import Move, langevin, metropolis


class Mala(Move):
    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        proposal = langevin(self, state, t, path, random)
        return metropolis(state, proposal.state, proposal.log_return, t, random)


class Pcn(Mala):
    """Preconditioned Crank-Nicolson Langevin.

    It keeps a Gaussian with the factor's widths exactly invariant. So coordinates that are nearly
    such a Gaussian cost no acceptance, however many there are.
    """

    def lengths(self, step: Tensor) -> tuple[Tensor, Tensor]:
        half = (step / 2).clamp(max=0.5)  # longer ones would meet the limit on the drift
        return 2 * half / (1 + half.square()), half
