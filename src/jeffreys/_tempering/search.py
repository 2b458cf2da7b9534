"""Find the basins of an energy, and a base that covers them.

Scouts start at many distances and settle at t = 1. The search widens until no new basin appears.
Heating the whole energy would not do: a heavy tail or a funnel cannot be normalised when hot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._moves.mala import Mala
from .._potentials.bases import BaseEnergy
from .._potentials.energy import TargetEnergy
from .._potentials.path import Path, State
from .._progress import Tick
from .._runtime import Random

SCOUTS = 512
CANDIDATES = 32  # starts tried for each scout, where walls rule most of them out
WINDOWS, WINDOW_MOVES = 12, 25
MAX_PASSES = 6
FIRST_REACH = (0.3, 100.0)  # around the origin
LATER_REACH = (0.3, 30.0)  # around the basins found, in units of their extent
LAST_RESORT_REACH = (1e-12, 1e12)
MAX_LOG_REACH = 8.0  # a half-line's chart is a logarithm
MARGIN = 25.0  # a basin this far above the best holds about 1e-11 of its mass
RUNAWAY = 1e30


class Search(NamedTuple):
    base: BaseEnergy
    scouts: Tensor  # (n, dim), in the basins that matter
    region: Tensor  # (2, dim): the least and the greatest start
    settled: bool


def search(target: TargetEnergy, base: BaseEnergy | None, random: Random, tick: Tick) -> Search:
    """With a base given, scouts only start from it, to seed the chains."""
    zeros = torch.zeros_like(target.chart.low)
    around = base or BaseEnergy(zeros, zeros + 1, target.chart.periodic)
    reach = (1.0, 1.0) if base else FIRST_REACH
    scouts, local_scales, starts = (
        zeros.new_empty(0, len(zeros)),
        zeros.new_empty(0, len(zeros)),
        [],
    )
    for attempt in range(MAX_PASSES):
        with target.forgiving():
            starts.append(_finite_starts(target, around, reach, random))
            if not len(starts[-1]) and not attempt and not base:
                starts[-1] = _finite_starts(target, around, LAST_RESORT_REACH, random)
            if len(starts[-1]):
                ends, scales = _settle(Path(around, target), starts[-1], random, tick)
                scouts, local_scales = torch.cat([scouts, ends]), torch.cat([local_scales, scales])
            if len(scouts):
                matter = _within_margin(target.value(scouts), local_scales)
                scouts, local_scales = scouts[matter], local_scales[matter]
        if not len(scouts):
            raise _nothing_finite(target, around, random)
        _check_normalisable(target, scouts)
        cover = base or _cover(target, scouts, local_scales)
        settled = base is not None or (attempt > 0 and _holds(around, cover))
        if settled:
            break
        around, reach = cover, LATER_REACH
    return Search(cover, scouts, torch.stack(torch.cat(starts).aminmax(dim=0)), settled)


def _finite_starts(
    target: TargetEnergy, around: BaseEnergy, reach: tuple[float, float], random: Random
) -> Tensor:
    """Draws of `around`, each stretched by a factor within `reach` along the open directions."""
    chart, found = target.chart, []
    closed = chart.low.isfinite() & chart.high.isfinite()
    walled = chart.low.isfinite() | chart.high.isfinite()
    longest = torch.where(walled, (MAX_LOG_REACH / around.scale).clamp(min=1), torch.inf)
    for _ in range(CANDIDATES):
        stretch = reach[0] * (reach[1] / reach[0]) ** random.uniform(SCOUTS, 1)
        stretch = torch.where(closed, 1, stretch.minimum(longest))
        points = around.mean + stretch * (around.draw(random, SCOUTS) - around.mean)
        found.append(points[target.value(points).isfinite()])
        if sum(map(len, found)) >= SCOUTS:
            break
    return torch.cat(found)[:SCOUTS]


def _settle(path: Path, starts: Tensor, random: Random, tick: Tick) -> tuple[Tensor, Tensor]:
    """Run each scout as a chain that learns its own scales. Return its end and those scales."""
    state, t = path.state(starts[:, None]), starts.new_ones(1, 1)
    scale = path.base.scale.expand_as(state.points)
    for _ in range(WINDOWS):
        move, visited = Mala(torch.full_like(state.base_energy, 0.5), scale), []
        for _ in range(WINDOW_MOVES):
            state, chance = move(state, t, path, random)
            move = move.adapted(chance, rate=1.0)
            visited.append(state)
        scale = _local_scale(visited, move)
        # A runaway is held where its numbers still make sense; the caller reports it.
        scale = torch.where(state.points.abs().amax(-1, keepdim=True) > RUNAWAY, 0, scale)
        scale = torch.where(path.base.periodic, scale.clamp(max=math.pi), scale)
        tick(WINDOW_MOVES)
    return state.points[:, 0], scale[:, 0]


def _local_scale(visited: list[State], move: Mala) -> Tensor:
    """sd(x) / sd(gradient) is a Gaussian's variance, however little of it a chain has seen."""
    spread = torch.stack([state.points for state in visited]).std(0)
    variance = spread / torch.stack([state.target_gradient for state in visited]).std(0)
    distance_to_go = (variance * visited[-1].target_gradient.abs()).nan_to_num(0)
    scale = torch.maximum(variance.sqrt(), distance_to_go / 3).minimum(10 * spread)
    return torch.where(scale > 0, scale, move.factor * move.step[..., None])


def _within_margin(energies: Tensor, local_scales: Tensor) -> Tensor:
    """Scouts that are low in energy, or in free energy: a wide basin may lie high and yet matter."""
    margin = MARGIN + 3 * math.sqrt(local_scales.shape[1])  # thermal energies spread as sqrt(dim)
    free_energies = energies - local_scales.log().sum(1).nan_to_num(neginf=math.log(RUNAWAY))
    return (energies <= energies.min() + margin) | (free_energies <= free_energies.min() + margin)


def _cover(target: TargetEnergy, scouts: Tensor, local_scales: Tensor) -> BaseEnergy:
    """A base with every scout within one standard deviation, and uniform on intervals."""
    chart = target.chart
    low, high = scouts.aminmax(dim=0)
    scale = torch.maximum((high - low) / 2, local_scales.median(0).values)
    closed = chart.low.isfinite() & chart.high.isfinite()
    mean, scale = torch.where(closed, 0, (low + high) / 2), torch.where(closed, 1, scale)
    return BaseEnergy(mean, scale, chart.periodic)


def _holds(old: BaseEnergy, new: BaseEnergy) -> bool:
    return bool(((new.mean - old.mean).abs() + new.scale <= 1.75 * old.scale).all())


def _check_normalisable(target: TargetEnergy, scouts: Tensor) -> None:
    extent = torch.maximum(scouts.abs(), target.chart(scouts)[0].abs()).amax(0)
    if extent.max() > RUNAWAY:
        name = target.potential.names[int(extent.argmax())]
        raise ValueError(
            f"exp(-energy) cannot be normalised: chains run off beyond {RUNAWAY:g} along {name!r}. "
            "Check the sign of the energy, confine it, or declare bounds or a period."
        )


def _nothing_finite(target: TargetEnergy, around: BaseEnergy, random: Random) -> ValueError:
    target.value(around.draw(random, SCOUTS))
    target.check()  # a NaN is the likelier cause, and has its own message
    return ValueError(
        f"the energy is +inf at all of the {SCOUTS * CANDIDATES:,} or more points tried. "
        "Declare bounds around its support, or pass a base that lies on it."
    )
