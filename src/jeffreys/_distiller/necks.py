"""A probe for mass that tempering and the flow have both failed to reach.

In a funnel's neck a step of the usual length is always refused, so the references stop short.
The flow learns that edge, and its weights look healthy. Scouts, which find their own scales, go on.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from .._cost import Budget
from .._potentials.path import Path
from .._progress import no_tick
from .._random import Random
from .._stages import Stage, flow_log_prob
from .._tempering.scouts import moves_to_settle, settle
from .._training.problem import MISSED_WEIGHT

SCREENED, SCREEN_SHARE = 8192, 0.005  # references; of a budget
STIFFEST = 0.02
# Squared force at the 2% point over the median, and at 0.1% over 2%. A normal stays below both.
SPREAD, STEEP = 15.0, 3.0
LOST_SCOUTS = 3


def neck_warnings(
    path: Path,
    stages: Sequence[Stage],
    references: Tensor,
    log_z: float,
    budget: Budget,
    random: Random,
) -> list[str]:
    target, moves = path.target, moves_to_settle(path.target)
    count = min(len(references), budget.count(SCREENED, SCREEN_SHARE))
    scouts = math.ceil(STIFFEST * count)
    usable = len(stages) == 1 and target.differentiable and not target.noisy
    if not usable or scouts < 4 * LOST_SCOUTS or budget.left() < count + scouts * (moves + 1):
        return []
    points = references[random.permutation(len(references))[:count]]
    forces = target.value_and_gradient(points)[1].abs()
    stiffness = (forces / forces.median(0).values).nan_to_num(0, 0).square().sum(1)
    top, rows = stiffness.topk(scouts)
    if top[-1] <= SPREAD * stiffness.median() and top[scouts // 20] <= STEEP * top[-1]:
        return []
    ends = settle(path, points[rows], moves, random, no_tick)
    log_weights = -ends.energies - flow_log_prob(path, stages, ends.points)
    if (lost := int((log_weights - log_z > math.log(MISSED_WEIGHT)).sum())) < LOST_SCOUTS:
        return []
    return [
        f"The target has a narrow tail, such as a funnel's neck: {lost} of {scouts} scouts went on "
        "from the stiffest references to where the flow all but never draws. Estimates may lack "
        "a percent or two of the mass, which their errors will not show. Change coordinates to "
        "remove it: write a hierarchical model in its non-centred form."
    ]
