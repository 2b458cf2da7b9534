"""Learn one mode of many dimensions: run chains behind a map, and refit the map, in turns."""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import MODES
from .._run.printing import Tick
from .._run.random import Random
from .._storage.codec import record
from ..flows._sparse import SparseMap, Whitening
from ..models._composed import Pushed, carried
from ..models._model import Model, Normal, Sample
from ..moves._hmc import HMC
from ..moves._move import Tuning
from ..moves._tuned import TunedMove, warm_up
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State, Tempered, chain_by_chain
from ..potentials._transformed import Reparametrised
from ._rounds import Progress, Round, Stopping, learn
from ._sparse_fit import Scored, fit_sparse_map, hubs_of

CHAINS, MOVES = 64, 16  # so many chains hide the overhead of a call; the least moves of a round
POINTS_PER_DIM = 2  # in a round. The regression for a dense normal needs more than one
TUNING_MOVES, FEW_LEAPFROGS = 6, 3  # settle the step behind a new map, before its length is chosen
QUARTER_TURN = 0.75 * math.pi  # of a unit normal, for steps that are jittered to 2/3 on average
FIRST_LEAPFROGS, MOST_LEAPFROGS = 6, 96  # the limit grows from one to the other
ROUNDS = 12  # bounds the time spent on a mode whose chains never mix
MEMORY = 0.5  # a correlation between the halves of a round, below which its chains have mixed
DRIFT = 4.5  # standard errors, between those halves, that the largest of many seldom reaches
STUCK = 0.25  # of the usual number of accepted moves, which chance all but never gives
FAILED = 8.0  # times the usual spread of energies or of log-weights; for those, at least this
EXACT, GAINING = 0.05, 0.75  # a cost that will do; of the last one, if a refit was worth it
POOR = 4.0  # a cost above which one refit may fail by chance, and the next still gain much
UNSEEN = 2 * EXACT  # for necks: they hardly show in the cost, and may hold a percent of the mass


@record("mode")
class Mode(NamedTuple):
    """A map, and chains that it was not fitted to.

    Attributes:
        references: `(chains, moves, ...)`, in the target's own coordinates.
        cost: the variance of their log-weights, as draws of the map, and its `doubt`.
        doubt: of a map with necks in which it was not fitted.
    """

    map: SparseMap
    move: TunedMove
    references: Sample
    cost: float = math.inf
    mixed: bool = False
    doubt: float = 0.0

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


@record("mode memory")
class _Memory(NamedTuple):
    reach: float = 1.0  # of a trajectory, in quarter turns
    most: int = FIRST_LEAPFROGS
    is_arriving: bool = True  # until they have mixed. Later, any outlier came from equilibrium


def learn_mode(
    name: str,
    target: TargetEnergy,
    first: Mode,
    is_known: Callable[[Mode], bool],
    random: Random,
    tick: Tick,
) -> Mode | None:
    """Until its chains have mixed and a refit gains nothing.

    `None` once they have run into a mode that `is_known`, as they do from a funnel's neck.
    """
    run = target.evaluator.run

    def start() -> Round:
        mode = _after_chains(target, first, 1.0, FIRST_LEAPFROGS, random)
        return judged(mode, first, _Memory())

    def improve(progress: Progress) -> Round | None:
        mode, (reach, most, is_arriving) = progress.latest, progress.memory
        calls = round_calls(target.space.dim, most)
        if is_known(mode) or run.budget.left(MODES.ends_at) < calls:
            return None
        if is_arriving:
            mode = mode._replace(references=_without_stragglers(mode.references))
        mode = _after_chains(target, _refitted(target, mode, random), reach, most, random)
        return judged(mode, progress.best, progress.memory)

    def judged(mode: Mode, before: Mode, memory: _Memory) -> Round:
        """The new chains judge both maps, since they may have gone where the old ones never did."""
        rival = before._replace(references=mode.references, mixed=mode.mixed)
        rival = rival._replace(cost=_variance(rival.log_weights) + rival.doubt)
        cost = min(mode.cost, rival.cost)
        tick(1, f"variance of log-weights {cost:.2g}")
        is_stuck = cost > GAINING * before.cost and not mode.mixed
        memory = _Memory(
            memory.reach * (1.5 if is_stuck else 1),
            min(MOST_LEAPFROGS, round(1.6 * mode.move.move.calls)),
            memory.is_arriving and not mode.mixed,
        )
        is_steady = before.mixed and _holds_up(cost, before.cost)
        return Round(mode, memory, rival, mode.mixed and (cost < EXACT or is_steady))

    rule = Stopping(MODES, ROUNDS - 1, EXACT, patience=2, fair=POOR)
    best: Mode = learn(name, start, improve, rule, run, random).best
    return None if is_known(best) else best


def _refitted(target: TargetEnergy, mode: Mode, random: Random) -> Mode:
    sample = Scored.at(mode.references.points.flatten(0, 1), target)
    map = fit_sparse_map(target, sample, mode.map if mode.mixed else None, random)
    has_necks, had_necks = (len(hubs_of(x.parts[-1])) > 0 for x in (map, mode.map))
    new = mode._replace(map=map, doubt=UNSEEN * (has_necks and not (had_necks and mode.mixed)))
    # A neck can spoil a refit. Chains would not mix behind that, and so discredit a sound map.
    return new if not mode.mixed or _holds_up(_variance(new.log_weights), mode.cost) else mode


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


def _holds_up(cost: float, before: float) -> bool:
    return cost < before / GAINING**2 + EXACT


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
    cost, mixed = _variance(-seen.gap) + mode.doubt, _have_mixed(seen, mode.map)
    return Mode(mode.map, moves[0], references, cost, mixed, mode.doubt)


def _variance(log_weights: Tensor) -> float:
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
    # The traces of chains that are stuck are only rounding, which has no memory either.
    moved = (seen.points.diff(dim=1) != 0).any(2).double().mean()
    return bool((memory.max() < MEMORY) & (drift.max() < DRIFT) & (moved > STUCK))
