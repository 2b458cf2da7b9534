"""The networks that set each coordinate's spline from the coordinates before it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .._run.random import Random

LINE_FREQUENCY = 1.5  # the lowest, for a standardised coordinate
LINE_AMPLITUDE = 0.5  # of the waves, so that the coordinate's own trend is learnt first


class Conditioners(nn.Module):
    """One small network for each coordinate, stored together so that all can run in one call.

    Inputs come with sines and cosines of doubling frequency. These make an angle's features
    periodic, and let a short training run tell neighbouring modes apart.
    """

    amplitudes: Tensor
    frequencies: Tensor
    visible: Tensor

    def __init__(self, periodic: Sequence[bool], outputs: int, hidden: int, octaves: int) -> None:
        super().__init__()
        dim, each = len(periodic), 1 + 2 * octaves
        angles = torch.tensor(periodic)[:, None, None]
        frequencies = 2 ** torch.arange(octaves)[:, None] * torch.where(angles, 1, LINE_FREQUENCY)
        visible = torch.arange(dim * each) // each < torch.arange(dim)[:, None, None]
        waves = torch.arange(each)[:, None] > 0  # an angle has no other feature
        amplitudes = torch.where(angles, waves, torch.where(waves, LINE_AMPLITUDE, 1))
        self.register_buffer("amplitudes", amplitudes.float(), persistent=False)
        self.register_buffer("frequencies", frequencies.float(), persistent=False)
        self.register_buffer("visible", visible.float(), persistent=False)

        def zeros(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(dim, rows, columns, dtype=torch.float32))

        self.first_weight, self.first_bias = zeros(hidden, dim * each), zeros(hidden, 1)
        self.middle_weight, self.middle_bias = zeros(hidden, hidden), zeros(hidden, 1)
        self.last_weight, self.last_bias = zeros(outputs, hidden), zeros(outputs, 1)

    @torch.no_grad()
    def randomise(self, random: Random) -> None:
        """Draw the hidden weights. The last ones stay 0, so the outputs do not change."""
        inputs = self.visible.sum(-1, keepdim=True).clamp(min=1)
        for parameter, scale in (
            (self.first_weight, self.visible * inputs.rsqrt()),
            (self.first_bias, 0.5),
            (self.middle_weight, self.middle_weight.shape[-1] ** -0.5),
        ):
            parameter.copy_(scale * random.normal(*parameter.shape))

    def features(self, values: Tensor, rows: slice) -> Tensor:
        """`(coordinates, batch)` to `(coordinates x features, batch)`."""
        values = values[:, None]
        phases = values * self.frequencies[rows]
        # Linear near 0 but slow far out, so that an outlier does not swamp a network.
        level = values * (1 + values.abs() / 4).rsqrt()
        features = torch.cat([level, phases.sin(), phases.cos()], 1)
        return (features * self.amplitudes[rows]).flatten(0, 1)

    def forward(self, features: Tensor, rows: slice) -> Tensor:
        """The outputs of the networks in `rows`. Features that none sees may be left off."""
        weights = self.first_weight, self.middle_weight, self.last_weight
        parts = *weights, self.first_bias, self.middle_bias, self.last_bias, self.visible
        # Autograd would copy each gradient once more for a slice, even of everything.
        first, middle, last, first_bias, middle_bias, last_bias, visible = (
            parts if rows == slice(None) else (part[rows] for part in parts)
        )
        first = (first * visible).flatten(0, 1)[:, : len(features)]
        hidden = silu(torch.addmm(first_bias.flatten(0, 1), first, features)).unflatten(
            0, middle.shape[:2]
        )
        hidden = hidden + silu(torch.baddbmm(middle_bias, middle, hidden))
        return torch.baddbmm(last_bias, last, hidden)
