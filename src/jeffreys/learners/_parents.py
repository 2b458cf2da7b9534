"""Which coordinates set the location or the scale of which others. Arrays are `(dim, n)`."""

from typing import NamedTuple

import torch
from torch import Tensor

MEAN_PARENTS, SCALE_PARENTS = 4, 3  # enough for nested groups; linear leftovers are whitened later
NOTABLE = 0.01  # nats a point, to be gained on both halves of the points; less is often chance
BEYOND_CHANCE = 0.8  # of a variance. So much is believed even if one half has all the weight
LOG_SQUARE_MEAN, LOG_SQUARE_VARIANCE = -1.27, 4.93  # of log z^2, for a standard normal z
DEGREES = 8  # of the Student t that stands for the residuals, so that strays do not steer a fit
WIDEST_WEIGHTS = 8.0  # in log-precision, so that a few points in a neck do not choose the parents


class Selection(NamedTuple):
    parents: Tensor  # rows of the feature table. The first is the constant, as is any unused one
    gains: Tensor  # of each, in nats a point
    fitted: Tensor


def find_parents(values: Tensor, table: Tensor, allowed: Tensor) -> tuple[Selection, Selection]:
    """Those of the means and of the log-precisions, among the coordinates `allowed` to each.

    Means show best where the scales are small, and the scales need the means, so they take turns.
    """
    rows = torch.cat([torch.zeros_like(allowed[:, :1]), allowed.repeat(1, 3)], 1)
    ones = weights = torch.ones_like(values)
    for _ in range(3):
        means = _selected(values, weights, table, rows, MEAN_PARENTS)
        squares = (values - means.fitted).square()
        noisy = LOG_SQUARE_MEAN - (squares + 1e-24).log()
        scales = _selected(noisy, ones, table, rows, SCALE_PARENTS)
        excess = scales.fitted - scales.fitted.median(1, keepdim=True).values
        weights = excess.clamp(-WIDEST_WEIGHTS, WIDEST_WEIGHTS).exp()
        weights = weights / (DEGREES + squares * scales.fitted.exp())
    return means, scales._replace(gains=scales.gains * LOG_SQUARE_VARIANCE / 2)


def causal_order(values: Tensor, table: Tensor, lines: Tensor) -> Tensor:
    """Each may choose any parents, and whichever does most for those still unplaced comes next."""
    dim, gains = len(values), values.new_zeros(len(values), len(values))
    others = ~torch.eye(dim, dtype=torch.bool, device=values.device) & lines & lines[:, None]
    for found in find_parents(values, table, others):
        gains.scatter_add_(1, (found.parents - 1) % dim, found.gains)
    order, left = [], torch.ones_like(gains[0])
    for _ in range(dim):
        order.append(best := (left * (1 + left @ gains)).argmax()[None])
        left = left.index_fill(0, best, 0)
    return torch.cat(order)


def levels_of(parents: Tensor, order: Tensor) -> list[Tensor]:
    """The coordinates in groups, each after all its parents."""
    dim, depths, rows = len(order), dict[int, int](), parents.tolist()
    for child in order.tolist():
        depths[child] = max((1 + depths[(row - 1) % dim] for row in rows[child] if row), default=0)
    return [
        order.new_tensor([child for child, own in depths.items() if own == depth])
        for depth in range(max(depths.values()) + 1)
    ]


def _selected(
    targets: Tensor, weights: Tensor, table: Tensor, allowed: Tensor, most: int
) -> Selection:
    """Forward selection by weighted least squares, for all the targets at once."""
    used = torch.ones_like(allowed[:, 0])
    parents, gains, basis = [0 * used], [0 * targets[:, 0]], list[Tensor]()
    residuals, norms = targets, weights @ table.square().T
    rounding = 1e-9 * norms
    while used.any():
        new = table[parents[-1]]
        for old in basis:
            new = new - (weights * new * old).sum(1, keepdim=True) * old
        new = (new * (weights * new.square()).sum(1, keepdim=True).rsqrt()).where(used[:, None], 0)
        basis.append(new)
        residuals = residuals - (weights * residuals * new).sum(1, keepdim=True) * new
        if len(basis) > most:
            break
        norms, pulls = norms - ((weights * new) @ table.T).square(), weights * residuals
        first, second = (
            x @ rows.T for x, rows in zip(pulls.chunk(2, 1), table.chunk(2, 1), strict=True)
        )
        explained = (first + second).square() / norms / (pulls * residuals).sum(1, keepdim=True)
        agreed = (8 * first * second > (first + second).square()) | (explained > BEYOND_CHANCE)
        best = explained.where(allowed & agreed & (norms > rounding), 0).max(1)
        gain = -(-best.values.clamp(max=1 - 1e-9)).log1p() / 2
        used = used & (gain > NOTABLE)
        parents.append(best.indices * used)
        gains.append(gain.where(used, 0))
    kept = slice(len(basis))
    return Selection(
        torch.stack(parents[kept], 1), torch.stack(gains[kept], 1), targets - residuals
    )
