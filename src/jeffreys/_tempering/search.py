"""Find the basins of an energy, and a base that covers them.

Scouts start at many distances and settle at t = 1. The search widens until no new basin appears.
Heating the whole energy would not do: a heavy tail or a funnel cannot be normalised when hot.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._job import Job
from .._potentials.bases import BaseEnergy
from .._potentials.energy import TargetEnergy
from .._potentials.path import Path
from .._progress import Tick
from .._random import Random
from .._weights import systematic_indices
from .scouts import RUNAWAY, Scouts, moves_to_settle, settle

SCOUTS, FEWEST_SCOUTS = 512, 4
PASS_SHARE, TRIES_SHARE, SCREEN_SHARE, ENDS_AT = 0.045, 0.03, 0.01, 0.2  # of a budget
CANDIDATES = 32  # starts tried for each scout, where walls rule most of them out
SCREENS, MOST_SCREENS, SCREEN_SIZE = 16, 64, 8192
MAX_PASSES = 6
FIRST_REACH = (0.3, 100.0)  # around the origin
LATER_REACH = (0.3, 30.0)  # around the basins found, in units of their extent
LAST_RESORT_REACH = (1e-12, 1e12)
MAX_LOG_REACH = 8.0  # a half-line's chart is a logarithm
SETTLED_GROWTH = 1.75
NEIGHBOURHOOD = 0.5  # of the base's scale, in each coordinate


class Search(NamedTuple):
    base: BaseEnergy
    scouts: Tensor  # (n, dim), in the basins that matter
    region: Tensor  # (2, dim): the least and the greatest start
    settled: bool

    def seeds(self, random: Random, *shape: int) -> Tensor:
        """Random scouts, chosen so that a basin that few found is as likely as a crowded one."""
        standard = (self.scouts - self.base.mean) / self.base.scale
        neighbours = torch.cdist(standard, standard) < NEIGHBOURHOOD * standard.shape[1] ** 0.5
        n = math.prod(shape)
        rows = systematic_indices(-neighbours.sum(1).clamp(min=1).double().log(), n, random)
        return self.scouts[rows[random.permutation(n)].view(shape)]


class _Cloud(NamedTuple):
    """Draws of `around`, each stretched along the open directions by a factor within `reach`."""

    around: BaseEnergy
    reach: tuple[float, float]

    def draw(self, n: int, target: TargetEnergy, random: Random) -> Tensor:
        chart, around, (near, far) = target.chart, self.around, self.reach
        walled = chart.low.isfinite() | chart.high.isfinite()
        longest = torch.where(walled, (MAX_LOG_REACH / around.scale).clamp(min=1), torch.inf)
        stretch = (near * (far / near) ** random.uniform(n, 1)).minimum(longest)
        stretch = torch.where(chart.closed, 1, stretch)
        return around.mean + stretch * (around.draw(random, n) - around.mean)


def search(
    target: TargetEnergy, base: BaseEnergy | None, job: Job, random: Random, tick: Tick
) -> Search:
    """With a base given, scouts only start from it, to seed the chains."""
    party, zeros = _Party(target, job, random, tick), torch.zeros_like(target.chart.low)
    unit = BaseEnergy(zeros, zeros + 1, target.chart.periodic)
    first = _Cloud(base, (1.0, 1.0)) if base else _Cloud(unit, FIRST_REACH)
    clouds = [first] if base else [first, _Cloud(unit, LAST_RESORT_REACH)]
    starts, scouts = job.step("search", partial(party.set_out, clouds), random)
    cover, settled = base or _cover(target, scouts), base is not None
    for _ in range(0 if settled else MAX_PASSES):
        wider = _Cloud(cover, LATER_REACH)
        starts, scouts = job.step(
            "search", partial(party.widen, first, wider, starts, scouts), random
        )
        cover = _cover(target, scouts)
        if (settled := _holds(wider.around, cover)) or job.budget.left(ENDS_AT) < 0:
            break
    return Search(cover, scouts.points, torch.stack(starts.aminmax(dim=0)), settled)


class _Party:
    """As many scouts as the budget allows for one pass."""

    def __init__(self, target: TargetEnergy, job: Job, random: Random, tick: Tick) -> None:
        self.target, self.random, self.tick = target, random, tick
        budget, moves = job.budget, moves_to_settle(target)
        self.size = budget.count(SCOUTS, PASS_SHARE, moves, FEWEST_SCOUTS)
        self.moves = budget.count(moves, PASS_SHARE, self.size)
        self.tries = budget.count(CANDIDATES * SCOUTS, TRIES_SHARE)
        # A basin's share of the region shrinks quickly as the dimension grows.
        more = 1 if target.noisy else min(max(1, target.potential.dim - 2), MOST_SCREENS // SCREENS)
        self.screens = SCREENS * more
        self.screened = budget.count(SCREEN_SIZE, SCREEN_SHARE, 2 * self.screens)

    def set_out(self, clouds: list[_Cloud]) -> tuple[Tensor, Scouts]:
        """Start from the first cloud in which the energy is finite."""
        target = self.target
        for cloud in clouds:
            if len(starts := self._finite_starts(cloud)):
                path = Path(clouds[0].around, target)
                return starts, _kept(
                    target, settle(path, starts, self.moves, self.random, self.tick)
                )
        target.value(clouds[0].draw(self.size, target, self.random))
        target.check()  # a NaN is the likelier cause, and has its own message
        raise ValueError(
            f"the energy is +inf at all of the {self.tries:,} or more points tried. "
            "Declare bounds around its support, or pass a base that lies on it."
        )

    def widen(
        self, first: _Cloud, wider: _Cloud, starts: Tensor, scouts: Scouts
    ) -> tuple[Tensor, Scouts]:
        target, known = self.target, wider.around
        more = [self._leading_away(c, known) for c in (first, wider) if target.differentiable]
        fresh = torch.cat([*more, self._finite_starts(wider)])[: self.size]
        if len(fresh):
            settled = settle(Path(known, target), fresh, self.moves, self.random, self.tick)
            scouts = _kept(target, scouts.joined(settled))
        return torch.cat([starts, fresh]), scouts

    def _finite_starts(self, cloud: _Cloud) -> Tensor:
        found = []
        for _ in range(max(1, self.tries // self.size)):
            points = cloud.draw(self.size, self.target, self.random)
            with self.target.forgiving():
                found.append(points[self.target.value(points).isfinite()])
            if sum(map(len, found)) >= self.size:
                break
        return torch.cat(found)[: self.size]

    def _leading_away(self, cloud: _Cloud, known: BaseEnergy) -> Tensor:
        """Starts whose way downhill leads away from every known basin.

        A narrow mode beside a wide one has a tiny basin. Screening finds it at one call a try,
        where a scout takes hundreds.
        """
        found = []
        for _ in range(self.screens):
            points = cloud.draw(self.screened, self.target, self.random)
            with self.target.forgiving():
                gradient = self.target.value_and_gradient(points)[1]
            slope_to_box = gradient * (points - known.mean) + gradient.abs() * known.scale
            found.append(points[torch.where(known.periodic, 0, slope_to_box).sum(1) < 0])
            if sum(map(len, found)) >= self.size // 4:
                break
        return torch.cat(found)[: self.size // 4]


def _kept(target: TargetEnergy, scouts: Scouts) -> Scouts:
    matter = scouts.matter(target.potential)
    kept = scouts.rows(matter)
    extent = torch.maximum(kept.points.abs(), target.chart(kept.points)[0].abs()).amax(0)
    if extent.max() > RUNAWAY:
        name = target.potential.names[int(extent.argmax())]
        raise ValueError(
            f"exp(-energy) cannot be normalised: chains diverge beyond {RUNAWAY:g} along {name!r}. "
            "Check the sign of the energy, confine it, or declare bounds or a period."
        )
    return kept


def _cover(target: TargetEnergy, scouts: Scouts) -> BaseEnergy:
    """A base with every scout within one standard deviation, and uniform on intervals."""
    closed = target.chart.closed
    low, high = scouts.points.aminmax(dim=0)
    scale = torch.maximum((high - low) / 2, scouts.scales.median(0).values)
    if (tilted := (scouts.extents > scouts.scales).any(1)).any():
        scale = scale.maximum(scouts.extents[tilted].median(0).values)
    mean, scale = torch.where(closed, 0, (low + high) / 2), torch.where(closed, 1, scale)
    return BaseEnergy(mean, scale, target.chart.periodic)


def _holds(old: BaseEnergy, new: BaseEnergy) -> bool:
    return bool(((new.mean - old.mean).abs() + new.scale <= SETTLED_GROWTH * old.scale).all())
