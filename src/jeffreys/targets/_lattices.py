"""Two fields on a periodic square lattice, each with two phases."""

import math

import torch
from torch import Tensor

from .._run.arguments import CPU, positive_number, real_number, whole_number
from ..potentials._potential import Potential
from ..spaces import Lattice

CRITICAL_BETA = math.log(1 + math.sqrt(2)) / 2
LEAST_EIGENVALUE = 0.1  # of K. A larger one parts each site's two wells by a higher barrier


class Phi4(Potential):
    """The scalar field with a quartic term, on `side` x `side` sites.

    Each site has its two forward differences squared, plus `mass_squared` phi^2 + `coupling` phi^4
    - `field` phi. The defaults are just on the disordered side; a lower coupling orders the field.
    """

    def __init__(
        self, side: int = 8, coupling: float = 6.008, mass_squared: float = -4.0, field: float = 0.0
    ) -> None:
        self._coupling = positive_number("coupling", coupling)
        self._mass_squared = real_number("mass_squared", mass_squared)
        self._field = real_number("field", field)
        space = Lattice([whole_number("side", side, low=2)] * 2)
        super().__init__(space=space, symmetries=None if field else [torch.neg])

    def energy(self, x: Tensor) -> Tensor:
        squares, pull = x * x, 2 * (x.roll(1, 1) + x.roll(1, 2)) + self._field
        own = squares * (4 + self._mass_squared + self._coupling * squares)
        return (own - x * pull).sum((1, 2))


class Ising(Potential):
    """The Ising model on `side` x `side` sites, in its continuous form. By default it is critical.

    Let K be `beta` times the adjacency matrix, plus a multiple of the identity that makes it
    positive. The energy is x K^-1 x / 2 - sum(log cosh x), plus the constant that makes Z the
    Ising model's own. Given x, the spins are independent, and their means are tanh(x).
    """

    def __init__(self, side: int = 8, beta: float = CRITICAL_BETA) -> None:
        self._side, self._beta = whole_number("side", side, low=2), positive_number("beta", beta)
        super().__init__(space=Lattice([self._side] * 2), symmetries=[torch.neg])
        waves = 2 * (math.tau * torch.arange(self._side, device=CPU).double() / self._side).cos()
        diagonal = 4 * self._beta + LEAST_EIGENVALUE
        eigenvalues = self._beta * (waves[:, None] + waves) + diagonal
        self._inverse = eigenvalues.reciprocal()[:, : self._side // 2 + 1]
        self._constant = float((math.tau * eigenvalues).log().sum() + self.dim * diagonal) / 2

    def energy(self, x: Tensor) -> Tensor:
        solved = torch.fft.irfft2(torch.fft.rfft2(x) * self._inverse.to(x), x.shape[1:])
        energies: Tensor = (x * solved / 2 - torch.logaddexp(x, -x)).sum((1, 2))
        return energies + self._constant

    @property
    def log_z(self) -> float:
        """The log of the sum over all spins, by Kaufman's formula."""
        side, beta = self._side, self._beta
        modes = torch.arange(2 * side, dtype=torch.float64, device=CPU)
        level = math.cosh(2 * beta) / math.tanh(2 * beta)
        rates = (level - (math.pi * modes / side).cos()).clamp(min=1).acosh()
        rates[0] = 2 * beta + math.log(math.tanh(beta))  # it changes sign at the transition
        halves = (side * rates / 2).view(side, 2)  # even modes, and odd ones
        # Each parity has a product of 2 cosh and one of 2 sinh, which is that times the tanh's.
        sizes = torch.logaddexp(halves, -halves).sum(0) + halves.tanh().prod(0).log1p()
        return (
            float(sizes.logsumexp(0))
            + side**2 / 2 * math.log(2 * math.sinh(2 * beta))
            - math.log(2)
        )
