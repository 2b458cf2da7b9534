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
    slope: Tensor  # of the whole bin
    ends: Tensor  # (coordinates, 2, batch): the slopes at its two knots, in units of that


class Lookup(NamedTuple):
    """How each bin was found. Pairs are width and height; triples, a bin and its neighbours."""

    passed: Tensor  # (coordinates, 1, bins, batch): 1 for the bins before it
    around: Tensor  # (coordinates, 2, 3, batch): indices of bins
    sizes: Tensor  # (coordinates, 2, 3, batch)
    knots: Tensor  # (coordinates, 2, batch): indices of its two knots
    bends: Tensor  # (coordinates, 2, batch), before they were limited
    least_ends: Tensor


class Root(NamedTuple):
    """The terms of an inverse, in the words of `invert`."""

    share: Tensor
    rest: Tensor
    tilt: Tensor
    root: Tensor
    position: Tensor
    middle: Tensor
    excess: Tensor
    total: Tensor
    derivative: Tensor
    outside: Tensor
    beyond: Tensor
    steepening: Tensor


def parameter_count(bins: int) -> int:
    """Logits of the widths, logits of the heights, and a bend at each knot."""
    return 3 * bins + 1


@cache
def _tables(bins: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The least size; the matrix that turns sizes into the bins' ends; the places around each bin.

    The last has a column for each bin of a line, and then of a circle. Its rows are the bin and
    its two neighbours, in order; its two knots; and whether each of those is an open end.
    """
    with torch.inference_mode(False):  # they outlive the call
        up_to = torch.ones(bins, bins, dtype=dtype, device=device).tril()
        up_to[-1] = 2  # no input passes the last bin
        around = torch.arange(bins, device=device) + torch.arange(-1, 2, device=device)[:, None]
        knots = around[1:]
        line = torch.cat([around.clamp(0, bins - 1), knots, (knots % bins == 0).long()])
        circle = torch.cat([around % bins, knots % bins, 0 * knots])
        return up_to.new_full((), MIN_BIN), up_to, torch.cat([line, circle], 1)


def sizes_and_bends(parameters: Tensor) -> tuple[Tensor, Tensor]:
    """The bins' widths and heights, `(coordinates, 2, bins, batch)`, and the knots' bends."""
    bins = parameters.shape[1] // 3
    logits, bends = parameters.split([2 * bins, bins + 1], dim=1)
    least = _tables(bins, parameters.dtype, parameters.device)[0]
    return least.add(logits.unflatten(1, (2, bins)).softmax(2), alpha=1 - bins * MIN_BIN), bends


def find_bin(
    inputs: Tensor, sizes: Tensor, bends: Tensor, circular: Tensor, inverse: bool
) -> tuple[Bin, Lookup]:
    """Locate the inputs among the knots.

    A knot's slope is the geometric mean of its two bins' slopes, times exp(bend). So the spline
    stays smooth while its bins move, and all-zero parameters give the identity. Where `circular`
    is set, the first and last bins are neighbours and the two ends share one slope. Elsewhere
    an end slope is at least 1: few points reach a tail, and one too thin gives huge weights.
    """
    bins = sizes.shape[2]
    _, up_to, places = _tables(bins, sizes.dtype, sizes.device)
    with torch.no_grad():
        # A triangular product is several times quicker than cumsum along an inner axis.
        passed = (up_to @ sizes[:, int(inverse)].detach()).lt_(inputs[:, None].detach())[:, None]
        column = passed.sum(2).long().add_(circular[:, None], alpha=bins)
        found = places.expand(len(inputs), -1, -1).gather(2, column.expand(-1, len(places), -1))
        around, knots, open_ends = found.split([3, 2, 2], 1)
        around = around[:, None].expand(-1, 2, -1, -1)

    left, bottom = (sizes * passed).sum(2).unbind(1)
    sizes, bends = sizes.gather(2, around), bends.gather(1, knots)
    slopes = sizes[:, 1] / sizes[:, 0]
    own = slopes[:, 1:2]
    ends = (slopes[:, ::2] / own).sqrt() * bends.clamp(-MAX_LOG_BEND, MAX_LOG_BEND).exp()
    least_ends = open_ends / own
    width, height = sizes[:, :, 1].unbind(1)
    piece = Bin(left, bottom, width, height, own[:, 0], ends.clamp(min=least_ends))
    return piece, Lookup(passed, around, sizes, knots, bends, least_ends)


def spline(
    inputs: Tensor,
    parameters: Tensor,
    circular: Tensor,
    *,
    flare: Tensor | float = 0.0,
    inverse: bool = False,
) -> tuple[Tensor, Tensor]:
    """Map the interval [0, 1] onto itself; return the outputs and the log of the derivative.

    At the position p in a bin whose `ends` are a and b, it has climbed this share of the height:

        p (p + a (1 - p)) / total,   total = 1 + (a + b - 2) p (1 - p)

    The total is at least 1/2, so nothing cancels in float32, however extreme the slopes are. At a
    distance d beyond the interval the map goes on as (end slope) x d (1 + flare |d|), so on the
    whole line it is smooth and its tails can learn.
    """
    inside = inputs.clamp(0, 1)
    piece = find_bin(inside, *sizes_and_bends(parameters), circular, inverse)[0]
    if inverse:
        return invert(inputs, inside, piece, flare)[:2]
    (first, last), position = piece.ends.unbind(1), (inside - piece.left) / piece.width
    position = position.clamp(0, 1)
    rest = 1 - position
    early, late = position.addcmul(first, rest), rest.addcmul(last, position)
    below = early * position
    total = below.addcmul(late, rest)
    derivative = piece.slope * (early * rest).addcmul(late, position) / total.square()
    beyond = inputs - inside
    bend, climbed = flare * beyond.abs(), piece.height * below / total
    outputs = piece.bottom + climbed + derivative * beyond * (1 + bend)
    return outputs, (derivative * (1 + 2 * bend)).log()


def invert(
    inputs: Tensor, inside: Tensor, piece: Bin, flare: Tensor | float
) -> tuple[Tensor, Tensor, Root]:
    """The outputs and the log of the derivative, and the terms that they were made of.

    The odds r of the position solve (1 - share) r^2 + tilt r - share = 0. The discriminant is a sum
    of positive terms, and the solution is taken on the side that does not cancel. The position
    rises with the share at the rate total / root.
    """
    first, last = piece.ends.unbind(1)
    share = ((inside - piece.bottom) / piece.height).clamp(0, 1)
    rest = 1 - share
    tilt = (first * rest).addcmul(last, share, value=-1)
    root = (tilt * tilt).addcmul(share, rest, value=4).sqrt()
    rising, mean = tilt >= 0, root.lerp(tilt, 0.5)
    passed, left = share.where(rising, mean - tilt), mean.where(rising, rest)
    position = passed / (passed + left)
    middle, excess = position.addcmul(position, position, value=-1), first + last - 2
    total = excess * middle + 1
    derivative, outside = total / (root * piece.slope), inputs - inside
    beyond = outside * derivative
    steepening = (4 * flare * beyond.abs() + 1).sqrt()
    outputs = piece.left.addcmul(piece.width, position).addcdiv(beyond, 1 + steepening, value=2)
    terms = share, rest, tilt, root, position, middle, excess, total, derivative
    return outputs, (derivative / steepening).log(), Root(*terms, outside, beyond, steepening)
