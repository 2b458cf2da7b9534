"""Bounds and periods: a product of lines, half-lines, intervals and circles."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._run.arguments import CPU
from .._storage.codec import record
from ._space import LOG_SQRT_TAU, Space, wrap

MAX_EXPONENT = 700.0  # exp overflows float64 a little beyond this


@record("box")
class Box(Space):
    """Each of the user's coordinates comes from one free coordinate z.

    A half-line is wall +- exp(z). An interval is low + width Phi(z), so that the uniform
    distribution on it is a standard normal. A circle is scaled to its period.
    """

    low: Tensor
    high: Tensor
    half_lines: Tensor
    intervals: Tensor
    angles: Tensor

    def __init__(
        self,
        names: Sequence[str],
        low: Sequence[float],
        high: Sequence[float],
        periodic: Sequence[bool],
    ) -> None:
        lows, highs = torch.tensor([low, high], dtype=torch.float64, device=CPU)
        circular = torch.tensor(periodic, device=CPU)
        closed, half = lows.isfinite() & highs.isfinite(), lows.isfinite() ^ highs.isfinite()
        super().__init__(names, circular, closed, half)
        self.ends = tuple(zip(low, high, strict=True))
        self.periods = {i: pair for i, pair in enumerate(self.ends) if periodic[i]}
        self.bounds = {
            i: pair
            for i, pair in enumerate(self.ends)
            if not periodic[i] and any(map(math.isfinite, pair))
        }
        self.is_identity = not self.bounds and not self.periods
        masks = {"half_lines": half, "intervals": closed & ~circular, "angles": circular}
        self._keep(low=lows, high=highs, **{name: x.nonzero()[:, 0] for name, x in masks.items()})

    @property
    def box(self) -> "Box":
        return self

    def to_fields(self) -> dict[str, Any]:
        low, high = zip(*self.ends, strict=True)
        return {"names": self.names, "low": low, "high": high, "periodic": self.circles}

    def same_as(self, other: "Box") -> bool:
        """Whether the two differ in their names at most."""
        ours, theirs = (itertools.chain(*box.ends) for box in (self, other))
        return self.circles == other.circles and all(
            map(partial(math.isclose, rel_tol=1e-14), ours, theirs)
        )

    def lies_in(self, other: "Box") -> bool:
        pairs = zip(self.ends, other.ends, strict=True)
        return all(low <= start and end <= high for (start, end), (low, high) in pairs)

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        outputs, log_det = inputs, inputs.new_zeros(inputs.shape[:-1])
        if len(index := self.half_lines):
            z = inputs.index_select(-1, index)
            wall, side = self._walls()
            distance = z.clamp(max=MAX_EXPONENT).exp()
            outputs = outputs.index_copy(-1, index, wall + side * distance)
            log_det = log_det + z.sum(-1)
        if len(index := self.intervals):
            z, low, high = inputs.index_select(-1, index), self.low[index], self.high[index]
            # Measured from the nearer wall, so that both keep their precision.
            side = torch.where(z < 0, -1.0, 1.0)
            distance = (high - low) * 0.5 * torch.erfc(side * z / math.sqrt(2))
            outputs = outputs.index_copy(-1, index, torch.where(z < 0, low, high) - side * distance)
            log_det = log_det + ((high - low).log() - 0.5 * z.square() - LOG_SQRT_TAU).sum(-1)
        if len(index := self.angles):
            period = (self.high - self.low)[index]
            turns = wrap(inputs.index_select(-1, index)) / math.tau + 0.5
            outputs = outputs.index_copy(-1, index, self.low[index] + period * turns)
            log_det = log_det + (period / math.tau).log().sum()
        return outputs, log_det

    def log_slopes(self, points: Tensor) -> Tensor:
        """Each coordinate's own part of the log-determinant."""
        log_width = (self.high - self.low).where(self.closed, 1).log()
        closed = torch.where(
            self.periodic, -2 * LOG_SQRT_TAU, -0.5 * points.square() - LOG_SQRT_TAU
        )
        return torch.where(self.closed, log_width + closed, points * self.logarithmic)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        outputs, tiny = inputs, torch.finfo(inputs.dtype).tiny
        if len(index := self.half_lines):
            wall, side = self._walls()
            distance = side * (inputs.index_select(-1, index) - wall)
            outputs = outputs.index_copy(-1, index, distance.clamp(min=tiny).log())
        if len(index := self.intervals):
            x, low, high = inputs.index_select(-1, index), self.low[index], self.high[index]
            nearer_low = x - low < high - x
            share = torch.where(nearer_low, x - low, high - x) / (high - low)
            z = torch.special.ndtri(share.clamp(min=tiny))
            outputs = outputs.index_copy(-1, index, torch.where(nearer_low, z, -z))
        if len(index := self.angles):
            x, low, high = inputs.index_select(-1, index), self.low[index], self.high[index]
            outputs = outputs.index_copy(
                -1, index, wrap(((x - low) / (high - low) - 0.5) * math.tau)
            )
        return outputs, -self.forward(outputs)[1]

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        low, high = self(corners)[0].aminmax(dim=0)
        low, high = self.low.where(self.closed, low), self.high.where(self.closed, high)
        return dict(zip(self.names, map(tuple, torch.stack([low, high], 1).tolist()), strict=True))

    def contains(self, points: Tensor) -> Tensor:
        """Any finite angle counts."""
        between = (points >= self.low) & (points <= self.high)
        return ((between | self.periodic) & points.isfinite()).all(-1)

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        if self.is_identity:
            return points.to(dtype)
        low, high = self.low.to(dtype), self.high.to(dtype)
        tiny = torch.finfo(dtype).tiny
        return points.to(dtype).clamp(low.nextafter(high) + tiny, high.nextafter(low) - tiny)

    def _walls(self) -> tuple[Tensor, Tensor]:
        """Each half-line's wall, and the side of it (+1 or -1) that the half-line is on."""
        low, high = self.low[self.half_lines], self.high[self.half_lines]
        return torch.where(low.isfinite(), low, high), torch.where(low.isfinite(), 1.0, -1.0)
