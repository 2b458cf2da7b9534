"""Weighted points in independent batches, whose spread gives every error."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._run.runtime import chunk_size
from ..spaces._box import Box
from ..spaces._space import Space
from ._estimate import Estimate, estimate_from, influenced, lower_bound
from ._influence import new_source, of_batches
from ._weights import effective_fraction, log_mean_exp, pareto_k, tail_length

FEW_DRAWS = 1000  # which hold about fifteen from the heavy tail of a mixture
HEAVY = 0.7  # Pareto's k, above which an error is not to be trusted (Vehtari and others)
SUSPECTS = 4  # columns that are looked at, since each takes another pass of f
HEAVY_OBSERVABLE = (
    "f has a heavy tail: a few draws decide its mean, which may be infinite, or off by far more "
    "than its error. Use quantiles, or a bounded function. If the mean lies in a far tail, "
    "tail_probability gives draws from there."
)


class Unreached(NamedTuple):
    """References that would outweigh every draw. They show mass that the draws have left out."""

    points: Tensor
    shares: Tensor  # of the target's mass


class Origin(NamedTuple):
    """Where some draws came from, which reweighting needs to know.

    Attributes:
        log_reach: at points of the `space`, minus the log of the density that the draws stand for.
    """

    log_reach: Callable[[Tensor], Tensor]
    space: Space
    generator: Any


@dataclass(frozen=True)
class Draws:
    """Batches are consecutive rows, and the longer ones come first.

    Attributes:
        caveat: the source of any bias that the errors leave out.
        usual_variance: that of a weight over the mean one, if other draws have measured it.
        energies, space: the user's own at each point, and where they lie, for reweighting.
        converged: if not, log Z is a lower bound and every error is infinite.
        resolution: a share of the mass that may be unseen, if that is more than the ESS suggests.
        witnesses: some references, if the draws are so few that they may lack a whole mode.
        source: names the noise of these batches, which estimates from them share.
    """

    points: Tensor
    log_weights: Tensor
    batches: int
    caveat: str = ""
    unreached: Unreached | None = None
    usual_variance: float | None = None
    energies: Tensor | None = None
    space: Space | None = None
    origin: Origin | None = None
    converged: bool = True
    resolution: float = 0.0
    witnesses: Tensor | None = None
    source: str = field(default_factory=new_source)

    def __getstate__(self) -> dict[str, Any]:
        """A generator, or any space but a box, may hold code that cannot be pickled."""
        return vars(self) | {
            "space": self.space if type(self.space) is Box else None,
            "origin": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"source": new_source()} | state)

    @cached_property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def unreached_share(self) -> Tensor:
        return self.unreached.shares.sum() if self.unreached else self.log_weights.new_zeros(())

    def batch_sums(self, f: Callable[[Tensor], Any]) -> tuple[Tensor, Tensor]:
        """Each batch's weighted sum of f, and its total weight.

        They are plain sums along an axis, since `index_add_` adds in no fixed order on CUDA.
        """
        sums, shares = None, self.weights.new_zeros(self.batches)
        for first, count, rows in self._chunks():
            weights = self.weights[rows]
            terms = _weighted_values(f, self.points[rows], weights)
            if sums is None:
                sums = terms.new_zeros(self.batches, *terms.shape[1:])
            sums[first : first + count] += terms.unflatten(0, (count, -1)).sum(1)
            shares[first : first + count] += weights.unflatten(0, (count, -1)).sum(1)
        assert sums is not None
        return sums, shares

    def _chunks(self) -> Iterator[tuple[int, int, slice]]:
        """Whole batches of one length, or a part of one: the first, how many, and their rows."""
        size, longer = divmod(len(self.points), self.batches)
        together = chunk_size(self.points.device, self.points[0].numel())
        first = start = 0
        while first < self.batches:
            length, last = (size + 1, longer) if first < longer else (size, self.batches)
            count = min(max(1, together // length), last - first)
            stop = start + count * length
            for row in range(start, stop, together):
                yield first, count, slice(row, min(row + together, stop))
            first, start = first + count, stop

    def unreached_sum(self, f: Callable[[Tensor], Any]) -> Tensor | float:
        if not (self.unreached and len(self.unreached.points)):  # f need not take an empty batch
            return 0.0
        return _weighted_values(f, *self.unreached).sum(0)

    def farthest(self, f: Callable[[Tensor], Any], mean: Tensor) -> Tensor:
        """How far from its mean f is seen to be at the witnesses."""
        if self.witnesses is None:
            return torch.zeros_like(mean.abs())
        ones = self.weights.new_ones(len(self.witnesses))
        return (_weighted_values(f, self.witnesses, ones) - mean).abs().amax(0)

    def tail_shape(self, f: Callable[[Tensor], Any], column: int) -> float:
        """Pareto's k of one column of f: the lesser of its own, and that of its weighted terms."""
        parts = self.points.split(chunk_size(self.points.device, self.points[0].numel()))
        with torch.no_grad():
            values = [
                torch.as_tensor(f(x.clone()), device=x.device).reshape(len(x), -1)[:, column]
                for x in parts
            ]
        # From the median, since one huge value can leave all the others below the mean.
        own, counted = torch.cat(values).double(), self.weights > 0
        offsets = (own - own[counted].median()).where(counted, 0)
        # One side only: a bounded side, folded onto the other, would pass for a sharp peak.
        sizes = (offsets * offsets[offsets.abs().argmax()].sign()).clamp(min=0).log()
        shapes = pareto_k(sizes), pareto_k(sizes + self.log_weights)
        return math.nan if any(map(math.isnan, shapes)) else min(shapes)

    def batch_ess(self) -> float:
        """The ESS of the batches' total weights. Errors rest on many batches having a say."""
        parts = self.log_weights.tensor_split(self.batches)
        return float(effective_fraction(torch.stack([part.logsumexp(0) for part in parts])))

    def log_z(self) -> Estimate:
        """A few draws may lack the rare weights that make most of the variance.

        The variance that the fit measured then counts as much as their own.
        """
        n, parts = len(self.points), self.weights.tensor_split(self.batches)
        error = self.error(excess := torch.stack([part.sum() - len(part) / n for part in parts]))
        if self.usual_variance is not None:
            say = 0.5 / (1 + (n / FEW_DRAWS) ** 2)
            error = ((1 - say) * error.square() + say * self.usual_variance / n).sqrt()
        value, error = log_mean_exp(self.log_weights), error.hypot(self.unreached_share)
        if not self.converged:
            return lower_bound(estimate_from(value, error, self.caveat))
        return self.estimate(value, error, excess)

    def estimate(
        self, value: Tensor, error: Tensor, excess: Tensor, seen: Tensor | bool = True
    ) -> Estimate:
        error = error if self.converged else torch.full_like(error, torch.inf)
        found = estimate_from(value, error, self.caveat, seen)
        return influenced(found, of_batches(self.source, excess, error))

    def error(self, excess: Tensor) -> Tensor:
        """The standard error of a sum, from what each batch adds beyond its expected part."""
        spread = excess.abs().square().sum(0)
        if self.batches == 1:
            return torch.full_like(spread, torch.inf)
        return (spread * self.batches / (self.batches - 1)).sqrt()


def lengthened(parts: Sequence[Draws]) -> Draws:
    """Batch k is batch k of every part. Each part has the same number, and of one length."""

    def dealt(name: str) -> Tensor:
        batches = [getattr(part, name).unflatten(0, (part.batches, -1)) for part in parts]
        return torch.cat(batches, 1).flatten(0, 1)

    energies = None if parts[0].energies is None else dealt("energies")
    own: dict[str, Any] = {"points": dealt("points"), "log_weights": dealt("log_weights")}
    return replace(parts[0], **own, energies=energies, source=new_source())


def part_of(draws: Draws, inside: Tensor) -> Draws:
    """Some rows, whose mean weight is their part of Z.

    The new batches do not end where the old ones did, so they are made longer.
    """
    log_weights = draws.log_weights[inside] + inside.double().mean().log()
    batches = min(len(log_weights), max(2, draws.batches // 2))
    energies = None if draws.energies is None else draws.energies[inside]
    own = Draws(draws.points[inside], log_weights, batches, draws.caveat, energies=energies)
    return replace(own, space=draws.space, converged=draws.converged)


def _weighted_values(f: Callable[[Tensor], Any], points: Tensor, weights: Tensor) -> Tensor:
    try:
        with torch.no_grad():
            values = torch.as_tensor(f(points.clone()), device=points.device).detach()
    except (AttributeError, IndexError, TypeError) as error:
        error.add_note(
            f"f gets a torch tensor of shape {tuple(points.shape)}, indexed by position, and must "
            "return one tensor. To index by name, pass named=True to expectation."
        )
        raise
    n = len(points)
    if values.ndim not in (1, 2) or len(values) != n:
        raise ValueError(
            f"f must return a value or a row for each of the {n} points that it got, so shape "
            f"({n},) or ({n}, k), got {tuple(values.shape)}"
        )
    weights = weights[:, None] if values.ndim == 2 else weights
    # f need not be defined beyond a wall, where the weight is 0.
    terms = torch.where(weights > 0, weights * values, 0)
    faults = (~terms.isfinite()).nonzero()
    if len(faults):
        raise ValueError(f"f is not finite at the point {points[faults[0, 0]].tolist()}")
    return terms


def heavy_columns(draws: Draws, f: Callable[[Tensor], Any], excess: Tensor) -> list[int]:
    """`excess` is what each batch adds to the mean beyond its expected part."""
    n, squares = len(draws.points), excess.reshape(draws.batches, -1).abs().square()
    shares = (squares.amax(0) / squares.sum(0)).nan_to_num(0)
    # Light tails seldom leave one batch this share of the variance.
    usual = min(0.5, max(4 / math.sqrt(n), 10 / draws.batches, 0.04))
    suspects = shares.argsort(descending=True)[: min(SUSPECTS, int((shares > usual).sum()))]
    # With few draws k is so noisy that it must stand two errors above a moderate tail's.
    limit = max(HEAVY, 0.3 + 2.6 / math.sqrt(tail_length(n) or 1))
    return [k for k in suspects.tolist() if draws.tail_shape(f, k) > limit]
