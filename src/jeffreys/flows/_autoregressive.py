"""One autoregressive layer of splines, on lines and circles."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from nflows.transforms import Transform
from torch import Tensor

from ..spaces._space import wrap
from ._conditioner import Conditioners
from ._spline import parameter_count, spline
from ._spline_gradient import quick_inverse

Direction = Callable[[Tensor], tuple[Tensor, Tensor]]

DEFAULT_HALF_WIDTH = 4.0  # standard deviations, until the knots are matched to points
AFFINE_GAIN = 0.3  # a shift moves every point of a conditional at once, so it must learn gently
MAX_LOG_SCALE = 8.0  # deep enough for a neck, and far from overflow in float32
OVERHANG, STRAYS = 0.1, 0.005  # of the knots' range, and of the points: what a tail can still fit
LEVELS = 1001  # quantiles, far more than there are knots to place among them
MAX_SCORE = 3.7  # the knots span the quantiles from 1e-4 to 1 - 1e-4
TIE_BREAK = 1e-3  # keeps the quantiles rising where points repeat


class AutoregressiveSpline(Transform):
    """One spline for each coordinate, conditioned on the outputs that come before it in `order`.

    A line goes through a spline with open tails, then a scale and a shift. An angle goes
    through a circular spline, then a rotation that lets mass cross the seam. Each coordinate has a
    network of its own, so both directions cost the same arithmetic: `inverse` runs all of them at
    once, and `forward` one after another. The layer starts as the identity.
    """

    order: Tensor
    places: Tensor  # of the coordinates in that order
    circular: Tensor
    flare: Tensor
    boxes: Tensor  # (input or output, start or width, dim, 1): the intervals that the splines map

    def __init__(
        self, periodic: Sequence[bool], order: Sequence[int], bins: int, hidden: int, octaves: int
    ) -> None:
        super().__init__()
        ordered = [periodic[index] for index in order]
        self.sizes = {"bins": bins, "hidden": hidden, "octaves": octaves}
        self._bins, self._has_angles = bins, any(periodic)
        self.conditioners = Conditioners(ordered, 2 + parameter_count(bins), hidden, octaves)
        self.register_buffer("order", torch.tensor(order), persistent=False)
        self.register_buffer("places", self.order.argsort(), persistent=False)
        self.register_buffer("circular", torch.tensor(ordered)[:, None], persistent=False)
        half = torch.where(self.circular, math.pi, DEFAULT_HALF_WIDTH).float()
        self.register_buffer("boxes", torch.stack([-half, 2 * half]).repeat(2, 1, 1, 1))
        self.register_buffer("flare", torch.zeros((), dtype=torch.float32))

    @torch.no_grad()
    def match_quantiles(self, inputs: Tensor, outputs: Tensor) -> None:
        """Set the splines to carry each marginal of `inputs` to that of `outputs`."""
        knots = quantile_knots(
            inputs[:, self.order], outputs[:, self.order], self.circular, self._bins
        )
        self.boxes.copy_(torch.stack([knots[..., :1], knots[..., -1:] - knots[..., :1]], 1))
        logits = knots.diff().log().transpose(0, 1).flatten(1)
        self.conditioners.last_bias[:, 2 : 2 + 2 * self._bins, 0] = logits

    def spans(self, outputs: Tensor) -> bool:
        start, width = self.boxes[1]
        off_centre = ((self._to_rows(outputs) - start) / width - 0.5).abs()
        return bool((off_centre > 0.5 + OVERHANG).double().mean(1).max() <= STRAYS)

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        values = self._to_rows(inputs)
        (input_start, input_width), (output_start, output_width) = self.boxes
        shares = (values - input_start) / input_width
        features, outputs = values[:0], []
        log_det = (output_width / input_width).log().sum()
        for index in range(len(values)):
            row = slice(index, index + 1)
            shift, stretch, parameters = self._parameters_for(features, row)
            log_scale = MAX_LOG_SCALE * stretch
            share, log_slope = spline(shares[row], parameters, self.circular[row], flare=self.flare)
            output = output_start[row].addcmul(output_width[row], share) * log_scale.exp()
            outputs.append(self._wrapped(output.add(shift, alpha=AFFINE_GAIN), row))
            features = torch.cat([features, self.conditioners.features(outputs[-1], row)])
            log_det = log_det + (log_slope + log_scale)[0]
        return self._from_rows(torch.cat(outputs)), log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        values, rows = self._to_rows(inputs), slice(None)
        (input_start, input_width), (output_start, output_width) = self.boxes
        features = self.conditioners.features(values, rows)
        shift, stretch, parameters = self._parameters_for(features, rows)
        log_shrink = -MAX_LOG_SCALE * stretch
        values = self._wrapped(values.add(shift, alpha=-AFFINE_GAIN) * log_shrink.exp(), rows)
        # A frozen flow may be differentiated twice.
        training = self.conditioners.last_bias.requires_grad
        inverse = quick_inverse if training else partial(spline, inverse=True)
        shares = (values - output_start) / output_width
        shares, log_slope = inverse(shares, parameters, self.circular, flare=self.flare)
        log_det = (log_slope + log_shrink + (input_width / output_width).log()).sum(0)
        return self._from_rows(input_start.addcmul(input_width, shares)), log_det

    def _parameters_for(self, features: Tensor, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The shift over its gain, the log-scale over its limit, and the spline's parameters."""
        sizes = [1, 1, parameter_count(self._bins)]
        shift, stretch, parameters = self.conditioners(features, rows).split(sizes, dim=1)
        stretch = (AFFINE_GAIN / MAX_LOG_SCALE * stretch.squeeze(1)).tanh()
        if self._has_angles:
            stretch = stretch * ~self.circular[rows]
        return shift.squeeze(1), stretch, parameters

    def _wrapped(self, values: Tensor, rows: slice) -> Tensor:
        return (
            torch.where(self.circular[rows], wrap(values), values) if self._has_angles else values
        )

    def _to_rows(self, points: Tensor) -> Tensor:
        return self._wrapped(points.T.index_select(0, self.order), slice(None))

    def _from_rows(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.places).T


def quantile_knots(inputs: Tensor, outputs: Tensor, circular: Tensor, bins: int) -> Tensor:
    """Points on each coordinate's quantile-quantile curve: `(input or output, dim, bins + 1)`.

    They are evenly spaced along the curve, in a length that counts probability and distance
    both, so that a narrow mode and the gap beside it each get knots.
    """
    scores = torch.linspace(
        -MAX_SCORE, MAX_SCORE, LEVELS, dtype=torch.float64, device=inputs.device
    )
    levels = torch.special.ndtr(scores)
    curves = torch.stack([_quantiles(points, levels) for points in (inputs, outputs)])
    curves = curves + TIE_BREAK * (levels - 0.5)
    low, high = curves[..., :1], curves[..., -1:]
    shares = (curves - low) / (high - low)
    # An angle's knots must span exactly one turn.
    turn = (curves / (math.tau + 2 * TIE_BREAK) + 0.5).clone()
    turn[..., 0], turn[..., -1] = 0, 1
    shares = torch.where(circular, turn, shares)
    curves = torch.where(circular, math.tau * (turn - 0.5), curves)

    length = levels + 0.5 * shares[0] + shares[1]
    wanted = torch.linspace(0, 1, bins + 1, dtype=torch.float64, device=inputs.device)
    wanted = torch.lerp(length[:, :1], length[:, -1:], wanted)
    after = torch.searchsorted(length, wanted).clamp(1, LEVELS - 1)
    start, end = length.gather(1, after - 1), length.gather(1, after)
    after = after.expand(2, -1, -1)
    return torch.lerp(
        curves.gather(2, after - 1), curves.gather(2, after), (wanted - start) / (end - start)
    )


def _quantiles(points: Tensor, levels: Tensor) -> Tensor:
    ordered = points.T.contiguous().sort().values
    return ordered[:, (levels * (len(points) - 1)).round().long()].double()
