"""The change of variables that removes a domain's walls.

Inside the library every coordinate is a line or an angle in [-pi, pi). Moves then never hit a
declared wall, and a density with a pole at a wall becomes one with an ordinary tail.
"""

import math

import torch
from nflows.transforms import Transform
from torch import Tensor

from .domain import Domain

LOG_SQRT_TAU = 0.5 * math.log(math.tau)
MAX_EXPONENT = 700.0  # exp overflows float64 a little beyond this


def wrap(angles: Tensor) -> Tensor:
    """The same angles in [-pi, pi)."""
    return angles - math.tau * torch.floor(angles / math.tau + 0.5)


class Chart(Transform):
    """Maps unconstrained points to the user's coordinates; `inverse` goes back.

    A half-line is wall +- exp(z). An interval is low + width Phi(z), so that the uniform
    distribution on it is a standard normal. A circle is scaled to its period.
    """

    low: Tensor
    high: Tensor
    periodic: Tensor
    half_lines: Tensor
    intervals: Tensor
    circles: Tensor

    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self.domain = domain
        self.has_angles = any(domain.periodic)
        self.is_identity = not domain.bounds and not self.has_angles
        low = torch.tensor(domain.low, dtype=torch.float64)
        high = torch.tensor(domain.high, dtype=torch.float64)
        periodic = torch.tensor(domain.periodic)
        buffers = {
            "low": low,
            "high": high,
            "periodic": periodic,
            "half_lines": (low.isfinite() ^ high.isfinite()).nonzero()[:, 0],
            "intervals": (low.isfinite() & high.isfinite() & ~periodic).nonzero()[:, 0],
            "circles": periodic.nonzero()[:, 0],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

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
        if len(index := self.circles):
            period = (self.high - self.low)[index]
            turns = wrap(inputs.index_select(-1, index)) / math.tau + 0.5
            outputs = outputs.index_copy(-1, index, self.low[index] + period * turns)
            log_det = log_det + (period / math.tau).log().sum()
        return outputs, log_det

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
        if len(index := self.circles):
            x, low, high = inputs.index_select(-1, index), self.low[index], self.high[index]
            outputs = outputs.index_copy(
                -1, index, wrap(((x - low) / (high - low) - 0.5) * math.tau)
            )
        return outputs, -self.forward(outputs)[1]

    @property
    def closed(self) -> Tensor:
        """Which coordinates are intervals or circles."""
        return self.low.isfinite() & self.high.isfinite()

    def contains(self, points: Tensor) -> Tensor:
        """Which of the user's points lie in the domain. Any finite angle does."""
        between = (points >= self.low) & (points <= self.high)
        return ((between | self.periodic) & points.isfinite()).all(-1)

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The user's points in `dtype`, kept off the walls that rounding could put them on."""
        if self.is_identity:
            return points.to(dtype)
        low, high = self.low.to(dtype), self.high.to(dtype)
        tiny = torch.finfo(dtype).tiny
        return points.to(dtype).clamp(low.nextafter(high) + tiny, high.nextafter(low) - tiny)

    def wrap_angles(self, points: Tensor) -> Tensor:
        return torch.where(self.periodic, wrap(points), points) if self.has_angles else points

    def _walls(self) -> tuple[Tensor, Tensor]:
        """Each half-line's wall, and the side of it (+1 or -1) that the half-line is on."""
        low, high = self.low[self.half_lines], self.high[self.half_lines]
        return torch.where(low.isfinite(), low, high), torch.where(low.isfinite(), 1.0, -1.0)
