"""Unbiased estimates of a noisy potential's energy, as the samplers see them."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._random import Random
from .._runtime import chunk_size
from .anchors import Anchors
from .bases import BaseEnergy
from .energy import TargetEnergy
from .noisy import FiniteSum

MAX_GROUPS, MIN_GROUP = 8, 32
TRIALS, TRIED_POINTS = 8, 256
SHARP, MAX_REPEATS = 0.1, 256  # noise of this size takes 1% off a CESS


class NoisyEnergy(TargetEnergy):
    """Each call gives a fresh estimate of the energy and its gradient."""

    noisy = True

    def __init__(self, full: TargetEnergy) -> None:
        super().__init__(full.potential, full.chart.domain, full.device, full.dtype)
        self.faults = full.faults
        self._full = full
        self._repeats = 1

    @property
    def exact(self) -> TargetEnergy:
        raise ValueError("a NoisyPotential has no exact energy")

    def to(self, device: torch.device) -> TargetEnergy:
        return estimator(self._full.to(device))

    def value(self, points: Tensor) -> Tensor:
        return torch.stack([self._estimate(points) for _ in range(self._repeats)]).mean(0)

    def sharpened(self, points: Tensor, t: float = 1.0) -> TargetEnergy:
        sharper = copy.copy(self)
        wanted = min((t * self._noise(points) / SHARP) ** 2, MAX_REPEATS)
        sharper._repeats = max(1, math.ceil(wanted))
        return sharper

    def _estimate(self, points: Tensor) -> Tensor:
        return super().value(points)

    def _noise(self, points: Tensor) -> float:
        """The standard deviation of an estimate near these points, the worst tenth aside."""
        tried = points[:: math.ceil(len(points) / TRIED_POINTS)]
        spread = torch.stack([self._estimate(tried) for _ in range(TRIALS)]).std(0)
        return float(spread.nanquantile(0.9).nan_to_num(0))


class MiniBatchEnergy(NoisyEnergy):
    """A finite sum, estimated from mini-batches.

    Rows that are a multiple of eight apart share a mini-batch. So the rungs of one chain do, and
    noise partly cancels in their swaps, but no error is common to all the chains.
    """

    shares_noise = True

    def __init__(self, full: TargetEnergy, potential: FiniteSum, random: Random) -> None:
        super().__init__(full)
        self._sum, self._random = potential, random
        self._order = random.permutation(potential.size)
        self._anchors: Anchors | None = None
        self._held: Tensor | None = None
        self._batches = self._draw_batches()

    @property
    def exact(self) -> TargetEnergy:
        return self._full

    @property
    def saving(self) -> float:
        return self._sum.size / self._sum.batch_size

    def seeded(self, random: Random) -> TargetEnergy:
        fresh = MiniBatchEnergy(self._full, self._sum, random)
        fresh._anchors = self._anchors
        return fresh

    def anchored(self, points: Tensor, base: BaseEnergy) -> TargetEnergy:
        other = copy.copy(self)
        other._anchors = None
        if len(points):
            other._anchors = Anchors(points, *self._full.value_and_gradient(points), base)
        return other

    def sharpened(self, points: Tensor, t: float = 1.0) -> TargetEnergy:
        sharper = super().sharpened(points, t)
        assert isinstance(sharper, NoisyEnergy)
        return sharper if sharper._repeats < min(self.saving, MAX_REPEATS) else self._full

    @contextmanager
    def same_noise(self) -> Iterator[None]:
        self._held = self._draw_batches()
        try:
            yield
        finally:
            self._held = None

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._in_chunks(points, differentiate=True)

    def _estimate(self, points: Tensor) -> Tensor:
        return self._in_chunks(points, differentiate=False)[0]

    def _call(self, x: Tensor) -> Tensor:
        return self._sum._estimate(x, self._batches)

    def _draw_batches(self) -> Tensor:
        """Consecutive windows of the shuffled terms, so that the groups' errors tend to cancel."""
        size, batch_size = self._sum.size, self._sum.batch_size
        places = torch.arange(MAX_GROUPS * batch_size, device=self.device)
        return self._order[(places + self._random.integers(size, 1)) % size].view(MAX_GROUPS, -1)

    def _in_chunks(self, points: Tensor, differentiate: bool) -> tuple[Tensor, Tensor]:
        chunks = points.reshape(-1, points.shape[-1]).split(chunk_size(self.device))
        values, gradients = zip(*(self._grouped(x, differentiate) for x in chunks), strict=True)
        return torch.cat(values).view(points.shape[:-1]), torch.cat(gradients).view(points.shape)

    def _grouped(self, points: Tensor, differentiate: bool) -> tuple[Tensor, Tensor]:
        (n, dim), anchors = points.shape, self._anchors
        # Every group pays for the anchors again, so it must be large beside them.
        least = max(MIN_GROUP, 2 * len(anchors.points) if anchors else 0)
        groups = min(MAX_GROUPS, 2 ** int(math.log2(max(1, n // least))))
        self._batches = (self._draw_batches() if self._held is None else self._held)[:groups]
        padded = torch.cat([points, points[: -n % groups]]).view(-1, groups, dim).transpose(0, 1)
        if differentiate:
            values, gradients = TargetEnergy.value_and_gradient(self, padded)
        else:
            values, gradients = TargetEnergy.value(self, padded), torch.zeros_like(padded)
        if anchors:
            own = TargetEnergy.value_and_gradient(self, anchors.points.expand(groups, -1, -1))
            level, slope = anchors.corrections(padded, *own)
            values, gradients = values + level, gradients + slope
        return values.T.flatten()[:n], gradients.transpose(0, 1).flatten(0, 1)[:n]


def estimator(full: TargetEnergy, random: Random | None = None) -> TargetEnergy:
    """What the samplers call: the energy itself, unless its potential is noisy."""
    potential = full.potential
    if not potential._noisy:
        return full
    if isinstance(potential, FiniteSum):
        return MiniBatchEnergy(full, potential, random or Random(0, "batches", full.device))
    return NoisyEnergy(full)
