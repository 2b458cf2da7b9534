"""log Z by bridge sampling (Meng and Wong, 1996), from draws of a model and chains at the target.

Unlike importance sampling, it does not need the model's tails to cover the target's.
"""

import math

from torch import Tensor

from ..ensemble._estimate import Estimate

ITERATIONS = 60  # of a bisection, which takes any range of log Z to rounding
LEAST_OVERLAP = 20.0  # points on each side that the bridge rests on, for its error to hold


def bridged(drawn: Tensor, seen: Tensor) -> Estimate:
    """From log-weights: `(n,)` of the model's draws, and `(chains, moves)` of the target's."""
    drawn, low, high = drawn.nan_to_num(-1e300), float(drawn.median()), float(seen.median())
    low, high = max(min(low, high), high - 1e6) - 50, max(low, high) + 50
    for _ in range(ITERATIONS):
        middle = (low + high) / 2
        ours, theirs = (drawn - middle).sigmoid(), (middle - seen).sigmoid()
        low, high = (middle, high) if ours.mean() > theirs.mean() else (low, middle)
    if min(ours.sum(), theirs.sum()) < LEAST_OVERLAP:
        return Estimate(middle, math.inf)
    variance = sum(x.var() / len(x) / x.mean() ** 2 for x in (ours, theirs.mean(1)))
    return Estimate(middle, float(variance) ** 0.5)
