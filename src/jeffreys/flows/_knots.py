"""A spline's first knots, read off the quantiles of two samples."""

import math

import torch
from torch import Tensor

LEVELS = 1001  # quantiles, far more than there are knots to place among them
MAX_SCORE = 3.7  # the knots span the quantiles from 1e-4 to 1 - 1e-4
TIE_BREAK = 1e-3  # keeps the quantiles rising where points repeat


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
