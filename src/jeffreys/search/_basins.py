"""Which walkers share a basin: nearest-better clustering, with the hill-valley test."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..ensemble._weights import systematic_indices
from ..models._model import Model
from ..models._sample import Sample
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
    nan_energies: int = 0  # that the search met
    floors: Sample | None = None  # where an optimiser ends, from the walkers
    screened: int = 0  # trial points
    cut_short: bool = False  # whether a budget ended it while it may have had more to find
    nearby: tuple[Model, ...] = ()  # where others are likeliest to lie, unless a base was given

    @property
    def seen(self) -> Sample | None:
        return self.floors and self.floors.joined(Sample(self.points, cast(Tensor, self.energies)))

    def heavy(self) -> "Basins":
        """Only the typical walkers."""
        if self.typical is None or self.labels is None or self.scales is None:
            return self
        labels = self.labels[self.typical].unique(return_inverse=True)[1]
        return self._replace(
            points=self.points[self.typical],
            labels=labels,
            scales=self.scales[self.typical],
            energies=None if self.energies is None else self.energies[self.typical],
            typical=None,
        )

    def seeds(self, random: Random, *shape: int) -> Tensor:
        """Random walkers, chosen so that a basin that few found is as likely as a crowded one."""
        labels = torch.zeros_like(self.points[:, 0]).long() if self.labels is None else self.labels
        n = math.prod(shape)
        rows = systematic_indices(-labels.bincount()[labels].double().log(), n, random)
        return self.points[rows[random.permutation(n)].view(shape)]


def near_floor(walkers: Walkers, labels: Tensor) -> Tensor:
    """Walkers within the thermal spread of the lowest in their basin."""
    floors = _least_by_basin(walkers.energies, labels)
    return walkers.energies <= floors + 3 * math.sqrt(walkers.points.shape[1]) + 3 * walkers.noise


def typical(walkers: Walkers, labels: Tensor) -> Tensor:
    """Walkers near the floor of their basin, if that may hold 1e-5 of the mass or more."""
    dim, near = walkers.points.shape[1], near_floor(walkers, labels)
    free = _least_by_basin(walkers.free_energies.where(near, torch.inf), labels)
    return near & (free <= free.min() + HEAVY_MARGIN + 3 * math.sqrt(dim))


def _least_by_basin(values: Tensor, labels: Tensor) -> Tensor:
    """For each walker, the least value in its basin."""
    labels = labels.unique(return_inverse=True)[1]  # dropped walkers leave gaps among them
    return torch.full_like(values, torch.inf).scatter_reduce(0, labels, values, "amin")[labels]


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
    found = labels.tolist()
    for parent, hill in zip(parents.tolist(), hills.tolist(), strict=True):
        found.append(max(found, default=-1) + 1 if hill or not found else found[parent])
    return torch.empty_like(order).index_copy(0, order, order.new_tensor(found))
