"""An elliptical density has a normal's contours, and any law of the distance from its centre.

So it can be a shell, or have the tails of Student's t. The law is kept as some quantiles of the
log of the squared distance, which is linear in the logit of its distribution function between them.
Beyond them it is then a power law, toward the centre and far out alike.
"""

import math

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import softplus

from ..ensemble._weights import quantiles
from ..spaces._space import LOG_SQRT_TAU

LOGITS = tuple(1.3 * k for k in range(-3, 4))  # of the quantiles: from 2% to 98%
LEVELS = special.expit(LOGITS).tolist()
STEP = LOGITS[1] - LOGITS[0]
GAPS = 1e-7, 4 * STEP  # between two quantiles. At the widest, a tail is heavier than Cauchy's
FEWEST = 150  # effective points, so that three lie beyond each outer quantile
UNLIKE = 1.3  # times a normal's spread of log-distances
LEAST_GAIN = 0.3  # nats a point. Below it, more normals give lighter tails of weights
MOST_LOSS = 8.0  # nats at one point, which a mixture's heavy tails or other components then explain
SCORINGS = 6  # a shell gets about three times as thin with each


def log_density(law: Tensor, squares: Tensor, dim: int) -> Tensor:
    """At points of these squared distances, in `dim` dimensions."""
    logs = (squares / dim).clamp(1e-300, 1e300).log()
    piece = torch.searchsorted(law[1:-1].contiguous(), logs.detach())
    slopes = STEP / law.diff()[piece]
    logits = LOGITS[0] + STEP * piece + slopes * (logs - law[piece])
    sphere = dim / 2 * (logs + math.log(math.pi * dim)) - math.lgamma(dim / 2)
    return slopes.log() - softplus(logits) - softplus(-logits) - sphere


def squares_at(law: Tensor, logits: Tensor, dim: int) -> Tensor:
    """The quantiles of the squared distance."""
    places = (logits - LOGITS[0]) / STEP
    piece = places.long().clamp(0, len(law) - 2)
    return dim * (law[piece] + law.diff()[piece] * (places - piece)).exp()


def is_unlike_a_normal(squares: Tensor, weights: Tensor, dim: int) -> Tensor:
    """For each row. It is a quick test, which spares most components their fit."""
    spread = _standardised(squares, weights, dim)[1]
    return (spread.log().abs() > math.log(UNLIKE)) & (FEWEST * weights.square().sum(-1) < 1)


def fit_elliptical(
    points: Tensor, weights: Tensor, mean: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Its mean, root and law, by Fisher scoring from these. `None` if a normal does as well.

    Moments would not do: a heavy tail has none, and they place a shell less well than it is thin.
    """
    rows, dim = weights > 1e-6 * weights.max(), len(mean)
    points, weights, identity = points[rows], weights[rows], torch.eye(dim).to(mean)
    # Few points would show too thin a shell, since its shape can be bent to pass through them.
    overfit = min(dim * (dim + 3) / 2 * float(weights.square().sum()), 1.0)
    for _ in range(SCORINGS):
        z = torch.linalg.solve_triangular(root, (points - mean).T, upper=False)
        squares = z.square().sum(0)
        scores, spread = _standardised(squares, weights, dim)
        # The slope of the energy in the log-distance, as a normal's is the squared distance.
        pulls = dim + math.sqrt(2 * dim) * scores.clamp(-3, 3) / spread
        information, inverse = (
            dim * (dim + 2 / spread**2),
            1 / squares.clamp(min=squares.median() / 10),
        )
        shift = dim * z @ (weights * pulls * inverse) / (information * weights @ inverse)
        bend = (z * weights * pulls / squares.clamp(min=1e-300)) @ z.T
        bend = dim * (dim + 2) * (bend - bend.trace() / dim * identity) / information
        trust = 1 / (1 + overfit)
        stretched = root @ torch.linalg.matrix_exp(
            trust * bend / (2 * bend.abs().max().clamp(min=1))
        )
        mean, root = (
            mean + trust * root @ shift,
            torch.linalg.cholesky_ex(stretched @ stretched.T).L,
        )
    squares = torch.linalg.solve_triangular(root, (points - mean).T, upper=False).square().sum(0)
    logs = quantiles((squares / dim).clamp(min=1e-300).log(), weights, LEVELS)
    law = torch.cat([logs[:1], (logs.diff() * (1 + 2 * overfit)).clamp(*GAPS)]).cumsum(0)
    law, middle = law - law[len(law) // 2], logs[len(law) // 2]
    variance = weights @ squares / dim
    normal = -squares / variance / 2 - dim * (variance.log() / 2 + LOG_SQRT_TAU)
    own = log_density(law, squares / middle.exp(), dim) - dim * middle / 2
    gain = weights @ (own - normal).clamp(min=-MOST_LOSS)
    return (mean, root * (middle / 2).exp(), law) if gain > LEAST_GAIN else None


def _standardised(squares: Tensor, weights: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The log-distances in units of their spread, and that spread over a normal's."""
    logs = squares.clamp(1e-300, 1e300).log()
    logs = logs - (weights * logs).sum(-1, keepdim=True)
    spread = (weights * logs.abs()).sum(-1, keepdim=True) * math.sqrt(math.pi / 2)
    return logs / spread, spread.squeeze(-1) / math.sqrt(special.polygamma(1, dim / 2))
