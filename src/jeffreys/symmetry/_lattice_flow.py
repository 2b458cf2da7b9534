"""An autoregressive flow for a periodic lattice, in which every site shares one network.

Sites are drawn in row-major order. The field's spectrum defines a free field, which predicts each
site from all the sites before it; that alone is the flow's first state. A small network sees the
drawn sites nearby and those predictions, and sets a spline that mends the site's conditional.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, silu

from .._run.arguments import check_memory
from .._run.random import Random
from .._storage.codec import record
from ..flows._autoregressive import AFFINE_GAIN, DEFAULT_HALF_WIDTH, MAX_LOG_SCALE
from ..flows._spline import parameter_count, spline
from ..flows._spline_gradient import quick_inverse
from ..flows._transport import FLARE, Transport
from ..spaces._space import wrap

BINS, HIDDEN = 8, 32  # one site's conditional is simple, and every draw pays for each site
MOST_NEIGHBOURS = 32  # in the window, which has a radius of two sites unless that makes more
CACHED_SITES = 2**15  # sites x points at a time; on a CPU more are slower


@record("lattice transport")
class LatticeTransport(Transport):
    """From a unit normal, or uniform angles, to a field. Its weights grow only with the sides.

    A field enters as channels: its value, or the cosine and the sine of its angle.

    Args:
        mean: of each channel.
        spectrum: in the lattice's shape, each Fourier mode's variance, summed over the channels.
    """

    mean: Tensor
    spectrum: Tensor
    widths: Tensor  # (sites, 1): each site's deviation given the earlier ones, in units of its own
    predictors: (
        Tensor  # (sites, predictions, sites): of itself, its neighbours and the field's mean
    )
    window: Tensor  # (sites, neighbours): which sites it sees; past the last one, a row of zeros
    places: Tensor  # (sites, features): what it knows of its own place in the order
    circular: Tensor
    flare: Tensor

    def __init__(
        self, mean: Tensor, spectrum: Tensor, bins: int = BINS, hidden: int = HIDDEN
    ) -> None:
        self._angles, self._sizes = len(mean) == 2, {"bins": bins, "hidden": hidden}
        super().__init__([self._angles] * spectrum.numel())
        self.kind = "lattice"
        self._unit = 1.0 if self._angles else math.sqrt(spectrum.mean())  # a site's deviation
        tables = {"mean": mean, "spectrum": spectrum, **_tables(spectrum / self._unit**2)}
        tables["circular"] = torch.tensor([[self._angles]])
        tables["flare"] = torch.tensor(FLARE * (not self._angles))
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        seen = len(mean) * (self.window.shape[1] + self.predictors.shape[1]) + 2 * self._angles
        shapes = {
            "first": (hidden, seen),
            "by_place": (hidden, self.places.shape[1]),
            "middle": (hidden, hidden),
            "middle_bias": (hidden, 1),
            "last": (2 + parameter_count(bins), hidden),
            "last_bias": (2 + parameter_count(bins), 1),
        }
        self.weights = nn.ParameterDict(
            {name: torch.zeros(shape, dtype=torch.float32) for name, shape in shapes.items()}
        )
        self.to(mean.device)

    @torch.no_grad()
    def randomise(self, random: Random) -> Self:
        """Draw the hidden weights. The last ones stay 0, so the map does not change."""
        for name in ("first", "by_place", "middle"):
            weight = self.weights[name]
            weight.copy_(random.normal(*weight.shape) / math.sqrt(weight.shape[1]))
        return self

    def to_fields(self) -> dict[str, Any]:
        own = {"mean": self.mean, "spectrum": self.spectrum}
        return own | {"weights": dict(self.weights.state_dict())}

    @classmethod
    def from_fields(  # type: ignore[override]
        cls, mean: Tensor, spectrum: Tensor, weights: dict[str, Tensor]
    ) -> Self:
        outputs, hidden = weights["last"].shape
        flow = cls(mean, spectrum, (outputs - 3) // 3, hidden)
        flow.weights.load_state_dict(weights)
        return flow

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        sites, (start, width) = inputs.shape[1], self._box
        shares, biases = (self._wrapped(inputs).T.float() - start) / width, self._biases()
        field = shares.new_zeros(sites + 1, len(self.mean), len(inputs))
        outputs, log_det = [], inputs.new_full(inputs.shape[:1], sites * math.log(self._unit))
        for site in range(sites):
            row = slice(site, site + 1)
            centre, scale, parameters = self._conditional(field, row, biases)
            share, log_slope = spline(shares[row], parameters, self.circular, flare=self.flare)
            offset, log_stretch = self._stretched(start + width * share, scale)
            outputs.append(centre + offset)
            field[row] = self._channels(outputs[-1])
            log_det = log_det + (log_slope + log_stretch)[0]
        values = torch.cat(outputs).T.double()
        return wrap(values) if self._angles else self.mean + self._unit * values, log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        rows = max(1, CACHED_SITES // inputs.shape[1]) if inputs.is_cpu else len(inputs)
        points, log_dets = zip(*map(self._inverse, inputs.split(rows)), strict=True)
        return torch.cat(points), torch.cat(log_dets)

    def _inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        sites, (start, width) = inputs.shape[1], self._box
        values = (inputs if self._angles else (inputs - self.mean) / self._unit).T.float()
        field = nn.functional.pad(self._channels(values), (0, 0, 0, 0, 0, 1))
        centre, scale, parameters = self._conditional(field, slice(None), self._biases())
        offsets, log_stretch = self._stretched(self._wrapped(values - centre), 1 / scale)
        shares, circular = (offsets - start) / width, self.circular.expand(sites, 1)
        if self.weights["last"].requires_grad:
            shares, log_slope = quick_inverse(shares, parameters, circular, flare=self.flare)
        else:
            shares, log_slope = spline(shares, parameters, circular, flare=self.flare, inverse=True)
        log_det = (log_slope + log_stretch).double().sum(0) - sites * math.log(self._unit)
        return self._wrapped((start + width * shares).T.double()), log_det

    def _conditional(
        self, field: Tensor, rows: slice, biases: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The centres, scales and splines of some sites, from `(sites + 1, channels, n)`."""
        weights, widths, predictors = self.weights, self.widths[rows], self.predictors[rows]
        predicted = predictors.flatten(0, 1) @ field[:-1].flatten(1)
        predicted = predicted.view(*predictors.shape[:2], *field.shape[1:])
        seen = torch.cat([predicted, field[self.window[rows]]], 1)
        if self._angles:
            centre, features = self._about_centre(seen, predicted[:, 0])
            widths = widths / (2 - widths)  # 1 for a uniform angle, and half its deviation if small
        else:
            # Linear near 0 but slow far out, so that an outlier does not swamp the network.
            centre, features = predicted[:, 0, 0], (seen * (1 + seen.abs() / 4).rsqrt())[:, :, 0]
        count = len(features)
        hidden = silu(biases[rows].baddbmm(weights["first"].expand(count, -1, -1), features))
        hidden = hidden + silu(self._layer("middle", hidden))
        affine, parameters = self._layer("last", hidden).tensor_split([2], 1)
        shift, stretch = (AFFINE_GAIN * affine).unbind(1)
        log_scale = MAX_LOG_SCALE * (stretch / MAX_LOG_SCALE).tanh()
        return centre + widths * shift, widths * log_scale.exp(), parameters

    def _about_centre(self, seen: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """The predicted direction, and all that a site sees, turned so that this is at 0."""
        mean = self.mean.float()[:, None]
        centre = torch.atan2(*(predicted + mean).flip(1).unbind(1))
        cos, sin, (x, y) = centre.cos()[:, None], centre.sin()[:, None], seen.unbind(2)
        return centre, torch.cat([x * cos + y * sin, y * cos - x * sin, cos, sin], 1)

    def _layer(self, name: str, inputs: Tensor) -> Tensor:
        weight, bias = self.weights[name], self.weights[f"{name}_bias"]
        return torch.baddbmm(bias, weight.expand(len(inputs), -1, -1), inputs)

    def _biases(self) -> Tensor:
        return (self.places @ self.weights["by_place"].T)[..., None]

    def _channels(self, values: Tensor) -> Tensor:
        if not self._angles:
            return values[:, None]
        return torch.stack([values.cos(), values.sin()], 1) - self.mean.float()[:, None]

    def _stretched(self, offsets: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """With the log slope. On a circle it is tan(offset / 2) that is scaled: a Moebius map."""
        if not self._angles:
            return scale * offsets, scale.log()
        x, y = (offsets / 2).cos(), scale * (offsets / 2).sin()
        return 2 * torch.atan2(y, x), (scale / (x * x + y * y)).log()

    def _wrapped(self, values: Tensor) -> Tensor:
        return wrap(values) if self._angles else values

    @property
    def _box(self) -> tuple[float, float]:
        """The start and the width of the interval that the splines map."""
        half = math.pi if self._angles else DEFAULT_HALF_WIDTH
        return -half, 2 * half


def _tables(spectrum: Tensor) -> dict[str, Tensor]:
    """With the free field's covariance L L^T, the innovations L^-1 x come one to a site, in order.

    So a row of L, cut off before a site, predicts from the sites before that one.
    """
    shape, sites, device = spectrum.shape, spectrum.numel(), spectrum.device
    # Each kind of prediction has a float64 matrix, and so has each axis of the sites' offsets.
    check_memory("the number of sites", sites, 8 * (3 * len(shape) + 4), device, squared=True)
    order = torch.arange(sites, device=device)
    coordinates = torch.stack(torch.unravel_index(order, shape), 1)
    sides = order.new_tensor(shape)
    strides = order.new_tensor([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])

    def at(offsets: Tensor) -> Tensor:
        return ((coordinates[:, None] + offsets) % sides * strides).sum(2)

    root = torch.linalg.cholesky(torch.fft.ifftn(spectrum).real.flatten()[at(-coordinates)])
    whitening = torch.linalg.solve_triangular(root, torch.eye(sites).to(root), upper=False)
    steps = torch.eye(len(shape)).to(order)
    predicted = [root, *root[at(torch.cat([steps, -steps])).T], root.mean(0).expand(sites, -1)]
    window = at(order.new_tensor(_window(shape)))
    drawn, widths = window < order[:, None], root.diagonal()[:, None]
    places = [drawn, (widths / widths[0]).log(), *map(one_hot, coordinates.T, shape)]
    return {
        "widths": widths.float(),
        # The rounding of the product must not let a later site in.
        "predictors": torch.stack(
            [(x.tril(-1) @ whitening).tril(-1).float() for x in predicted], 1
        ),
        "window": window.where(drawn, sites),
        "places": torch.cat([each.float() for each in places], 1),
    }


def _window(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Offsets to the nearest sites, each site once, in whole shells of one distance."""
    sides = [range(-min(2, (side - 1) // 2), min(2, side // 2) + 1) for side in shape]
    offsets = sorted(itertools.product(*sides), key=_square)[1:]
    beyond = _square(offsets[MOST_NEIGHBOURS]) if len(offsets) > MOST_NEIGHBOURS else math.inf
    return [offset for offset in offsets if _square(offset) < max(beyond, 2)]


def _square(offset: Sequence[int]) -> int:
    return sum(step * step for step in offset)
