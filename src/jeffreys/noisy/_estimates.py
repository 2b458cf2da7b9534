"""Unbiased estimates of a noisy potential's energy, as the samplers see them."""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._run.runtime import chunk_size
from ..models._model import Model
from ..potentials._energy import TargetEnergy, pull_back
from ..potentials._path import Path
from ..spaces._space import Space, wrap
from ._evaluators import Estimated, NoisyEvaluator, SumEvaluator

MAX_GROUPS, MIN_GROUP = 8, 32  # each has its own mini-batch, at the price of one more call
TRIALS, TRIED_POINTS = 8, 256  # only the size of the noise is wanted
MEASURED_CALLS = 64  # their mean has an eighth of the noise
SHARP, MAX_REPEATS = 0.1, 256  # noise of this size takes 1% off a CESS


class NoisyEnergy(TargetEnergy):
    """Each call gives a fresh estimate of the energy and its gradient."""

    shares_noise = False  # whether two points can be given the same noise
    saving = 1.0  # how many calls cost as much as one of the exact energy
    repeats = 1

    @property
    def estimates(self) -> "NoisyEnergy":
        return self

    def same_noise(self) -> AbstractContextManager[None]:
        """Within this, equal rows of different calls share their noise, if that can be had."""
        return nullcontext()

    def anchored(self, points: Tensor, base: Model) -> Self:
        """The same energy, with these points as its only anchors."""
        return self

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with self.forgiving():
            estimates = torch.stack([self.value(points) for _ in range(MEASURED_CALLS)])
        return estimates.mean(0), estimates.std(0).nan_to_num(0) / MEASURED_CALLS**0.5

    def value(self, points: Tensor) -> Tensor:
        return torch.stack([self._estimate(points) for _ in range(self.repeats)]).mean(0)

    def sharpened(self, points: Tensor, t: float = 1.0) -> TargetEnergy:
        """The same energy, with little enough noise near these points to judge a flow by."""
        sharper = copy.copy(self)
        sharper.repeats = max(
            1, math.ceil(min((t * self._noise(points) / SHARP) ** 2, MAX_REPEATS))
        )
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

    def __init__(self, full: TargetEnergy, random: Random) -> None:
        super().__init__(full.evaluator, full.space, full.device, full.dtype)
        self.full, self.faults, self._random = full, full.faults, random
        self._sum = full.evaluator.potential
        self.saving = self._sum.size / self._sum.batch_size
        self._order = random.permutation(self._sum.size)
        self.anchors: Anchors | None = None
        self._held: Tensor | None = None
        self._batches = self._draw_batches()

    def anchored(self, points: Tensor, base: Model) -> Self:
        other = copy.copy(self)
        other.anchors = (
            Anchors(points, *self.full.value_and_gradient(points), base) if len(points) else None
        )
        return other

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.full.measure(points)

    def sharpened(self, points: Tensor, t: float = 1.0) -> TargetEnergy:
        sharper = super().sharpened(points, t)
        assert isinstance(sharper, NoisyEnergy)
        return sharper if sharper.repeats < min(self.saving, MAX_REPEATS) else self.full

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
        return cast(SumEvaluator, self.evaluator).estimate(x, self._batches)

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
        (n, dim), anchors = points.shape, self.anchors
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


class FiniteSumEnergy(TargetEnergy):
    """The full energy of a finite sum, which carries its `estimates` along."""

    estimates: MiniBatchEnergy

    def within(self, run: Run, random: Random | None = None) -> TargetEnergy:
        other = cast(FiniteSumEnergy, super().within(run, random))
        other.estimates.anchors = self.estimates.anchors if random else None
        return other


def estimates_of(target: TargetEnergy) -> NoisyEnergy:
    return cast(NoisyEnergy | FiniteSumEnergy, target).estimates


def estimated(path: Path) -> Path:
    return Path(path.base, estimates_of(path.target))


def anchored(path: Path, points: Tensor) -> Path:
    """The estimated path, with these points as its only anchors."""
    return Path(path.base, estimates_of(path.target).anchored(points, path.base))


@pull_back.register
def _(
    evaluator: Estimated,
    space: Space,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
    differentiable: bool = True,
    random: Random | None = None,
) -> TargetEnergy:
    if isinstance(evaluator, NoisyEvaluator):
        return NoisyEnergy(evaluator, space, device, dtype, differentiable)
    full = FiniteSumEnergy(evaluator, space, device, dtype, differentiable)
    full.estimates = MiniBatchEnergy(full, random or Random(0, "batches", device))
    return full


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
