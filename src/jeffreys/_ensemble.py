"""Weighted points, and estimates from them with standard errors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._arguments import check_memory, whole_number
from ._estimate import Estimate, estimate_from
from ._free_energy import Coordinate, Profile, Region, difference, profile
from ._printing import Table
from ._random import Random
from ._runtime import chunk_size
from ._weights import (
    effective_fraction,
    log_mean_exp,
    log_total,
    pareto_k,
    quantiles,
    systematic_indices,
)

INDEPENDENT_BATCHES = 1024  # for independent points; an error bar is then itself good to 2%
SUMMARISED, LEVELS = 32, (0.05, 0.5, 0.95)


class Unreached(NamedTuple):
    """References that would outweigh every draw. They show mass that the draws have left out."""

    points: Tensor
    shares: Tensor  # of the target's mass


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
        self._unreached = Unreached(points[:0], log_weights[:0])

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        size = f"{len(self):,} points in {len(self.names)} dimensions"
        return f"Ensemble({size}, ESS {self.ess:.1%}, log Z = {self.log_z})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def weights(self) -> Tensor:
        """`(n,)`, float64, summing to 1."""
        return self.log_weights.softmax(0)

    @cached_property
    def ess(self) -> float:
        """The effective sample size of the weights, as a fraction of n.

        It does not see correlation between points; the errors of the estimates do.
        """
        top = self.log_weights.max()
        first, second = (log_total(self.log_weights, top, power) for power in (1, 2))
        return float((2 * first - second).exp()) / len(self)

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the weights' tail. Above 0.7 it is heavy."""
        return pareto_k(self.log_weights)

    @property
    def log_z(self) -> Estimate:
        """The log of the integral of exp(-energy)."""
        if self._log_z is None:
            parts = self.weights.tensor_split(self._batches)
            excess = torch.stack([part.sum() - len(part) / len(self) for part in parts])
            error = self._error(excess).hypot(self._unreached.shares.sum())
            self._log_z = estimate_from(log_mean_exp(self.log_weights), error, self._caveat)
        return self._log_z

    def expectation(self, f: Callable[[Tensor], Any]) -> Estimate:
        """The mean of `f(points)`, which may have shape `(n,)` or `(n, k)` and any dtype.

        `f` is called on chunks of the points, so it must treat each row on its own.
        """
        sums, shares = self._batch_sums(f)
        mean = sums.sum(0) / shares.sum()
        error = self._error(sums - torch.outer(shares, mean.reshape(-1)).view(sums.shape))
        left_out = self._unreached_sum(f) - self._unreached.shares.sum() * mean
        # An event that always or never happened has no spread, but is not known exactly.
        seen, unanimous = (sums != 0).any(0), (sums.movedim(0, -1) == shares).all(-1)
        error = torch.where(seen & ~unanimous, error, 1 / (self.ess * len(self)))
        return estimate_from(mean, error.hypot(left_out.abs()), self._caveat, seen)

    def free_energy_difference(self, start: Region, end: Region) -> Estimate:
        """F(end) - F(start) = log P(start) - log P(end), in units of kT.

        Args:
            start, end: each says which of `(n, dim)` points lie in a region.
        """
        return difference(self, start, end)

    def free_energy_profile(
        self, coordinate: Coordinate, *, bins: int = 80, limits: tuple[float, float] | None = None
    ) -> Profile:
        """-log density along a coordinate or a function of the points, from its lowest bin.

        Args:
            coordinate: an index, a name, or a function from `(n, dim)` to `(n,)`.
            limits: by default, the range of all but a thousandth of the weight.
        """
        return profile(self, coordinate, bins, limits)

    def resample(self, n: int, seed: int | None = None) -> Tensor:
        """`n` equally weighted points, `(n, dim)`, in random order. Heavy points repeat."""
        n = whole_number("n", n)
        check_memory("n", n, 8 * (self.points[0].numel() + 3), self.points.device)
        random = Random(seed, "resample", self.points.device)
        return self.points[systematic_indices(self.log_weights, n, random)[random.permutation(n)]]

    def summary(self) -> Table:
        """A table of each coordinate's mean, standard deviation and quantiles. Print it."""
        rows = [("", "mean", "sd", *(f"{level:.0%}" for level in LEVELS))]
        means = self.expectation(lambda x: x[:, :SUMMARISED])
        for index, name in enumerate(self.names[:SUMMARISED]):
            values = self.points[:, index].double()
            spread = (self.weights @ (values - means.value[index]).square()).sqrt()
            numbers = [spread, *quantiles(values, self.weights, LEVELS)]
            # Enough digits to tell the quantiles apart, however far they are from 0.
            digits = 3 + int((values.abs().median() / spread).nan_to_num(0).clamp(1, 1e12).log10())
            rows.append((name, means[index]._numbers(), *(f"{x:.{digits}g}" for x in numbers)))
        return Table(rows, [repr(self)])

    def to_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the points and of their weights, which sum to 1."""
        return self.points.cpu().numpy().copy(), self.weights.cpu().numpy().copy()

    def to_arviz(self, n: int | None = None, seed: int | None = None) -> Any:
        """`n` equally weighted draws as ArviZ data, with a variable for each name.

        By default `n` is the effective number of points. ArviZ cannot tell that a heavy point
        repeats, so take errors from `expectation`. It needs the `arviz` extra.
        """
        from ._export import to_arviz

        draws = self.resample(round(self.ess * len(self)) if n is None else n, seed)
        return to_arviz(draws, self.names, self.log_z)

    def _batch_sums(self, f: Callable[[Tensor], Any]) -> tuple[Tensor, Tensor]:
        """Each batch's weighted sum of f, and its total weight."""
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
        return sums, shares

    def _unreached_sum(self, f: Callable[[Tensor], Any]) -> Tensor | float:
        return _weighted_values(f, *self._unreached).sum(0) if len(self._unreached.points) else 0.0

    def _batch_ess(self) -> float:
        """The ESS of the batches' total weights. Errors rest on many batches having a say."""
        parts = self.log_weights.tensor_split(self._batches)
        return float(effective_fraction(torch.stack([part.logsumexp(0) for part in parts])))

    def _error(self, excess: Tensor) -> Tensor:
        """The standard error of a sum, from what each batch adds beyond its expected part."""
        spread = excess.abs().square().sum(0)
        if self._batches == 1:
            return torch.full_like(spread, torch.inf)
        return (spread * self._batches / (self._batches - 1)).sqrt()


def _weighted_values(f: Callable[[Tensor], Any], points: Tensor, weights: Tensor) -> Tensor:
    try:
        with torch.no_grad():
            values = torch.as_tensor(f(points.clone()), device=points.device).detach()
    except (AttributeError, IndexError, TypeError) as error:
        error.add_note(
            f"f gets a torch tensor of shape {tuple(points.shape)}, indexed by position."
        )
        raise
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
