"""The monotone rational-quadratic spline of Durkan et al. (2019), as pure functions.

Inputs are `(coordinates, batch)` and parameters are `(coordinates, 3 bins + 1, batch)`. With the
batch last, every reduction over bins is vectorised. Nothing indexes by mask, so shapes are static.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

MIN_BIN = 1e-6  # of the interval; float32 cannot tell closer knots apart
MAX_LOG_BEND = 5.0  # of a knot's slope over its bins'; float32 inverts a sharper bend badly


class Bin(NamedTuple):
    """The piece of a spline on [0, 1] that each input falls in."""

    left: Tensor
    bottom: Tensor
    width: Tensor
    height: Tensor
    left_slope: Tensor
    right_slope: Tensor


class Lookup(NamedTuple):
    """How each bin was found. Pairs are width and height; triples, a bin and its neighbours."""

    shares: Tensor  # (coordinates, 2, bins, batch)
    passed: Tensor  # (coordinates, 1, bins, batch): 1 for the bins before it
    around: Tensor  # (coordinates, 2, 3, batch): indices of bins
    sizes: Tensor  # (coordinates, 2, 3, batch)
    knots: Tensor  # (coordinates, 2, batch): indices of its two knots
    bends: Tensor  # (coordinates, 2, batch)
    slopes: Tensor  # (coordinates, 2, batch)
    least_slopes: Tensor


class Curve(NamedTuple):
    """A bin's rational function at a position. It has climbed below / total of the bin's height."""

    position: Tensor
    rest: Tensor
    slope: Tensor  # of the whole bin
    early: Tensor
    late: Tensor
    below: Tensor
    total: Tensor
    derivative: Tensor


def parameter_count(bins: int) -> int:
    """Logits of the widths, logits of the heights, and a bend at each knot."""
    return 3 * bins + 1


def _tables(bins: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The matrix that turns shares into the bins' ends, and the places around each bin.

    The second has a column for each bin of a line, and then of a circle. Its rows are the bin and
    its two neighbours, in order; its two knots; and whether each of those is an open end.
    """
    up_to = torch.ones(bins, bins, dtype=dtype, device=device).tril()
    up_to[-1] = 2  # no input passes the last bin
    around = torch.arange(bins, device=device) + torch.arange(-1, 2, device=device)[:, None]
    knots = around[1:]
    line = torch.cat([around.clamp(0, bins - 1), knots, (knots % bins == 0).long()])
    circle = torch.cat([around % bins, knots % bins, 0 * knots])
    ends = (1 - bins * MIN_BIN) * up_to + MIN_BIN * up_to.sum(1, keepdim=True)
    return ends, torch.cat([line, circle], 1)


_kept_tables = cache(_tables)  # a compiler folds them by itself


def find_bin(
    inputs: Tensor, parameters: Tensor, circular: Tensor, inverse: bool
) -> tuple[Bin, Lookup]:
    """Locate the inputs among the knots.

    A knot's slope is the geometric mean of its two bins' slopes, times exp(bend). So the spline
    stays smooth while its bins move, and all-zero parameters give the identity. Where `circular`
    is set, the first and last bins are neighbours and the two ends share one slope. Elsewhere
    an end slope is at least 1: few points reach a tail, and one too thin gives huge weights.
    """
    bins = parameters.shape[1] // 3
    logits, bends = parameters.split([2 * bins, bins + 1], dim=1)
    shares, kept = logits.unflatten(1, (2, bins)).softmax(2), 1 - bins * MIN_BIN

    with torch.no_grad():
        tables = _tables if torch.compiler.is_compiling() else _kept_tables
        up_to, places = tables(bins, inputs.dtype, inputs.device)
        # A triangular product is several times quicker than cumsum along an inner axis.
        ends = up_to @ shares[:, int(inverse)]
        passed = (inputs[:, None] - ends).sign_().clamp_(min=0)[:, None]
        count = passed.sum(2).nan_to_num_()
        column = count.long().add_(circular[:, None], alpha=bins).expand(-1, len(places), -1)
        found = places.expand(len(inputs), -1, -1).gather(2, column)
        around, knots, open_ends = found.split([3, 2, 2], 1)
        around, least_slopes = around[:, None].expand(-1, 2, -1, -1), open_ends.to(inputs.dtype)

    left, bottom = (MIN_BIN * count).add((shares * passed).sum(2), alpha=kept).unbind(1)
    sizes = shares.gather(2, around) * kept + MIN_BIN
    widths, heights = sizes.unbind(1)
    ratios = heights / widths
    bends = bends.gather(1, knots).clamp(-MAX_LOG_BEND, MAX_LOG_BEND)
    slopes = ((ratios[:, :2] * ratios[:, 1:]).sqrt() * bends.exp()).clamp(min=least_slopes)
    piece = Bin(left, bottom, *sizes[:, :, 1].unbind(1), *slopes.unbind(1))
    return piece, Lookup(shares, passed, around, sizes, knots, bends, slopes, least_slopes)


def spline(
    inputs: Tensor,
    parameters: Tensor,
    circular: Tensor,
    *,
    flare: Tensor | float = 0.0,
    inverse: bool = False,
) -> tuple[Tensor, Tensor]:
    """Map the interval [0, 1] onto itself; return the outputs and the log of the derivative.

    At a distance b beyond the interval the map goes on as (end slope) x b (1 + flare |b|), so on
    the whole line it is smooth and its tails can learn.
    """
    inside = inputs.clamp(0, 1)
    piece = find_bin(inside, parameters, circular, inverse)[0]
    if inverse:
        return invert(inputs, inside, piece, flare)[:2]
    position = ((inside - piece.left) / piece.width).clamp(0, 1)
    curve, beyond = _curve(position, piece.height / piece.width, piece), inputs - inside
    bend, climbed = flare * beyond.abs(), piece.height * curve.below / curve.total
    outputs = piece.bottom + climbed + curve.derivative * beyond * (1 + bend)
    return outputs, (curve.derivative * (1 + 2 * bend)).log()


def invert(
    inputs: Tensor, inside: Tensor, piece: Bin, flare: Tensor | float
) -> tuple[Tensor, Tensor, Curve, Tensor, Tensor]:
    """The outputs and the log of the derivative; then the curve, and the tail's two terms."""
    slope, share = piece.height / piece.width, ((inside - piece.bottom) / piece.height).clamp(0, 1)
    curve = _curve(_solve(share, piece, slope), slope, piece)
    beyond = (inputs - inside) / curve.derivative
    steepening = (1 + 4 * flare * beyond.abs()).sqrt()
    outputs = piece.left + piece.width * curve.position + 2 * beyond / (1 + steepening)
    return outputs, -(curve.derivative * steepening).log(), curve, beyond, steepening


def _curve(position: Tensor, slope: Tensor, piece: Bin) -> Curve:
    """Sums of positive terms only: the textbook form cancels in float32 when slopes are extreme."""
    rest = 1 - position
    early = (slope * position).addcmul(piece.left_slope, rest)
    late = (slope * rest).addcmul(piece.right_slope, position)
    below = early * position
    total = below.addcmul(late, rest)
    derivative = (slope / total).square() * (early * rest).addcmul(late, position)
    return Curve(position, rest, slope, early, late, below, total, derivative)


def _solve(share: Tensor, piece: Bin, slope: Tensor) -> Tensor:
    """The position in a bin at which the spline has climbed `share` of the bin's height.

    The odds r of the position solve slope (1 - share) r^2 + b r - slope share = 0. The
    discriminant is a sum of positive terms, and the root is taken on the side that does not cancel.
    """
    rest = 1 - share
    b = piece.left_slope * rest - piece.right_slope * share
    climbed, to_climb = 2 * slope * share, 2 * slope * rest
    root = (b * b + climbed * to_climb).sqrt()
    numerator = torch.where(b >= 0, climbed, root - b)
    denominator = torch.where(b >= 0, root + b, to_climb)
    return numerator / (numerator + denominator)
