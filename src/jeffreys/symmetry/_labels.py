"""Notice interchangeable labels, as a mixture model has, so that one mode serves for all."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..explore._basins import Basins, label_basins
from ..explore._walkers import Walkers
from ..potentials._energy import TargetEnergy
from ..potentials._symmetries import HARMLESS
from ..spaces._images import UnitCube
from ..spaces._variables import Layout

FEWEST, MOST = 3, 5  # labels. Two modes are as quickly learnt apart, and 720 copies are too slow
TRIED = 8  # labels, so that a part of a larger symmetry is not taken for the whole
CHECKED, SHARE = 8, 0.02  # walkers that a relabelling must hold at; of a budget, for the trials
VARIABLES = 6  # with an axis of the right length, whose subsets are tried


def find_relabellings(target: TargetEnergy, basins: Basins) -> Tensor | None:
    """Every order of the labels as an order of the user's columns, if each gives another basin."""
    space, labels = target.space, basins.labels
    if (
        labels is None
        or basins.energies is None
        or basins.scales is None
        or labels.max() < FEWEST - 1
    ):
        return None
    if isinstance(space, UnitCube) or space.steps:  # their points do not give the coordinates back
        return None
    tables = [x for count in range(TRIED, FEWEST - 1, -1) for x in _tables(space.layout, count)]
    budget = target.evaluator.run.budget
    if not tables or budget.capped or budget.count(len(tables), SHARE) < len(tables):
        return None
    rows = basins.energies.argsort(stable=True)[:: math.ceil(len(labels) / CHECKED)]
    points = space(basins.points[rows])[0]

    def orders(table: Tensor, labellings: list[tuple[int, ...]]) -> Tensor:
        found = torch.arange(points.shape[1]).repeat(len(labellings), 1)
        found[:, table.flatten()] = table[torch.tensor(labellings)].flatten(1)
        return found.to(points.device)

    def kept(x: Tensor, orders: Tensor) -> Tensor:
        """For each order, whether it keeps the energy at all of these points."""
        images = torch.cat([x[:, None], x[:, orders]], 1).flatten(0, 1)
        inside = space.contains(images)
        energies = target.at_user_points(images.where(inside[:, None], x[0])).where(
            inside, torch.nan
        )
        energies = energies.view(len(x), -1)
        return ((energies[:, 1:] - energies[:, :1]).abs() < HARMLESS).all(0)

    with target.forgiving():
        cycles = torch.cat([orders(x, [(*range(1, len(x)), 0)]) for x in tables])
        for table in itertools.compress(tables, kept(points[:1], cycles).tolist()):
            swaps = [(1, 0, *range(2, len(table))), (*range(1, len(table)), 0)]
            if not kept(points, orders(table, swaps)).all():
                continue
            if len(table) > MOST:
                return None
            found = orders(table, list(itertools.permutations(range(len(table)))))
            return found if _are_apart(points[0][found], basins.scales[rows[0]], target) else None
    return None


def _are_apart(images: Tensor, scale: Tensor, target: TargetEnergy) -> bool:
    """Whether most of these copies of a point lie in basins of their own."""
    free = target.space.inverse(images)[0]
    energies = target.value(free)
    walkers = Walkers(free, energies, scale.expand_as(free), 0 * energies)
    return len(label_basins(walkers, energies[:0].long(), target).unique()) > len(free) / 4


def _tables(layout: Layout, count: int) -> Iterator[Tensor]:
    """Guesses, `(count, columns)`, of which columns go with each label. The widest come first."""
    columns, start, axes = torch.arange(len(layout.names)), 0, []
    for variable in layout.variables:
        own = columns[start : (start := start + variable.size)].view(variable.shape)
        if places := [k for k, length in enumerate(variable.shape) if length == count]:
            axes.append([own.movedim(k, 0).reshape(count, -1) for k in places])
    for size in range(min(len(axes), VARIABLES), 0, -1):
        for chosen in itertools.combinations(axes[:VARIABLES], size):
            yield from (torch.cat(parts, 1) for parts in itertools.product(*chosen))
    if len(layout.variables) < len(columns):
        return
    # Plain columns may go label by label, or parameter by parameter.
    for width in range(len(columns) // count, 0, -1):
        for run in columns.unfold(0, count * width, 1):
            yield run.view(count, width)
            yield from [run.view(width, count).T] * (width > 1)
