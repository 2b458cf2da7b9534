"""A Rastrigin lattice seen through a smooth warp. Undoing the warp gives its answers."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import cpu_by_default
from ._grid import Grid, choose
from ._target import Target, sines_and_cosines

DIM, WARP = 8, 0.75
NODES, CHUNK = 2**20, 2**14
ITERATIONS = 60  # of a contraction by WARP at worst


def _lattice(z: Tensor) -> Tensor:
    return (0.5 * z.square() + 12 * (2 * z).cos()).sum(1)


class Rastrigin(Target):
    """U = sum_i [z_i^2 / 2 + 12 cos 2 z_i] with z = x + 0.75 tanh(x Q), in eight dimensions.

    It has 256 main modes. The z_i would be independent but for the Jacobian, so each answer is a
    weighted mean over independent z. A million Sobol points make it good to about 2e-4, and take
    a few seconds at first use. The observables are sin x_i, then cos x_i. The modes are z_i > 0.

    Attributes:
        rotation: Q, the orthogonal factor of a normal matrix from NumPy's `RandomState(3)`.
    """

    @cpu_by_default()
    def __init__(self) -> None:
        super().__init__(dim=DIM, names=[f"x{index}" for index in range(1, DIM + 1)])
        orthogonal, triangular = np.linalg.qr(np.random.RandomState(3).standard_normal((DIM, DIM)))
        self.rotation = torch.from_numpy(orthogonal * np.sign(triangular.diagonal()))
        self._well = Grid(_lattice, [(-10, 10)], 200_000)

    def energy(self, x: Tensor) -> Tensor:
        return _lattice(self._warp(x))

    @property
    def log_z(self) -> float:
        return DIM * self._well.log_z + float(self._quadrature[0].log())

    def observables(self, x: Tensor) -> Tensor:
        return sines_and_cosines(x)

    @property
    def observable_means(self) -> Tensor:
        means = self._quadrature[1].clone()
        means[:DIM] = 0  # U is even
        return means

    def modes(self, x: Tensor) -> Tensor:
        return self._warp(x) > 0

    @property
    def mode_weights(self) -> Tensor:
        return torch.full((DIM,), 0.5, dtype=torch.float64)

    def _warp(self, x: Tensor) -> Tensor:
        return x + WARP * (x @ self.rotation.to(x)).tanh()

    def _unwarp(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the weight 1 / det(dz / dx)."""
        x = z
        for _ in range(ITERATIONS):
            x = x + z - self._warp(x)
        bend = WARP * self.rotation * (x @ self.rotation).cosh()[:, None] ** -2
        return x, 1 / (torch.eye(DIM) + bend).det()

    @cached_property
    def _quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean weight, the observables' means and the largest weight."""
        sobol, sums, largest = torch.quasirandom.SobolEngine(DIM, scramble=True, seed=0), [], []
        for _ in range(NODES // CHUNK):
            cells = choose(self._well.masses, sobol.draw(CHUNK, dtype=torch.float64))
            x, weights = self._unwarp(self._well.points[cells, 0])
            sums.append(torch.cat([weights.sum()[None], weights @ self.observables(x)]))
            largest.append(weights.max())
        total = torch.stack(sums).sum(0)
        return total[0] / NODES, total[1:] / total[0], torch.stack(largest).max()

    def _draw(self, n: int, random: Random) -> Tensor:
        """By rejection, against a weight that one point in a million exceeds."""
        kept: list[Tensor] = []
        while sum(map(len, kept)) < n:
            x, weights = self._unwarp(self._well.draw(CHUNK * DIM, random).view(CHUNK, DIM))
            kept.append(x[random.uniform(CHUNK) * self._quadrature[2] < weights])
        return torch.cat(kept)[:n]
