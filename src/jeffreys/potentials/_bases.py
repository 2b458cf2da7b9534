"""Normalised distributions at the hot end of the ladder."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._run.arguments import CPU, Numbers, Points, as_float64, as_points, as_vector, whole_number
from .._run.random import Random
from ..models._model import Model, Normal
from ..spaces._box import Box
from ..spaces._space import LOG_SQRT_TAU


class Base(ABC):
    """A normalised product distribution with two parameters for each coordinate."""

    def __init__(self, **parameters: Numbers) -> None:
        vectors = {name: as_vector(name, values) for name, values in parameters.items()}
        lengths = {name: len(vector) for name, vector in vectors.items()}
        if len(set(lengths.values()) - {1}) > 1:
            raise ValueError(f"the parameters must have the same length, got {lengths}")
        self._parameters = vectors
        self._length = max(lengths.values())

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Exact draws, `(n, dim)`, where dim is the length of the parameters."""
        random = Random(seed, "base", CPU)
        return self._draw(random, whole_number("n", n), self._length)

    def log_prob(self, x: Points) -> Tensor:
        """The normalised log-density of `(n, dim)` points."""
        points = x.double() if isinstance(x, Tensor) else as_float64("x", x)
        as_points(
            "x", points, points.shape[1] if self._length == 1 and points.ndim == 2 else self._length
        )
        return self._log_prob(points)

    def __repr__(self) -> str:
        fields = (f"{name}={vector.tolist()}" for name, vector in self._parameters.items())
        return f"{type(self).__name__}({', '.join(fields)})"

    def _expanded(self) -> list[Tensor]:
        return [vector.expand(self._length).clone() for vector in self._parameters.values()]

    @abstractmethod
    def _draw(self, random: Random, n: int, dim: int) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, points: Tensor) -> Tensor: ...


class Gaussian(Base):
    """Independent normal coordinates. A single number stands for all coordinates.

    As a base it is uniform along periodic coordinates. Along a bounded one it is reshaped to stay
    inside, with the 16% and 84% quantiles of the truncated normal.
    """

    def __init__(self, mean: Numbers, scale: Numbers) -> None:
        super().__init__(mean=mean, scale=scale)
        self.mean, self.scale = self._expanded()
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be positive, got {self.scale.tolist()}")

    def _draw(self, random: Random, n: int, dim: int) -> Tensor:
        return self.mean + self.scale * random.normal(n, dim)

    def _log_prob(self, points: Tensor) -> Tensor:
        mean, scale = self.mean.to(points), self.scale.to(points)
        return -(0.5 * ((points - mean) / scale).square() + scale.log() + LOG_SQRT_TAU).sum(-1)


class Uniform(Base):
    """The uniform distribution on a box. A single number stands for all coordinates.

    No flow can carry a point out of the box, so as a base its faces become bounds: Z is the
    integral over the box. The report warns if the target presses against them.
    """

    def __init__(self, low: Numbers, high: Numbers) -> None:
        super().__init__(low=low, high=high)
        self.low, self.high = self._expanded()
        if (self.low >= self.high).any():
            raise ValueError(
                f"low must be below high, got {self.low.tolist()}, {self.high.tolist()}"
            )

    def _draw(self, random: Random, n: int, dim: int) -> Tensor:
        return self.low + (self.high - self.low) * random.uniform(n, dim)

    def _log_prob(self, points: Tensor) -> Tensor:
        low, high = self.low.to(points), self.high.to(points)
        inside = (points >= low) & (points <= high)
        return torch.where(inside, -(high - low).log(), -torch.inf).sum(-1)


def check_base(base: object) -> None:
    if not (base is None or isinstance(base, Base | Distribution)):
        raise TypeError(
            f"base must be a Gaussian, a Uniform or a torch Distribution, got {type(base).__name__}"
        )


def product_base_on(base: Base, declared: Box) -> tuple[Box, Model]:
    if isinstance(base, Gaussian):
        return declared, _gaussian_on(declared, *_for_each(declared, base.mean, base.scale))
    assert isinstance(base, Uniform)
    box = _cut(declared, *_for_each(declared, base.low, base.high))
    return box, Normal(torch.zeros_like(box.low), torch.ones_like(box.low), box.periodic)


def _for_each(space: Box, *parameters: Tensor) -> list[Tensor]:
    if (length := len(parameters[0])) not in (1, space.dim):
        raise ValueError(f"base has {length} coordinates, but the potential has {space.dim}")
    return [each.expand(space.dim) for each in parameters]


def _gaussian_on(space: Box, mean: Tensor, scale: Tensor) -> Model:
    from scipy import stats  # here, since it takes a second to import

    walls = [((wall - mean) / scale).numpy() for wall in (space.low, space.high)]
    standard = stats.truncnorm.ppf(stats.norm.cdf([[-1], [1]]), *walls)
    below, above = space.inverse(mean + scale * torch.from_numpy(standard))[0]
    return Normal((above + below) / 2, (above - below).abs() / 2, space.periodic)


def _cut(space: Box, low: Tensor, high: Tensor) -> Box:
    short = space.periodic & (high - low < (space.high - space.low) * (1 - 1e-6))
    low = torch.where(space.periodic, space.low, low.maximum(space.low))
    high = torch.where(space.periodic, space.high, high.minimum(space.high))
    for index, name in enumerate(space.names):
        if short[index]:
            raise ValueError(f"base must span the whole period of {name!r}")
        if low[index] >= high[index]:
            raise ValueError(f"base lies outside the bounds of {name!r}")
    return Box(space.names, low.tolist(), high.tolist(), space.circles)
