"""Importance weights: their definition, their effective size, and resampling."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._run.random import Random

SHORTEST_TAIL, PARETO_GRID = 20, 64  # fewer show no shape; nodes of the fit of k
AT_ONCE = 2**16  # weights, so that millions need no second copy
FAINT, FEW = 0.3, 4  # of a usual draw's weight; effective draws, whose error is then a half
TAIL, PADDING = 5e-4, 0.04  # of the weight, beyond each end; of the range


def log_weight(source_energy: Tensor, target_energy: Tensor, log_det: Tensor) -> Tensor:
    """log w = U_0(x) - U_1(y) + log det F'(x), for a point x that a flow F carries to y."""
    return source_energy - target_energy + log_det


def weightless_if_lost(log_weights: Tensor) -> Tensor:
    """A point at which anything overflowed, or that lies beyond a wall, gets no weight."""
    return log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def barely_seen(masses: Tensor, squares: Tensor, n: int) -> Tensor:
    """Whether a region holds only a few of `n` draws, which together weigh less than a usual one.

    Its mass would then come with a heavier draw, so these may understate it by any factor.
    The arguments are the sums of their normalised weights, and of the squares of those.
    """
    return (masses < FAINT / n) & (masses.square() <= FEW * squares)


def effective_fraction(log_weights: Tensor) -> Tensor:
    """ESS = (sum w)^2 / (n sum w^2) along the last axis; 0 if every weight is 0."""
    return (1 / (log_weights.shape[-1] * log_weights.softmax(-1).square().sum(-1))).nan_to_num(0)


def conditional_fraction(log_weights: Tensor, increments: Tensor) -> Tensor:
    """CESS = (sum a w)^2 / sum a w^2: the ESS of one step's weights w, given earlier weights a."""
    earlier = log_weights.log_softmax(-1)
    first, second = (earlier + increments).logsumexp(-1), (earlier + 2 * increments).logsumexp(-1)
    return (2 * first - second).exp().nan_to_num(0)


def truncated(log_weights: Tensor) -> Tensor:
    """Capped at sqrt(n) times their mean (Ionides, 2008), so that no single one decides."""
    return log_weights.clamp(max=log_mean_exp(log_weights) + 0.5 * math.log(len(log_weights)))


def log_mean_exp(values: Tensor, dim: int = -1) -> Tensor:
    return values.logsumexp(dim) - math.log(values.shape[dim])


def log_total(log_weights: Tensor, shift: Tensor, power: int = 1) -> Tensor:
    """log sum (w / exp(shift))^power over a vector, with level working memory.

    The total is a running one, since results kept between the parts would fragment the heap.
    """
    total = torch.full_like(shift, -torch.inf)
    for part in log_weights.split(AT_ONCE):
        total = total.logaddexp((power * (part - shift)).logsumexp(0))
    return total


def running_total(values: Tensor, dim: int = -1) -> Tensor:
    """`cumsum`, but the same on every run. CUDA's adds in whichever order its blocks finish."""
    return values.cumsum(dim) if values.is_cpu else total_by_doubling(values, dim)


def total_by_doubling(values: Tensor, dim: int) -> Tensor:
    """Each pass doubles the number of terms that an entry holds."""
    totals = values.movedim(dim, 0)
    for power in range((len(totals) - 1).bit_length()):
        reach = 2**power
        totals = torch.cat([totals[:reach], totals[reach:] + totals[:-reach]])
    return totals.movedim(0, dim).contiguous()


def tempered(log_weights: Tensor, worth: float) -> Tensor:
    """The weights, to the highest power at which they are worth so many points.

    A third of the points will do. The weights sum to 1.
    """
    wanted = (log_weights.isfinite().sum(-1, keepdim=True) / 3).clamp(max=worth)
    weights = (log_weights / 16).softmax(-1)
    for power in (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1):
        trial = (power * log_weights).softmax(-1)
        weights = trial.where(1 / trial.square().sum(-1, keepdim=True) >= wanted, weights)
    return weights


def systematic_indices(log_weights: Tensor, n: int, random: Random) -> Tensor:
    """Systematic resampling along the last axis: each point gets n w copies, to within one."""
    cumulative = running_total(log_weights.softmax(-1))
    offsets = random.uniform(*log_weights.shape[:-1], 1)
    positions = (torch.arange(n, device=log_weights.device) + offsets) / n * cumulative[..., -1:]
    return torch.searchsorted(cumulative, positions, right=True).clamp(max=cumulative.shape[-1] - 1)


def heaviest(log_weights: Tensor, count: int) -> Tensor:
    """The rows of up to so many, the heaviest first. `topk` would copy the whole vector twice."""
    n, device = len(log_weights), log_weights.device
    rows = torch.arange(0, device=device)
    for first in range(0, n, AT_ONCE):
        rows = torch.cat([rows, torch.arange(first, min(first + AT_ONCE, n), device=device)])
        rows = rows[log_weights[rows].topk(min(count, len(rows))).indices]
    return rows


def tail_length(n: int) -> int:
    return min(n // 5, round(3 * n**0.5))


def pareto_k(log_weights: Tensor) -> float:
    """The shape of the largest weights' tail. Above 0.7 their mean converges too slowly to trust.

    It is the Zhang-Stephens fit of a generalised Pareto distribution to the 3 sqrt(n) largest.
    With too few distinct weights to fit, it is NaN.
    """
    top = log_weights[heaviest(log_weights, tail_length(len(log_weights)) + 1)]
    excess = (top[:-1] - top[0]).exp() - (top[-1] - top[0]).exp()
    excess = excess[excess > 0]
    if len(excess) < SHORTEST_TAIL:
        return math.nan
    nodes = (torch.arange(PARETO_GRID, device=excess.device).to(excess) + 0.5) / PARETO_GRID
    rates = (nodes.rsqrt() - 1) / (3 * excess.quantile(0.25)) - 1 / excess[0]
    shapes = (rates[:, None] * excess).log1p().mean(1)
    likelihoods = len(excess) * ((rates / shapes).log() - shapes)
    return float((likelihoods.softmax(0) @ rates * excess).log1p().mean())


def quantiles(values: Tensor, weights: Tensor, levels: Sequence[float]) -> Tensor:
    ordered, order = values.sort()
    cumulative = running_total(weights[order])
    return ordered[torch.searchsorted(cumulative, cumulative[-1] * cumulative.new_tensor(levels))]


def bulk_range(values: Tensor, weights: Tensor) -> tuple[float, float]:
    """The range of nearly all the weight, padded: one stray draw must not stretch a histogram."""
    low, high = quantiles(values, weights, (TAIL, 1 - TAIL)).tolist()
    padding = PADDING * (high - low)
    if not padding:
        return low - 0.5, high + 0.5
    return max(low - padding, float(values.min())), min(high + padding, float(values.max()))
