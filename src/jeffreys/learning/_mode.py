"""Learn one mode of many dimensions: run chains behind a map, and refit the map, in turns."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from .._storage.codec import record
from ..flows._sparse import Hierarchy, SparseMap, Whitening
from ..models._composed import Pushed, carried
from ..models._model import Model, Normal
from ..models._sample import Sample
from ..moves._hmc import HMC
from ..moves._move import Tuning
from ..moves._tuned import TunedMove, warm_up
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State, Tempered, chain_by_chain
from ..potentials._transformed import Reparametrised
from ._sparse_fit import Scored, fit_sparse_map
from ._structure import HUB

CHAINS, MOVES = 64, 16  # so many chains hide the overhead of a call; the least moves of a round
POINTS_PER_DIM = 2  # in a round. The regression for a dense normal needs more than one
TUNING_MOVES, FEW_LEAPFROGS = 6, 3  # settle the step behind a new map, before its length is chosen
QUARTER_TURN = 0.75 * math.pi  # of a unit normal, for steps that are jittered to 2/3 on average
FIRST_LEAPFROGS, MOST_LEAPFROGS = 6, 96  # the limit grows from one to the other
ROUNDS = 12  # bounds the time spent on a mode whose chains never mix
REMOTE, REMOTE_EVERY = 5.0, 4  # the farthest input of a point in a neck; references for each
MEMORY = 0.5  # a correlation between the halves of a round, below which its chains have mixed
DRIFT = 4.5  # standard errors, between those halves, that the largest of many seldom reaches
STUCK = 0.25  # of the usual number of accepted moves, which chance all but never gives
FAILED = 8.0  # times the usual spread of energies or of log-weights; for those, at least this
EXACT, GAINING = 0.05, 0.75  # a misfit that will do; of the last one, if a refit was worth it


@record("mode")
class Mode(NamedTuple):
    """A map, and chains that it was not fitted to.

    Attributes:
        references: `(chains, moves, ...)`, in the target's own coordinates.
        misfit: the variance of their log-weights, as draws of the map.
    """

    map: SparseMap
    move: TunedMove
    references: Sample
    misfit: float = math.inf
    mixed: bool = False

    @property
    def source(self) -> Model:
        return unit_normal(self.map.refuge)

    @property
    def model(self) -> Model:
        return Pushed(self.source, self.map)

    @property
    def log_weights(self) -> Tensor:
        """Those that the references would have as draws."""
        return self.model.value(self.references.points) - self.references.energies

    def density(self, target: TargetEnergy) -> Tempered:
        return Path(self.source, Reparametrised(target, self.map)).rungs(1)


def unit_normal(like: Tensor) -> Normal:
    return Normal(torch.zeros_like(like), torch.ones_like(like), like.isnan())


def first_mode(points: Tensor, widths: Tensor) -> Mode:
    """Chains at these `(n, dim)` points, behind a map that only scales."""
    whitening = Whitening(points[0], widths, points.new_zeros(len(widths), 0), widths[:0])
    tuning = Tuning(widths.new_full((1, 1), 0.3), torch.ones_like(widths)[None, None])
    starts = points[torch.arange(CHAINS, device=points.device) % len(points), None]
    move = TunedMove(HMC(FEW_LEAPFROGS), tuning)
    return Mode(SparseMap([whitening], points[0]), move, Sample(starts, starts[..., 0]))


def round_calls(dim: int, leapfrogs: int) -> int:
    return CHAINS * (TUNING_MOVES * FEW_LEAPFROGS + _moves(dim) * (leapfrogs + 1))


def learn_mode(
    target: TargetEnergy, mode: Mode, ends_at: float, random: Random, tick: Tick
) -> Iterator[Mode]:
    """The mode after each round, until its chains have mixed and a refit gains nothing.

    No round starts that would pass the share `ends_at` of a cap.
    """
    run, best, reach, most = target.evaluator.run, mode, 1.0, FIRST_LEAPFROGS
    arriving = True
    for turn in range(ROUNDS):
        if arriving := arriving and not mode.mixed:  # later, any outlier came from equilibrium
            mode = mode._replace(references=_without_stragglers(mode.references))
        work = partial(_round, target, mode, bool(turn), reach, most, random)
        before, mode = best, run.step("mode", work, random)
        # The new chains judge both maps, since they may have gone where the old ones never did.
        earlier = before._replace(references=mode.references, mixed=mode.mixed)
        earlier = earlier._replace(misfit=_misfit(earlier.log_weights))
        best = earlier if earlier.misfit < mode.misfit else mode
        tick(1, f"misfit {best.misfit:.2g}")
        yield best
        steady = GAINING * earlier.misfit - EXACT < best.misfit
        steady &= _holds_up(best.misfit, before.misfit)
        if mode.mixed and (best.misfit < EXACT or (steady and before.mixed)):
            return
        reach *= 1.5 if best.misfit > GAINING * before.misfit and not mode.mixed else 1
        most = min(MOST_LEAPFROGS, round(1.6 * mode.move.move.calls))
        if run.budget.left(ends_at) < round_calls(target.space.dim, most):
            return


def _round(
    target: TargetEnergy, mode: Mode, refit: bool, reach: float, most: int, random: Random
) -> Mode:
    if refit:
        points = mode.references.points.flatten(0, 1), _in_the_necks(mode, random)
        new = mode._replace(map=fit_sparse_map(target, *(Scored.at(x, target) for x in points)))
        # A neck can spoil a refit. Chains would not mix behind that, and so discredit a sound map.
        if not mode.mixed or _holds_up(_misfit(new.log_weights), mode.misfit):
            mode = new
    return _after_chains(target, mode, reach, most, random)


def _without_stragglers(chains: Sample) -> Sample:
    """A chain that the others have left far behind would spoil every refit, so one replaces it.

    One that is stuck in their tail stays, since it is how a neck that they cannot cross shows.
    """
    taken = (chains.points.diff(dim=1) != 0).any(2).sum(1)
    offsets = (chains.energies[:, -1] - chains.energies[:, -1].median()).abs()
    left = (taken < STUCK * taken.median()) & (offsets > FAILED * offsets.median())
    rows = torch.arange(len(taken), device=taken.device)
    liveliest = taken.argsort(descending=True, stable=True)
    return chains.rows(liveliest[left.cumsum(0) - 1].where(left, rows))


def _holds_up(misfit: float, before: float) -> bool:
    return misfit < before / GAINING**2 + EXACT


def _in_the_necks(mode: Mode, random: Random) -> Tensor:
    """References, each with one coordinate that scales many others moved far into a tail.

    Chains seldom go there, and a map that only extrapolates would soon lose its way. The first
    rows are both tails of the greatest of those.
    """
    points, outer = mode.references.points.flatten(0, 1), mode.map.parts[-1]
    if not (mode.mixed and isinstance(outer, Hierarchy)):
        return points[:0]
    parents = torch.cat([x.scale_parents.flatten() for x in outer.layers])
    children, hubs = parents.bincount()[:-1].sort(descending=True, stable=True)
    hubs = hubs[children >= HUB]
    if not len(hubs):
        return points[:0]
    inputs = mode.map.inverse(points[::REMOTE_EVERY])[0]
    turns = torch.arange(len(inputs), device=inputs.device)[:, None]
    depths = REMOTE * (1 + random.uniform(len(inputs), 1)) / 2 * (2 * (turns % 2) - 1)
    chosen = hubs[turns // 2 % len(hubs)]
    return mode.map.forward(inputs.scatter(1, chosen, depths))[0]


def _moves(dim: int) -> int:
    return max(MOVES, 2 * math.ceil(POINTS_PER_DIM * dim / CHAINS / 2))


def _after_chains(
    target: TargetEnergy, mode: Mode, reach: float, most: int, random: Random
) -> Mode:
    density, move = mode.density(target), TunedMove(HMC(FEW_LEAPFROGS), mode.move.tuning)
    with target.forgiving():
        state = move.move.init(mode.map.inverse(mode.references.points[:, -1])[0][None], density)
        move, state = move.warmed_up(state, density, random, TUNING_MOVES)
        leapfrogs = math.ceil(reach * QUARTER_TURN / float(move.tuning.step))
        moves = [TunedMove(HMC(min(leapfrogs, most)), move.tuning)]
        seen = chain_by_chain(
            list(islice(warm_up(moves, state, density, random), _moves(target.space.dim)))
        )
    seen = seen.map(lambda x: x[0].unflatten(0, (CHAINS, -1)))
    references = carried(mode.map.forward, Sample(seen.points, seen.target_energy))
    return Mode(mode.map, moves[0], references, _misfit(-seen.gap), _have_mixed(seen, mode.map))


def _misfit(log_weights: Tensor) -> float:
    """One point that the map fails at counts by its share of the mass, however badly it fails."""
    offsets = (log_weights - log_weights.nanmedian()).nan_to_num(torch.inf, 1e150, -1e150)
    limit = FAILED * offsets.abs().median().clamp(min=1)
    return float(offsets.clamp(-limit, limit).var().nan_to_num(math.inf, math.inf))


def _have_mixed(seen: State, map: SparseMap) -> bool:
    """Whether each chain's second half has forgotten its first, and together they stand still."""
    axes = next(x.axes for x in map.parts if isinstance(x, Whitening))
    # Behind an exact map, the log-weights are only rounding.
    energies = torch.stack([seen.target_energy, *[seen.gap] * bool(seen.gap.var() > EXACT)], 2)
    traces = torch.cat([seen.points, seen.points @ axes, energies], 2)
    traces = (traces - traces.mean((0, 1))) / traces.std((0, 1))
    first, second = (x.mean(1) for x in traces.chunk(2, 1))
    memory, change = (first * second).mean(0), second - first
    drift = change.mean(0).abs() / change.std(0) * len(change) ** 0.5
    return bool(memory.max() < MEMORY and drift.max() < DRIFT)
