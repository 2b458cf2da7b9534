"""A molecule's flow: splines for the torsions, and then couplings for what is stiff."""

import math
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from .._run.random import Random
from .._storage.codec import record
from ..flows._autoregressive import AutoregressiveSpline
from ..flows._transport import Transport, check_claim
from ..spaces._space import wrap

BINS, HIDDEN, OCTAVES = 24, 48, 3  # a methyl group's three wells need eight bins each
HARMONICS = 3  # of each angle: a methyl group repeats three times, and the networks make the rest
GAIN = 0.1  # the map stays near the identity, so each layer must learn gently
BEND = 4.0  # deviations, within which a skew is quadratic. Beyond them the tails stay normal
MOST_LOG_SCALE = 2.0  # of one layer, so that a stray point cannot overflow


@record("torsion transport")
class TorsionTransport(Transport):
    """From uniform angles and unit normals. The torsions come first, and hold all the modes."""

    def __init__(self, torsions: int, lines: int, bins: int = BINS, hidden: int = HIDDEN) -> None:
        super().__init__([True] * torsions + [False] * lines)
        self.kind, self.torsions = "molecule", torsions
        self._sizes = {"torsions": torsions, "lines": lines, "bins": bins, "hidden": hidden}
        self.stiff = Couplings(torsions, lines, hidden)
        self.splines = None
        if torsions:
            circles = self._circles[:torsions]
            self.splines = AutoregressiveSpline(circles, range(torsions), bins, hidden, OCTAVES)

    def randomise(self, random: Random) -> Self:
        """Draw the hidden weights. The last ones stay 0, so the map does not change."""
        self.to(random.device).stiff.randomise(random)
        if self.splines:
            self.splines.conditioners.randomise(random)
        return self

    def to_fields(self) -> dict[str, Any]:
        return {"sizes": self._sizes, "weights": dict(self.state_dict())}

    @classmethod
    def from_fields(  # type: ignore[override]
        cls, sizes: dict[str, int], weights: dict[str, Tensor]
    ) -> Self:
        torsions, hidden = sizes["torsions"], sizes["hidden"]
        each = torsions * (torsions + hidden + sizes["bins"])
        check_claim(hidden * (hidden + sizes["lines"] + each), weights)
        flow = cls(**sizes)
        flow.load_state_dict(weights)
        return flow

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        angles, lines = inputs.float().tensor_split([self.torsions], 1)
        angles, log_det = self.splines.forward(angles) if self.splines else (angles, 0.0)
        lines, more = self.stiff.forward(lines, self.stiff.given(angles))
        return _joined(angles, lines), cast(Tensor, log_det + more).double()

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        angles, lines = inputs.float().tensor_split([self.torsions], 1)
        lines, more = self.stiff.inverse(lines, self.stiff.given(angles))
        angles, log_det = self.splines.inverse(angles) if self.splines else (angles, 0.0)
        return _joined(angles, lines), cast(Tensor, log_det + more).double()


def _joined(angles: Tensor, lines: Tensor) -> Tensor:
    return torch.cat([wrap(angles.double()), lines.double()], 1)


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
