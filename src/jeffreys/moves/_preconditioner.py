"""The shape of a move's noise, learned from where the chains have been."""

import torch
from torch import Tensor

DENSE_DIM_LIMIT = 160  # beyond it a dense factor costs more, and is less well known, than it helps
SAMPLES_PER_DIM = 16  # with fewer, a dense estimate is mostly noise
OUTLIER_NORM = 5.0  # times the median
RIDGE = 1e-12  # just above rounding, so that a factor always exists


def fit_factor(points: Tensor, gradients: Tensor, fallback_scale: Tensor) -> Tensor:
    """A factor L for each group of `(groups, n, dim)`, with (L L^T)^-1 = E[g g^T] + Cov(x)^-1.

    The first term is the mean curvature. Unlike the covariance, it gives the width of the modes
    and not the distance between them. The second takes over where the energy is flat.
    """
    n, dim = points.shape[1:]
    spread = points.std(1, keepdim=True)
    spread = torch.where(spread > 0, spread, fallback_scale)
    points = (points - points.mean(1, keepdim=True)) / spread
    gradients = gradients * spread
    norms = gradients.norm(dim=-1, keepdim=True)
    limit = OUTLIER_NORM * norms.median(1, keepdim=True).values
    gradients = gradients * (limit / norms).nan_to_num(0).clamp(max=1)

    diagonal = (gradients.square().mean(1, keepdim=True) + 1).rsqrt()
    if dim > DENSE_DIM_LIMIT or n < SAMPLES_PER_DIM * dim:
        return spread * diagonal
    identity = torch.eye(dim, dtype=points.dtype, device=points.device)
    covariance = points.mT @ points / n + RIDGE * identity
    precision = gradients.mT @ gradients / n + torch.linalg.inv_ex(covariance).inverse
    root, failed = torch.linalg.cholesky_ex(precision * diagonal * diagonal.mT + RIDGE * identity)
    root = torch.where(failed[:, None, None] > 0, identity, root)
    factor = (spread * diagonal).mT * torch.linalg.solve_triangular(root.mT, identity, upper=True)
    return factor.contiguous()  # as from a file, since another order rounds differently
