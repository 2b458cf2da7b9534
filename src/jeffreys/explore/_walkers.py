"""Walkers: independent chains at t = 1 that find their own scales and settle into a basin."""

import itertools
import math
from functools import reduce
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.printing import Tick
from .._run.random import Random
from .._run.runtime import as_index
from .._storage.codec import record
from ..moves._mala import MALA
from ..moves._move import DENSE_DIM_LIMIT, Move, Tuning
from ..moves._tuned import TunedMove, replayed, warm_up
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State, chain_by_chain
from ..spaces._box import MAX_EXPONENT

WINDOW = 12  # moves, after which a walker's scales are measured again
READ_EVERY = 3  # windows, after which a GPU's walkers are looked at and given a new shape
MOST_MOVES = 360  # a walker that is still falling by then is left to tempering
GENTLEST = 1e-3  # first step, of the base's scale; it regains its length within a window
PATIENCE = 2  # windows in a row that gain nothing, after which a walker has settled
SHARED_EVERY = 3  # every third move uses the shape that the lower walkers have in common
MOVES_PER_DIM, LEAST_DIM = 24, 3  # with no gradient; a step must find its units before it walks
TREND_SWEEPS, MAX_STRIDE = 8, 4.0  # the memory of the way that a walker came; its longest multiple
MARGIN = 25.0  # a basin this far above the best holds about 1e-11 of its mass
NOISE_MARGIN = 3.0  # standard deviations of an estimated energy
RUNAWAY = 1e30  # in units of the base: no target that can be normalised has mass there
LEAST_CURVATURE = 1e-4  # so that a flat direction gets steps of 100 units, and not endless ones


@record("walkers")
class Walkers(NamedTuple):
    points: Tensor  # (n, dim)
    energies: Tensor
    scales: Tensor  # (n, dim): the width of each one's basin
    noise: Tensor  # how far each one's energy is in doubt

    @property
    def free_energies(self) -> Tensor:
        return self.energies - self.scales.log().sum(1).nan_to_num(neginf=MAX_EXPONENT)

    def rows(self, index: Tensor | slice) -> "Walkers":
        index = as_index(index)
        return Walkers(*(field[index] for field in self))

    def joined(self, other: "Walkers") -> "Walkers":
        return Walkers(*map(torch.cat, zip(self, other, strict=True)))


class Walking:
    """How walkers move and are judged. Tempering of another kind of energy may change this."""

    move: Move = MALA()
    exact = True  # whether an optimiser can rely on the energies

    def level(self, energies: Tensor) -> tuple[Tensor, Tensor]:
        """Each walker's energy at the end of a window, and how far that is in doubt."""
        return energies[:, -1], torch.zeros_like(energies[:, -1])

    def lift(self, widths: Tensor) -> float:
        """How far the lowest basin, of these widths, may yet rise against the others."""
        return 0.0

    def matter(self, walkers: Walkers) -> Tensor:
        """Which are low in energy, or in free energy: a wide basin may lie high and yet matter."""
        energies, free = walkers.energies, walkers.free_energies
        thermal = MARGIN + 3 * math.sqrt(walkers.points.shape[1])  # thermal energies spread so
        margin = NOISE_MARGIN * walkers.noise[energies.argmin(0, keepdim=True)] + thermal
        low = walkers.scales.where((energies <= energies.min() + margin)[:, None], torch.nan)
        margin = margin + self.lift(low.nanmedian(0).values)
        # A walker's scales may misjudge its basin's volume by a factor in each coordinate.
        wide = free <= free.min() + margin.clamp(min=MARGIN + walkers.points.shape[1])
        return (energies <= energies.min() + margin) | wide


def moves_to_settle(target: TargetEnergy) -> int:
    if target.differentiable:
        return MOST_MOVES
    return MOVES_PER_DIM * max(LEAST_DIM, target.space.dim)


def ran_away(points: Tensor, path: Path) -> Tensor:
    """For each coordinate. On a half-line it is the distance from the wall that counts."""
    offsets = points - path.base.mean
    overflows = path.target.space.logarithmic & (
        offsets > math.log(RUNAWAY) * path.base.scale.clamp(min=1)
    )
    return overflows | (offsets.abs() > RUNAWAY * path.base.scale)


def settle(
    path: Path, starts: Tensor, moves: int, walking: Walking, random: Random, tick: Tick
) -> Walkers:
    with path.target.forgiving():
        if path.target.differentiable:
            return _descend(path, starts, max(1, moves // WINDOW), walking, random, tick)
        return _coordinate_walk(path, starts, moves, random, tick)


def _coordinate_walk(path: Path, starts: Tensor, moves: int, random: Random, tick: Tick) -> Walkers:
    """With no gradient, try one coordinate at a time, each with a step that finds its own units.

    Every few moves a walker goes on the way that it has lately come, which follows a valley.
    """
    (n, dim), target = starts.shape, path.target
    points, energies, earlier = starts, target.value(starts), starts
    steps = torch.cat([path.base.scale.expand_as(starts), torch.ones_like(starts[:, :1])], 1)
    longest = torch.where(path.base.periodic, math.pi, RUNAWAY * path.base.scale)
    longest = torch.cat([longest, torch.full_like(longest[:1], MAX_STRIDE)])
    axes = itertools.cycle(torch.eye(dim + 1, dtype=torch.bool, device=starts.device)[:dim])
    along = torch.arange(dim + 1, device=starts.device) == dim
    for index in range(moves):
        tried = along if index % SHARED_EVERY == 2 else next(axes)
        lengths = steps * tried * random.normal(n, 1)
        trend = target.space.wrap_angles(points - earlier)
        moved = target.space.wrap_angles(points + lengths[:, :dim] + lengths[:, dim:] * trend)
        moved_energies = target.value(moved)
        taken = random.uniform(n).log() < energies - moved_energies
        taken &= ~ran_away(points, path).any(1)
        points = moved.where(taken[:, None], points)
        energies = moved_energies.where(taken, energies)
        earlier = points - (1 - 1 / (TREND_SWEEPS * dim)) * trend
        # Bold changes at first cross many decades, and gentle ones later measure the width.
        change = torch.where(taken, 1.0, -1.0) * (1.6 - 1.4 * index / moves)
        steps = (steps * (tried * change[:, None]).exp()).minimum(longest)
        tick(1)
    return Walkers(points, energies, steps[:, :dim] / 2, torch.zeros_like(energies))


def _descend(
    path: Path, starts: Tensor, windows: int, walking: Walking, random: Random, tick: Tick
) -> Walkers:
    """A walker's own scales cope with any units. The shared factor follows a tilted valley.

    Each stops once its energy no longer falls and its scales no longer grow.
    """
    state, density, (n, dim) = path.state(starts[:, None]), path.rungs(1), starts.shape
    first_step, scale = torch.full_like(state.base_energy, 0.5), path.base.scale.expand(n, 1, dim)
    # A first step as long as the base's scale would leap out of a narrow basin.
    gentle = (math.sqrt(dim) / (state.target_gradient * scale).norm(dim=2)).clamp(GENTLEST, 0.5)
    tunings = [Tuning(gentle, scale), Tuning(gentle, scale[:1])]
    lowest, idle, settled = state.target_energy[:, 0], torch.zeros_like(starts[:, 0]), []
    order = [1] + [0] * (SHARED_EVERY - 1)
    is_wide, done = path.target.evaluator.run.is_wide, torch.zeros_like(idle, dtype=torch.bool)
    replays = path.target.evaluator.run.replays is not None
    steps = [replayed(walking.move, density, random, windows * WINDOW) for _ in tunings if replays]
    if steps and dim <= DENSE_DIM_LIMIT:  # the shape that it will have later
        tunings[1] = Tuning(gentle, scale[0].diag_embed())
    for number in range(windows):
        moves = [TunedMove(walking.move, tuning) for tuning in tunings]
        visited = list(islice(warm_up(moves, state, density, random, order, steps), WINDOW))
        tick(WINDOW)
        state, window = visited[-1], chain_by_chain(visited)
        before, scale = tunings[0].factor, _local_scale(window, moves[0].tuning)
        scale = torch.where(path.base.periodic, scale.clamp(max=math.pi), scale)
        energies, noise = walking.level(window.target_energy)
        walkers = Walkers(state.points[:, 0], energies, scale[:, 0], noise)
        # An energy's thermal spread is sqrt(dim / 2), and a scale's estimate is good to about 2.
        gained = (energies < lowest - math.sqrt(dim / 2) - noise) | (scale > 3 * before).any(2)[
            :, 0
        ]
        stuck = (window.points == window.points[:, :1]).flatten(1).all(1)
        lowest, idle = lowest.minimum(energies), (idle + 1) * ~(gained | stuck)
        shared = Tuning(moves[1].tuning.step.clamp(min=0.5), tunings[1].factor)
        tunings = [Tuning(first_step[: len(idle)], scale), shared]
        done = done | (idle >= PATIENCE) | ran_away(walkers.points, path).any(1)
        if number == windows - 1:
            settled.append(walkers)
        elif not is_wide or number % READ_EVERY == 0:
            leaving = (
                done.all().expand_as(done) if is_wide else done
            )  # a GPU gains nothing by fewer
            ranked, count = leaving.argsort(stable=True), int((~leaving).sum())
            settled.append(walkers.rows(ranked[count:]))
            if not count:
                break
            rows, lower = ranked[:count], energies.argsort(stable=True)[: math.ceil(len(done) / 2)]
            factor = scale[lower].median(0, keepdim=True).values
            if dim <= DENSE_DIM_LIMIT:
                seen = window.points[lower], window.target_gradient[lower]
                factor = _valley_factor(*seen, path.base.scale)
            state, lowest, idle, done = (
                state.map(itemgetter(rows)),
                lowest[rows],
                idle[rows],
                done[rows],
            )
            tunings = [Tuning(first_step[:count], scale[rows]), Tuning(shared.step[rows], factor)]
    return reduce(Walkers.joined, settled)


def _local_scale(window: State, tuning: Tuning) -> Tensor:
    """sd(x) / sd(gradient) is a Gaussian's variance, however little of it a chain has seen."""
    spread = _spread(window.points)
    variance = spread / _spread(window.target_gradient)
    distance_to_go = (variance * window.target_gradient[:, -1:].abs()).nan_to_num(0)
    scale = torch.maximum(variance.sqrt(), distance_to_go / 3).minimum(10 * spread)
    return torch.where(scale > 0, scale, tuning.factor * tuning.step[..., None])


def _valley_factor(points: Tensor, gradients: Tensor, units: Tensor) -> Tensor:
    """The inverse root of the Hessian that best fits the walkers' steps, at any distance."""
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
