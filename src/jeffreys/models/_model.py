"""What a model is, and the plainest one."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._run.random import Random
from .._run.runtime import differentiated
from .._storage.codec import record
from ..spaces._space import LOG_SQRT_TAU
from ._sample import Sample


class Model(ABC):
    """A normalised density q on free coordinates that can be drawn from. Its energy is -log q.

    Attributes:
        mean, scale: roughly where it lies. They give moves their first units.
        periodic: which coordinates are angles.
        kind: what a report calls it.
        is_slow: whether its gradient costs too much for draws to be annealed from it.
    """

    kind, is_slow = "identity", False

    def __init__(self, mean: Tensor, scale: Tensor, periodic: Tensor) -> None:
        self.mean = torch.where(periodic, 0, mean)
        self.scale = torch.where(periodic, math.pi, scale)
        self.periodic = periodic

    @abstractmethod
    def draw(self, random: Random, *shape: int) -> Tensor:
        """Independent points, `(*shape, dim)`."""

    @abstractmethod
    def value(self, points: Tensor) -> Tensor:
        """-log q at `(..., dim)` points."""

    def sample(self, random: Random, *shape: int) -> Sample:
        """Draws with their energies, which some models get more cheaply together."""
        return Sample(points := self.draw(random, *shape), self.value(points))

    def stratified(self, random: Random, batches: int, size: int) -> Sample:
        """Each is an exact draw, but each batch is spread evenly, if the model knows how."""
        return self.sample(random, batches, size)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return differentiated(self.value, points)

    def check(self) -> None:
        """A model has no faults."""
        return

    def in_single(self) -> "Model":
        """The same, or one that is quicker on float32 points."""
        return self

    def to_fields(self) -> dict[str, Any]:
        """The arguments that would make it again, as a file keeps them."""
        raise NotImplementedError

    def to(self, device: torch.device) -> Self:
        fields = self.to_fields().items()
        return type(self)(**{k: x.to(device) if hasattr(x, "to") else x for k, x in fields})


@record("normal base")
class Normal(Model):
    """Independent normals on the lines, and uniform on the circles."""

    def __init__(self, mean: Tensor, scale: Tensor, periodic: Tensor) -> None:
        super().__init__(mean, scale, periodic)
        self._inverse_scale = torch.where(periodic, 0, 1 / self.scale)
        self._log_norm = torch.where(periodic, math.log(math.tau), scale.log() + LOG_SQRT_TAU).sum()

    @classmethod
    def like(cls, model: Model, widening: float = 1.0) -> "Normal":
        return cls(model.mean, widening * model.scale, model.periodic)

    @classmethod
    def over(cls, points: Tensor, periodic: Tensor) -> "Normal":
        return cls(points.mean(0), points.std(0), periodic)

    def to_fields(self) -> dict[str, Any]:
        return {"mean": self.mean, "scale": self.scale, "periodic": self.periodic}

    def in_single(self) -> "Normal":
        return Normal(self.mean.float(), self.scale.float(), self.periodic)

    def draw(self, random: Random, *shape: int) -> Tensor:
        draw = random.normal if self.mean.dtype == torch.float64 else random.noise
        return self._placed(draw(*shape, len(self.mean)))

    def stratified(self, random: Random, batches: int, size: int) -> Sample:
        """Sobol's points, each batch under a random shift of its binary digits."""
        dim, cells = len(self.mean), 2**SobolEngine.MAXBIT
        digits = (SobolEngine(dim).draw(size, dtype=torch.float64) * cells).long().to(random.device)
        shifted = digits ^ random.integers(cells, batches, 1, dim)
        shares = (shifted + random.uniform(batches, size, dim)) / cells
        points = self._placed(torch.special.ndtri(shares.clamp(1e-300, 1 - 1e-16)))
        return Sample(points, self.value(points))

    def value(self, points: Tensor) -> Tensor:
        return self._value_of((points - self.mean) * self._inverse_scale)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        standard = (points - self.mean) * self._inverse_scale
        return self._value_of(standard), standard * self._inverse_scale

    def _value_of(self, standard: Tensor) -> Tensor:
        return self._log_norm.add((standard * standard).sum(-1), alpha=0.5)

    def _placed(self, noise: Tensor) -> Tensor:
        return self.mean + self.scale * torch.where(self.periodic, (noise / 2**0.5).erf(), noise)


def widening(dim: int) -> float:
    """A normal this much wider has an ESS of about a quarter, in any dimension."""
    return 1 + 1.2 / math.sqrt(dim)
