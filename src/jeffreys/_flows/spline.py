"""The monotone rational-quadratic spline of Durkan et al. (2019), as pure functions.

Inputs are `(coordinates, batch)` and parameters are `(coordinates, 3 bins + 1, batch)`. With the
batch last, every reduction over bins is vectorised. Nothing indexes by mask, so shapes are static.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MIN_BIN = 1e-6  # of the interval; float32 cannot tell closer knots apart
MAX_LOG_BEND = 5.0


class Bin(NamedTuple):
    """The piece of a spline on [0, 1] that each input falls in."""

    left: Tensor
    bottom: Tensor
    width: Tensor
    height: Tensor
    left_slope: Tensor
    right_slope: Tensor


def parameter_count(bins: int) -> int:
    """Logits of the widths, logits of the heights, and a bend at each knot."""
    return 3 * bins + 1


def find_bin(inputs: Tensor, parameters: Tensor, circular: Tensor, inverse: bool) -> Bin:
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
        # A triangular product is several times quicker than cumsum along an inner axis.
        up_to = torch.ones(bins, bins, dtype=inputs.dtype, device=inputs.device).tril()
        up_to[-1] = 2  # no input passes the last bin
        ends = (kept * up_to + MIN_BIN * up_to.sum(1, keepdim=True)) @ shares[:, int(inverse)]
        passed = (inputs[:, None] - ends).sign_().clamp_(min=0)
        count = passed.sum(1, keepdim=True).nan_to_num_()
        index = count.long()
        wraps = circular[:, None]
        around = index + torch.arange(-1, 2, device=inputs.device)[:, None]
        knots = torch.where(wraps, around[:, 1:] % bins, around[:, 1:])
        open_end = ((knots % bins == 0) & ~wraps).to(inputs.dtype)
        around = torch.where(wraps, around % bins, around.clamp(0, bins - 1))

    left, bottom = (MIN_BIN * count).add((shares * passed[:, None]).sum(2), alpha=kept).unbind(1)
    sizes = shares.gather(2, around[:, None].expand(-1, 2, -1, -1)) * kept + MIN_BIN
    widths, heights = sizes.unbind(1)
    ratios = heights / widths
    bends = bends.gather(1, knots).clamp(-MAX_LOG_BEND, MAX_LOG_BEND).exp()
    slopes = ((ratios[:, :2] * ratios[:, 1:]).sqrt() * bends).clamp(min=open_end)
    return Bin(left, bottom, *sizes[:, :, 1].unbind(1), *slopes.unbind(1))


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
    piece = find_bin(inside, parameters, circular, inverse)
    slope = piece.height / piece.width
    if inverse:
        position = _solve(((inside - piece.bottom) / piece.height).clamp(0, 1), piece, slope)
    else:
        position = ((inside - piece.left) / piece.width).clamp(0, 1)

    # Sums of positive terms only: the textbook form cancels in float32 when slopes are extreme.
    rest = 1 - position
    early, late = (
        slope * position + piece.left_slope * rest,
        slope * rest + piece.right_slope * position,
    )
    below = early * position
    total = below + late * rest
    derivative = (slope / total).square() * (early * rest + late * position)
    beyond = inputs - inside
    if inverse:
        beyond = beyond / derivative
        steepening = (1 + 4 * flare * beyond.abs()).sqrt()
        outputs = piece.left + piece.width * position + 2 * beyond / (1 + steepening)
        return outputs, -(derivative * steepening).log()
    bend = flare * beyond.abs()
    outputs = piece.bottom + piece.height * below / total + derivative * beyond * (1 + bend)
    return outputs, (derivative * (1 + 2 * bend)).log()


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
