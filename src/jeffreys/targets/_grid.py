"""Quadrature and exact draws on a regular grid."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import cpu_by_default

Function = Callable[[Tensor], Tensor]


class Grid:
    """exp(-energy) at the cell centres of a box.

    For a smooth density that is periodic or dies out at the faces, the midpoint rule converges
    faster than any power of the spacing.
    """

    @cpu_by_default()
    def __init__(self, energy: Function, box: Sequence[tuple[float, float]], cells: int) -> None:
        low, high = torch.tensor(box, dtype=torch.float64).T
        self.spacing = (high - low) / cells
        axes = low + self.spacing * (torch.arange(cells, dtype=torch.float64)[:, None] + 0.5)
        self.points = torch.cartesian_prod(*axes.T).reshape(-1, len(box))
        log_masses = -energy(self.points) + self.spacing.log().sum()
        self.log_z = float(log_masses.logsumexp(0))
        self.masses = log_masses.softmax(0)

    def mean(self, f: Function) -> Tensor:
        return self.masses @ f(self.points).double()

    def draw(self, n: int, random: Random) -> Tensor:
        cells = choose(self.masses, random.uniform(n))
        return self.points[cells] + self.spacing * (random.uniform(n, len(self.spacing)) - 0.5)


def choose(masses: Tensor, uniforms: Tensor) -> Tensor:
    """Turn uniform numbers into indices with probabilities proportional to `masses`."""
    cumulative = masses.cumsum(0)
    return torch.searchsorted(cumulative, uniforms * cumulative[-1])
