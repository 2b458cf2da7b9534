"""Which walkers share a basin: nearest-better clustering, with the hill-valley test."""

import itertools
import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import as_index
from .._storage.codec import record
from ..ensemble._weights import systematic_indices
from ..models._model import Model, Sample
from ..potentials._energy import TargetEnergy
from ._walkers import Walkers

HEAVY_MARGIN = 12.0  # in free energy, which the walkers know only to a few kT
MARKS = (0.25, 0.5, 0.75)  # of the way between two walkers, where a hill is looked for


@record("basins")
class Basins(NamedTuple):
    """What the search found."""

    cover: Model | None  # a base that covers them, unless one was given
    points: Tensor  # (n, dim): walkers in the basins that matter
    region: Tensor  # (2, dim): the least and the greatest start
    settled: bool
    labels: Tensor | None = None  # (n,): each walker's basin, counted from 0
    scales: Tensor | None = None  # (n, dim): the width of its basin
    typical: Tensor | None = None  # (n,): whether it lies in the bulk of a basin with real mass
    energies: Tensor | None = None
    minima: Sample | None = None  # where an optimiser ends, from the walkers
    screened: int = 0  # trial points
    cut_short: bool = False  # whether a budget ended it while it may have had more to find
    nearby: tuple[Model, ...] = ()  # where others are likeliest to lie, unless a base was given
    started: int = 0  # walkers, the dropped ones included
    origin: Model | None = None  # around which they started, unless a base was given

    @property
    def seen(self) -> Sample | None:
        return self.minima and self.minima.joined(Sample(self.points, cast(Tensor, self.energies)))

    @property
    def walkers(self) -> Walkers | None:
        """A file of format 1 kept only their points."""
        if self.energies is None or self.scales is None:
            return None
        return Walkers(self.points, self.energies, self.scales, torch.zeros_like(self.energies))

    def heavy(self) -> "Basins":
        """Only the typical walkers."""
        if self.typical is None or self.labels is None or self.scales is None:
            return self
        rows = as_index(self.typical)
        return self._replace(
            points=self.points[rows],
            labels=renumbered(self.labels[rows]),
            scales=self.scales[rows],
            energies=None if self.energies is None else self.energies[rows],
            typical=None,
        )

    def seeds(self, random: Random, *shape: int) -> Tensor:
        n = math.prod(shape)
        return self.points[self.rows_by_basin(random, n)[random.permutation(n)].view(shape)]

    def rows_by_basin(self, random: Random, n: int) -> Tensor:
        """Random walkers, chosen so that a basin that few found is as likely as a crowded one."""
        labels = torch.zeros_like(self.points[:, 0]).long() if self.labels is None else self.labels
        return systematic_indices(
            -by_basin(torch.ones_like(labels), labels, "sum").double().log(), n, random
        )


def near_floor(walkers: Walkers, labels: Tensor) -> Tensor:
    """Walkers within the thermal spread of the lowest in their basin."""
    floors = by_basin(walkers.energies, labels, "amin")
    return walkers.energies <= floors + 3 * math.sqrt(walkers.points.shape[1]) + 3 * walkers.noise


def typical(walkers: Walkers, labels: Tensor) -> Tensor:
    """Walkers near the floor of their basin, if that may hold 1e-5 of the mass or more."""
    dim, near = walkers.points.shape[1], near_floor(walkers, labels)
    free = by_basin(walkers.free_energies.where(near, torch.inf), labels, "amin")
    return near & (free <= free.min() + HEAVY_MARGIN + 3 * math.sqrt(dim))


def renumbered(labels: Tensor) -> Tensor:
    """From 0, without the gaps that dropped walkers leave. Unlike `unique`, it does not wait."""
    ordered, order = labels.sort(stable=True)
    return labels.index_copy(0, order, (ordered.diff(prepend=ordered[:1]) > 0).cumsum(0))


def by_basin(values: Tensor, labels: Tensor, reduce: str) -> Tensor:
    """For each walker, the "amin" or the "sum" of the values in its basin."""
    labels = renumbered(labels)
    return values.scatter_reduce(0, labels, values, reduce, include_self=False)[labels]


def label_basins(walkers: Walkers, labels: Tensor, target: TargetEnergy) -> Tensor:
    """Labels for all the walkers, given those of the first ones.

    Each new walker joins the nearest one that is known or lower, unless a hill lies between them.
    """
    old, n = len(labels), len(walkers.points)
    order = torch.cat(
        [torch.arange(old).to(labels), old + walkers.energies[old:].argsort(stable=True)]
    )
    points, energies, scales = (x[order] for x in walkers[:3])
    units = scales.median(0).values
    centred = target.space.wrap_angles(points - points[0]) / units.where(units > 0, 1)
    places = torch.arange(n, device=points.device)
    distances = torch.cdist(centred[old:], centred).where(places < places[old:, None], torch.inf)
    parents = distances.argmin(1)
    ways = target.space.wrap_angles(points[parents] - points[old:])
    with target.forgiving():
        between = target.value(
            target.space.wrap_angles(points[old:] + points.new_tensor(MARKS)[:, None, None] * ways)
        )
    # A convex basin has no hill at all. One of 1 kT is the least that makes two modes of it.
    hills = (
        between.amax(0)
        > energies[old:].maximum(energies[parents]) + 1 + 3 * walkers.noise[order][old:]
    )
    found = torch.cat([labels, parents.where(~hills, -1)]).tolist()
    fresh = itertools.count(max(found[:old], default=-1) + 1)
    for row in range(old, n):
        found[row] = next(fresh) if found[row] < 0 or not row else found[found[row]]
    return torch.empty_like(order).index_copy(0, order, order.new_tensor(found))
