"""New coordinates for a target with funnels, bends or heavy tails, in which it is nearly normal.

References stop short of a funnel's neck. A triangular map that is fitted to them extrapolates the
scales, so that chains in its coordinates go on into the neck, and the next fit sees all of it.
"""

import math
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import CHAINS
from .._storage.codec import record
from ..flows._triangular import TriangularMap
from ..losses._terms import tamed
from ..models._composed import carried
from ..models._model import Normal, Sample
from ..potentials._path import Path
from ..potentials._transformed import Reparametrised
from ._axes import find_axes
from ._chains import walk
from ._rounds import Progress, Round, Stopping, learn
from ._task import Chains, Task
from ._triangular_fit import fit_triangular_map

FITTED, FITTED_NUMBERS = 4096, 2**18  # points, and their coordinates in all; more only cost time
FEWEST, FEWEST_PER_DIM = 200, 4  # points, below which a fit would mostly be noise
# What a map may leave of the variance of log w, in each round. The first must be worth its slower
# calls. The next two sharpen it in a neck, whose few points hardly show in the variance.
WORTHWHILE = 0.6, 2.0, 2.0, 0.8, 0.8
NEW_AXES = 0.46  # times the cost, since they help the flow that follows even if not the map


@record("reparametrisation")
class Reparametrisation(NamedTuple):
    """A map, or `None`, with references and chains on its input side."""

    map: TriangularMap | None
    references: Sample
    chains: Chains
    cost: float

    def outer(self) -> tuple[Sample, Tensor]:
        """The references and the chains' points, in the target's own coordinates."""
        if self.map is None:
            return self.references, self.chains.points
        return carried(self.map.forward, self.references), self.map.forward(self.chains.points)[0]


def reparametrised(task: Task) -> Task | None:
    """Fit a map and run chains behind it, in turns. `None` if no map is worthwhile."""
    lesson, periodic = task.lesson, task.target.space.periodic
    if not lesson.chains or periodic.all():
        return None
    first = Reparametrisation(
        None, lesson.references, lesson.chains, _variance(lesson.references, periodic)
    )
    rule = Stopping(CHAINS, len(WORTHWHILE), goal=0)
    found: Reparametrisation = learn(
        "map", lambda: Round(first), lambda x: _refitted(task, x), rule, task.run, task.random
    ).latest
    if found.map is None:
        return None
    there = task.behind(found.map, found.references)
    return there.knowing(there.lesson._replace(chains=found.chains))


def _refitted(task: Task, progress: Progress) -> Round | None:
    before: Reparametrisation = progress.latest
    (references, starts), periodic = before.outer(), task.target.space.periodic
    points = references.points.unique_consecutive(dim=0)  # a stuck chain shows no scale
    if len(points) < FEWEST_PER_DIM * len(periodic) + FEWEST:
        return None
    rows = min(FITTED, max(FITTED // 4, FITTED_NUMBERS // len(periodic)))

    def fitted(axes: Tensor | None, favour: float = 1.0) -> Reparametrisation:
        new = fit_triangular_map(points[:: math.ceil(len(points) / rows)], periodic, axes)
        inputs = carried(new.inverse, references)
        return Reparametrisation(new, inputs, before.chains, favour * _variance(inputs, periodic))

    trials = [fitted(before.map.axes if before.map else None)]
    if not before.map and (axes := find_axes(task.target, references.points)) is not None:
        trials.append(fitted(axes, NEW_AXES))
    new, inputs, _, cost = min(trials, key=attrgetter("cost"))
    if not (new and cost < WORTHWHILE[progress.rounds] * before.cost):
        return None
    path = Path(Normal.over(inputs.points, periodic), Reparametrised(task.target, new))
    references, chains = walk(path, new.inverse(starts)[0], True, task.plan, task.random)
    # These chains reach where the last did not, so their cost says nothing of the gain.
    result = Reparametrisation(new, references, chains, _variance(references, periodic))
    return Round(result, conclusive=False)


def _variance(sample: Sample, periodic: Tensor) -> float:
    """Of the log-weights that the best normal would give these points."""
    lines = sample.points[:, ~periodic]
    lines = (lines - lines.mean(0)) / lines.std(0)
    root, singular = torch.linalg.cholesky_ex(lines.T @ lines / len(lines))
    squares = torch.linalg.solve_triangular(root, lines.T, upper=False).square().sum(0)
    variance = tamed(squares / 2 - sample.energies).var()
    return math.inf if singular or not squares.isfinite().all() else float(variance)
