"""Fit a low-rank normal to points and their gradients."""

import torch
from torch import Tensor

from ..flows._sparse import Whitening

HELD_OUT = 4  # one in so many of the points, at the end, judge the directions that the rest find
RIDGE = 1e-10  # of a unit variance, so that a covariance of too few points has a root
MOST_GROWTH = 30.0  # a width over the points' own spread. Farther out, nothing is known
OUTLIER = 3.0  # times the median norm, beyond which a point counts for less
RELATED = 4  # successive points of a chain, which count as one
SIGNIFICANT = 3.5  # standard errors
LEAST_LOSS = 0.05  # nats in all, which the directions or the marginals that are left out may cost


def fit_whitening(points: Tensor, gradients: Tensor) -> Whitening:
    """It minimises the Fisher divergence, and so is exact for a normal, from any points at all.

    The covariance is the geometric mean of the points' and of the inverse of the gradients',
    as in nutpie.
    """
    centre, force = points.mean(0), gradients.mean(0)
    scale = _width(points - centre, gradients - force)
    x, g = (points - centre) / scale, (gradients - force) * scale
    norms = x.norm(dim=1, keepdim=True).hypot(g.norm(dim=1, keepdim=True))
    weights = (OUTLIER * norms.median() / norms).nan_to_num(1).clamp(max=1)
    x, g, cut = x * weights, g * weights, len(x) - len(x) // HELD_OUT
    axes = _axes(x[:cut], g[:cut])
    x, g = x[cut:] @ axes, g[cut:] @ axes
    stretches = _width(x, g)
    agreement = ((x * g).sum(0) / x.norm(dim=0) / g.norm(dim=0)).nan_to_num(0)
    noise = ((1 - agreement.square()).clamp(min=0) * RELATED / len(x)).sqrt() / 2
    kept = stretches.log().abs() > SIGNIFICANT * noise
    whole = Whitening(centre, scale, axes[:, kept], stretches[kept])
    # Newton's step takes the mean to that of the normal, even from points that are far from it.
    pull = force * scale
    pull = pull + pull @ whole.axes * (whole.stretches - 1) @ whole.axes.T
    kept &= matter(stretches.log().square() * kept)
    mean = whole.forward(-pull[None])[0][0]
    return Whitening(mean, scale, axes[:, kept].contiguous(), stretches[kept])


def _width(offsets: Tensor, gradients: Tensor) -> Tensor:
    spread = offsets.square().mean(0).sqrt()
    width = (spread / gradients.square().mean(0).sqrt()).sqrt().minimum(MOST_GROWTH * spread)
    return width.where((width > 0) & width.isfinite(), 1)


def _axes(offsets: Tensor, gradients: Tensor) -> Tensor:
    """Those of the covariance S with S Cov(g) S = Cov(x), or none if that cannot be computed."""
    ridge = RIDGE * torch.eye(offsets.shape[1]).to(offsets)
    first, second = (x.T @ x / len(x) + ridge for x in (offsets, gradients))
    root, failed = torch.linalg.cholesky_ex(first)
    if failed or not (inner := root.T @ second @ root).isfinite().all():
        return ridge[:, :0]
    values, vectors = torch.linalg.eigh(inner)
    factor = root @ vectors * values.clamp(min=RIDGE**2) ** -0.25
    return torch.linalg.eigh(factor @ factor.T).eigenvectors


def matter(losses: Tensor) -> Tensor:
    """All but the smallest, which together are negligible."""
    ordered, order = losses.sort(stable=True)
    return torch.empty_like(order).index_copy(0, order, (ordered.cumsum(0) > LEAST_LOSS).long()) > 0
