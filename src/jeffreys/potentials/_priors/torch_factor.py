"""A torch distribution as a factor. Its own `.support` is often wider than the truth."""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, biject_to, constraints

from ..._run.arguments import CPU
from ..._run.random import Random
from ...spaces._charts import (
    Bijected,
    Chart,
    CorrelationFactor,
    Covariance,
    CovarianceFactor,
    Simplex,
)
from .constrained import PulledBack, dirichlet, lkj_cholesky
from .discrete import on_whole_numbers
from .factor import DEPENDENT, Factor

# torch has bijections for the first two, but they clip small entries. It has none for the others.
CHARTS: dict[type, Callable[[int], Chart]] = {
    type(constraints.simplex): Simplex,
    type(constraints.corr_cholesky): CorrelationFactor,
    type(constraints.lower_cholesky): CovarianceFactor,
    type(constraints.positive_definite): Covariance,
}


def torch_factor(label: str, given: Distribution) -> Factor:
    distribution = copied_to(CPU, given, {})
    while isinstance(distribution, D.Independent):
        distribution = distribution.base_dist
    if type(distribution).log_prob is D.Dirichlet.log_prob:
        return dirichlet(label, distribution.concentration)
    if type(distribution).log_prob is D.LKJCholesky.log_prob:
        return lkj_cholesky(label, distribution.dim, distribution.concentration)
    shape = tuple(distribution.batch_shape + distribution.event_shape)
    if _is_discrete(distribution):
        return _discrete(label, distribution)
    if (chart := _chart(label, distribution, shape)) is None:
        return TorchFactor(label, distribution)
    batch = shape[: len(shape) - len(chart.shape)]
    try:
        return PulledBack(label, chart, batch, distribution.log_prob, partial(_draw, distribution))
    except (AssertionError, IndexError, RuntimeError) as error:
        raise ValueError(f"{label} cannot be used: it raised {error!r}") from error


def _is_discrete(distribution: Distribution) -> bool:
    try:
        return bool(distribution.support is not None and distribution.support.is_discrete)
    except NotImplementedError:
        return False


def _discrete(label: str, distribution: Distribution) -> Factor:
    if distribution.event_shape:
        raise ValueError(f"{label} {DEPENDENT}")
    draws = _draw(distribution, 64, 0).double()

    def log_pmf(values: Tensor) -> Tensor:
        values = values.expand(-1, *distribution.batch_shape)
        inside = cast(Any, distribution.support).check(values)
        return distribution.log_prob(values.where(inside, draws[0])).where(inside, -torch.inf)

    return on_whole_numbers(label, log_pmf, draws)


def _chart(label: str, distribution: Distribution, shape: tuple[int, ...]) -> Chart | None:
    """`None` if each entry has a range of its own."""
    try:
        support = _innermost(distribution.support)
        if support is None or support.is_discrete or _is_box(support):
            return None
    except NotImplementedError:
        return None
    if type(support) in CHARTS:
        return CHARTS[type(support)](shape[-1])
    try:
        return Bijected(support, biject_to(support), shape)
    except NotImplementedError:
        raise ValueError(
            f"{label} has the support {support}, which torch's biject_to does not know"
        ) from None


def _innermost(support: Any) -> Any:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _is_box(support: Any) -> bool:
    if isinstance(support, constraints.cat):
        return all(_is_box(_innermost(each)) for each in support.cseq)
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return bounded or isinstance(support, type(constraints.real))


def _draw(distribution: Distribution, n: int, seed: int) -> Tensor:
    with Random(seed, "prior", CPU).as_global():
        return distribution.sample((n,))


class TorchFactor(Factor):
    def __init__(self, label: str, distribution: Distribution) -> None:
        self.label, self._distribution = label, distribution
        self.shape = tuple(distribution.batch_shape + distribution.event_shape)
        self.low, self.high = (side.flatten() for side in _ends(label, distribution))
        self.periodic = _is_circular(distribution)
        self.joint = distribution.event_shape.numel() > 1

    def draw(self, n: int, seed: int) -> Tensor:
        return _draw(self._distribution, n, seed).reshape(n, -1).double()

    def log_densities(self, points: Tensor) -> Tensor:
        n = len(points)
        values = _log_prob(self._distribution, points.reshape(n, *self.shape)).reshape(n, -1)
        return values.sum(1, keepdim=True) if self.joint else values


def _log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    """A mixture asks each component about points that only another one can draw."""
    if not isinstance(distribution, D.MixtureSameFamily):
        return distribution.log_prob(x)
    parts, rank = distribution.component_distribution, len(distribution.event_shape)
    x, (low, high) = x.unsqueeze(-1 - rank), _ends("", parts)
    inside = (x >= low) & (x <= high) | _is_circular(parts)
    each = _log_prob(parts, torch.where(inside, x, x.detach()))  # so that no NaN gradient leaks
    each = torch.where(inside.reshape(*each.shape, -1).all(-1), each, -torch.inf)
    return (each + distribution.mixture_distribution.logits).logsumexp(-1)


def _is_circular(distribution: Distribution) -> bool:
    if isinstance(distribution, D.MixtureSameFamily):
        return _is_circular(distribution.component_distribution)
    if isinstance(distribution, D.TransformedDistribution):
        affine = all(isinstance(each, D.AffineTransform) for each in distribution.transforms)
        return affine and _is_circular(distribution.base_dist)
    if isinstance(distribution, D.Independent):
        return _is_circular(distribution.base_dist)
    return isinstance(distribution, D.VonMises)


def _ends(label: str, distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each entry."""
    shape = distribution.batch_shape + distribution.event_shape
    ends: Sequence[Tensor] | None = None
    if isinstance(distribution, D.Independent):
        ends = _ends(label, distribution.base_dist)
    elif isinstance(distribution, D.MixtureSameFamily):
        low, high = _ends(label, distribution.component_distribution)
        ends = low.amin(axis := -1 - len(distribution.event_shape)), high.amax(axis)
    elif isinstance(distribution, D.VonMises):
        ends = _tensor(-math.pi), _tensor(math.pi)
    elif type(distribution).support is D.TransformedDistribution.support:
        ends = _transformed_ends(label, cast(D.TransformedDistribution, distribution))
    if ends is None:
        try:
            ends = _declared_ends(label, distribution.support)
        except NotImplementedError:
            ends = _tensor(-math.inf), _tensor(math.inf)
    return ends[0].expand(shape), ends[1].expand(shape)


def _transformed_ends(
    label: str, distribution: D.TransformedDistribution
) -> tuple[Tensor, Tensor] | None:
    """Where the transforms carry the ends of the base, if each acts on one entry at a time."""
    ends = torch.stack(_ends(label, distribution.base_dist))
    for transform in distribution.transforms:
        while isinstance(transform, D.IndependentTransform):
            transform = transform.base_transform
        if transform.domain.event_dim and not isinstance(transform, D.AffineTransform):
            return None
        # torch's sigmoid stops short of 0 and 1.
        ends = ends.sigmoid() if isinstance(transform, D.SigmoidTransform) else transform(ends)
    return None if ends.isnan().any() else (ends.amin(0), ends.amax(0))


def _declared_ends(label: str, support: Any) -> tuple[Tensor, Tensor]:
    support = _innermost(support)
    if isinstance(support, constraints.cat):
        parts = [_declared_ends(label, each) for each in support.cseq]
        low, high = (
            torch.cat([x.expand(length) for x, length in zip(side, support.lengths, strict=True)])
            for side in zip(*parts, strict=True)
        )
        return low, high
    if support.is_discrete:
        raise ValueError(
            f"{label} transforms a discrete distribution; transform its values in the likelihood"
        )
    if not _is_box(support):
        raise ValueError(
            f"{label} transforms a distribution on {support}, so its support is unknown"
        )
    return _tensor(getattr(support, "lower_bound", -math.inf)), _tensor(
        getattr(support, "upper_bound", math.inf)
    )


def _tensor(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device=CPU).detach()


class _GeneralizedPareto(D.GeneralizedPareto):
    """torch's own `log_prob` fails on float64 parameters."""

    def log_prob(self, value: Tensor) -> Tensor:
        z, shape = (value - self.loc) / self.scale, self.concentration
        safe = shape.where(shape != 0, 1)
        return -self.scale.log() - torch.where(shape == 0, z, (1 + 1 / safe) * (safe * z).log1p())


class _Wishart(D.Wishart):
    """torch's own `rsample` takes every sound draw for a singular one, and warns of it."""

    def rsample(self, sample_shape: Any = (), max_try_correction: None = None) -> Tensor:
        return cast(Tensor, self._bartlett_sampling(torch.Size(sample_shape)))


_REPAIRED: dict[type, Any] = {D.GeneralizedPareto: _GeneralizedPareto, D.Wishart: _Wishart}


def copied_to(device: torch.device, thing: Any, done: dict[int, Any]) -> Any:
    """A distribution or a factor with float64 parameters there. It gives -inf, and no error."""

    def inner(part: Any) -> Any:
        return copied_to(device, part, done)

    if isinstance(thing, Tensor):
        return thing.detach().to(device, torch.float64 if thing.is_floating_point() else None)
    if type(thing) in (list, tuple):
        return type(thing)(map(inner, thing))
    if type(thing) is dict:
        return {key: inner(part) for key, part in thing.items()}
    if isinstance(thing, weakref.ref):  # a transform's cache of its inverse
        return None
    if not isinstance(thing, Distribution | D.Transform | Factor):
        return thing
    if id(thing) not in done:
        # `copy.copy` would drop the transform that an inverse is the inverse of.
        done[id(thing)] = other = object.__new__(_REPAIRED.get(type(thing), type(thing)))
        vars(other).update(inner(vars(thing)), _validate_args=False)
    return done[id(thing)]
