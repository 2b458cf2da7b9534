"""Where to start walkers: clouds of points, and the few among them that point to a new basin.

A narrow mode beside a wide one has a tiny basin. Screening finds it at one call a try, where a
walker takes about a hundred.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..models._model import Model
from ..potentials._energy import TargetEnergy
from ..spaces._space import Space, wrap
from ._walkers import Walkers

MAX_LOG_REACH = 8.0  # a half-line's free coordinate is a logarithm, and e^8 is far enough
FEWEST_KNOWN, MOST_KNOWN = 24, 256  # walkers that stand for the known basins; each costs time
STEEP = 10.0  # times the slope of a normal's flank, which no smooth basin has near its floor
FARTHEST_PART = 4.0  # times the usual coordinate of a point, which a normal draw seldom passes
NUDGE = 1e-3  # of the way to a known walker: the step of a finite difference


class Cloud(NamedTuple):
    """Draws of `around`, each stretched along the open directions by a factor within `reach`."""

    around: Model
    reach: tuple[float, float] = (1.0, 1.0)

    def draw(self, n: int, space: Space, random: Random) -> Tensor:
        around, (near, far) = self.around, self.reach
        longest = (MAX_LOG_REACH / around.scale).clamp(min=1).where(space.logarithmic, torch.inf)
        stretch = (near * (far / near) ** random.uniform(n, 1)).minimum(longest)
        return around.mean + stretch.where(~space.closed, 1) * (
            around.draw(random, n) - around.mean
        )


def representatives(labels: Tensor) -> Tensor:
    """Rows of one walker from each basin, and of a few more to show their shapes."""
    order = labels.argsort(stable=True)
    firsts = order[labels[order].diff(prepend=labels.new_full((1,), -1)) > 0]
    spread = order[:: math.ceil(len(order) / FEWEST_KNOWN)]
    return torch.cat([firsts[:: math.ceil(len(firsts) / MOST_KNOWN)], spread]).unique()


def steepness(
    points: Tensor, known: Walkers, units: Tensor, target: TargetEnergy
) -> tuple[Tensor, Tensor]:
    """How well the known basins explain each point, in three ways: `(3, n)`, lowest worst.

    It is the slope toward a known walker, over the mean slope of the way there. That is 2 on a
    normal's flank and at least 1 in any convex basin. Below 0, the way there starts uphill.
    The rows judge by the nearest walker, by the best one, and by too steep a slope. Return the
    gradients too.
    """
    space, centre = target.space, known.points[0]
    ours, theirs = (space.wrap_angles(x - centre) for x in (points, known.points))
    nearest = torch.cdist(ours / units, theirs / units).argmin(1, keepdim=True)
    with target.forgiving():
        energies, gradients = target.value_and_gradient(points)
        if target.differentiable:
            rises = (gradients * ours).sum(1, keepdim=True) - gradients @ theirs.T
        else:
            nudged = space.wrap_angles(points - NUDGE * (ours - theirs[nearest[:, 0]]))
            rises = ((energies - target.value(nudged)) / NUDGE)[:, None].expand(-1, len(theirs))
    heights = energies[:, None] - known.energies
    # Within the thermal spread of a known walker, only a slope far too steep says anything.
    band = 3 * math.sqrt(space.dim)
    telling = (heights > band) | (rises.abs() > STEEP * band)
    ratios = (rises / heights.clamp(min=band)).where(telling, torch.inf)
    ratios = ratios.where(heights > -band, -torch.inf)
    own = ratios.gather(1, nearest)[:, 0]
    scores = torch.stack([own, ratios.amax(1), -own.where(own.isfinite(), -torch.inf)])
    return scores.nan_to_num(torch.inf, torch.inf).where(energies.isfinite(), torch.inf), gradients


def climbed(points: Tensor, gradients: Tensor, around: Model, stride: float) -> Tensor:
    """One step uphill, at the same distance from the centre.

    In many dimensions nearly every blind point drains to the widest basin. Climbing leads to the
    watersheds, where all the basins around the centre meet.
    """
    lines = ~around.periodic
    offsets, slopes = (
        lines * (points - around.mean) / around.scale,
        lines * gradients * around.scale,
    )
    radii = offsets.norm(dim=1, keepdim=True)
    outward = offsets / radii
    uphill = slopes - outward * (slopes * outward).sum(1, keepdim=True)
    turned = outward + stride * (uphill / uphill.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    # Or all of the distance would go to the stiffest coordinate.
    farthest = FARTHEST_PART / math.sqrt(points.shape[1])
    turned = (turned / turned.norm(dim=1, keepdim=True)).clamp(-farthest, farthest)
    return (around.mean + around.scale * radii * turned).where(lines & (radii > 0), points)


def spread_out(points: Tensor, units: Model, count: int, random: Random) -> Tensor:
    """Rows of up to `count` distinct points, starting with the first.

    In turn one is the farthest from those so far, and one is drawn by its distance (k-means++).
    """
    rows, distances = [points.new_zeros(1).long()], torch.full_like(points[:, 0], torch.inf)
    is_new = [rows[0] == 0]
    for turn in range(1, min(count, len(points))):
        offsets = points - points[rows[-1]]
        offsets = wrap(offsets).where(units.periodic, offsets) / units.scale
        distances = distances.minimum(offsets.norm(dim=1).nan_to_num(0))
        # The logarithm keeps a few remote points from taking every draw too.
        odds = distances if turn % 2 else distances.log1p() / -random.uniform(len(points)).log()
        rows.append(odds.argmax(0, keepdim=True))
        is_new.append(distances[rows[-1]] > 0)
    return torch.cat(rows)[torch.cat(is_new)]
