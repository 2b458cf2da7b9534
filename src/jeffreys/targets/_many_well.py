"""Independent double wells. Their answers come from one-dimensional quadrature."""

import torch
from torch import Tensor

from .._run.arguments import whole_number
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ..spaces._space import LOG_SQRT_TAU
from ._grid import Grid
from ._target import Target


def _double_well(a: Tensor) -> Tensor:
    squares = a.square()
    return (squares * (squares - 6) - a / 2).sum(1)


class ManyWell(Target):
    """dim / 2 pairs (a, b), each with U = a^4 - 6 a^2 - a/2 + b^2/2: 2^(dim / 2) modes.

    The observables are the coordinates. The modes are a > 0, for each pair.
    """

    @cpu_by_default()
    def __init__(self, dim: int = 32) -> None:
        if whole_number("dim", dim, low=2) % 2:
            raise ValueError(f"dim must be even, got {dim}")
        super().__init__(dim=dim)
        self._pairs = self.dim // 2
        self._well = Grid(_double_well, [(-4, 4)], 100_000)

    def energy(self, x: Tensor) -> Tensor:
        a, b = x.unflatten(1, (self._pairs, 2)).unbind(2)
        return _double_well(a) + 0.5 * b.square().sum(1)

    @property
    def log_z(self) -> float:
        return self._pairs * (self._well.log_z + LOG_SQRT_TAU)

    def observables(self, x: Tensor) -> Tensor:
        return x

    @property
    def observable_means(self) -> Tensor:
        mean = self._well.mean(lambda a: a)
        return torch.cat([mean, torch.zeros_like(mean)]).repeat(self._pairs)

    def modes(self, x: Tensor) -> Tensor:
        return x[:, ::2] > 0

    @property
    def mode_weights(self) -> Tensor:
        return self._well.mean(lambda a: a > 0).repeat(self._pairs)

    def _draw(self, n: int, random: Random) -> Tensor:
        a = self._well.draw(n * self._pairs, random)
        return torch.cat([a, random.normal(*a.shape)], 1).view(n, self.dim)
