"""Torch and SciPy distributions as priors, and a prior as a base."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, VonMises, constraints

from .._run.arguments import CPU
from .._run.random import Random
from .._run.runtime import with_gradient
from ..spaces._box import Box
from ..spaces._declaration import declare_box
from ._base_energy import BaseEnergy

DRAWS_FOR_SCALE, DIFFERENCE = 4096, 1e-5
REFUSED = "must be continuous, and live on lines, half-lines or intervals"


class _Factor(ABC):
    """One distribution of a prior, on `(n, dim)` float64 CPU points."""

    low: list[float]
    high: list[float]
    periodic = False

    @abstractmethod
    def draw(self, n: int, seed: int) -> Tensor: ...

    @abstractmethod
    def log_prob(self, points: Tensor) -> Tensor: ...


class _TorchFactor(_Factor):
    def __init__(self, name: str, distribution: Distribution) -> None:
        self._distribution = _in_float64(distribution)
        self._shape = distribution.batch_shape + distribution.event_shape
        support: Any = distribution.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
        if support.is_discrete or not (bounded or isinstance(support, type(constraints.real))):
            raise ValueError(f"{name} {REFUSED}; its support is {distribution.support}")
        low, high = (
            torch.as_tensor(getattr(support, side, open_end)).detach().double().cpu()
            for side, open_end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        if isinstance(distribution, VonMises):
            low, high, self.periodic = low.new_tensor(-math.pi), low.new_tensor(math.pi), True
        self.low, self.high = (side.expand(self._shape).flatten().tolist() for side in (low, high))

    def draw(self, n: int, seed: int) -> Tensor:
        with Random(seed, "prior", torch.device("cpu")).as_global():
            return self._distribution.sample((n,)).reshape(n, -1).double()

    def log_prob(self, points: Tensor) -> Tensor:
        n = len(points)
        return self._distribution.log_prob(points.reshape(n, *self._shape)).reshape(n, -1).sum(1)


class _ScipyFactor(_Factor):
    def __init__(self, name: str, distribution: Any) -> None:
        low, high = distribution.support()
        if not hasattr(distribution, "logpdf"):
            raise ValueError(f"{name} {REFUSED}")
        if np.ndim(low) or not low < high:
            raise ValueError(f"{name} must have one valid number for each of its parameters")
        if distribution.dist.name == "vonmises":
            centre = distribution.median()
            low, high, self.periodic = centre - math.pi, centre + math.pi, True
        self._distribution, self.low, self.high = distribution, [float(low)], [float(high)]

    def draw(self, n: int, seed: int) -> Tensor:
        return torch.from_numpy(self._distribution.rvs((n, 1), np.random.default_rng(seed)))

    def log_prob(self, points: Tensor) -> Tensor:
        x = points.detach().numpy()[:, 0]
        if not points.requires_grad:
            return self._log_density(x)
        room = np.minimum(np.minimum(x - self.low[0], self.high[0] - x), self._width + abs(x) / 100)
        step = DIFFERENCE * room
        below, middle, above = self._log_density(np.stack([x - step, x, x + step]))
        slope = ((above - below) / torch.from_numpy(2 * step)).nan_to_num(0, 0, 0)
        return with_gradient(middle, points, slope[:, None])

    @cached_property
    def _width(self) -> float:
        return float(self._distribution.ppf(0.75) - self._distribution.ppf(0.25))

    def _log_density(self, x: np.ndarray) -> Tensor:
        with np.errstate(all="ignore"):
            return torch.from_numpy(self._distribution.logpdf(x))


class Prior:
    """A product of distributions. It works on the CPU, wherever the points are."""

    def __init__(self, prior: Any, names: Sequence[str] | None, label: str = "prior") -> None:
        if isinstance(prior, Mapping):
            labelled = {f"prior[{key!r}]": each for key, each in prior.items()}
        elif isinstance(prior, Sequence) and not isinstance(prior, str):
            labelled = {f"prior[{index}]": each for index, each in enumerate(prior)}
        else:
            labelled = {label: prior}
        if not labelled:
            raise ValueError("prior is empty")
        self._factors = [_factor(name, each) for name, each in labelled.items()]
        self._sizes = [len(factor.low) for factor in self._factors]
        if names is None and isinstance(prior, Mapping):
            names = [
                key if size == 1 else f"{key}[{index}]"
                for key, size in zip(prior, self._sizes, strict=True)
                for index in range(size)
            ]
        ranges = [
            (f.periodic, pair) for f in self._factors for pair in zip(f.low, f.high, strict=True)
        ]
        bounds = {index: pair for index, (periodic, pair) in enumerate(ranges) if not periodic}
        periods = {index: pair for index, (periodic, pair) in enumerate(ranges) if periodic}
        self.space = declare_box(len(ranges), bounds, periods, names)

    def draw(self, n: int, random: Random) -> Tensor:
        seeds = random.integers(2**62, len(self._factors)).tolist()
        parts = [factor.draw(n, seed) for factor, seed in zip(self._factors, seeds, strict=True)]
        return torch.cat(parts, 1).to(random.device)

    def log_prob(self, points: Tensor) -> Tensor:
        columns = points.double().cpu().split(self._sizes, 1)
        parts = [factor.log_prob(x) for factor, x in zip(self._factors, columns, strict=True)]
        total = torch.stack(parts).sum(0).to(points.device)
        # A density can overflow at a pole, or far out; no mass is there.
        return torch.where(total < torch.inf, total, -torch.inf)


class PriorBase(BaseEnergy):
    """A prior, or another distribution that serves as the base, on a space's free coordinates."""

    def __init__(self, prior: Prior, space: Box, device: torch.device) -> None:
        self.prior, self._space = prior, space.on(device)
        draws = self.draw(Random(0, "scale", device), DRAWS_FOR_SCALE)
        low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), dim=0)
        super().__init__(middle, (high - low) / 2, self._space.periodic)

    def to(self, device: torch.device) -> BaseEnergy:
        return PriorBase(self.prior, self._space, device)

    def draw(self, random: Random, *shape: int) -> Tensor:
        return self._space.inverse(self.prior.draw(math.prod(shape), random))[0].view(*shape, -1)

    def value(self, points: Tensor) -> Tensor:
        x, log_det = self._space(points.reshape(-1, points.shape[-1]))
        log_prob = self.prior.log_prob(self._space.round_inside(x, torch.float64))
        return -(log_prob + log_det).view(points.shape[:-1])

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = self.value(points)
            total = values.sum() + 0 * points.sum()  # a flat prior on circles has no graph
            return values.detach(), torch.autograd.grad(total, points)[0].nan_to_num(0, 0, 0)


def distribution_on(distribution: Distribution, declared: Box) -> tuple[Box, PriorBase]:
    """A torch distribution as the base of a potential. Its support is the space that is sampled.

    Where that reaches beyond the declared space, the target has walls. A period stays one only
    if the support is a turn of it.
    """
    given = Prior(distribution, None, "base")
    if given.space.dim == 1 < declared.dim:
        given = Prior([distribution] * declared.dim, None)
    if given.space.dim != declared.dim:
        raise ValueError(
            f"base has {given.space.dim} coordinates, but the potential has {declared.dim}"
        )
    own, period = given.space, declared.high - declared.low
    same_length = ((own.high - own.low) / period - 1).abs() < 1e-6
    circles = (
        declared.periodic
        & same_length
        & (own.periodic | ((own.low - declared.low).abs() < 1e-6 * period))
    )
    short = declared.periodic & ~circles & ((own.low > declared.low) | (own.high < declared.high))
    apart = ~circles & ((own.low >= declared.high) | (own.high <= declared.low))
    for faulty, fault in (
        (short, "must span the whole period"),
        (apart, "lies outside the bounds"),
    ):
        if faulty.any():
            raise ValueError(f"base {fault} of {declared.names[int(faulty.nonzero()[0])]!r}")
    low, high = declared.low.where(circles, own.low), declared.high.where(circles, own.high)
    space = Box(declared.names, low.tolist(), high.tolist(), circles.tolist())
    base, random = PriorBase(given, space, CPU), Random(0, "holes", CPU)
    first, second = base.draw(random, 2, DRAWS_FOR_SCALE)
    if not base.value(first.lerp(second, random.uniform(DRAWS_FOR_SCALE, 1))).isfinite().all():
        raise ValueError(
            "base has no density between some of its draws, so the target's mass there would be "
            "left out. Mix it with a component that fills the gaps."
        )
    return space, base


def fingerprint_of(distribution: Distribution) -> str:
    """A torch distribution's own text leaves out most of its parameters."""
    given = Prior(distribution, None, "base")
    draws = given.draw(8, Random(0, "fingerprint", CPU))
    return (
        f"a {type(distribution).__name__} ({float(draws.sum() + given.log_prob(draws).sum()):.6g})"
    )


def _factor(name: str, distribution: Any) -> _Factor:
    if isinstance(distribution, Distribution):
        return _TorchFactor(name, distribution)
    if hasattr(distribution, "dist") and hasattr(distribution, "rvs"):
        return _ScipyFactor(name, distribution)
    raise TypeError(
        f"{name} must be a torch distribution or a frozen one-dimensional SciPy one, such as "
        f"scipy.stats.norm(0, 1); got {type(distribution).__name__}"
    )


def _in_float64(thing: Any) -> Any:
    """A copy of a distribution with float64 CPU parameters, which gives -inf rather than raise."""
    if isinstance(thing, Tensor):
        return thing.detach().to("cpu", torch.float64 if thing.is_floating_point() else None)
    if type(thing) in (list, tuple):
        return type(thing)(map(_in_float64, thing))
    if isinstance(thing, Distribution | Transform):
        thing = copy.copy(thing)
        vars(thing).update({key: _in_float64(value) for key, value in vars(thing).items()})
        vars(thing)["_validate_args"] = False
    return thing
