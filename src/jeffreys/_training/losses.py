"""Divergences between a flow's density q and its target p, each up to a constant.

Every function takes `log_q` and the target's `energy` at fixed points. Gradients pass through
`log_q` alone, so they need no force, cross no sampling step, and hold for any `Transform`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._weights import log_mean_exp

VARIANCE_WEIGHT = 3.0  # wherever theta is left to the library
TAME_SCALE = 4.0
MAX_DEVIATION = 1e3


def tamed(log_weights: Tensor) -> Tensor:
    """Deviations from the median, linear when small and logarithmic when large.

    A draw between two modes may have a log-weight of -1e4, and one beyond a wall has -inf.
    """
    finite = torch.where(log_weights.isfinite(), log_weights, torch.nan)
    deviations = log_weights - finite.nanquantile(0.5, interpolation="lower")
    deviations = deviations.nan_to_num(-MAX_DEVIATION).clamp(-MAX_DEVIATION, MAX_DEVIATION)
    return TAME_SCALE * (deviations / TAME_SCALE).asinh()


def _renyi_mean(values: Tensor, alpha: float) -> Tensor:
    return values.mean() if alpha == 1 else log_mean_exp((alpha - 1) * values) / (alpha - 1)


def _with_gradient(value: Tensor, coefficients: Tensor, log_q: Tensor) -> Tensor:
    """`value`, with the gradient mean(coefficients x grad log q)."""
    return value + (coefficients * (log_q - log_q.detach())).mean()


def forward_kl(log_q: Tensor, energy: Tensor, alpha: float = 1.0) -> Tensor:
    """KL(p || q) + log Z on references, or the Renyi divergence of order `alpha`."""
    return _renyi_mean(-energy - log_q, alpha)


def reverse_kl(log_q: Tensor, energy: Tensor, alpha: float = 1.0) -> Tensor:
    """KL(q || p) - log Z on draws of the flow, or the Renyi divergence of order `alpha`.

    The gradient is the score-function estimate with a baseline. Unlike the gradient through the
    draws, it sees directly that a mode is too heavy, and its noise vanishes at the optimum.
    """
    log_ratios = (energy + log_q).detach()
    excess = -tamed(-log_ratios)
    if alpha != 1:
        excess = alpha / (alpha - 1) * len(excess) * ((alpha - 1) * excess).softmax(0)
    return _with_gradient(_renyi_mean(log_ratios, alpha), excess - excess.mean(), log_q)


def half_variance(log_q: Tensor, energy: Tensor) -> Tensor:
    """Half the variance of the log-weights. It is 0 for q = p wherever the points came from."""
    deviations = tamed((-energy - log_q).detach())
    deviations = deviations - deviations.mean()
    return _with_gradient(0.5 * deviations.square().mean(), -deviations, log_q)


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

    def __call__(self, log_q: Tensor, energy: Tensor, references: int) -> Tensor:
        """The first `references` points are references, and the rest are draws."""
        loss = log_q.new_zeros(())
        if self.reverse_share < 1:
            batch = log_q[:references], energy[:references]
            forward = forward_kl(*batch, self.alpha)
            if self.variance_weight:
                forward = forward + self.variance_weight * half_variance(*batch)
            loss = loss + (1 - self.reverse_share) * forward
        if self.reverse_share > 0:
            reverse = reverse_kl(log_q[references:], energy[references:], self.alpha)
            loss = loss + self.reverse_share * reverse
        return loss


def reverse_share(theta: float, source_variance: float, target_variance: float) -> float:
    """The share that lambda_0 = theta Var(mu_0) and lambda_1 = (1 - theta) Var(mu_1) give.

    With the two variances exchanged, this is its own inverse.
    """
    return theta * source_variance / (theta * source_variance + (1 - theta) * target_variance)
