"""Divergences between a flow's density q and its target p, as gradients.

Every function takes log w = -energy - log q at fixed points, and returns the loss's slope along
each point's log q. So gradients need no force, cross no sampling step, and suit any `Transform`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

VARIANCE_WEIGHT = 3.0  # wherever theta is left to the library
TAME_SCALE = 4.0
MAX_DEVIATION = 1e3


def tamed(log_weights: Tensor) -> Tensor:
    """Deviations from the median, linear when small and logarithmic when large.

    A draw between two modes may have a log-weight of -1e4, and one beyond a wall has -inf.
    """
    median = log_weights.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian(0).values
    deviations = (log_weights - median).nan_to_num(-MAX_DEVIATION)
    return TAME_SCALE * (deviations.clamp(-MAX_DEVIATION, MAX_DEVIATION) / TAME_SCALE).asinh()


def forward_kl(log_weights: Tensor, alpha: float = 1.0) -> Tensor:
    """KL(p || q) on references, or the Renyi divergence of order `alpha`."""
    if alpha == 1:
        return torch.full_like(log_weights, -1 / len(log_weights))
    return -((alpha - 1) * log_weights).softmax(0)


def reverse_kl(log_weights: Tensor, alpha: float = 1.0) -> Tensor:
    """KL(q || p) on draws of the flow, or the Renyi divergence of order `alpha`.

    This is the score-function estimate with a baseline. Unlike the gradient through the draws, it
    sees directly that a mode is too heavy, and its noise vanishes at the optimum.
    """
    if alpha == 1:
        return half_variance(log_weights)
    slopes = alpha / (alpha - 1) * ((1 - alpha) * tamed(log_weights)).softmax(0)
    return slopes - slopes.mean()


def half_variance(log_weights: Tensor) -> Tensor:
    """Half the variance of the log-weights. It is 0 for q = p wherever the points came from."""
    deviations = tamed(log_weights)
    return (deviations.mean() - deviations) / len(log_weights)


@dataclass(frozen=True)
class JeffreysLoss:
    """reverse_share x reverse + (1 - reverse_share) x (forward + variance_weight x half variance).

    `reverse_share` is the paper's lambda_0 / (lambda_0 + lambda_1); the optimiser ignores scale.
    """

    reverse_share: float
    alpha: float = 1.0
    variance_weight: float = 0.0

    def draws_in(self, batch_size: int) -> int:
        """How many points of a batch are draws: half, unless one of the terms is absent."""
        if 0 < self.reverse_share < 1:
            return batch_size // 2
        return batch_size if self.reverse_share else 0

    def slopes(self, log_weights: Tensor, references: int) -> Tensor:
        """The first `references` points are references, and the rest are draws."""
        seen, drawn, parts = log_weights[:references], log_weights[references:], []
        if len(seen):
            forward = forward_kl(seen, self.alpha)
            if self.variance_weight:
                forward = forward.add(half_variance(seen), alpha=self.variance_weight)
            parts.append((1 - self.reverse_share) * forward)
        if len(drawn):
            parts.append(self.reverse_share * reverse_kl(drawn, self.alpha))
        return torch.cat(parts)


def reverse_share(theta: float, source_variance: float, target_variance: float) -> float:
    """The share that lambda_0 = theta Var(mu_0) and lambda_1 = (1 - theta) Var(mu_1) give.

    With the two variances exchanged, this is its own inverse.
    """
    return theta * source_variance / (theta * source_variance + (1 - theta) * target_variance)
