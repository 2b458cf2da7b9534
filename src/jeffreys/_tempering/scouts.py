"""Scouts: independent chains at t = 1 that find their own scales and settle into a basin."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._moves.mala import Mala
from .._potentials.energy import TargetEnergy
from .._potentials.path import Path, State
from .._potentials.potential import Potential
from .._progress import Tick
from .._random import Random
from .slide import slide

WINDOWS, WINDOW_MOVES = 12, 24
SHARED_EVERY = 3  # every third move uses the shape that the lower scouts have in common
FELT_PER_DIM, FEWEST_FELT, TREND_SWEEPS, MAX_STRIDE = 36, 4, 8, 4.0
MARGIN = 25.0  # a basin this far above the best holds about 1e-11 of its mass
NOISE_MARGIN = 3.0
RUNAWAY = 1e30
LEAST_CURVATURE, MAX_TILT = 1e-4, 100.0


class Scouts(NamedTuple):
    points: Tensor  # (n, dim)
    energies: Tensor
    scales: Tensor  # (n, dim): the width of each one's basin
    noise: Tensor  # how far each one's energy is in doubt
    extents: Tensor  # (n, dim): how far its basin reaches, which is farther if that is tilted

    @property
    def free_energies(self) -> Tensor:
        return self.energies - self.scales.log().sum(1).nan_to_num(neginf=math.log(RUNAWAY))

    def rows(self, index: Tensor) -> "Scouts":
        return Scouts(*(field[index] for field in self))

    def joined(self, other: "Scouts") -> "Scouts":
        return Scouts(*map(torch.cat, zip(self, other, strict=True)))

    def matter(self, potential: Potential) -> Tensor:
        """Which are low in energy, or in free energy: a wide basin may lie high and yet matter."""
        margin = MARGIN + 3 * math.sqrt(self.points.shape[1])  # thermal energies spread so
        margin = margin + NOISE_MARGIN * float(self.noise[self.energies.argmin()])
        lowest = self.scales[self.energies <= self.energies.min() + margin]
        margin = margin + potential._zero_point_energy(lowest.median(0).values)
        free = self.free_energies
        return (self.energies <= self.energies.min() + margin) | (free <= free.min() + margin)


def moves_to_settle(target: TargetEnergy) -> int:
    if target.differentiable:
        return WINDOWS * WINDOW_MOVES
    return FELT_PER_DIM * max(FEWEST_FELT, target.potential.dim)


def settle(path: Path, starts: Tensor, moves: int, random: Random, tick: Tick) -> Scouts:
    with path.target.forgiving():
        if path.target.differentiable:
            return _descend(path, starts, max(1, moves // WINDOW_MOVES), random, tick)
        scouts = _feel(path, starts, path.base.scale.expand_as(starts), moves, random, tick)
        return _with_valley_floors(scouts, path, moves, random, tick)


def _with_valley_floors(
    scouts: Scouts, path: Path, moves: int, random: Random, tick: Tick
) -> Scouts:
    """Add the ends of the valleys that scouts are stuck in, unless those are a funnel's neck."""
    usable = scouts.rows(scouts.points.abs().amax(1) <= RUNAWAY)
    calls = len(usable.points) * moves
    ends, extents = slide(path.target, *usable[:3], calls)
    moved = (ends != usable.points).any(1)
    if not moved.any():
        return scouts
    before, extents = usable.rows(moved), extents[moved]
    after = _feel(path, ends[moved], 2 * before.scales, moves // 4, random, tick)
    after = after._replace(extents=extents.clamp(after.scales, MAX_TILT * after.scales))
    no_worse = after.free_energies < before.free_energies + math.sqrt(ends.shape[1])
    return scouts.joined(after.rows(no_worse))


def _feel(
    path: Path, starts: Tensor, steps: Tensor, moves: int, random: Random, tick: Tick
) -> Scouts:
    """With no gradient, try one coordinate at a time, each with a step that finds its own units.

    Every few moves a scout goes on the way that it has lately come, which follows a valley.
    """
    (n, dim), target = starts.shape, path.target
    points, energies, earlier = starts, target.value(starts), starts
    steps = torch.cat([steps, torch.ones_like(starts[:, :1])], 1)
    longest = torch.where(path.base.periodic, math.pi, RUNAWAY)
    longest = torch.cat([longest, torch.full_like(longest[:1], MAX_STRIDE)])
    axes = itertools.cycle(torch.eye(dim + 1, dtype=torch.bool, device=starts.device)[:dim])
    along = torch.arange(dim + 1, device=starts.device) == dim
    for index in range(moves):
        tried = along if index % SHARED_EVERY == 2 else next(axes)
        lengths = steps * tried * random.normal(n, 1)
        trend = target.chart.wrap_angles(points - earlier)
        moved = target.chart.wrap_angles(points + lengths[:, :dim] + lengths[:, dim:] * trend)
        moved_energies = target.value(moved)
        taken = random.uniform(n).log() < energies - moved_energies
        taken &= points.abs().amax(1) <= RUNAWAY
        points, energies = (
            moved.where(taken[:, None], points),
            moved_energies.where(taken, energies),
        )
        earlier = points - (1 - 1 / (TREND_SWEEPS * dim)) * trend
        # Bold changes at first cross many decades, and gentle ones later measure the width.
        change = torch.where(taken, 1.0, -1.0) * (1.6 - 1.4 * index / moves)
        steps = (steps * (tried * change[:, None]).exp()).minimum(longest)
        tick(1)
    scales = steps[:, :dim] / 2
    return Scouts(points, energies, scales, torch.zeros_like(energies), scales)


def _descend(path: Path, starts: Tensor, windows: int, random: Random, tick: Tick) -> Scouts:
    """A scout's own scales cope with any units. The shared factor follows a tilted valley."""
    state, t = path.state(starts[:, None]), starts.new_ones(1, 1)
    first_step = torch.full_like(state.base_energy, 0.5)
    moves = 2 * [Mala(first_step, path.base.scale[None, None])]
    for _ in range(windows):
        visited = []
        for index in range(WINDOW_MOVES):
            which = int(index % SHARED_EVERY == 0)
            with path.target.same_noise():
                state, chance = moves[which](_remeasured(state, path), t, path, random)
            moves[which] = moves[which].adapted(chance, rate=1.0)
            visited.append(state)
        tick(WINDOW_MOVES)
        window = State(*(torch.cat(field, 1) for field in zip(*visited, strict=True)))
        scale = _local_scale(window, moves[0])
        scale = torch.where(path.base.periodic, scale.clamp(max=math.pi), scale)
        # A runaway is held where its numbers still make sense; the search reports it.
        held = state.points.abs().amax(-1, keepdim=True) > RUNAWAY
        scale = torch.where(held, 0, scale)
        energies, noise = _levels(window.target_energy, path.target.noisy)
        scouts = Scouts(state.points[:, 0], energies, scale[:, 0], noise, scale[:, 0])
        if held[scouts.matter(path.target.potential)].any():
            break
        lower = scouts.energies <= scouts.energies.median()
        factor = _valley_factor(
            window.points[lower], window.target_gradient[lower], path.base.scale
        )
        moves = [Mala(first_step, scale), Mala(moves[1].step.clamp(min=0.5), factor)]
    return scouts


def _remeasured(state: State, path: Path) -> State:
    """A scout would stick at a lucky estimate, so a move is judged against a fresh one."""
    if not path.target.noisy:
        return state
    fresh = path.state(state.points)
    if path.target.shares_noise:
        return fresh
    doubt = (fresh.target_energy - state.target_energy).abs().nan_to_num(0, 0)
    return fresh._replace(target_energy=fresh.target_energy + doubt)


def _levels(energies: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
    """Each scout's energy at the end of a window, and the noise of a single estimate."""
    if not noisy:
        return energies[:, -1], torch.zeros_like(energies[:, -1])
    finite = torch.where(energies.isfinite(), energies, torch.nan)
    level = finite.nanmean(1, keepdim=True)
    noise = (finite - level).square().nanmean(1).sqrt()
    return level[:, 0].nan_to_num(torch.inf, torch.inf), noise.nan_to_num(0)


def _local_scale(window: State, move: Mala) -> Tensor:
    """sd(x) / sd(gradient) is a Gaussian's variance, however little of it a chain has seen."""
    spread = _spread(window.points)
    variance = spread / _spread(window.target_gradient)
    distance_to_go = (variance * window.target_gradient[:, -1:].abs()).nan_to_num(0)
    scale = torch.maximum(variance.sqrt(), distance_to_go / 3).minimum(10 * spread)
    return torch.where(scale > 0, scale, move.factor * move.step[..., None])


def _valley_factor(points: Tensor, gradients: Tensor, units: Tensor) -> Tensor:
    """The inverse root of the Hessian that best fits the scouts' steps, even far from a minimum."""
    steps = points.diff(dim=1).flatten(0, 1) / units
    changes = gradients.diff(dim=1).flatten(0, 1) * units
    lengths = steps.norm(dim=1, keepdim=True)
    steps, changes = (
        (x / lengths).nan_to_num(0).clamp(-RUNAWAY, RUNAWAY) for x in (steps, changes)
    )
    hessian = torch.linalg.pinv(steps.T @ steps, hermitian=True) @ (steps.T @ changes)
    curvatures, directions = torch.linalg.eigh((hessian + hessian.T) / 2)
    return (units[:, None] * directions * (curvatures.abs() + LEAST_CURVATURE).rsqrt())[None]


def _spread(values: Tensor) -> Tensor:
    """The standard deviation over a window, exactly 0 for a chain that never moved."""
    shifts = values - values[:, :1]
    return (shifts - shifts.mean(1, keepdim=True)).square().mean(1, keepdim=True).sqrt()
