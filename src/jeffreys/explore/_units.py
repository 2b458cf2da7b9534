"""Rough units for each coordinate, so that a problem in 1e40 or 1e-40 is searched like one in 1."""

import math

import torch

from .._run.random import Random
from ..models._model import Model, Normal
from ..potentials._energy import TargetEnergy

FACTOR = 1000.0  # by which a unit is changed; walkers mend what is left
FURTHEST = 20  # changes, which reach 1e60
STEEP = 1e20  # a change in energy above this means a width below 1e-10 of the unit
LEVEL = 1e-16  # and one below this, a width above 1e8
PLACES = 8  # near the origin, of which the lowest is judged
SETTLED = 1e-2, 1e5  # a unit that had to change goes on until that change is within this


def find_units(target: TargetEnergy) -> Model:
    """A normal from which to start the search. For nearly every problem it is the unit normal.

    Each coordinate is judged by the energy's change over one unit. A line's unit grows
    or shrinks until that is moderate, and a logarithm's origin moves downhill. The energy is
    called far from 1 only if it is extreme near 1.
    """
    space, device = target.space, target.device
    dim = space.dim
    mean = torch.zeros(dim, dtype=torch.float64, device=device)
    scale, wanted, heading = mean + 1, mean.clone(), mean.clone()
    # The origin itself is often singular, and one point near it may lie deep in a funnel's neck.
    offsets = Random(0, "units", device).normal(PLACES, dim)
    with target.forgiving():
        offset = offsets[target.value(offsets).argmin()]
    steps = torch.cat([mean[None], torch.eye(dim).to(mean), -torch.eye(dim).to(mean)])
    for _ in range(2 * FURTHEST):  # a steep coordinate hides the others until it is mended
        with target.forgiving():
            energies = target.value(mean + scale * (offset + steps))
        centre, (above, below) = energies[0], energies[1:].view(2, dim)
        rounding = 64 * target.resolution * centre.abs()
        if not centre.isfinite():
            break
        # A logarithm's Jacobian is a slope of its own, so there only the curvature tells.
        rise = (above - centre).abs().maximum((below - centre).abs())
        bend = rise.where(~space.logarithmic, (above + below - 2 * centre).abs())
        least, most = bend.new_tensor([(LEVEL, STEEP), SETTLED])[heading.abs().long()].T
        steep = bend.isfinite() & (bend > most.maximum(rounding))
        level = (bend <= least + rounding) & (rounding < SETTLED[0])
        way = (level.double() - steep.double()) * ~space.closed
        wanted = way.where(way * heading >= 0, 0)  # it never turns back
        heading = (heading + wanted).sign()
        lines = wanted * ~space.logarithmic * (scale.log().abs() < FURTHEST * math.log(FACTOR))
        logs = wanted.abs() * space.logarithmic * (mean.abs() < FURTHEST * math.log(FACTOR))
        if not (lines.any() or logs.any()):
            break
        scale = scale * FACTOR**lines
        mean = mean + logs * (below - above).sign() * math.log(FACTOR)
    # A coordinate that never settled is flat or singular, and the walkers must show which.
    return Normal(mean * (wanted == 0), scale.where(wanted == 0, 1), space.periodic)
