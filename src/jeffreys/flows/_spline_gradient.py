"""The inverse spline with its gradient written out, for training.

Autograd would record some eighty small operations here, which is much of a step in few dimensions.
Each `by_x` is the gradient of the loss with respect to x. The tests compare them with autograd's.
"""

from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ._spline import MAX_LOG_BEND, MIN_BIN, Bin, Curve, Lookup, find_bin, invert


def quick_inverse(
    inputs: Tensor, parameters: Tensor, circular: Tensor, *, flare: Tensor
) -> tuple[Tensor, Tensor]:
    return cast(tuple[Tensor, Tensor], _Inverse.apply(inputs, parameters, circular, flare))


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, parameters: Tensor, circular: Tensor, flare: Tensor
    ) -> tuple[Tensor, Tensor]:
        inside = inputs.clamp(0, 1)
        piece, lookup = find_bin(inside, parameters, circular, inverse=True)
        outputs, log_slope, *rest = invert(inputs, inside, piece, flare)
        ctx.found = piece, lookup, flare, *rest
        return outputs, log_slope

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_output: Tensor, by_log_slope: Tensor) -> tuple[Any, ...]:
        piece, lookup, flare, curve, beyond, steepening = ctx.found
        side = beyond.sign()
        by_beyond = (by_output - 2 * flare * side * by_log_slope / steepening) / steepening
        by_log_derivative = -by_log_slope.addcmul(by_beyond, beyond)
        by_piece = _through_curve(by_output, by_log_derivative, 1 - side.abs(), curve, piece)
        by_input = side.abs() * by_beyond / curve.derivative - by_piece.bottom
        return by_input, _through_lookup(by_piece, piece, lookup), None, None


def _through_curve(
    by_output: Tensor, by_log_derivative: Tensor, within: Tensor, curve: Curve, piece: Bin
) -> Bin:
    """The position moves so as to keep below / total at the input's share of the bin's height."""
    position, rest, slope, early, late, below, total, derivative = curve
    by_numerator = by_log_derivative / (early * rest).addcmul(late, position)
    by_total = -2 * by_log_derivative / total
    total_change = (piece.left_slope + piece.right_slope).sub(slope, alpha=2) * (rest - position)
    by_position = (by_output * piece.width).addcmul(by_numerator, late - early, value=2)
    by_share = within * by_position.addcmul(by_total, total_change) * slope / derivative

    share = below / total
    by_above = by_total.addcmul(by_share / total, share)
    by_below = by_total.addcmul(by_share / total, late * rest / total, value=-1)
    by_early = (by_below * position).addcmul(by_numerator, rest)
    by_late = (by_above * rest).addcmul(by_numerator, position)
    by_log_slope = ((by_early * position).addcmul(by_late, rest) * slope).add(
        by_log_derivative, alpha=2
    )
    return Bin(
        left=by_output,
        bottom=-by_share / piece.height,
        width=by_output * position - by_log_slope / piece.width,
        height=by_log_slope.addcmul(by_share, share, value=-1) / piece.height,
        left_slope=by_early * rest,
        right_slope=by_late * position,
    )


def _through_lookup(by_piece: Bin, piece: Bin, lookup: Lookup) -> Tensor:
    shares, passed, around, sizes, knots, bends, slopes, least_slopes = lookup
    by_starts, by_own, by_slopes = torch.stack(by_piece, 1).split(2, 1)
    by_log_slopes = by_slopes * slopes * (slopes > least_slopes)
    by_bends = bends.new_zeros(len(bends), shares.shape[2] + 1, bends.shape[2])
    by_bends.scatter_add_(1, knots, by_log_slopes * (bends.abs() < MAX_LOG_BEND))

    left, right = (by_log_slopes / 2).unbind(1)
    by_log_ratios = torch.stack([left, left + right, right], 1)
    by_sizes = torch.stack([-by_log_ratios, by_log_ratios], 1) / sizes
    by_sizes[:, :, 1] += by_own

    # Through the softmax: each share times its own gradient less the mean of them all.
    starts = torch.stack([piece.left, piece.bottom], 1) - MIN_BIN * passed.sum(2)
    mean = (by_sizes * (sizes - MIN_BIN)).sum(2).addcmul(by_starts, starts)
    kept = 1 - shares.shape[2] * MIN_BIN
    by_shares = (-mean[:, :, None]).addcmul(by_starts[:, :, None], passed, value=kept)
    by_logits = by_shares.scatter_add_(2, around, kept * by_sizes).mul_(shares)
    return torch.cat([by_logits.flatten(1, 2), by_bends], 1)
