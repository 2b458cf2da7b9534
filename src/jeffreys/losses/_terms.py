"""The divergences between a flow's density q and a target p, as functions of log w = log p - log q.

The public losses and `fit` both get their values and their gradients from here.
"""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._run.runtime import with_gradient
from ..ensemble._weights import log_mean_exp

Real = TypeVar("Real", float, Tensor)

VARIANCE_WEIGHT = 3.0  # wherever theta is left to the library
TAME_SCALE = 4.0  # log-weights within a few units of the median count in full
MOST_PULL = 6.0  # at 20, the few heaviest points of a batch unsettle a flow of many modes
MAX_DEVIATION = 1e3  # a point beyond a wall counts as this far below the median


def renyi_mean(values: Tensor, alpha: float = 1.0, log_weights: Tensor | None = None) -> Tensor:
    """log E[exp((alpha - 1) values)] / (alpha - 1), which at alpha = 1 is E[values]."""
    if log_weights is None:
        return values.mean() if alpha == 1 else log_mean_exp((alpha - 1) * values) / (alpha - 1)
    log_shares = log_weights.log_softmax(0)
    values = torch.where(log_shares > -torch.inf, values, 0)
    if alpha == 1:
        return (log_shares.exp() * values).sum()
    return (log_shares + (alpha - 1) * values).logsumexp(0) / (alpha - 1)


def score_function_reverse(log_w: Tensor, alpha: float = 1.0) -> Tensor:
    """The reverse term, on draws of the flow that are held fixed while log w is differentiated.

    Its gradient is E_q[(log w - E log w) grad log w]. Unlike the gradient through the draws, it
    needs no force, sees directly that a mode is too heavy, and has no noise at the optimum.
    """
    log_shares = torch.zeros_like(log_w).log_softmax(0)
    value = renyi_mean(-log_w.detach(), alpha)
    slopes = reverse_slopes(log_w.detach(), alpha, log_shares)
    return with_gradient(value[None], log_w[None], slopes[None])[0]


def reverse_slopes(log_w: Tensor, alpha: float, log_ratios: Tensor) -> Tensor:
    """Those of `score_function_reverse` in each log w.

    `log_ratios` weights draws that an earlier flow made: log q less their log-density then.
    """
    shares = log_ratios.softmax(0)
    if alpha == 1:
        return shares * (log_w - shares @ log_w)
    return alpha / (1 - alpha) * (log_ratios.add(log_w, alpha=1 - alpha).softmax(0) - shares)


def variance_pulls(deviations: Tensor) -> Tensor:
    """n times the slopes of half the variance of log w, which is 0 for q = p on any points.

    A point above the mean pulls in proportion to w rather than to log w, since that is what it
    costs in ESS. The two agree for small deviations.
    """
    centred = deviations - deviations.mean()
    pulls = centred.expm1().clamp(max=MOST_PULL).where(centred > 0, centred)
    return pulls - pulls.mean()


def tamed(log_w: Tensor) -> Tensor:
    """Deviations from the median, linear when small and logarithmic when large.

    A draw between two modes may have a log-weight of -1e4, and one beyond a wall has -inf.
    """
    median = log_w.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian(0).values
    deviations = (log_w - median).nan_to_num(-MAX_DEVIATION)
    return TAME_SCALE * (deviations.clamp(-MAX_DEVIATION, MAX_DEVIATION) / TAME_SCALE).asinh()


def lambdas(theta: float, source_variance: Real, target_variance: Real) -> tuple[Real, Real]:
    """The paper's weights of the reverse and the forward term."""
    return theta * source_variance, (1 - theta) * target_variance


def reverse_share(theta: float, source_variance: float, target_variance: float) -> float:
    """lambda_0 / (lambda_0 + lambda_1). With the variances exchanged, this is its own inverse."""
    reverse, forward = lambdas(theta, source_variance, target_variance)
    return reverse / (reverse + forward)


@dataclass(frozen=True)
class JeffreysLoss:
    """reverse_share x reverse + (1 - reverse_share) x (forward + variance_weight x half variance).

    This is the form that `fit` trains with. Its optimiser ignores the scale of the loss.
    """

    reverse_share: float
    alpha: float = 1.0
    variance_weight: float = 0.0

    def draws_in(self, batch_size: int) -> int:
        """How many points of a batch are draws: half, unless one of the terms is absent."""
        if 0 < self.reverse_share < 1:
            return batch_size // 2
        return batch_size if self.reverse_share else 0

    def slopes(self, log_w: Tensor, log_ratios: Tensor) -> Tensor:
        """Its derivative in each log w. The points end with the draws, which have `log_ratios`."""
        seen, drawn = log_w.split([len(log_w) - len(log_ratios), len(log_ratios)])
        parts, alpha = [], self.alpha
        if n := len(seen):
            forward: Tensor | float = 1 / n if alpha == 1 else ((alpha - 1) * seen).softmax(0)
            pulls = variance_pulls(tamed(seen)) if self.variance_weight else torch.zeros_like(seen)
            share = 1 - self.reverse_share
            parts.append(share * self.variance_weight / n * pulls + share * forward)
        if len(drawn):
            parts.append(self.reverse_share * reverse_slopes(tamed(drawn), alpha, log_ratios))
        return torch.cat(parts)
