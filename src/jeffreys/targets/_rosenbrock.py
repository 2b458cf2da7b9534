"""The Rosenbrock valley. It is a Markov chain, so one-dimensional quadratures give its answers."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import positive_number
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ._grid import choose
from ._target import Target

CELLS, NODES = 40_000, 64
REACH = 6.0  # in units of 1 / sqrt(pull): exp(-36) is lost in rounding


class Rosenbrock(Target):
    """U = sum_{i=1..3} [stiffness (x_{i+1} - x_i^2)^2 + pull (1 - x_i)^2], in four dimensions.

    The default is the paper's printed form. (200, 1) is harder: it has a second arm at x_1 < 0.
    The observables are the coordinates, then their squares. The one region is x_1 < 1.
    """

    @cpu_by_default()
    def __init__(self, stiffness: float = 600.0, pull: float = 6.0) -> None:
        super().__init__(dim=4, names=["x1", "x2", "x3", "x4"])
        self.stiffness = positive_number("stiffness", stiffness)
        self.pull = positive_number("pull", pull)
        self._link_scale = (2 * self.stiffness) ** -0.5

    def energy(self, x: Tensor) -> Tensor:
        earlier, later = x[:, :-1], x[:, 1:]
        links = self.stiffness * (later - earlier.square()).square()
        return (links + self.pull * (1 - earlier).square()).sum(1)

    @cached_property
    def log_z(self) -> float:
        spacing = 2 * REACH / math.sqrt(self.pull) / CELLS
        links = 1.5 * math.log(math.pi / self.stiffness)
        return float(self._first_coordinate[1].sum().log()) + math.log(spacing) + links

    def observables(self, x: Tensor) -> Tensor:
        return torch.cat([x, x.square()], 1)

    @cached_property
    def observable_means(self) -> Tensor:
        first, density = self._first_coordinate
        second, weights, third, variance = self._links(first)
        moment_2 = third.square() + variance
        moment_4 = third**4 + 6 * third.square() * variance + 3 * variance**2
        moments = [first[:, None], second, third, moment_2]
        moments += [first[:, None] ** 2, second**2, moment_2, moment_4 + self._link_scale**2]
        return torch.stack([(weights * moment).sum() for moment in moments]) / density.sum()

    def modes(self, x: Tensor) -> Tensor:
        return x[:, :1] < 1

    @property
    def mode_weights(self) -> Tensor:
        first, density = self._first_coordinate
        return (density[first < 1].sum() / density.sum())[None]

    @cached_property
    def _first_coordinate(self) -> tuple[Tensor, Tensor]:
        """A grid of x_1, and its unnormalised marginal density."""
        centres = (torch.arange(CELLS, dtype=torch.float64) + 0.5) / CELLS
        first = 1 + (2 * centres - 1) * REACH / math.sqrt(self.pull)
        return first, self._links(first)[1].sum(1)

    def _links(self, first: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """Gauss-Hermite nodes of x_2 for each x_1, their weights, and the normal x_3 given each."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(NODES))
        mean, variance, log_mass = self._next(first)
        second = mean[:, None] + math.sqrt(variance) * nodes
        third, _, later_log_mass = self._next(second)
        log_mass = (log_mass - self.pull * (1 - first).square())[:, None] + later_log_mass
        return second, log_mass.exp() * weights / weights.sum(), third, variance

    def _next(self, x: Tensor) -> tuple[Tensor, float, Tensor]:
        """A link and the pull on its far end make a normal: its mean, variance and log mass."""
        total = self.stiffness + self.pull
        log_mass = -self.stiffness * self.pull / total * (1 - x.square()).square()
        mean = (self.stiffness * x.square() + self.pull) / total
        return mean, 0.5 / total, log_mass + 0.5 * math.log(self.stiffness / total)

    def _draw(self, n: int, random: Random) -> Tensor:
        """(x_1, x_2) by rejection, with the chance that x_3's pull leaves; the rest directly."""
        grid = self._first_coordinate[0]
        masses = (self._next(grid)[2] - self.pull * (1 - grid).square()).exp()
        pairs = grid.new_empty(0, 2)
        while len(pairs) < n:
            first = grid[choose(masses, random.uniform(n))] + (grid[1] - grid[0]) * (
                random.uniform(n) - 0.5
            )
            mean, variance, _ = self._next(first)
            second = mean + math.sqrt(variance) * random.normal(n)
            kept = random.uniform(n).log() < self._next(second)[2]
            pairs = torch.cat([pairs, torch.stack([first, second], 1)[kept]])
        mean, variance, _ = self._next(pairs[:n, 1:])
        third = mean + math.sqrt(variance) * random.normal(n, 1)
        return torch.cat(
            [pairs[:n], third, third.square() + self._link_scale * random.normal(n, 1)], 1
        )
