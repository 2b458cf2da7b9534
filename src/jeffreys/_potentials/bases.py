"""Normalised distributions at the hot end of the ladder."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from .._arguments import Numbers, Points, as_float64, as_points, as_vector, whole_number
from .._random import Random
from .chart import LOG_SQRT_TAU, Chart
from .domain import Domain


class BaseEnergy:
    """Any base as the samplers see it: Gaussian on the chart's lines, uniform on its circles."""

    noisy = False

    def __init__(self, mean: Tensor, scale: Tensor, periodic: Tensor) -> None:
        self.mean = torch.where(periodic, 0, mean)
        self.scale = torch.where(periodic, math.pi, scale)
        self.periodic = periodic
        self._inverse_scale = torch.where(periodic, 0, 1 / self.scale)
        self._log_norm = torch.where(periodic, math.log(math.tau), scale.log() + LOG_SQRT_TAU).sum()

    def to(self, device: torch.device) -> "BaseEnergy":
        return BaseEnergy(self.mean.to(device), self.scale.to(device), self.periodic.to(device))

    def draw(self, random: Random, *shape: int) -> Tensor:
        noise = random.normal(*shape, len(self.mean))
        return self.mean + self.scale * torch.where(self.periodic, (noise / 2**0.5).erf(), noise)

    def value(self, points: Tensor) -> Tensor:
        return self.value_and_gradient(points)[0]

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        standard = (points - self.mean) * self._inverse_scale
        return 0.5 * standard.square().sum(-1) + self._log_norm, standard * self._inverse_scale

    def check(self) -> None:
        """A base has no faults."""

    def same_noise(self) -> AbstractContextManager[None]:
        return nullcontext()

    def sharpened(self, points: Tensor) -> "BaseEnergy":
        return self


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
        random = Random(seed, "base", torch.device("cpu"))
        return self._draw(random, whole_number("n", n), self._length)

    def log_prob(self, x: Points) -> Tensor:
        """The normalised log-density of `(n, dim)` points."""
        points = as_float64("x", x)
        dim = points.shape[1] if self._length == 1 and points.ndim == 2 else self._length
        return self._log_prob(as_points("x", points, dim))

    def __repr__(self) -> str:
        fields = (f"{name}={vector.tolist()}" for name, vector in self._parameters.items())
        return f"{type(self).__name__}({', '.join(fields)})"

    def _expanded(self, dim: int) -> list[Tensor]:
        if self._length not in (1, dim):
            raise ValueError(f"base has {self._length} coordinates, but the potential has {dim}")
        return [vector.expand(dim).clone() for vector in self._parameters.values()]

    @abstractmethod
    def _draw(self, random: Random, n: int, dim: int) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def _on(self, domain: Domain) -> tuple[Domain, BaseEnergy]:
        """The part of the domain that this base reaches, and the base on that part's chart."""


class Gaussian(Base):
    """Independent normal coordinates. A single number stands for all coordinates.

    As a base it is uniform along periodic coordinates. Along a bounded one it is reshaped to stay
    inside, with the 16% and 84% quantiles of the truncated normal.
    """

    def __init__(self, mean: Numbers, scale: Numbers) -> None:
        super().__init__(mean=mean, scale=scale)
        self.mean, self.scale = self._expanded(self._length)
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be positive, got {self.scale.tolist()}")

    def _draw(self, random: Random, n: int, dim: int) -> Tensor:
        return self.mean + self.scale * random.normal(n, dim)

    def _log_prob(self, points: Tensor) -> Tensor:
        mean, scale = self.mean.to(points), self.scale.to(points)
        return -(0.5 * ((points - mean) / scale).square() + scale.log() + LOG_SQRT_TAU).sum(-1)

    def _on(self, domain: Domain) -> tuple[Domain, BaseEnergy]:
        from scipy import stats  # here, since it takes a second to import

        chart = Chart(domain)
        mean, scale = self._expanded(domain.dim)
        walls = [((wall - mean) / scale).numpy() for wall in (chart.low, chart.high)]
        standard = stats.truncnorm.ppf(stats.norm.cdf([[-1], [1]]), *walls)
        below, above = chart.inverse(mean + scale * torch.from_numpy(standard))[0]
        return domain, BaseEnergy((above + below) / 2, (above - below).abs() / 2, chart.periodic)


class Uniform(Base):
    """The uniform distribution on a box. A single number stands for all coordinates.

    No flow can carry a point out of the box, so as a base its faces become bounds: Z is the
    integral over the box. The report warns if the target presses against them.
    """

    def __init__(self, low: Numbers, high: Numbers) -> None:
        super().__init__(low=low, high=high)
        self.low, self.high = self._expanded(self._length)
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

    def _on(self, domain: Domain) -> tuple[Domain, BaseEnergy]:
        chart = Chart(domain)
        low, high = self._expanded(domain.dim)
        short = chart.periodic & (high - low < (chart.high - chart.low) * (1 - 1e-6))
        low = torch.where(chart.periodic, chart.low, low.maximum(chart.low))
        high = torch.where(chart.periodic, chart.high, high.minimum(chart.high))
        for index, name in enumerate(domain.names):
            if short[index]:
                raise ValueError(f"base must span the whole period of {name!r}")
            if low[index] >= high[index]:
                raise ValueError(f"base lies outside the bounds of {name!r}")
        box = replace(domain, low=tuple(low.tolist()), high=tuple(high.tolist()))
        return box, BaseEnergy(torch.zeros_like(low), torch.ones_like(low), chart.periodic)
