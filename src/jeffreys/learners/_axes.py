"""The axes along which a target's structure lies, if the user's coordinates are turned from them.

A triangular map or a flow learns each coordinate from a few others, so a valley or a funnel that is
turned at random is hard for both. In its own axes, most entries of the Hessian never change.
"""

import math

import torch
from torch import Tensor

from .._run.printing import no_tick
from ..explore._bfgs import slope_calls, slopes_and_hessians
from ..potentials._energy import TargetEnergy
from ._optimiser import gradient_of, minimise

HESSIANS, FEWEST, SHARE = 128, 16, 0.02  # enough to show which entries change; of a budget
MOST_DIM = 40  # beyond it a structure that is turned at random is too rare to pay d^3 for
WIDTH = 0.1  # of the points' spread: short for a neck, and long for a finite difference
STEPS, RATE = 150, 0.05  # of the rotation, in radians. The eigenvectors start it close
SPARSER = 0.6  # of the entries' total change. Chance gains about a tenth


def find_axes(target: TargetEnergy, points: Tensor) -> Tensor | None:
    """A matrix whose columns are the axes, those on which the curvature changes most first."""
    dim, budget = points.shape[1], target.evaluator.run.budget
    count = budget.count(HESSIANS, SHARE, (dim + 1) * slope_calls(target), 0)
    if target.space.has_angles or not 1 < dim <= MOST_DIM or count < FEWEST:
        return None
    low, high = points.quantile(points.new_tensor([0.25, 0.75]), dim=0)
    units = (high - low).where(high > low, 1)
    hessians = _hessians(target, points[:: math.ceil(len(points) / count)], units)
    if len(hessians) < FEWEST // 2:
        return None
    curvatures, directions = torch.linalg.eigh(mean := hessians.mean(0))
    whitening = directions * curvatures.abs().clamp(min=1e-12).rsqrt()
    changes, own = whitening.T @ (hessians - mean) @ whitening, mean.diagonal().abs().rsqrt()
    turn = _sparsest(changes)
    changes = _size(turn.T @ changes @ turn)
    if not changes.sum() < SPARSER * _size(own[:, None] * (hessians - mean) * own).sum():
        return None
    return (units[:, None] * whitening @ turn)[:, changes.diagonal().argsort(descending=True)]


def _hessians(target: TargetEnergy, points: Tensor, units: Tensor) -> Tensor:
    """Of the energy, with none far larger than the rest, or the few in a neck would decide."""
    with target.forgiving():
        hessians = slopes_and_hessians(target, points, WIDTH * units)[1]
    hessians = hessians[hessians.isfinite().flatten(1).all(1)]
    sizes = hessians.norm(dim=(1, 2), keepdim=True)
    return (hessians / sizes.clamp(min=sizes.nanmedian())).nan_to_num(0) if len(sizes) else hessians


def _size(changes: Tensor) -> Tensor:
    return (changes.square().mean(0) + 1e-8).sqrt()


def _sparsest(changes: Tensor) -> Tensor:
    """The rotation that leaves the fewest entries changing, by their group lasso penalty."""
    start = torch.linalg.eigh((changes @ changes).mean(0)).eigenvectors
    angles = torch.zeros_like(start).flatten().requires_grad_()

    def turn() -> Tensor:
        square = angles.view_as(start)
        return start @ torch.linalg.matrix_exp(square - square.T)

    @torch.enable_grad()
    def gradient(parameters: list[Tensor]) -> Tensor:
        return gradient_of(_size((now := turn()).T @ changes @ now).sum(), parameters)

    minimise([angles], gradient, STEPS, RATE, no_tick)
    return turn().detach()
