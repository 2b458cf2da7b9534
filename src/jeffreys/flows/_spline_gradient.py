"""The inverse spline with its gradient written out, for training.

Autograd would take three times the operations here, which is much of a step in few dimensions.
Each `by_x` is the gradient of the loss with respect to x. The tests compare them with autograd's.
"""

from functools import cache
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ._spline import MAX_LOG_BEND, Bin, Lookup, Root, find_bin, invert, sizes_and_bends


def quick_inverse(
    inputs: Tensor, parameters: Tensor, circular: Tensor, *, flare: Tensor
) -> tuple[Tensor, Tensor]:
    found = _Inverse.apply(inputs, *sizes_and_bends(parameters), circular, flare)
    return cast(tuple[Tensor, Tensor], found)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, sizes: Tensor, bends: Tensor, circular: Tensor, flare: Tensor
    ) -> tuple[Tensor, Tensor]:
        inside = inputs.clamp(0, 1)
        piece, lookup = find_bin(inside, sizes, bends, circular, inverse=True)
        outputs, log_slope, terms = invert(inputs, inside, piece, flare)
        ctx.found = piece, lookup, terms, flare
        return outputs, log_slope

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_output: Tensor, by_log_slope: Tensor) -> tuple[Any, ...]:
        piece, lookup, terms, flare = ctx.found
        side = terms.outside.sign()
        by_beyond = by_output.addcdiv(flare * side * by_log_slope, terms.steepening, value=-2)
        by_beyond = by_beyond / terms.steepening
        by_log_derivative = by_log_slope.addcmul(by_beyond, terms.beyond)
        by_position = by_output * piece.width
        by_share, by_ends = _through_root(by_position, by_log_derivative, terms)

        # Beyond the interval, the share stays at its end.
        outside = side * side
        by_share = by_share.addcmul(by_share, outside, value=-1)
        by_inside = by_share / piece.height
        by_input = by_inside.addcmul(outside * by_beyond, terms.derivative)
        by_logs = by_log_derivative, by_position * terms.position, by_share * terms.share
        by_starts = torch.stack([by_output, -by_inside], 1)
        return by_input, *_through_lookup(by_starts, by_ends, by_logs, piece, lookup), None, None


def _through_root(
    by_position: Tensor, by_log_derivative: Tensor, terms: Root
) -> tuple[Tensor, Tensor]:
    """By the share and by the ends. The position moves so as to keep its equation true."""
    share, rest, tilt, root, position, middle, excess, total, *_ = terms
    by_total = by_log_derivative / total
    by_position = by_position.addcmul(by_total * excess, torch.rsub(position, 1, alpha=2))
    moved, shrunk = by_position / root, by_log_derivative / (root * root)
    against_tilt = (moved * middle).addcmul(shrunk, tilt)
    by_excess = by_total * middle
    by_first = by_excess.addcmul(against_tilt, rest, value=-1)
    by_last = by_excess.addcmul(against_tilt, share)
    # Half the slope of root^2 in the share is 2 - 4 share - tilt (excess + 2).
    falling = (tilt * (excess + 2)).add(share - rest, alpha=2)
    return (moved * total).addcmul(shrunk, falling), torch.stack([by_first, by_last], 1)


def _through_lookup(
    by_starts: Tensor, by_ends: Tensor, by_logs: tuple[Tensor, ...], piece: Bin, lookup: Lookup
) -> tuple[Tensor, Tensor]:
    """By all the bins' sizes, and by all the bends."""
    passed, around, sizes, knots, bends, least_ends = lookup
    by_log_ends = by_ends * piece.ends
    by_free = by_log_ends * (piece.ends > least_ends)
    by_bends = bends.new_zeros(len(bends), passed.shape[2] + 1, bends.shape[2])
    by_bends.scatter_add_(1, knots, by_free * (bends.abs() < MAX_LOG_BEND))

    parts = torch.cat([by_log_ends, by_free, *(x[:, None] for x in by_logs)], 1)
    by_around = (_log_sizes(sizes.dtype, sizes.device) @ parts).view_as(sizes) / sizes
    return (by_starts[:, :, None] * passed).scatter_add_(2, around, by_around), by_bends


@cache
def _log_sizes(dtype: torch.dtype, device: torch.device) -> Tensor:
    """How the logs of the three widths and the three heights enter each of the `parts`.

    An end is 1 / slope, times sqrt(slope x the neighbour's slope) if it is free. The derivative is
    1 / slope too. The output grows with the bin's width, and the share falls with its height.
    """
    by_slopes = [[0, 0, 0.5, 0, 0], [-1, -1, 0.5, 0.5, -1], [0, 0, 0, 0.5, 0]]
    widths = [[*(-x for x in row), place == 1, 0] for place, row in enumerate(by_slopes)]
    heights = [[*row, 0, -(place == 1)] for place, row in enumerate(by_slopes)]
    return torch.tensor([*widths, *heights], dtype=dtype, device="cpu").to(device)
