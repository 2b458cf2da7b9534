"""Find the basins of an energy, and a base that covers them.

Walkers start at many distances and settle at t = 1. More follow while new basins appear.
Heating the whole energy would not do: a heavy tail or a funnel cannot be normalised when hot.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import POOL
from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run, checkpointed
from .._run.runtime import chunk_size
from .._storage.codec import record
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ._basins import Basins, label_basins, near_floor, typical
from ._screening import Cloud, representatives, steepness
from ._units import find_units
from ._walkers import Walkers, Walking, moves_to_settle, ran_away, settle

# A prior or a base says where to look. Without one, most of the region searched is empty. A
# model of data with flat priors counts as the former, since its calls are dear.
WALKERS, OPEN_WALKERS = 32, 128  # in a pass
# Points screened in a deep pass. A basin's share of the region shrinks as the dimension grows, and
# past eight coordinates only a wide one can be hit at all.
SCREENED, SCREENED_PER_DIM, MOST_SCREENED = 16_000, 2**15, 2**18
QUICK = 16  # times fewer are screened while new basins still appear
THOROUGH = 8  # times as many of both
FEWEST_WALKERS = 4  # one for each way of screening, and one at random
PASS_SHARE, ENDS_AT = 0.06, 0.2  # of a budget: for one pass; no other starts after this
TRIES = 2**14  # for finite starts, where walls rule most of them out
MAX_PASSES = 8  # more basins than these find are too many to list, and tempering takes over
FIRST_REACH = (0.3, 100.0)  # around the origin
LATER_REACH = (0.3, 30.0)  # around the basins found, in units of their extent
NEAR_REACH = (1.5, 10.0)  # just beyond them
LAST_RESORT_REACH = (1e-60, 1e60)  # if the energy is infinite at every ordinary distance
SETTLED_GROWTH = 1.75  # of the extent in a pass; one more walker at its edge can cause less


@record("found")
class Found(NamedTuple):
    walkers: Walkers
    labels: Tensor
    region: Tensor
    new: bool  # whether the last pass found a basin


class Search:
    def __init__(
        self,
        target: TargetEnergy,
        walking: Walking,
        thorough: bool,
        run: Run,
        random: Random,
        tick: Tick,
    ) -> None:
        self.target, self.walking, self.effort = target, walking, THOROUGH if thorough else 1
        self.run, self.random, self.tick = run, random, tick

    @checkpointed("search")
    def basins(self, base: BaseEnergy | None) -> Basins:
        """Quick passes go on while they find something. A deep one that does not is the last."""
        self.base, self.origin = base, base or find_units(self.target)
        self.informed = base is not None or self.target.evaluator.is_posterior
        found, effort, settled = self._first_pass(), 1.0, True
        deep = not found.labels.any()
        for left in range(MAX_PASSES - 1, -1, -1):
            if self.run.budget.left(ENDS_AT) < 0:
                settled = True  # a few walkers, cut short, say little about the target's extent
                break
            before, around = self._extent(found), self._cover(found.walkers)
            found = self._next_pass(
                found, around, effort if (deep := deep or not left) else 1 / QUICK
            )
            effort = (
                max(effort / 4, 1 / QUICK) if deep else effort
            )  # the first has looked at most of it
            settled = _holds(before, self._extent(found))
            if deep and settled and not found.new:
                break
            deep = settled and not found.new
        cover, walkers = None if base else self._cover(found.walkers), found.walkers
        labels = found.labels.unique(return_inverse=True)[1]
        return Basins(
            cover,
            walkers.points,
            found.region,
            settled,
            labels,
            walkers.scales,
            typical(walkers, labels),
            walkers.energies,
            int(self.target.faults.forgiven),
        )

    @checkpointed("first pass")
    def _first_pass(self) -> Found:
        """Start from the first cloud in which the energy is finite."""
        clouds = (
            [Cloud(self.origin)]
            if self.base
            else [Cloud(self.origin, x) for x in (FIRST_REACH, LAST_RESORT_REACH)]
        )
        for cloud in clouds:
            if len(starts := self._finite_starts(cloud, self._sizes()[0])):
                return self._settled(None, starts, self.origin)
        self.target.value(clouds[0].draw(WALKERS, self.target.space, self.random))
        self.target.check()  # a NaN is the likelier cause, and has its own message
        raise ValueError(
            f"the energy is +inf at all of the {self.run.meter.calls:,} points tried. "
            "Declare bounds around its support, or pass a base that lies on it."
        )

    @checkpointed("pass")
    def _next_pass(self, found: Found, cover: BaseEnergy, share: float) -> Found:
        """Start at random, and from the screened points that the known basins explain worst."""
        clouds, size = self._clouds(found.walkers, cover), self._sizes()[0]
        usual = (
            SCREENED
            if self.informed
            else min(SCREENED_PER_DIM * (self.target.space.dim + 2), MOST_SCREENED)
        )
        wanted = round(share * self.effort * usual)
        count = self.run.budget.count(
            wanted, PASS_SHARE / 4, 1 if self.target.differentiable else 2
        )
        batch = min(
            math.ceil(count / len(clouds)), chunk_size(self.run.device, cover.mean.numel()) // 2
        )
        points, scores, known = [], [], found.walkers.rows(representatives(found.labels))
        for cloud in itertools.islice(itertools.cycle(clouds), math.ceil(count / batch)):
            drawn = cloud.draw(batch, self.target.space, self.random)
            score = steepness(drawn, known, cover.scale, self.target)
            rows = score.topk(min(size, batch), largest=False).indices.unique()
            points.append(drawn[rows])
            scores.append(score[:, rows])
        worst = torch.cat(scores, 1).topk(
            min(max(1, size // 4), sum(map(len, points))), largest=False
        )
        starts = torch.cat(points)[worst.indices[worst.values < torch.inf].unique()]
        starts = torch.cat([starts, self._finite_starts(clouds[0], max(1, size - len(starts)))])
        return self._settled(found, starts, cover) if len(starts) else found._replace(new=False)

    def _clouds(self, walkers: Walkers, cover: BaseEnergy) -> list[Cloud]:
        """Without a base: around the known basins, and around the origin.

        Half of the points lie as far from the origin as the known basins do, where most others are.
        """
        if self.base:
            return [Cloud(self.base)]
        origin, lines = self.origin, ~self.target.space.closed
        offsets = ((walkers.points - origin.mean) / origin.scale)[:, lines]
        radius = float(offsets.square().mean().sqrt().nan_to_num(1).clamp(min=FIRST_REACH[0]))
        around, wide = Cloud(cover, LATER_REACH), Cloud(origin, FIRST_REACH)
        spread = float((cover.scale / origin.scale)[lines].square().mean().sqrt())
        # If the known basins surround the origin, that shell is inside them.
        alike = (
            Cloud(origin, (0.7 * radius, 1.5 * radius))
            if radius > 2 * spread
            else Cloud(cover, NEAR_REACH)
        )
        return [around, alike, wide, alike]

    def _sizes(self) -> tuple[int, int]:
        """The walkers of a pass, and the moves of each. A budget shortens it to fill a pool."""
        budget, moves = self.run.budget, moves_to_settle(self.target)
        wanted = self.effort * (WALKERS if self.informed else OPEN_WALKERS)
        size = budget.count(wanted, PASS_SHARE, moves, FEWEST_WALKERS)
        size = max(size, budget.count(POOL * budget.limited, PASS_SHARE, moves / 3, 0))
        return size, budget.count(moves, PASS_SHARE, size)

    def _finite_starts(self, cloud: Cloud, size: int) -> Tensor:
        found: list[Tensor] = []
        tries, batch = self.run.budget.count(TRIES, PASS_SHARE / 2), size
        while tries > 0 and sum(map(len, found)) < size:
            points = cloud.draw(batch := min(batch, tries), self.target.space, self.random)
            with self.target.forgiving():
                found.append(points[self.target.value(points).isfinite()])
            tries, batch = tries - batch, 2 * batch
        return torch.cat(found)[:size]

    def _settled(self, found: Found | None, starts: Tensor, around: BaseEnergy) -> Found:
        """Settle walkers from the starts, and keep those, old or new, that matter."""
        # Walkers stay at t = 1, where only the base's scale matters, and a prior is slow to call.
        path = Path(BaseEnergy(around.mean, around.scale, around.periodic), self.target)
        walkers = settle(path, starts, self._sizes()[1], self.walking, self.random, self.tick)
        old = found.labels if found else torch.zeros_like(starts[:0, 0]).long()
        walkers = found.walkers.joined(walkers) if found else walkers
        matter = self.walking.matter(walkers)
        walkers, old = walkers.rows(matter), old[matter[: len(old)]]
        self._check_confined(walkers)
        labels = label_basins(walkers, old, self.target) if len(old) < len(walkers.points) else old
        region = torch.stack(torch.cat([starts, *([found.region] if found else [])]).aminmax(dim=0))
        return Found(walkers, labels, region, not torch.isin(labels, old).all())

    def _check_confined(self, walkers: Walkers) -> None:
        if (lost := ran_away(walkers.points, Path(self.origin, self.target)).any(0)).any():
            name = self.target.space.box.names[int(lost.nonzero()[0])]
            raise ValueError(
                f"exp(-energy) cannot be normalised: chains diverge along {name!r}. "
                "Check the sign of the energy, confine it, or declare bounds or a period."
            )

    def _extent(self, found: Found) -> BaseEnergy:
        """A walker that is still on its way down says nothing of how far the mass reaches."""
        return self._cover(found.walkers.rows(near_floor(found.walkers, found.labels)))

    def _cover(self, walkers: Walkers) -> BaseEnergy:
        """The given base, or one with every walker within a standard deviation."""
        if self.base:
            return self.base
        space, (low, high) = self.target.space, walkers.points.aminmax(dim=0)
        scale = torch.maximum((high - low) / 2, walkers.scales.median(0).values)
        if (tilted := (walkers.extents > walkers.scales).any(1)).any():
            scale = scale.maximum(walkers.extents[tilted].median(0).values)
        mean = torch.where(space.closed, 0, (low + high) / 2)
        return BaseEnergy(mean, torch.where(space.closed, 1, scale), space.periodic)


def _holds(old: BaseEnergy, new: BaseEnergy) -> bool:
    return bool(((new.mean - old.mean).abs() + new.scale <= SETTLED_GROWTH * old.scale).all())
