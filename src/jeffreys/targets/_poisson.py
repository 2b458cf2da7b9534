"""An inverse problem: find four sources from 81 noisy readings of a screened Poisson field."""

import itertools
import math

import torch
from torch import Tensor

from .._run.arguments import Points, as_points, positive_number
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ..noisy._potentials import FiniteSum

CELLS, SENSOR_STRIDE, SOURCE_WIDTH = 40, 4, 0.1
TRUE_SOURCES = (0.22, 0.28, 0.28, 0.72, 0.72, 0.22, 0.78, 0.78)
NEGLIGIBLE = 1e-10  # of the largest singular value of a source's profiles


class ScreenedPoisson(FiniteSum):
    """The posterior of four sources p_s, given sensors of u, where -Laplacian u + u = f.

    f is the sum of exp(-|x - p_s|^2 / 0.02) on the unit square. The solver is the five-point
    stencil on 41 x 41 nodes, and the sensors are the nodes (0.1 i, 0.1 j) for i, j = 1 to 9. The
    energy is the sum of squared misfits over 2 noise^2, with a term for each sensor, and the prior
    is uniform. There is no closed form for log Z, but each of the 24 relabellings of the sources
    holds exactly 1/24 of the mass.

    Args:
        noise: the standard deviation of a reading.
        walls: "neumann" for no flux, or "dirichlet" for u = 0.
        batch_size: sensors in a mini-batch.
        seed: of the noise in the data.

    Attributes:
        truth: the sources that made the data, `(8,)`, as x and y of each in turn.
        data: the 81 readings, with y running fastest.
    """

    @cpu_by_default()
    def __init__(
        self, noise: float = 0.02, walls: str = "neumann", *, batch_size: int = 9, seed: int = 0
    ) -> None:
        if walls not in ("neumann", "dirichlet"):
            raise ValueError(f"walls must be 'neumann' or 'dirichlet', got {walls!r}")
        names = [f"{axis}{source}" for source in range(1, 5) for axis in "xy"]
        bounds = dict.fromkeys(names, (0, 1))
        super().__init__(dim=8, size=81, batch_size=batch_size, bounds=bounds, names=names)
        self.noise, self.walls = positive_number("noise", noise), walls
        self._nodes = torch.linspace(0, 1, CELLS + 1, dtype=torch.float64)
        self._eigenvalues, self._eigenvectors = _second_difference_modes(walls)
        self._basis, self._operator = self._sensor_operator()
        self.truth = torch.tensor(TRUE_SOURCES, dtype=torch.float64)
        errors = self.noise * Random(seed, "data", torch.device("cpu")).normal(self.size)
        self.data = self.readings(self.truth[None])[0] + errors

    def solve(self, f: Tensor) -> Tensor:
        """u on the nodes, `(..., 41, 41)`, for any right-hand side of that shape.

        The stencil is a sum of two 1D operators, so their eigenvectors diagonalise it.
        """
        if f.shape[-2:] != (CELLS + 1, CELLS + 1):
            raise ValueError(f"f must have shape (..., 41, 41), got {tuple(f.shape)}")
        vectors, values = self._eigenvectors.to(f), self._eigenvalues.to(f)
        return vectors @ (vectors.T @ f @ vectors / (values[:, None] + values + 1)) @ vectors.T

    def field(self, x: Points) -> Tensor:
        """u for each row of sources, `(n, 41, 41)`."""
        across, up = self._profiles(x if isinstance(x, Tensor) else as_points("x", x, self.dim))
        return self.solve(across.mT @ up)

    def readings(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """u at the sensors in `index`, by default all. The cost falls with their number."""
        across, up = (profile @ self._basis.to(x) for profile in self._profiles(x))
        operator = self._operator.to(x)
        return (across.mT @ up).flatten(1) @ (operator if index is None else operator[index]).T

    def terms(self, x: Tensor, index: Tensor) -> Tensor:
        misfit = (self.readings(x, index) - self.data.to(x)[index]) / self.noise
        return 0.5 * self.size * misfit.square()

    def modes(self, x: Tensor) -> Tensor:
        """Which relabelling of the true sources each point is nearest to, `(n, 24)`."""
        orders = torch.tensor(list(itertools.permutations(range(4))))
        nearest = torch.cdist(x, self.truth.view(4, 2)[orders].flatten(1).to(x)).argmin(1)
        return nearest[:, None] == torch.arange(len(orders), device=x.device)

    @property
    def mode_weights(self) -> Tensor:
        return torch.full((math.factorial(4),), 1 / math.factorial(4), dtype=torch.float64)

    def _profiles(self, x: Tensor) -> tuple[Tensor, ...]:
        """A source is the product of a profile along x and one along y, each `(n, 4, 41)`."""
        return _bump(x.unflatten(1, (4, 2)), self._nodes.to(x)).unbind(2)

    def _sensor_operator(self) -> tuple[Tensor, Tensor]:
        """A basis that holds every profile, and each sensor's response to products of two.

        The stencil is symmetric, so a sensor's response is the field of a unit source at it.
        """
        centres = torch.linspace(0, 1, 10 * CELLS, dtype=torch.float64)
        _, sizes, rows = torch.linalg.svd(_bump(centres, self._nodes), full_matrices=False)
        basis = rows[sizes > NEGLIGIBLE * sizes[0]].T
        unit = torch.eye(CELLS + 1, dtype=torch.float64)[SENSOR_STRIDE:-1:SENSOR_STRIDE]
        responses = self.solve((unit[:, None, :, None] * unit[None, :, None, :]).flatten(0, 1))
        return basis, (basis.T @ responses @ basis).flatten(1)


def _bump(centres: Tensor, nodes: Tensor) -> Tensor:
    return ((centres[..., None] - nodes).square() * (-0.5 / SOURCE_WIDTH**2)).exp()


def _second_difference_modes(walls: str) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of -d^2/dx^2 on the nodes. A Dirichlet wall's node stays 0."""
    differences = CELLS * torch.eye(CELLS + 1, dtype=torch.float64).diff(dim=0)
    free = torch.eye(CELLS + 1, dtype=torch.float64)
    free = free[:, 1:-1] if walls == "dirichlet" else free
    values, vectors = torch.linalg.eigh((differences @ free).T @ (differences @ free))
    return values, free @ vectors
