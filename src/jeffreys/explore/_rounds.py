"""What a round of scans has kept and measured."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._storage.codec import record
from ..ensemble._estimate import Estimate
from ..ensemble._weights import log_mean_exp, running_total
from ..potentials._path import State
from ..spaces._space import Space
from ._references import Rungs


@record("round")
@dataclass(frozen=True)
class Round:
    ladder: Tensor
    points: list[Tensor]  # (chains, records, dim) for each rung
    gaps: Tensor  # (rungs, chains, records): U - U_0
    visited: State  # (rungs, about SNAPSHOTS x chains)
    acceptance: Tensor
    swap_rates: Tensor
    rejection: Tensor  # leaves out swaps that a wall forbids, since no spacing can help those
    round_trips: int
    caveat: str  # what the errors leave out
    jump_rate: float | None = None  # only in a checkpoint of version 1

    def effective_size(self, space: Space) -> float:
        """How many independent points the target rung is worth, by its slowest coordinate.

        Chains are independent, so the spread of their means measures this with no model of the
        autocorrelation, and it shows chains that are stuck in different modes.
        """
        points, periodic = self.points[-1], space.periodic
        lines = points.cos().where(periodic, points)
        angles = [points.sin().where(periodic, 0)] if space.has_angles else []
        traces = torch.cat([lines, *angles, self.gaps[-1][..., None]], -1)
        traces = traces - traces[0, 0]  # or rounding would pass for spread in a constant
        chains, records, _ = traces.shape
        sizes = chains * traces.flatten(0, 1).var(0) / traces.mean(1).var(0)
        return float(sizes.nan_to_num(torch.inf).min().clamp(max=chains * records))

    def renewal(self, effective_size: float) -> float:
        """How many times over the replicas were replaced. At 1 their start is forgotten.

        Round trips show it directly. So do more independent points at the target rung than
        could come from rearranging the replicas that were there.
        """
        replicas = self.gaps[..., 0].numel()
        return max(self.round_trips / replicas, effective_size / replicas - 1)

    def rungs(self) -> Rungs:
        # A checkpoint of version 1 may hold only some of a hot rung's points.
        strides = (math.ceil(self.gaps.shape[2] / x.shape[1]) for x in self.points)
        gaps = [x[:, ::stride] for x, stride in zip(self.gaps, strides, strict=True)]
        return Rungs(tuple(self.ladder.tolist()), self.points, gaps, self.log_z())

    def log_z(self) -> list[Estimate]:
        """log Z at each rung, by geometric bridges between neighbours, with jackknife errors."""
        half_steps = self.ladder.diff()[:, None, None] / 2
        up = log_mean_exp(-half_steps * self.gaps[:-1])  # (rungs - 1, chains)
        down = log_mean_exp(half_steps * self.gaps[1:])
        values = running_total(up.logsumexp(1) - down.logsumexp(1), 0)
        without_one = running_total((-up.softmax(1)).log1p() - (-down.softmax(1)).log1p(), 0)
        errors = (without_one.var(1, correction=0) * (up.shape[1] - 1)).sqrt()
        errors = errors.nan_to_num(torch.inf, torch.inf)
        pairs = zip(values.tolist(), errors.tolist(), strict=True)
        return [Estimate(0.0, 0.0), *(Estimate(*pair, self.caveat) for pair in pairs)]
