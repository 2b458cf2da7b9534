"""Exact thermal averages of a particle on a line, with hbar = 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._run.arguments import positive_number, real_number, whole_number
from .._run.runtime import cpu_by_default

Function = Callable[[Tensor], Tensor]
EDGE_MASS, RESOLVED = 1e-9, 1.0  # of the outermost cells; cells in a spring's width


class QuantumLine:
    """exp(-beta H) for H = p^2 / (2 mass) + V(x), on a grid.

    With no `beads` it is the quantum answer, by diagonalising H in the sinc basis. With `beads` it
    is the N-bead answer, by the transfer matrix. One bead is the classical limit.

    Args:
        potential: V, from `(n, 1)` to `(n,)`.
        limits: an interval at whose ends the density has died out.

    Attributes:
        log_z: log Tr exp(-beta H).
        energy: the mean of H, which is -d log Z / d beta.
        points: the grid, `(cells, 1)`.
        density: of the position, on that grid.

    Examples:
        >>> oscillator = QuantumLine(lambda x: x[:, 0] ** 2 / 2, (-8, 8), beta=30)
        >>> round(oscillator.energy, 6)
        0.5
    """

    @cpu_by_default()
    def __init__(
        self,
        potential: Function,
        limits: tuple[float, float],
        *,
        beta: float,
        mass: float = 1.0,
        beads: int | None = None,
        cells: int = 500,
    ) -> None:
        beta, mass = positive_number("beta", beta), positive_number("mass", mass)
        low = real_number("limits", limits[0])
        width = positive_number("the length of limits", limits[1] - low)
        cells = whole_number("cells", cells, low=8)
        index, spacing = torch.arange(cells, dtype=torch.float64), width / cells
        self.points = (low + spacing * (index + 0.5))[:, None]
        heights, apart = potential(self.points.clone()).reshape(cells), index[:, None] - index

        if beads is None:
            kinetic = torch.where(apart == 0, math.pi**2 / 6, (-1) ** apart.abs() / apart**2)
            levels, states = torch.linalg.eigh(kinetic / (mass * spacing**2) + heights.diag())
            log_terms = -beta * levels
        else:
            step = beta / whole_number("beads", beads)
            if math.sqrt(step / mass) < RESOLVED * spacing and beads > 1:
                raise ValueError(f"{cells} cells cannot resolve the springs of {beads} beads")
            stretch, lifted = mass * (spacing * apart) ** 2 / (2 * step), heights - heights.min()
            link = (-stretch - step * (lifted[:, None] + lifted) / 2).exp()
            factors, states = torch.linalg.eigh(link)
            log_prefactor = math.log(spacing * math.sqrt(mass / (math.tau * step)))
            log_terms = beads * (factors.clamp(min=0).log() + log_prefactor) - beta * heights.min()
            # Each state's share of the primitive estimator, N / (2 beta) - springs + V.
            springs = ((link * stretch) @ states * states).sum(0) / factors
            levels = ((0.5 - springs) / step + heights @ states.square()).where(factors > 0, 0)

        shares = log_terms.softmax(0)
        self.log_z, self.energy = float(log_terms.logsumexp(0)), float(shares @ levels)
        self._masses = states.square() @ shares
        self.density = self._masses / spacing
        if self._masses[[0, -1]].max() > EDGE_MASS:
            raise ValueError(f"the density has not died out at the limits {limits}; widen them")

    def expectation(self, f: Function) -> Tensor:
        """The thermal average of a function of position, from `(n, 1)` to `(n,)` or `(n, k)`."""
        return self._masses @ f(self.points.clone()).double()
