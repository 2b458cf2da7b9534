"""A move whose acceptance does not fall as the beads grow in number."""

from dataclasses import dataclass

from torch import Tensor

from .._storage.codec import record
from ..moves._mala import MALA


@record("pcn")
@dataclass(frozen=True)
class PCN(MALA):
    """Preconditioned Crank-Nicolson Langevin.

    It keeps a Gaussian with the factor's widths exactly invariant. So coordinates that are nearly
    such a Gaussian cost no acceptance, however many there are.
    """

    def _lengths(self, step: Tensor) -> tuple[Tensor, Tensor]:
        half = (step / 2).clamp(max=0.5)  # longer ones would meet the limit on the drift
        return 2 * half / (1 + half.square()), half
