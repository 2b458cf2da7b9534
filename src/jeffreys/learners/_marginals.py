"""Fit each coordinate's own density to its gradients, where that clearly is no unit normal.

A marginal's gradient is the mean of the joint one. So a regression gives it, and its integral is
the log-density. Unlike a count of points, that is as sure in a funnel's neck as in its bulk.
"""

import torch
from torch import Tensor

from ..ensemble._weights import running_total
from ..flows._sparse import BINS, REACH, Marginals
from ..spaces._space import LOG_SQRT_TAU
from ._whitening import RELATED, RIDGE, SIGNIFICANT, matter

LEVELS = 0.004, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 0.996  # quantiles, for the knots
STIFFNESS = 0.5  # the change of the gradient's slope at a knot that is expected, for its noise
TAIL_CURVATURE, LEAST_PULL = 0.5, 2.5  # beyond the knots: of the last curvature; in 1 / their range
GRID, FARTHEST = 601, 6.0  # points for the integral, which are spaced as a sinh, and its argument


def fit_marginals(points: Tensor, gradients: Tensor) -> Marginals:
    x, g = points.T.contiguous(), gradients.T.contiguous()
    near = x.clamp(-4, 4)
    hermite = torch.stack([torch.ones_like(x), near, near**2 - 1, near**3 - 3 * near], 1)
    fitted = (_regression(hermite, g - x, RIDGE * torch.eye(4).to(x))[:, None] @ hermite)[:, 0]
    explained, noise = (
        fitted.square().mean(1),
        (g - x - fitted).square().mean(1) * RELATED / len(points),
    )
    knots = x.quantile(x.new_tensor(LEVELS), dim=1).T.contiguous()
    clear = (explained > (4 + SIGNIFICANT**2) * noise) & (knots[:, -2] > knots[:, 1])
    rows = matter(explained.where(clear, 0) / 4).nonzero()[:, 0]
    if not len(rows):
        return Marginals(rows, x.new_zeros(0, 1), x.new_zeros(0, BINS + 1))
    # A chain that is stuck in a tail would put two knots in one place.
    knots = knots[rows] + 1e-2 * (knots[rows, -1:] - knots[rows, :1]) * (
        x.new_tensor(LEVELS).logit() / 5
    )
    found = _tabulated(knots, _gradients_at(knots, x[rows], g[rows], noise[rows]))
    sound = torch.cat(found, 1).isfinite().all(1)
    return Marginals(rows[sound], *(each[sound] for each in found))


def _regression(design: Tensor, values: Tensor, penalty: Tensor) -> Tensor:
    n = values.shape[1]
    found = torch.linalg.solve_ex(design @ design.mT / n + penalty, design @ values[..., None] / n)
    return found.result[..., 0].nan_to_num(0, 0, 0)


def _located(knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The interval that each value lies in or beyond, and how far along that it is."""
    index = (torch.searchsorted(knots, values.contiguous()) - 1).clamp(0, knots.shape[1] - 2)
    left, right = knots.gather(1, index), knots.gather(1, index + 1)
    return index, (values - left) / (right - left)


def _interpolated(knots: Tensor, heights: Tensor, values: Tensor) -> Tensor:
    index, share = _located(knots, values)
    return heights.gather(1, index).lerp(heights.gather(1, index + 1), share.clamp(0, 1))


def _gradients_at(knots: Tensor, values: Tensor, gradients: Tensor, noise: Tensor) -> Tensor:
    """A broken line through the gradients, which bends the less, the noisier they are."""
    index, share = (each[:, None] for each in _located(knots, values))
    design = values.new_zeros(*knots.shape, values.shape[1])
    design = design.scatter(1, index, 1 - share).scatter(1, index + 1, share)
    bends = (torch.eye(len(LEVELS)).to(knots).diff(dim=0) / knots.diff()[..., None]).diff(dim=1)
    penalty = (noise[:, None, None] + RIDGE) / STIFFNESS**2 * bends.mT @ bends
    return _regression(design, gradients, penalty)


def _tabulated(knots: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """The median and the log-slopes of the map from a unit normal. Its tails err to the wide."""
    span, ends = knots[:, -1:] - knots[:, :1], [0, -1]
    grid = (
        knots[:, len(LEVELS) // 2, None]
        + span / 5 * torch.linspace(-FARTHEST, FARTHEST, GRID).to(knots).sinh()
    )
    curvatures = TAIL_CURVATURE * (gradients.diff() / knots.diff())[:, ends].clamp(min=0)
    below, above = (grid - knots[:, :1]).clamp(max=0), (grid - knots[:, -1:]).clamp(min=0)
    slopes = (
        _interpolated(knots, gradients, grid)
        + curvatures[:, :1] * below
        + curvatures[:, 1:] * above
    )
    least = LEAST_PULL / span
    slopes = slopes.minimum(-least).where(below < 0, slopes.maximum(least).where(above > 0, slopes))

    middles = (grid[:, 1:] + grid[:, :-1]) / 2
    rises = (slopes[:, 1:] + slopes[:, :-1]) / 2 * grid.diff()
    log_density = rises / 2 - running_total(rises)
    log_density = log_density - (log_density + grid.diff().log()).logsumexp(1, keepdim=True)
    masses = (log_density.exp() * grid.diff()).clamp(min=1e-300)
    lower, upper = running_total(masses)[:, :-1], running_total(masses.flip(1)).flip(1)[:, 1:]
    normal = torch.special.ndtri(lower.minimum(upper)) * (upper - lower).sign()
    inputs = torch.linspace(-REACH, REACH, BINS + 1).to(knots).expand(len(knots), -1)
    outputs = _interpolated(normal.contiguous(), grid[:, 1:-1], inputs)
    log_normal = -inputs.square() / 2 - LOG_SQRT_TAU
    return outputs[:, BINS // 2, None], log_normal - _interpolated(middles, log_density, outputs)
