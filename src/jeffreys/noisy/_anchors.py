"""SVRG: a mini-batch's error at a nearby point, known exactly, is taken off its estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..models._model import Model
from ..spaces._space import wrap


class Anchors(NamedTuple):
    """Points `(k, dim)` with their full energies and gradients.

    SVRG has one anchor, which serves one mode. Here each point takes the nearest. What is left of
    the noise is of second order in the distance, so for a posterior it does not grow with the
    amount of data: the modes narrow as fast as the terms grow.
    """

    points: Tensor
    energies: Tensor
    gradients: Tensor
    base: Model  # sets the units of distance

    def corrections(
        self, points: Tensor, energies: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What to add to the energies and gradients of `(groups, n, dim)` points.

        `energies` and `gradients` are the anchors' own, on each group's mini-batch.
        """
        ours, theirs = _positions(self.points, self.base), _positions(points, self.base)
        nearest = (ours.square().sum(1) - 2 * theirs @ ours.T).argmin(-1)
        offsets = points - self.points[nearest]
        offsets = torch.where(self.base.periodic, wrap(offsets), offsets)
        levels = (self.energies - energies).gather(1, nearest)
        slopes = (self.gradients - gradients).gather(1, nearest[..., None].expand_as(points))
        usable = levels.isfinite()  # an anchor beyond a wall says nothing
        slopes = torch.where(usable[..., None], slopes, 0)
        return torch.where(usable, levels, 0) + (slopes * offsets).sum(-1), slopes


def spread_over(points: Tensor, t: Tensor, count: int, base: Model, random: Random) -> Tensor:
    """Choose anchors one by one where the noise is largest, which is as t x distance^2."""
    positions = _positions(points, base)
    distances, rows = torch.full_like(t, 1e100), []
    for _ in range(count):
        rows.append((t * distances / -random.uniform(len(t)).log()).argmax(0, keepdim=True))
        distances = distances.minimum((positions - positions[rows[-1]]).square().sum(1))
    return points[torch.cat(rows)]


def _positions(points: Tensor, base: Model) -> Tensor:
    """Coordinates in which distance is Euclidean, across an angle's seam too."""
    first = torch.where(base.periodic, points.cos(), (points - base.mean) / base.scale)
    return torch.cat([first, torch.where(base.periodic, points.sin(), 0)], -1)
