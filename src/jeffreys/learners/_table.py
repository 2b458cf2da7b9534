"""A space of few states is summed: its model is the table of them all."""

import math

import torch

from .._plan import TABLE, Plan
from .._run.random import Random
from ..models._table import Table, cell_centres
from ..potentials._energy import TargetEnergy

MOST_STATES = 2**18  # about the calls of any other fit


def summed(target: TargetEnergy, plan: Plan, random: Random) -> Table | None:
    """`None` if there are too many, or if some coordinate is continuous."""
    if (edges := target.space.cells()) is None:
        return None
    shape = [len(x) - 1 for x in edges]
    if math.prod(shape) > plan.count(MOST_STATES, TABLE):
        return None
    edges = [x.to(target.device) for x in edges]
    centres, even = cell_centres(edges), Table(edges, edges[0].new_zeros(shape))
    with target.forgiving():  # a far state may overflow. Faults near the mass show later
        log_masses = (even.value(centres) - target.value(centres)).nan_to_num(
            -torch.inf, neginf=-torch.inf
        )
    if not log_masses.isfinite().any():
        return None
    return Table(edges, log_masses.log_softmax(0).view(shape))
