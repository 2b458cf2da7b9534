"""Many small nonlinear regressions at once, by Levenberg and Marquardt's method."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

HUBER = 2.0  # a residual beyond this counts by its size, and not by its square
SETTLED = 0.02  # of a loss, as the gain of a step after which a regression stops
EXACT = 1e-7  # a loss this small is 0 for every purpose

# From links `(m, links, n)` and the data of the same rows, to residuals `(m, n)`.
Residuals = Callable[..., Tensor]


def robust_loss(errors: Tensor) -> Tensor:
    """For each row. It is about the mean square, but for outliers."""
    sizes = (1 + (errors / HUBER).square()).sqrt()
    return (2 * HUBER**2 * (sizes.mean(1) - 1)).nan_to_num(torch.inf, torch.inf)


def least_squares(
    residuals: Residuals,
    designs: Sequence[Tensor],
    starts: Sequence[Tensor],
    data: Sequence[Tensor],
    steps: int,
    least_gain: float = SETTLED,
) -> tuple[list[Tensor], Tensor]:
    """Return the coefficients and each regression's loss.

    A residual depends on the coefficients only through its *links*. Each design `(m, k, n)` has
    coefficients `(m, links, k)`, whose product with it gives some of those.
    """
    shapes = [x.shape[1:] for x in starts]

    def unpacked(flat: Tensor) -> list[Tensor]:
        parts = flat.split([shape.numel() for shape in shapes], 1)
        return [x.unflatten(1, shape) for x, shape in zip(parts, shapes, strict=True)]

    def measured(flat: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the Gauss-Newton matrix and slope."""
        own = [x[rows] for x in designs]
        links = torch.cat([c @ x for c, x in zip(unpacked(flat), own, strict=True)], 1)
        with torch.enable_grad():
            errors = residuals(links.requires_grad_(), *(x[rows] for x in data))
            (slopes,) = torch.autograd.grad(errors.sum(), links)
        sizes = (1 + (errors.detach() / HUBER).square()).sqrt()
        roots = sizes.rsqrt()[:, None] / errors.shape[1] ** 0.5
        parts = zip((slopes * roots).split([x[0] for x in shapes], 1), own, strict=True)
        jacobian = torch.cat([(s[:, :, None] * x[:, None]).flatten(1, 2) for s, x in parts], 1)
        return (
            robust_loss(errors.detach()),
            jacobian @ jacobian.mT,
            jacobian @ (errors.detach()[:, None] * roots).mT,
        )

    best = torch.cat([x.flatten(1) for x in starts], 1)
    rows = torch.arange(len(best), device=best.device)
    loss, matrix, slope = measured(best, rows)
    damping = torch.full_like(loss, 1e-2)
    for _ in range(steps):
        # The ridge shrinks with the loss. So an exact fit converges, and a poor one stays tame.
        ridge = damping[rows, None] * loss[rows, None].clamp(1e-9, 1e3) + 1e-12 * matrix[
            rows
        ].diagonal(dim1=1, dim2=2)
        step = torch.linalg.solve_ex(matrix[rows] + ridge.diag_embed(), slope[rows]).result
        trial = best[rows] - step[..., 0].nan_to_num(0, 0, 0)
        found = measured(trial, rows)
        better, gain = found[0] < loss[rows], 1 - found[0] / loss[rows]
        for old, new in zip((best, loss, matrix, slope), (trial, *found), strict=True):
            old[rows[better]] = new[better]
        settled = (gain.abs() < least_gain) & (damping[rows] < 1) | (loss[rows] < EXACT)
        damping[rows] *= torch.where(better, 0.3, 10.0)
        if not len(rows := rows[~settled]):
            break
    return unpacked(best), loss
