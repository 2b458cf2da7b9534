"""The paper's two-dimensional landscapes. Their answers come from quadrature."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import cpu_by_default
from ._grid import Grid
from ._target import Target, quarter_turn_squares, sines_and_cosines

CELLS = 1200


class _Plane(Target):
    """The observables are sin, cos and atan of each coordinate. The modes are the quadrants."""

    _half_width: float  # of a box beyond which the density is lost in rounding

    @cpu_by_default()
    def __init__(self, periodic: dict[int, tuple[float, float]] | None = None) -> None:
        super().__init__(dim=2, periodic=periodic, names=["x1", "x2"])

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.energy, 2 * [(-self._half_width, self._half_width)], CELLS)

    @property
    def log_z(self) -> float:
        return self._grid.log_z

    def observables(self, x: Tensor) -> Tensor:
        return torch.cat([sines_and_cosines(x), x.atan()], 1)

    @cached_property
    def observable_means(self) -> Tensor:
        return self._grid.mean(self.observables)

    def modes(self, x: Tensor) -> Tensor:
        """In the order ++, +-, -+, --."""
        return (2 * (x[:, :1] < 0) + (x[:, 1:] < 0)) == torch.arange(4, device=x.device)

    @cached_property
    def mode_weights(self) -> Tensor:
        return self._grid.mean(self.modes)

    def _draw(self, n: int, random: Random) -> Tensor:
        return self._grid.draw(n, random)


class ThreeWell(_Plane):
    """U = 3 [(x1^2 - 1)^2 + (x2^2 - 1)^2 + sin(x1 + 2 x2)]."""

    _half_width = 3.0

    def energy(self, x: Tensor) -> Tensor:
        return 3 * ((x.square() - 1).square().sum(1) + (x[:, 0] + 2 * x[:, 1]).sin())


class Himmelblau(_Plane):
    """U = [(x1^2 + x2 - 11)^2 + (x1 + x2^2 - 7)^2] / 5."""

    _half_width = 6.0

    def energy(self, x: Tensor) -> Tensor:
        first, second = x.unbind(1)
        return 0.2 * ((first**2 + second - 11) ** 2 + (first + second**2 - 7) ** 2)


class Annulus(_Plane):
    """U = 10 (r^6 - 8 r^4 + 16 r^2 + 1)^(1/3): a ring at r = 2 and a small central well."""

    _half_width = 3.5

    def energy(self, x: Tensor) -> Tensor:
        radius_squared = x.square().sum(1)
        return 10 * (radius_squared * (radius_squared - 4).square() + 1) ** (1 / 3)


class MultipleWell(_Plane):
    """U = (x1^2 + x2^2) / 4 + 4 sin(1.1 x1) sin(x2)."""

    _half_width = 12.0

    def energy(self, x: Tensor) -> Tensor:
        return x.square().sum(1) / 4 + 4 * (1.1 * x[:, 0]).sin() * x[:, 1].sin()


class PeriodicWell(_Plane):
    """U = 4 sin(2 x1) sgn(sin 2 x2) |sin 2 x2|^1.4 on the torus [-pi, pi)^2: eight equal wells.

    The observables are sin and cos of each x_i and 2 x_i. The modes are the 16 squares of side
    pi / 2, of which every other one holds a well.
    """

    _half_width = math.pi

    @cpu_by_default()
    def __init__(self) -> None:
        super().__init__(periodic=dict.fromkeys((0, 1), (-math.pi, math.pi)))

    def energy(self, x: Tensor) -> Tensor:
        first, second = (2 * x).sin().unbind(1)
        return 4 * first * second.sign() * second.abs() ** 1.4

    def observables(self, x: Tensor) -> Tensor:
        return sines_and_cosines(torch.cat([x, 2 * x], 1))

    def modes(self, x: Tensor) -> Tensor:
        return quarter_turn_squares(x)
