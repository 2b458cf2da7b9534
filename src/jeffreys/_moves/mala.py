"""The Metropolis-adjusted Langevin move."""

from torch import Tensor

from .._potentials.path import Path, State
from .._runtime import Random
from .langevin import Move, langevin, metropolis


class Mala(Move):
    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        proposal = langevin(self, state, t, path, random)
        return metropolis(state, proposal.state, proposal.log_return, t, random)
