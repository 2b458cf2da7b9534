"""Find the basins of an energy, and a base that covers them.

Walkers start at many distances and settle at t = 1. More follow while new basins appear.
Heating the whole energy would not do: a heavy tail or a funnel cannot be normalised when hot.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import POOL
from .._run.printing import Tick
from .._run.random import Random
from .._run.run import Run
from .._run.runtime import chunk_size
from .._storage.codec import record
from ..models._model import Model, Normal, Sample
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ._basins import Basins, by_basin, label_basins, near_floor, renumbered, typical
from ._bfgs import HORIZON, bfgs, slope_calls
from ._screening import Cloud, climbed, representatives, spread_out, steepness
from ._units import find_units
from ._walkers import Walkers, Walking, moves_to_settle, ran_away, settle

# A prior or a base says where to look. Without one, most of the region searched is empty. A
# model of data with flat priors counts as the former, since its calls are dear.
WALKERS, OPEN_WALKERS = 32, 128  # in a pass
# Points screened in a deep pass. A basin's share of the region shrinks as the dimension grows, and
# past eight coordinates only a wide one can be hit at all.
SCREENED, SCREENED_PER_DIM, MOST_SCREENED = 16_000, 2**15, 2**18
SCREENED_NUMBERS = 2**22  # their coordinates in all, since blind points hit ever less
CLIMBERS, CLIMB = 32, 16  # points that look for a watershed, and their steps
QUICK = 16  # times fewer are screened while new basins still appear
OPTIMISED, OPTIMISER_CALLS = 12, 2000  # walkers, spread over the basins; the most calls for each
FEWEST_WALKERS = 4  # one for each way of screening, and one at random
PASS_SHARE, ENDS_AT = 0.06, 0.2  # of a budget: for one pass; no other starts after this
TRIES = 2**14  # for finite starts, where walls rule most of them out
MAX_PASSES = 8  # more basins than these find are too many to list, and tempering takes over
NEW_BASIN_CHANCE = 0.08  # above it, a search that a cap has ended was not enough
FIRST_REACH = (0.3, 100.0)  # around the origin
LATER_REACH = (0.3, 30.0)  # around the basins found, in units of their extent
NEAR_REACH = (0.5, 2.0)  # of the distances at which basins lie, where most others are
LAST_RESORT_REACH = (1e-60, 1e60)  # if the energy is infinite at every ordinary distance
SETTLED_GROWTH = 1.75  # of the extent in a pass; one more walker at its edge can cause less


@record("found")
class Found(NamedTuple):
    """All that passes from one pass of the search to the next."""

    walkers: Walkers
    labels: Tensor
    region: Tensor
    new: bool  # whether the last pass found a basin
    screened: int = 0
    started: int = 0  # walkers, the dropped ones included
    passes: int = 0
    deep: bool = False  # whether the next pass is to be
    depth: float = 1.0  # of the next deep pass. The first has looked at most of the region
    settled: bool = True  # whether the last pass left the basins' extent as it was
    is_over: bool = False
    cut_short: bool = False


class Search:
    """`effort` multiplies the usual numbers of walkers and of screened points.

    With `most_basins`, it only has to lead chains to a few modes. It then needs neither a base nor
    minima, and it ends as soon as it has so many basins.
    """

    base: Model | None
    origin: Model

    def __init__(
        self,
        target: TargetEnergy,
        walking: Walking,
        effort: float,
        run: Run,
        random: Random,
        tick: Tick,
        most_basins: int | None = None,
    ) -> None:
        self.most_basins = most_basins
        self.target, self.walking, self.effort = target, walking, effort
        self.run, self.random, self.tick = run, random, tick

    def basins(
        self,
        base: Model | None,
        hints: Tensor | None = None,
        earlier: Basins | None = None,
        show: Callable[[Callable[[], Basins]], None] = lambda _: None,
    ) -> Basins:
        """Quick passes go on while they find something. A deep one that does not is the last.

        The first also starts walkers from any `hints`, and adds to an `earlier` search. `show`
        gets a way to list what is known after each.
        """

        def shown(found: Found) -> Found:
            show(partial(self._listed, found))
            is_crowded = self.most_basins and renumbered(found.labels).max() + 1 >= self.most_basins
            return found._replace(is_over=True) if is_crowded else found

        self._look_from(base, earlier)
        found = self.run.iterate(
            "passes",
            lambda: shown(self._first_pass(hints, earlier)),
            lambda found: shown(self._pass(found)),
            self.random,
        )
        return self._summary(found, earlier)

    def basins_of(self, points: Tensor, base: Model) -> Basins:
        """Those that some given points lie in. Nothing else is searched."""
        self.base = self.origin = base
        self.informed = True
        starts = points[spread_out(points, base, self._sizes()[0], self.random)]
        return self._summary(self._settled(None, starts, base))

    def walkers(self, base: Model | None, count: int, hints: Tensor | None) -> Walkers:
        """One pass of about so many, and of as many more at any hints, with none dropped."""
        self._look_from(base, None)
        self.effort = count / (WALKERS if self.informed else OPEN_WALKERS)
        return self.walkers_at(self._first_starts(hints), self.origin)

    def walkers_at(self, starts: Tensor, origin: Model) -> Walkers:
        self.origin = origin
        moves = self.run.budget.length(moves_to_settle(self.target), PASS_SHARE, len(starts))
        walkers = self._walked(starts, origin, moves)
        self._check_confined(walkers.rows(self.walking.matter(walkers)))
        return walkers

    def _look_from(self, base: Model | None, earlier: Basins | None) -> None:
        self.base, self.informed = base, base is not None or self.target.evaluator.is_posterior
        known = base or (earlier and earlier.origin)
        self.origin = known or self.run.once("units", partial(find_units, self.target), self.random)

    def _listed(self, found: Found) -> Basins:
        """At no call."""
        walkers, labels = found.walkers, renumbered(found.labels)
        return Basins(
            cover=None if self.base else self._cover(walkers),
            points=walkers.points,
            region=found.region,
            settled=found.settled,
            labels=labels,
            scales=walkers.scales,
            typical=typical(walkers, labels),
            energies=walkers.energies,
            screened=found.screened,
            cut_short=found.cut_short,
            nearby=() if self.base else self._nearby(walkers, self._cover(walkers)),
            started=found.started,
            origin=None if self.base else self.origin,
        )

    def _summary(self, found: Found, earlier: Basins | None = None) -> Basins:
        walkers = found.walkers
        few = walkers.rows(representatives(found.labels))
        if earlier and earlier.minima and earlier.energies is not None:  # those have descended
            few = few.rows(~torch.isin(few.energies, earlier.energies))
        return self._listed(found)._replace(
            settled=found.settled or not self._lies_behind_a_hill(walkers),
            minima=self._minima(few) if len(few.points) else earlier and earlier.minima,
        )

    def _lies_behind_a_hill(self, walkers: Walkers) -> bool:
        """Whether the outermost walker is in a remote mode, and not just out in a heavy tail."""
        centre = walkers.energies.argmin()
        distances = ((walkers.points - walkers.points[centre]) / self.origin.scale).norm(dim=1)
        pair = walkers.rows(torch.stack([centre, distances.argmax()]))
        return bool(label_basins(pair, centre.new_zeros(1), self.target).any())

    def _minima(self, walkers: Walkers) -> Sample | None:
        """A narrow phase may lie in the middle of a wide one, where no chain would enter it."""
        if self.most_basins or not self.walking.exact:
            return None
        budget, each = self.run.budget, slope_calls(self.target)
        count = budget.count(OPTIMISED, PASS_SHARE, HORIZON * each)
        starts = walkers.rows(spread_out(walkers.points, self.origin, count, self.random))
        with self.target.forgiving():
            calls = budget.count(OPTIMISER_CALLS * count, PASS_SHARE / 2)
            return bfgs(self.target, starts.points, starts.energies, starts.scales, calls)

    def _first_pass(self, hints: Tensor | None, earlier: Basins | None) -> Found:
        known = None
        if earlier and (walkers := earlier.walkers) and earlier.labels is not None:
            counts = earlier.screened, earlier.started
            known = Found(walkers, earlier.labels, earlier.region, True, *counts)
        found = self._settled(known, self._first_starts(hints), self.origin)
        return found._replace(deep=not found.labels.any())

    def _pass(self, found: Found) -> Found:
        with self.run.budget.until(ENDS_AT + 2 * PASS_SHARE):
            if self.run.budget.left(ENDS_AT) >= 0:
                return self._next_pass(found)
        # A few walkers, cut short, say little about the target's extent.
        return found._replace(settled=True, is_over=True, cut_short=_may_find_more(found))

    def _next_pass(self, found: Found) -> Found:
        is_last = found.passes == MAX_PASSES - 1
        deep, extent = found.deep or is_last, self._extent(found)
        new = self._screened_pass(found, found.depth if deep else 1 / QUICK)
        settled = bool(self.most_basins) or _holds(extent, self._extent(new))
        return new._replace(
            passes=found.passes + 1,
            deep=settled and not new.new,
            depth=max(found.depth / 4, 1 / QUICK) if deep else found.depth,
            settled=settled,
            is_over=is_last or (deep and settled and not new.new),
        )

    def _first_starts(self, hints: Tensor | None) -> Tensor:
        """From the first cloud in which the energy is finite."""
        clouds = (
            [Cloud(self.origin)]
            if self.base
            else [Cloud(self.origin, x) for x in (FIRST_REACH, LAST_RESORT_REACH)]
        )
        for cloud in clouds:
            starts = self._finite_starts(cloud, size := self._sizes()[0])
            if hints is not None:
                starts = torch.cat(
                    [starts, hints[spread_out(hints, self.origin, size, self.random)]]
                )
            if len(starts):
                return starts
        self.target.value(clouds[0].draw(WALKERS, self.target.space, self.random))
        self.target.check()  # a NaN is the likelier cause, and has its own message
        raise ValueError(
            f"the energy is +inf at all of the {self.run.meter.calls:,} points tried. "
            "Declare bounds around its support, or pass a base that lies on it. Data outside the "
            "support of a torch distribution give +inf too."
        )

    def _screened_pass(self, found: Found, depth: float) -> Found:
        """Start at random, and from the screened points that the known basins explain worst."""
        cover, dim = self._cover(found.walkers), self.target.space.dim
        clouds, size = self._clouds(found.walkers, cover), self._sizes()[0]
        most = SCREENED if self.informed else min(SCREENED_PER_DIM * (dim + 2), MOST_SCREENED)
        wanted = round(depth * self.effort * min(most, SCREENED_NUMBERS // dim))
        count = self.run.budget.count(wanted, PASS_SHARE / 4, 2 - self.target.differentiable)
        points, scores, known = [], [], found.walkers.rows(representatives(found.labels))
        for trials, score in self._screened(clouds, count, known, cover.scale):
            rows = score.topk(min(size, len(trials)), largest=False).indices.flatten().sort().values
            points.append(trials[rows])
            scores.append(score[:, rows].where(rows.diff(prepend=rows[:1] - 1) > 0, torch.inf))
        worst = torch.cat(scores, 1).topk(
            min(max(1, size // 4), sum(map(len, points))), largest=False
        )
        starts = torch.cat(points)[worst.indices[worst.values < torch.inf].unique()]
        starts = torch.cat([starts, self._finite_starts(clouds[0], max(1, size - len(starts)))])
        after = self._settled(found, starts, cover) if len(starts) else found._replace(new=False)
        return after._replace(screened=found.screened + count)

    def _screened(
        self, clouds: list[Cloud], count: int, known: Walkers, units: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of trial points with their `steepness`: blind ones, and then those that climb."""
        target, budget = self.target, self.run.budget
        batch = min(math.ceil(count / len(clouds)), chunk_size(self.run.device, len(units)) // 2)
        for cloud in itertools.islice(itertools.cycle(clouds), math.ceil(count / batch)):
            trials = cloud.draw(batch, target.space, self.random)
            yield trials, steepness(trials, known, units, target)[0]
        if target.differentiable:
            trials = clouds[-1].draw(
                budget.count(self.run.widened(CLIMBERS), PASS_SHARE / 8, CLIMB),
                target.space,
                self.random,
            )
            for step in range(budget.length(CLIMB, PASS_SHARE / 8, len(trials))):
                score, gradients = steepness(trials, known, units, target)
                yield trials, score
                trials = climbed(trials, gradients, clouds[-1].around, 1 / (1 + step))

    def _clouds(self, walkers: Walkers, cover: Model) -> list[Cloud]:
        """Without a base: around the known basins and around the origin, each both far and near."""
        if self.base:
            return [Cloud(self.base)]
        own, central = (Cloud(x, NEAR_REACH) for x in self._nearby(walkers, cover))
        return [Cloud(cover, LATER_REACH), own, Cloud(self.origin, FIRST_REACH), central]

    def _nearby(self, walkers: Walkers, cover: Model) -> tuple[Model, Model]:
        """Around the known basins, and around the origin.

        A few basins show the units of each coordinate by their widths, but not by their places.
        So these normals are round in those units, and reach as far as the basins lie.
        """
        lines, units = ~self.target.space.closed, walkers.scales.median(0).values
        units = units.where(units > 0, cover.scale)

        def round_normal(centre: Tensor, offsets: Tensor) -> Model:
            squares = (offsets / units).square().where(lines, torch.nan)
            radius = squares.nanmean().sqrt().nan_to_num(1).clamp(min=1)
            return Normal(centre, (radius * units).where(lines, cover.scale), cover.periodic)

        origin = self.origin.mean
        return round_normal(cover.mean, cover.scale), round_normal(origin, walkers.points - origin)

    def _sizes(self) -> tuple[int, int]:
        """The walkers of a pass, and the moves of each. A budget shortens it to fill a pool."""
        budget, moves = self.run.budget, moves_to_settle(self.target)
        wanted = self.run.widened(round(self.effort * (WALKERS if self.informed else OPEN_WALKERS)))
        size = budget.count(wanted, PASS_SHARE, moves, FEWEST_WALKERS)
        size = max(size, budget.count(POOL * budget.limited, PASS_SHARE, moves / 3, 0))
        return size, budget.length(moves, PASS_SHARE, size)

    def _finite_starts(self, cloud: Cloud, size: int) -> Tensor:
        found: list[Tensor] = []
        tries, batch = self.run.budget.count(TRIES, PASS_SHARE / 2), size
        while tries > 0 and sum(map(len, found)) < size:
            points = cloud.draw(batch := min(batch, tries), self.target.space, self.random)
            with self.target.forgiving():
                found.append(points[self.target.value(points).isfinite()])
            tries, batch = tries - batch, 2 * batch
        return torch.cat(found)[:size]

    def _settled(self, found: Found | None, starts: Tensor, around: Model) -> Found:
        """Settle walkers from the starts, and keep those, old or new, that matter."""
        walkers = self._walked(starts, around, self._sizes()[1])
        old = found.labels if found else torch.zeros_like(starts[:0, 0]).long()
        walkers = found.walkers.joined(walkers) if found else walkers
        matter = self.walking.matter(walkers)
        walkers, old = walkers.rows(matter), old[matter[: len(old)]] if found else old
        self._check_confined(walkers)
        labels = label_basins(walkers, old, self.target) if len(old) < len(walkers.points) else old
        region = torch.stack(torch.cat([starts, *([found.region] if found else [])]).aminmax(dim=0))
        started = len(starts) + (found.started if found else 0)
        is_new, screened = not torch.isin(labels, old).all(), found.screened if found else 0
        return Found(walkers, labels, region, is_new, screened, started)

    def _walked(self, starts: Tensor, around: Model, moves: int) -> Walkers:
        # Walkers stay at t = 1, where only the base's scale matters, and a prior is slow to call.
        path = Path(Normal.like(around), self.target)
        return settle(path, starts, moves, self.walking, self.random, self.tick)

    def _check_confined(self, walkers: Walkers) -> None:
        if (lost := ran_away(walkers.points, Path(self.origin, self.target)).any(0)).any():
            name = self.target.space.box.names[int(lost.nonzero()[0])]
            raise ValueError(
                f"exp(-energy) cannot be normalised: chains diverge along {name!r}. "
                "Check the sign of the energy, confine it, or declare bounds or a period."
            )

    def _extent(self, found: Found) -> Model:
        """A walker that is still on its way down says nothing of how far the mass reaches."""
        return self._cover(found.walkers.rows(near_floor(found.walkers, found.labels)))

    def _cover(self, walkers: Walkers) -> Model:
        """The given base, or one with every walker within a standard deviation."""
        if self.base:
            return self.base
        space, (low, high) = self.target.space, walkers.points.aminmax(dim=0)
        scale = torch.maximum((high - low) / 2, walkers.scales.median(0).values)
        mean = torch.where(space.closed, 0, (low + high) / 2)
        return Normal(mean, torch.where(space.closed, 1, scale), space.periodic)


def _holds(old: Model, new: Model) -> bool:
    return bool(((new.mean - old.mean).abs() + new.scale <= SETTLED_GROWTH * old.scale).all())


def _may_find_more(found: Found) -> bool:
    """By Good and Turing's estimate of the chance that one more walker would find a new basin."""
    labels = found.labels
    is_lone = by_basin(torch.ones_like(labels), labels, "sum") == 1
    arrived = typical(found.walkers, labels)
    lone, count = torch.stack([(is_lone & arrived).sum(), arrived.sum()]).tolist()
    # One that ended in no heavy basin may only have been cut short, so it counts for half.
    return bool((lone + 1) / ((max(found.started, count) + count) / 2) > NEW_BASIN_CHANCE)
