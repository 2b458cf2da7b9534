"""A probe for mass that tempering and the flow have both failed to reach.

In a funnel's neck a step of the usual length is always refused, so the references stop short.
The flow learns that edge, and its weights look healthy. Walkers find their own scales, and go on.
"""

import math
from collections.abc import Callable

from torch import Tensor

from .._run.budget import Budget
from .._run.random import Random
from ..potentials._energy import TargetEnergy
from ._score import MISSED_WEIGHT

SCREENED, SCREEN_SHARE = 8192, 0.005  # references; of a budget
STIFFEST = 0.02  # of them start walkers: about the share that references lose in a neck
# Squared force at the 2% point over the median, and at 0.1% over 2%. A normal stays below both.
SPREAD, STEEP = 15.0, 3.0
COPIES = 4  # of each leader, if the first walk leaves a doubt
LOST_WALKERS = 3  # one or two may stray by chance


def funnel_warnings(
    target: TargetEnergy,
    references: Tensor,
    explore: Callable[[Tensor], tuple[Tensor, Tensor]],
    moves: int,
    budget: Budget,
    random: Random,
) -> list[str]:
    """`explore` takes `moves` local moves from each point. It gives the ends and log(w / Z)."""
    count = min(len(references), budget.count(SCREENED, SCREEN_SHARE))
    walkers = math.ceil(STIFFEST * count)
    if walkers < 4 * LOST_WALKERS or budget.left() < count + 2 * walkers * (moves + 1):
        return []
    points = references[random.permutation(len(references))[:count]]
    energies, gradients = target.value_and_gradient(points)
    rows = energies.topk(walkers, largest=False).indices  # a neck is where the density is highest
    if target.differentiable:
        forces = gradients.abs()
        stiffness = (forces / forces.median(0).values).nan_to_num(0, 0).square().sum(1)
        top, rows = stiffness.topk(walkers)
        if top[-1] <= SPREAD * stiffness.median() and top[walkers // 20] <= STEEP * top[-1]:
            return []
    ends, log_weights = explore(points[rows])
    lost = int((log_weights > math.log(MISSED_WEIGHT)).sum())
    if 0 < lost < LOST_WALKERS and budget.left() > 2 * walkers * (moves + 1):
        # The leaders go on. In a neck they get farther, while mere strays come back.
        leaders = ends[log_weights.topk(walkers // COPIES).indices]
        log_weights = explore(leaders.repeat(COPIES, 1))[1].view(COPIES, -1)
        lost = int((log_weights.amax(0) > math.log(MISSED_WEIGHT)).sum())
    if lost < LOST_WALKERS:
        return []
    return [
        f"The target has a narrow tail, such as a funnel's neck: {lost} of {walkers} walkers "
        "went on from the stiffest references to where the flow all but never draws. Estimates "
        "may lack a percent or two of the mass, which their errors will not show. Change "
        "coordinates to remove it: write a hierarchical model in its non-centred form."
    ]
