"""Two angles in a harmonic bath. The bath integrates out, so the answers have closed forms."""

import math

import torch
from scipy import special
from torch import Tensor

from .._run.random import Random
from .._run.runtime import cpu_by_default
from ._grid import Grid
from ._target import Target, quarter_turn_squares

BATH, BARRIER, STIFFNESS = 14, 2.0, 30.0


class SolvatedGrid(Target):
    """U = 2 (cos 4 x1 + cos 4 x2) + 15 sum_k (x_k - a_k sin x1 sin x2)^2, in 16 dimensions.

    x1 and x2 are periodic on [-pi, pi), and the 14 couplings a_k run evenly from 2 to 4. The
    observables are cos 4 x1, cos 4 x2, sin x1 sin x2, then the squares of the bath coordinates.
    The modes are the 16 equal wells.
    """

    @cpu_by_default()
    def __init__(self) -> None:
        names = [f"x{index}" for index in range(1, BATH + 3)]
        super().__init__(
            dim=len(names), periodic=dict.fromkeys((0, 1), (-math.pi, math.pi)), names=names
        )
        self._couplings = torch.linspace(2, 4, BATH, dtype=torch.float64)

    def energy(self, x: Tensor) -> Tensor:
        stretch = x[:, 2:] - self._bath_centre(x)
        return self.free_energy(x[:, :2]).sum(1) + 0.5 * STIFFNESS * stretch.square().sum(1)

    @staticmethod
    def free_energy(angle: Tensor) -> Tensor:
        """The exact free energy along either angle, up to a constant."""
        return BARRIER * (4 * angle).cos()

    @property
    def log_z(self) -> float:
        angle = math.log(math.tau * special.i0(BARRIER))
        return 2 * angle + BATH / 2 * math.log(math.tau / STIFFNESS)

    def observables(self, x: Tensor) -> Tensor:
        angles = x[:, :2]
        return torch.cat([(4 * angles).cos(), angles.sin().prod(1, keepdim=True), x[:, 2:] ** 2], 1)

    @property
    def observable_means(self) -> Tensor:
        cosine = -special.i1(BARRIER) / special.i0(BARRIER)
        bath = self._couplings.square() / 4 + 1 / STIFFNESS
        return torch.cat([bath.new_tensor([cosine, cosine, 0]), bath])

    def modes(self, x: Tensor) -> Tensor:
        return quarter_turn_squares(x)

    @property
    def mode_weights(self) -> Tensor:
        return torch.full((16,), 1 / 16, dtype=torch.float64)

    def _bath_centre(self, x: Tensor) -> Tensor:
        return self._couplings.to(x) * (x[:, :1].sin() * x[:, 1:2].sin())

    def _draw(self, n: int, random: Random) -> Tensor:
        circle = Grid(lambda x: self.free_energy(x[:, 0]), [(-math.pi, math.pi)], 100_000)
        angles = circle.draw(2 * n, random).view(n, 2)
        bath = self._bath_centre(angles) + random.normal(n, BATH) / math.sqrt(STIFFNESS)
        return torch.cat([angles, bath], 1)
