"""Coupling layers for lines that are nearly normal once some angles are given."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from .._run.random import Random

HARMONICS = 3  # of each angle: a methyl group repeats three times, and the networks make the rest
GAIN = 0.1  # the map stays near the identity, so each layer must learn gently
BEND = 4.0  # deviations, within which a skew is quadratic. Beyond them the tails stay normal
MOST_LOG_SCALE = 2.0  # of one layer, so that a stray point cannot overflow


class Gated(nn.Module):
    """A network whose units are products, as the first corrections to a normal are."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.first, self.first_bias = zeros(2, hidden, inputs), zeros(2 * hidden)
        self.middle = zeros(hidden, hidden)
        self.last, self.last_bias = zeros(outputs, hidden), zeros(outputs)

    @torch.no_grad()
    def randomise(self, random: Random, last: bool = False) -> None:
        """Unless `last` is set, the outputs stay 0."""
        for weight in (self.first, self.middle, *[self.last] * last):
            weight.copy_(random.normal(*weight.shape) / math.sqrt(max(1, weight.shape[-1])))
        self.first_bias.copy_(0.5 * random.normal(len(self.first_bias)))

    def forward(self, inputs: Tensor) -> Tensor:
        value, gate = linear(inputs, self.first.flatten(0, 1), self.first_bias).chunk(2, 1)
        hidden = value * silu(gate)
        hidden = hidden + silu(linear(hidden, self.middle))
        return linear(hidden, self.last, self.last_bias)


class Couplings(nn.Module):
    """Each layer shifts, scales and skews half of the lines, given the rest and the angles.

    The halves follow the binary digits of a line's index, so every pair is split by some layer.
    Both directions take one pass, and the map starts as the identity.
    """

    harmonics: Tensor
    orders: Tensor

    def __init__(self, angles: int, lines: int, hidden: int) -> None:
        super().__init__()
        index, digits = torch.arange(lines), max(2, (lines - 1).bit_length())
        moved = [(index >> digit) % 2 == digit % 2 for digit in range(digits)]
        moved = [half for half in (*moved, *(~half for half in moved[:2])) if half.any()]
        self._moved = [int(half.sum()) for half in moved]
        orders = torch.stack([half.argsort(descending=True, stable=True) for half in moved])
        self.register_buffer("orders", torch.stack([orders, orders.argsort()], 1), persistent=False)
        self.register_buffer("harmonics", torch.arange(1.0, HARMONICS + 1), persistent=False)
        self.context = Gated(2 * HARMONICS * angles, 2 * hidden, hidden // 2)
        self.affine = Gated(2 * HARMONICS * angles, 2 * hidden, 2 * lines)
        self.layers = nn.ModuleList(
            Gated(lines - count + hidden // 2, hidden, 3 * count) for count in self._moved
        )

    def randomise(self, random: Random) -> None:
        for network in self.modules():
            if isinstance(network, Gated):
                network.randomise(random, last=network is self.context)

    def given(self, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the layers see of the angles, and the lines' last shift and log-scale."""
        phases = (angles[..., None] * self.harmonics.float()).flatten(1)
        waves = torch.cat([phases.cos(), phases.sin()], 1)
        shift, stretch = self.affine(waves).chunk(2, 1)
        return self.context(waves), shift, _bounded(GAIN * stretch)

    def forward(self, lines: Tensor, given: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        context, shift, log_scale = given
        log_det = log_scale.sum(1)
        for layer in range(len(self.layers)):
            lines, more = self._coupled(lines, context, layer, inverse=False)
            log_det = log_det + more
        return shift + lines * log_scale.exp(), log_det

    def inverse(self, lines: Tensor, given: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        context, shift, log_scale = given
        lines, log_det = (lines - shift) / log_scale.exp(), -log_scale.sum(1)
        for layer in reversed(range(len(self.layers))):
            lines, more = self._coupled(lines, context, layer, inverse=True)
            log_det = log_det + more
        return lines, log_det

    def _coupled(
        self, lines: Tensor, context: Tensor, layer: int, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        there, back = self.orders[layer]
        moved, kept = lines.index_select(1, there).tensor_split([self._moved[layer]], 1)
        seen = torch.cat([BEND * (kept / BEND).tanh(), context], 1)
        shift, stretch, skew = (GAIN * self.layers[layer](seen)).chunk(3, 1)
        log_scale, skew = _bounded(stretch), _bounded(skew)
        if inverse:
            moved, log_slope = _skewed((moved - shift) / log_scale.exp(), -skew)
            log_slope = log_slope - log_scale
        else:
            moved, log_slope = _skewed(moved, skew)
            moved, log_slope = shift + moved * log_scale.exp(), log_slope + log_scale
        return torch.cat([moved, kept], 1).index_select(1, back), log_slope.sum(1)


def _bounded(values: Tensor) -> Tensor:
    return MOST_LOG_SCALE * (values / MOST_LOG_SCALE).tanh()


def _skewed(values: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """Jones and Pewsey's sinh(asinh(x) + skew), and its log slope. -skew undoes it."""
    root, growth = (values.square() + BEND**2).sqrt(), skew.exp()
    sinh = (growth - 1 / growth) / 2
    cosh = growth - sinh
    return values * cosh + root * sinh, (cosh + sinh * values / root).log()
