"""Priors on constrained sets, as factors on the free coordinates of their charts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..._run.arguments import CPU, whole_number
from ..._run.random import Random
from ...spaces._box import Box
from ...spaces._charts import Chart, CorrelationFactor, Increasing, Simplex
from ...spaces._space import LOG_SQRT_TAU
from .factor import Factor
from .guard import JOINT_DRAWS, ROUNDED_SHARE, guard, refuse
from .tails import Tails

UNDERFLOWN = 1e-290  # samplers clip at 1e-308, and may then divide by a small sum


@dataclass(frozen=True)
class Ordered:
    """A prior for a rising vector: `size` independent draws of `entry`, sorted.

    Its density is size! times the product of the entries' densities, so it is normalised.

    Args:
        entry: a prior for one number, in any form that `Posterior` takes. A positive one gives a
            positive ordered vector.

    Examples:
        >>> from jeffreys import Posterior
        >>> Posterior(lambda x: -x.sum(1), {"cuts": Ordered((0, 10), 2)}).names
        ('cuts[0]', 'cuts[1]')
    """

    entry: Any
    size: int

    def __post_init__(self) -> None:
        whole_number("size", self.size)


class ChartFactor(Factor):
    """A batch of variables that each have this chart."""

    chart: Chart

    def __init__(self, label: str, chart: Chart, batch: tuple[int, ...] = ()) -> None:
        self.label, self.chart, self.shape = label, chart, (*batch, *chart.shape)
        self.count = math.prod(batch)
        reach = [math.pi if kind == "angle" else math.inf for kind in chart.kinds] * self.count
        self.high = torch.tensor(reach, dtype=torch.float64, device=CPU)
        self.low, self.joint = -self.high, len(reach) > 1

    @property
    def circles(self) -> list[bool]:
        return self.high.isfinite().tolist()


class PulledBack(ChartFactor):
    """Any density of the variables `(n, *shape)`, with a sampler of them from `(n, seed)`."""

    def __init__(
        self,
        label: str,
        chart: Chart,
        batch: tuple[int, ...],
        log_prob: Callable[[Tensor], Tensor],
        sample: Callable[[int, int], Any],
    ) -> None:
        super().__init__(label, chart, batch)
        self._log_prob, self._sample = log_prob, sample
        x = self._entries(JOINT_DRAWS, 0)
        if not chart.contains(rounded := chart.round_inside(x, x.dtype)).all():
            refuse(self, "some of its draws are NaN, or lie outside its support")
        self._typical = rounded[0]
        # The density is asked at rounded entries, so it is right only where they tell points apart.
        blurred = ~((chart.inverse(rounded) - chart.inverse(x)).abs() < 0.1).all(-1)
        underflown = (x < UNDERFLOWN).any(-1) & isinstance(chart, Simplex)
        if (blurred | underflown).double().mean() > ROUNDED_SHARE:
            refuse(self, "some of its mass lies where float64 cannot resolve it")

    def draw(self, n: int, seed: int) -> Tensor:
        return self.chart.inverse(
            self.chart.round_inside(self._entries(n, seed), torch.float64)
        ).flatten(1)

    def log_densities(self, points: Tensor) -> Tensor:
        n = len(points)
        x, log_det = self.chart(points.reshape(n, self.count, self.chart.dim))
        x = self.chart.round_inside(x, x.dtype)
        inside = x.isfinite().all(-1) & self.chart.contains(x.detach())
        x = x.where(inside[..., None], self._typical)  # a density may raise outside its support
        values = self._log_prob(x.reshape(n, *self.shape)).reshape(n, -1).sum(1) + log_det.sum(1)
        return values.where(inside.all(1), -torch.inf)[:, None]

    def _entries(self, n: int, seed: int) -> Tensor:
        drawn = torch.as_tensor(self._sample(n, seed), dtype=torch.float64, device=CPU)
        return drawn.reshape(n, self.count, self.chart.size)


class BetaShares(ChartFactor):
    """Each share of the chart has an independent Beta(a, b), of shape `(*batch, dim)`.

    This form is exact for a sparse prior, whose entries would underflow.
    """

    def __init__(self, label: str, chart: Chart, a: Tensor, b: Tensor) -> None:
        super().__init__(label, chart, tuple(a.shape[:-1]))
        self.joint, self._a, self._b = False, a.flatten(), b.flatten()
        if not ((a > 0) & (b > 0) & (a + b < torch.inf)).all():
            raise ValueError(f"{label} must have a positive and finite concentration")
        self._log_norm = (
            LOG_SQRT_TAU + torch.from_numpy(special.betaln(a.numpy(), b.numpy())).flatten()
        )

    def draw(self, n: int, seed: int) -> Tensor:
        rng, shapes = np.random.default_rng(seed), torch.stack([self._a, self._b]).numpy()[:, None]
        # Gamma(a) is Gamma(a + 1) U^(1 / a), whose logarithm cannot underflow.
        size = 2, n, self.size
        first, second = (
            np.log(rng.gamma(shapes + 1, size=size)) - rng.exponential(size=size) / shapes
        )
        z = special.ndtri_exp(np.minimum(first, second) - np.logaddexp(first, second))
        return torch.from_numpy(np.where(first < second, z, -z))

    def log_densities(self, points: Tensor) -> Tensor:
        share, rest = torch.special.log_ndtr(points), torch.special.log_ndtr(-points)
        return (self._a - 1) * share + (self._b - 1) * rest - points.square() / 2 - self._log_norm


def dirichlet(label: str, concentration: Tensor) -> Factor:
    later = concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    return BetaShares(label, Simplex(concentration.shape[-1]), concentration[..., :-1], later)


def lkj_cholesky(label: str, order: int, concentration: Tensor) -> Factor:
    """By the vine of Lewandowski, Kurowicka and Joe. torch's own draws are wrong from order 3."""
    columns = torch.tril_indices(order, order, -1, device=CPU)[1]
    shapes = concentration[..., None] + (order - 2 - columns) / 2
    return BetaShares(label, CorrelationFactor(order), shapes, shapes)


class OrderStatistics(ChartFactor):
    """It works in the entry's free coordinate, so it reaches as far into the tails as that does."""

    chart: Increasing

    def __init__(self, label: str, entry: Factor | float, size: int) -> None:
        if not isinstance(entry, Factor) or entry.chart or entry.size > 1 or any(entry.circles):
            raise ValueError(
                f"{label} must order draws of one number, which is continuous and not an angle"
            )
        box = Box([label], entry.low.tolist(), entry.high.tolist(), [False])
        super().__init__(label, Increasing(box, size))
        self._entry, self._box, self._tails = entry, box, Tails.measure(entry, box)
        guard(entry, box, self._tails, Random(0, "guard", CPU))

    def draw(self, n: int, seed: int) -> Tensor:
        each = self._box.inverse(self._entry.draw(n * self.size, seed))[0]
        each = self._tails.redrawn(self._box, each, Random(seed, "tails", CPU)).view(n, -1, 1)
        return self.chart.differenced(each.sort(dim=1, descending=self.chart.direction < 0).values)

    def log_densities(self, points: Tensor) -> Tensor:
        each, log_det = self.chart.summed(points)
        x, more = self._tails.split(self._box, each.flatten(0, 1))
        values = (self._entry.log_densities(x) + more).view_as(points).sum(1)
        return (values + log_det + math.lgamma(self.size + 1))[:, None]
