"""New coordinates for a target with funnels, bends or heavy tails, in which it is nearly normal.

References stop short of a funnel's neck. A triangular map that is fitted to them extrapolates the
scales, so that chains in its coordinates go on into the neck, and the next fit sees all of it.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._storage.codec import record
from ..flows._triangular import TriangularMap
from ..learning._axes import find_axes
from ..learning._triangular_fit import fit_triangular_map
from ..losses._terms import tamed
from ..models._composed import carried
from ..models._model import Normal
from ..models._sample import Sample
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._transformed import Reparametrised
from ._chains import LocalChains

FITTED, FITTED_NUMBERS = 4096, 2**18  # points, and their coordinates in all; more only cost time
FEWEST, FEWEST_PER_DIM = 200, 4  # points, below which a fit would mostly be noise
WORTHWHILE = 0.6  # of the variance of log w. A map that leaves more is not worth its slower calls
WORTH_A_REFIT = 0.8  # the same share; a fit to the same points again gains about this by chance
NO_WORSE = 2.0  # the same share. A few points in a neck move a small misfit by nearly so much
REFITS = 5  # each goes several times deeper into a neck than the last


@record("reparametrisation")
class Reparametrisation(NamedTuple):
    """A map, with chains that ran in its coordinates, and their move."""

    map: TriangularMap
    references: Sample
    move: TunedMove


def reparametrise(
    target: TargetEnergy, references: Sample, starts: Tensor, chains: LocalChains
) -> Reparametrisation | None:
    """Fit a map and run chains behind it, in turns. `None` if no map is worthwhile."""
    found, periodic = None, target.space.periodic
    if periodic.all():
        return None
    rows = min(FITTED, max(FITTED // 4, FITTED_NUMBERS // len(periodic)))
    axes = find_axes(target, references.points, chains.budget)
    for turn in range(REFITS):
        before = _misfit(found.references if found else references, periodic)
        points = references.points.unique_consecutive(dim=0)  # a stuck chain shows no scale
        if len(points) < FEWEST_PER_DIM * len(periodic) + FEWEST or not chains.are_affordable:
            break
        trials = []
        choices: list[Tensor | None] = [None] if axes is None else [None, axes]
        for each in [found.map.axes] if found else choices:
            coordinates = fit_triangular_map(
                points[:: math.ceil(len(points) / rows)], periodic, each
            )
            inputs = carried(coordinates.inverse, references)
            # New axes help the flow that follows, even where they do not help the map.
            favour = 1 if found or each is None else WORTHWHILE**1.5
            trials.append((favour * _misfit(inputs, periodic), coordinates, inputs))
        misfit, coordinates, inputs = min(trials, key=itemgetter(0))
        # The first refits sharpen the map in a neck, whose points are too few to show in a misfit.
        if (
            not misfit
            < (WORTHWHILE, NO_WORSE, NO_WORSE, WORTH_A_REFIT, WORTH_A_REFIT)[turn] * before
        ):
            break
        path = Path(Normal.over(inputs.points, periodic), Reparametrised(target, coordinates))
        starts = coordinates.inverse(starts)[0]
        found = Reparametrisation(coordinates, *chains.run(path, starts, short=True))
        references = carried(coordinates.forward, found.references)
        starts = chains.ends(references, starts)
    return found


def _misfit(sample: Sample, periodic: Tensor) -> float:
    """The variance of the log-weights that the best normal would give these points."""
    lines = sample.points[:, ~periodic]
    lines = (lines - lines.mean(0)) / lines.std(0)
    root, singular = torch.linalg.cholesky_ex(lines.T @ lines / len(lines))
    squares = torch.linalg.solve_triangular(root, lines.T, upper=False).square().sum(0)
    variance = tamed(squares / 2 - sample.energies).var()
    return math.inf if singular or not squares.isfinite().all() else float(variance)
