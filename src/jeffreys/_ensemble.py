"""Weighted points, and estimates from them with standard errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ._arguments import check_memory, whole_number
from ._runtime import Random, chunk_size

INDEPENDENT_BATCHES = 1024  # for independent points; an error bar is then itself good to 2%
UNADJUSTED, SURROGATE = "unadjusted moves", "surrogate weights"  # biases that errors leave out


def effective_fraction(log_weights: Tensor) -> Tensor:
    """ESS = (sum w)^2 / (n sum w^2) along the last axis; 0 if every weight is 0."""
    return (1 / (log_weights.shape[-1] * log_weights.softmax(-1).square().sum(-1))).nan_to_num(0)


def conditional_fraction(log_weights: Tensor, increments: Tensor) -> Tensor:
    """CESS = (sum a w)^2 / sum a w^2: the ESS of one step's weights w, given earlier weights a."""
    earlier = log_weights.log_softmax(-1)
    first, second = (earlier + increments).logsumexp(-1), (earlier + 2 * increments).logsumexp(-1)
    return (2 * first - second).exp().nan_to_num(0)


def log_mean_exp(values: Tensor, dim: int = -1) -> Tensor:
    return values.logsumexp(dim) - math.log(values.shape[dim])


def systematic_indices(log_weights: Tensor, n: int, random: Random) -> Tensor:
    """Systematic resampling along the last axis: each point gets n w copies, to within one."""
    cumulative = log_weights.softmax(-1).cumsum(-1)
    offsets = random.uniform(*log_weights.shape[:-1], 1)
    positions = (torch.arange(n, device=log_weights.device) + offsets) / n * cumulative[..., -1:]
    return torch.searchsorted(cumulative, positions, right=True).clamp(max=cumulative.shape[-1] - 1)


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error: floats, or float64 tensors for a vector.

    Attributes:
        caveat: the source of a bias that the error leaves out. It is empty if there is none.

    Example:
        >>> print(Estimate(164.69571, 0.00123))
        164.6957 +/- 0.0012
    """

    value: Any
    error: Any
    caveat: str = ""

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        note = f" (the error leaves out the bias of {self.caveat})" if self.caveat else ""
        return self._numbers() + note

    def _numbers(self) -> str:
        if isinstance(self.value, Tensor):
            pairs = zip(self.value.tolist(), self.error.tolist(), strict=True)
            return f"[{', '.join(repr(Estimate(*pair)) for pair in pairs)}]"
        if not 0 < self.error < math.inf:
            return f"{self.value:.6g} +/- {self.error:g}"
        last_digit = math.floor(math.log10(self.error)) - 1
        if -8 <= last_digit <= 4:
            decimals = max(0, -last_digit)
            return f"{self.value:.{decimals}f} +/- {self.error:.{decimals}f}"
        digits = math.floor(math.log10(max(abs(self.value), self.error))) - last_digit
        return f"{self.value:.{min(digits, 12)}e} +/- {self.error:.1e}"


class Ensemble:
    """Weighted samples of a potential. Generators, tempering and trained flows make them.

    The points come in consecutive batches that are independent of each other. Errors come from
    the spread between batches, so they hold however the points within one are related.

    Attributes:
        points: `(n, dim)`, in the user's coordinates.
        log_weights: `(n,)`, float64. The mean of their exponentials estimates Z.
        names: the coordinates' names.
    """

    def __init__(
        self,
        points: Tensor,
        log_weights: Tensor,
        names: Sequence[str],
        *,
        batches: int = INDEPENDENT_BATCHES,
        log_z: Estimate | None = None,
        caveat: str = "",
    ) -> None:
        if not (log_weights > -torch.inf).any():
            raise ValueError(f"all {len(points):,} points have zero weight; draw more")
        self.points = points
        self.log_weights = log_weights
        self.names = tuple(names)
        self._batches = min(batches, len(points))
        self._log_z = log_z
        self._caveat = caveat

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        size = f"{len(self):,} points in {len(self.names)} dimensions"
        return f"Ensemble({size}, ESS {self.ess:.1%}, log Z = {self.log_z})"

    @cached_property
    def weights(self) -> Tensor:
        """`(n,)`, float64, summing to 1."""
        return self.log_weights.softmax(0)

    @cached_property
    def ess(self) -> float:
        """The effective sample size of the weights, as a fraction of n.

        It does not see correlation between points; the errors of the estimates do.
        """
        return float(effective_fraction(self.log_weights))

    @property
    def log_z(self) -> Estimate:
        """The log of the integral of exp(-energy)."""
        if self._log_z is None:
            parts = self.weights.tensor_split(self._batches)
            excess = torch.stack([part.sum() - len(part) / len(self) for part in parts])
            value = log_mean_exp(self.log_weights)
            self._log_z = Estimate(float(value), float(self._error(excess)), self._caveat)
        return self._log_z

    def expectation(self, f: Callable[[Tensor], Any]) -> Estimate:
        """The mean of `f(points)`, which may have shape `(n,)` or `(n, k)` and any dtype.

        `f` is called on chunks of the points, so it must treat each row on its own.
        """
        size, longer = divmod(len(self), self._batches)
        sums, shares = None, self.weights.new_zeros(self._batches)
        together = chunk_size(self.points.device, self.points[0].numel())
        for start in range(0, len(self), together):
            rows = slice(start, start + together)
            weights = self.weights[rows]
            index = start + torch.arange(len(weights), device=weights.device)
            batch = torch.maximum(index // (size + 1), (index - longer) // size)
            terms = _weighted_values(f, self.points[rows], weights)
            if sums is None:
                sums = terms.new_zeros(self._batches, *terms.shape[1:])
            sums.index_add_(0, batch, terms)
            shares.index_add_(0, batch, weights)
        assert sums is not None
        mean = sums.sum(0) / shares.sum()
        error = self._error(sums - torch.outer(shares, mean.reshape(-1)).view(sums.shape))
        if mean.ndim == 0:
            return Estimate(mean.item(), error.item(), self._caveat)
        return Estimate(mean.cpu(), error.cpu(), self._caveat)

    def resample(self, n: int, seed: int | None = None) -> Tensor:
        """`n` equally weighted points, `(n, dim)`, in random order. Heavy points repeat."""
        n = whole_number("n", n)
        check_memory("n", n, 8 * (self.points[0].numel() + 3), self.points.device)
        random = Random(seed, "resample", self.points.device)
        return self.points[systematic_indices(self.log_weights, n, random)[random.permutation(n)]]

    def _batch_ess(self) -> float:
        """The ESS of the batches' total weights. Errors rest on many batches having a say."""
        totals = torch.stack([part.sum() for part in self.weights.tensor_split(self._batches)])
        return float(effective_fraction(totals.log()))

    def _error(self, excess: Tensor) -> Tensor:
        """The standard error of a sum, from what each batch adds beyond its expected part."""
        spread = excess.abs().square().sum(0)
        if self._batches == 1:
            return torch.full_like(spread, torch.inf)
        return (spread * self._batches / (self._batches - 1)).sqrt()


def _weighted_values(f: Callable[[Tensor], Any], points: Tensor, weights: Tensor) -> Tensor:
    with torch.no_grad():
        values = torch.as_tensor(f(points.clone()), device=points.device).detach()
    n = len(points)
    if values.ndim not in (1, 2) or len(values) != n:
        raise ValueError(f"f must return shape ({n},) or ({n}, k), got {tuple(values.shape)}")
    weights = weights[:, None] if values.ndim == 2 else weights
    # f need not be defined beyond a wall, where the weight is 0.
    terms = torch.where(weights > 0, weights * values, 0)
    faults = (~terms.isfinite()).nonzero()
    if len(faults):
        raise ValueError(f"f is not finite at the point {points[faults[0, 0]].tolist()}")
    return terms
