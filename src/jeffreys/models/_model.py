"""What a model and its sample are, and the plainest model."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._run.random import Random
from .._run.runtime import as_index, differentiated
from .._storage.codec import record
from ..ensemble._weights import effective_fraction, systematic_indices, truncated
from ..spaces._space import LOG_SQRT_TAU, Space
from ..spaces._symmetry import scrambled

HELD_OUT_SHARE = 1 / 8  # more would judge a model more finely, and train it on less
MAX_SCORED = 4096  # points to judge by: a CESS near 95% is then good to about half a point


@record("sample")
class Sample(NamedTuple):
    points: Tensor
    energies: Tensor

    def rows(self, index: Tensor | slice | int) -> "Sample":
        index = as_index(index)
        return Sample(self.points[index], self.energies[index])

    def joined(self, *others: "Sample") -> "Sample":
        return Sample(*map(torch.cat, zip(self, *others, strict=True)))

    def merged(self, other: "Sample") -> "Sample":
        """As `joined`, but the rows that either holds out stay held out."""
        trained, held_out = [], []
        for sample in (self, other):
            count = int(HELD_OUT_SHARE * len(sample.points))  # rounded so that the shares add up
            trained.append(sample.rows(slice(round(count / HELD_OUT_SHARE) - count)))
            held_out.append(sample.rows(slice(len(sample.points) - count, None)))
        return Sample.joined(*trained, *held_out)

    def resampled(self, log_weights: Tensor, random: Random) -> "Sample":
        """Weighted draws as references: twice as many as they are worth, and in their order."""
        n, capped = len(log_weights), truncated(log_weights)
        count = math.ceil(2 * n * float(effective_fraction(capped)))
        return self.rows(systematic_indices(capped, count, random))

    def scrambled(self, space: Space, random: Random) -> "Sample":
        """Each point under a random symmetry of the space, at no call of the energy."""
        rows, log_det = space(self.points)
        points, more = space.inverse(scrambled(space.symmetries, rows, random))
        return Sample(points, self.energies + log_det + more)

    def thinned(self, most: int) -> "Sample":
        return self.rows(slice(None, None, max(1, math.ceil(len(self.points) / most))))

    def split(self) -> tuple["Sample", "Sample"]:
        """Hold out the last rows. Neighbouring rows are related, so a random split would leak."""
        cut = len(self.points) - math.ceil(HELD_OUT_SHARE * len(self.points))
        return self.rows(slice(cut)), self.rows(slice(cut, None)).thinned(MAX_SCORED)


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

    def quasi_random(self, random: Random, batches: int, size: int) -> Sample:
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

    def quasi_random(self, random: Random, batches: int, size: int) -> Sample:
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
