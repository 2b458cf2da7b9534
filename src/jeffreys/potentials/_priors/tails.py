"""The parts of a prior that floating-point numbers cannot resolve.

Half of gamma(0.001) lies below 1e-300, and most of beta(1, 0.01) rounds to 1. Free coordinates do
reach there, since they are logarithms of the distance to a wall. The density in such a place is a
power of that distance, so we measure the power where numbers still work, and continue it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from ..._run.random import Random
from ...spaces._box import MAX_EXPONENT, Box
from .factor import Factor

FARTHEST = 300.0  # log of 1e130: far beyond any units, and yet a density can still square it
NEAREST_SHARE = 2.0**-40  # of a wall that is not 0: the distance to it then keeps 12 bits
SPACING = 2.0  # in log distance, between the three points that show the power
STRAIGHT = 1e-3  # how nearly their two slopes must agree


@dataclass(frozen=True)
class Tails:
    """Each tensor is `(2, dim)`: for the lower end of each free coordinate, and for the upper.

    Attributes:
        limits: where the power law takes over. Infinite if it never does.
        powers: the density there is distance^power.
        limited, walled: whether any limit is finite, and whether any of an interval is.
    """

    limits: Tensor
    powers: Tensor
    limited: bool = False
    walled: bool = False

    @classmethod
    def of(cls, limits: Tensor, powers: Tensor, box: Box) -> "Tails":
        finite = limits.isfinite()
        return cls(limits, powers, bool(finite.any()), bool((finite & box.closed).any()))

    @classmethod
    def joined(cls, parts: Sequence["Tails"], box: Box) -> "Tails":
        limits, powers = zip(*((each.limits, each.powers) for each in parts), strict=True)
        return cls.of(torch.cat(limits, 1), torch.cat(powers, 1), box)

    def to(self, device: torch.device) -> "Tails":
        return replace(self, limits=self.limits.to(device), powers=self.powers.to(device))

    @classmethod
    def measure(cls, factor: Factor, box: Box) -> "Tails":
        sign = box.low.new_tensor([[-1.0], [1.0]])
        far = box.logarithmic & (sign > 0)
        walls = torch.where(
            box.logarithmic,
            box.low.where(box.low.isfinite(), box.high),
            torch.stack([box.low, box.high]),
        )
        # A half-line that no power law continues ends where exp overflows.
        limits = torch.where(far, MAX_EXPONENT, sign * torch.inf)
        powers = torch.where(far, -torch.inf, torch.zeros_like(limits))
        if factor.joint or box.is_identity:
            return cls.of(limits, powers, box)
        nearest = torch.where(
            walls == 0, -FARTHEST, (NEAREST_SHARE * walls.abs()).log().clamp(min=-690)
        )
        steps = SPACING * torch.arange(3).to(walls)[:, None, None]
        logs = torch.where(far, FARTHEST - steps, nearest + steps).nan_to_num(0, 0, 0)
        points = _at_log_distance(box, logs, sign)
        x = box.round_inside(box(points)[0], torch.float64)
        densities = factor.log_densities(x.flatten(0, 1)).view_as(x)
        first, second = densities.diff(dim=0) / (x - walls).abs().log().diff(dim=0)
        pole = (first > -1) & (first < -STRAIGHT) & walls.isfinite() & ~box.periodic
        found = ((first - second).abs() < STRAIGHT) & torch.where(far, first < -1, pole)
        return cls.of(points[0].where(found, limits), first.where(found, powers), box)

    def split(self, box: Box, points: Tensor) -> tuple[Tensor, Tensor]:
        """Where to ask the prior about these points, and what to add to each log-density."""
        inner = points.clamp(*self.limits) if self.limited else points
        x, log_slopes = box.round_inside(box(inner)[0], torch.float64), box.log_slopes(points)
        if self.limited:
            ends = (_log_distance(box, z) if self.walled else z for z in (points, inner))
            powers = self.powers[0].where(points < inner, self.powers[1]).where(inner != points, 0)
            log_slopes = log_slopes + powers * torch.sub(*ends)
        return x, log_slopes

    def redrawn(self, box: Box, points: Tensor, random: Random) -> Tensor:
        """Draws beyond a limit have been rounded, so they are drawn again from the power law."""
        inner = points.clamp(*self.limits)
        if not (beyond := inner != points).any():
            return points
        rates = self.powers[0].where(points < inner, self.powers[1]) + 1
        logs = _log_distance(box, inner) + random.uniform(*points.shape).log() / rates
        return _at_log_distance(box, logs, points - inner).where(beyond, points)


def _log_distance(box: Box, points: Tensor) -> Tensor:
    """From the nearer wall."""
    width = (box.high - box.low).where(box.closed, 1)
    return torch.where(box.closed, torch.special.log_ndtr(-points.abs()) + width.log(), points)


def _at_log_distance(box: Box, logs: Tensor, side: Tensor) -> Tensor:
    shares = (logs - (box.high - box.low).where(box.closed, 1).log()).clamp(max=-1)
    depths = torch.from_numpy(special.ndtri_exp(shares.numpy()))
    return torch.where(box.closed, -side.sign() * depths, logs)
