"""Find the basins of an energy, and a base that covers them.

Walkers start at many distances and settle at t = 1. The search widens until no new basin appears.
Heating the whole energy would not do: a heavy tail or a funnel cannot be normalised when hot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run, checkpointed
from .._storage.codec import record
from ..ensemble._weights import systematic_indices
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ._walkers import RUNAWAY, Walkers, Walking, moves_to_settle, settle

WALKERS, FEWEST_WALKERS = 512, 4
PASS_SHARE, TRIES_SHARE, SCREEN_SHARE, ENDS_AT = 0.045, 0.03, 0.01, 0.2  # of a budget
CANDIDATES = 32  # starts tried for each walker, where walls rule most of them out
SCREENS, MOST_SCREENS, SCREEN_SIZE = 16, 64, 8192
MAX_PASSES = 6
FIRST_REACH = (0.3, 100.0)  # around the origin
LATER_REACH = (0.3, 30.0)  # around the basins found, in units of their extent
LAST_RESORT_REACH = (1e-12, 1e12)
MAX_LOG_REACH = 8.0  # a half-line's space is a logarithm
SETTLED_GROWTH = 1.75
NEIGHBOURHOOD = 0.5  # of the base's scale, in each coordinate


@record("basins")
class Basins(NamedTuple):
    cover: BaseEnergy | None  # a base that covers them, unless one was given
    points: Tensor  # (n, dim): walkers in the basins that matter
    region: Tensor  # (2, dim): the least and the greatest start
    settled: bool

    def seeds(self, base: BaseEnergy, random: Random, *shape: int) -> Tensor:
        """Random walkers, chosen so that a basin that few found is as likely as a crowded one."""
        standard = (self.points - base.mean) / base.scale
        neighbours = torch.cdist(standard, standard) < NEIGHBOURHOOD * standard.shape[1] ** 0.5
        n = math.prod(shape)
        rows = systematic_indices(-neighbours.sum(1).clamp(min=1).double().log(), n, random)
        return self.points[rows[random.permutation(n)].view(shape)]


class _Cloud(NamedTuple):
    """Draws of `around`, each stretched along the open directions by a factor within `reach`."""

    around: BaseEnergy
    reach: tuple[float, float]

    def draw(self, n: int, target: TargetEnergy, random: Random) -> Tensor:
        space, around, (near, far) = target.space, self.around, self.reach
        longest = torch.where(
            space.logarithmic, (MAX_LOG_REACH / around.scale).clamp(min=1), torch.inf
        )
        stretch = (near * (far / near) ** random.uniform(n, 1)).minimum(longest)
        stretch = torch.where(space.closed, 1, stretch)
        return around.mean + stretch * (around.draw(random, n) - around.mean)


class Search:
    """Passes of walkers, as many in each as the budget allows."""

    def __init__(
        self, target: TargetEnergy, walking: Walking, run: Run, random: Random, tick: Tick
    ) -> None:
        self.target, self.walking, self.run, self.random, self.tick = (
            target,
            walking,
            run,
            random,
            tick,
        )
        budget, moves = run.budget, moves_to_settle(target)
        self.size = budget.count(WALKERS, PASS_SHARE, moves, FEWEST_WALKERS)
        self.moves = budget.count(moves, PASS_SHARE, self.size)
        self.tries = budget.count(CANDIDATES * WALKERS, TRIES_SHARE)
        # A basin's share of the region shrinks quickly as the dimension grows.
        more = min(max(1, target.space.dim - 2), MOST_SCREENS // SCREENS)
        self.screens = SCREENS * (more if walking.screens_grow else 1)
        self.screened = budget.count(SCREEN_SIZE, SCREEN_SHARE, 2 * self.screens)

    @checkpointed("search")
    def basins(self, base: BaseEnergy | None) -> Basins:
        """With a base given, walkers only start from it, to seed the chains."""
        space, zeros = self.target.space, torch.zeros_like(self.target.space.low)
        unit = BaseEnergy(zeros, zeros + 1, space.periodic)
        first = _Cloud(base, (1.0, 1.0)) if base else _Cloud(unit, FIRST_REACH)
        starts, walkers = self.set_out(
            [first] if base else [first, _Cloud(unit, LAST_RESORT_REACH)]
        )
        cover, settled = None if base else _cover(self.target, walkers), base is not None
        for _ in range(0 if settled else MAX_PASSES):
            assert cover
            wider = _Cloud(cover, LATER_REACH)
            starts, walkers = self.widen(first, wider, starts, walkers)
            cover = _cover(self.target, walkers)
            if (settled := _holds(wider.around, cover)) or self.run.budget.left(ENDS_AT) < 0:
                break
        return Basins(cover, walkers.points, torch.stack(starts.aminmax(dim=0)), settled)

    @checkpointed("search pass")
    def set_out(self, clouds: list[_Cloud]) -> tuple[Tensor, Walkers]:
        """Start from the first cloud in which the energy is finite."""
        target = self.target
        for cloud in clouds:
            if len(starts := self._finite_starts(cloud)):
                path = Path(clouds[0].around, target)
                return starts, _kept(
                    target,
                    self.walking,
                    settle(path, starts, self.moves, self.walking, self.random, self.tick),
                )
        target.value(clouds[0].draw(self.size, target, self.random))
        target.check()  # a NaN is the likelier cause, and has its own message
        raise ValueError(
            f"the energy is +inf at all of the {self.tries:,} or more points tried. "
            "Declare bounds around its support, or pass a base that lies on it."
        )

    @checkpointed("search pass")
    def widen(
        self, first: _Cloud, wider: _Cloud, starts: Tensor, walkers: Walkers
    ) -> tuple[Tensor, Walkers]:
        target, known = self.target, wider.around
        more = [self._leading_away(c, known) for c in (first, wider) if target.differentiable]
        fresh = torch.cat([*more, self._finite_starts(wider)])[: self.size]
        if len(fresh):
            settled = settle(
                Path(known, target), fresh, self.moves, self.walking, self.random, self.tick
            )
            walkers = _kept(target, self.walking, walkers.joined(settled))
        return torch.cat([starts, fresh]), walkers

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
        where a walker takes hundreds.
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


def _kept(target: TargetEnergy, walking: Walking, walkers: Walkers) -> Walkers:
    kept = walkers.rows(walking.matter(walkers))
    extent = torch.maximum(kept.points.abs(), target.space(kept.points)[0].abs()).amax(0)
    if extent.max() > RUNAWAY:
        name = target.space.names[int(extent.argmax())]
        raise ValueError(
            f"exp(-energy) cannot be normalised: chains diverge beyond {RUNAWAY:g} along {name!r}. "
            "Check the sign of the energy, confine it, or declare bounds or a period."
        )
    return kept


def _cover(target: TargetEnergy, walkers: Walkers) -> BaseEnergy:
    """A base with every walker within one standard deviation, and uniform on intervals."""
    closed = target.space.closed
    low, high = walkers.points.aminmax(dim=0)
    scale = torch.maximum((high - low) / 2, walkers.scales.median(0).values)
    if (tilted := (walkers.extents > walkers.scales).any(1)).any():
        scale = scale.maximum(walkers.extents[tilted].median(0).values)
    mean, scale = torch.where(closed, 0, (low + high) / 2), torch.where(closed, 1, scale)
    return BaseEnergy(mean, scale, target.space.periodic)


def _holds(old: BaseEnergy, new: BaseEnergy) -> bool:
    return bool(((new.mean - old.mean).abs() + new.scale <= SETTLED_GROWTH * old.scale).all())
