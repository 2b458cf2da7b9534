"""What every ready-made potential offers."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._run.arguments import whole_number
from .._run.random import Random
from ..potentials._potential import Potential


class Target(Potential, ABC):
    """A potential with known answers.

    `ensemble.expectation(target.observables)` estimates `target.observable_means`, and
    `ensemble.expectation(target.modes)` estimates `target.mode_weights`.
    """

    @property
    @abstractmethod
    def log_z(self) -> float:
        """The log of the integral of exp(-energy)."""

    @abstractmethod
    def observables(self, x: Tensor) -> Tensor:
        """Smooth test functions, `(n, k)`."""

    @property
    @abstractmethod
    def observable_means(self) -> Tensor:
        """The exact means of `observables`."""

    @abstractmethod
    def modes(self, x: Tensor) -> Tensor:
        """How far each point belongs to each mode or region, from 0 to 1, `(n, m)`."""

    @property
    @abstractmethod
    def mode_weights(self) -> Tensor:
        """The exact means of `modes`."""

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Independent draws, `(n, dim)`, exact up to the fineness of a quadrature grid."""
        return self._draw(whole_number("n", n), Random(seed, "target", torch.device("cpu")))

    @abstractmethod
    def _draw(self, n: int, random: Random) -> Tensor: ...


def sines_and_cosines(x: Tensor) -> Tensor:
    return torch.cat([x.sin(), x.cos()], 1)


def quarter_turn_squares(x: Tensor) -> Tensor:
    """Which of the 16 squares of side pi / 2 the first two angles lie in, `(n, 16)`."""
    quarters = (x[:, :2] / (math.pi / 2)).floor().long() % 4
    return (4 * quarters[:, :1] + quarters[:, 1:]) == torch.arange(16, device=x.device)
