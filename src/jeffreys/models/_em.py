"""Expectation-maximisation: the one way in which a mixture is fitted to weighted points."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..ensemble._weights import log_mean_exp
from ._mixture import Mixture, rolled

LIGHTEST = 30.0  # in kT below the heaviest component, so that none is lost for good
POWERS = (0.7, 0.5, 0.3, 0.1)  # of the weights, tried in turn where few points carry them


def em_step(
    mixture: Mixture,
    points: Tensor,
    log_weights: Tensor,
    *,
    copies: int = 1,
    log_visits: Tensor | None = None,
    estimator: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Mixture:
    """One step. Each covariance stays near the last one, as far as few points speak for it.

    Args:
        copies: the points are so many runs of equal length, each a copy of the same points under
            a symmetry. Which copy of a point the mixture explains is then unknown too.
        log_visits: the log-density that the points were drawn with. They then also estimate the
            mixture's own moments, which are known. Taking off that error leaves noise only in
            proportion to the misfit, so few draws give a close fit.
        estimator: gives a covariance from offsets and weights, in place of the above.
    """
    parts, needed = mixture.log_parts(points, tails=False), points.shape[1] + 3
    shares = parts.view(len(parts) * copies, -1).log_softmax(0).view_as(parts)
    masses, weights = (shares + log_weights).logsumexp(1), _normalised(shares + log_weights)
    close, corrected = torch.zeros_like(masses, dtype=torch.bool), weights
    if log_visits is not None:
        poor = weights.square().sum(1) * needed > 0.5
        for power in POWERS:
            few = weights.square().sum(1) * needed > 0.5
            if few.is_cpu and not few.any():
                break
            weights = _normalised(shares + power * log_weights).where(few[:, None], weights)
        own = _normalised(parts - log_visits)
        close = ~poor & ((weights - own).square().sum(1) < weights.square().sum(1))
        corrected = weights - own * close[:, None]
        masses -= (log_mean_exp(parts - log_visits) - mixture.log_shares).where(close, 0)

    shifts, covariances = [], []
    for k, offsets in enumerate(mixture.offsets(points)):
        shifts.append(shift := offsets @ corrected[k])
        before = mixture.roots[k] @ mixture.roots[k].T
        if estimator:
            covariances.append(estimator(offsets.T - shift, weights[k]))
            continue
        seen = (corrected[k] * offsets) @ offsets.T + close[k] * before
        trust = 1 / (1 + needed * weights[k].square().sum())
        covariances.append(before.lerp(seen - shift.outer(shift), trust))
    roots, failed = torch.linalg.cholesky_ex(torch.stack(covariances))
    sound = (failed == 0) & masses.isfinite() & roots.isfinite().flatten(1).all(1)
    masses = masses.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return mixture.changed(
        log_shares=masses.clamp(min=masses.max() - LIGHTEST),
        means=rolled(mixture.means, torch.stack(shifts).where(sound[:, None], 0), mixture.periodic),
        roots=roots.where(sound[:, None, None], mixture.roots),
    )


def _normalised(log_weights: Tensor) -> Tensor:
    return log_weights.softmax(1).nan_to_num(0)
