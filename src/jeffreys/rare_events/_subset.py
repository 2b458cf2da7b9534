"""The way into an event: levels that each keep a fifth of the last, as in subset simulation."""

import math
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from .._run.printing import Tick
from .._run.random import Random
from ..ensemble._weights import systematic_indices
from ..models._composed import Pushed
from ..moves._tuned import TunedMove, choose_move, warm_up
from ..potentials._path import State, chain_by_chain, side_by_side
from ._biased import Biased, Level, distinct_rows, scores_of, taking_turns
from ._charts import Chart
from ._moves import ModelMove, Redraw

KEPT = 0.2  # of the points at each level. Fewer lose parts of the event, and more cost levels
TURNS = 9  # moves in a sweep, two or three of each kind. The states of a level's last sweep count
PATIENCE = 8  # levels in a row with no higher score, after which the climb has stalled
LEAST_LOG_PROBABILITY = math.log(1e-50)  # a score that only nears a limit would go on for ever
FEWEST_FITTED = 16  # distinct points; with fewer, the last level's models are kept
FORGOTTEN = 0.6  # a correlation. With more left at each level, the chains shrink to a few families
MOST_SWEEPS = 4  # at a level. If those do not do, barriers are why, and more would not help
USUAL_LEVELS = 20  # which reach 1e-14


@dataclass(frozen=True)
class Above:
    """The bias that confines points to scores above a level."""

    level: float | Tensor

    def __call__(self, scores: Tensor) -> Tensor:
        return torch.zeros_like(scores[..., 0]).where(scores[..., 0] > self.level, torch.inf)


@dataclass
class SubsetSimulation:
    """One climb, and the levels that it has placed.

    Attributes:
        chains: at each level.
        models: of the target above each level, from the lowest.
        log_probability: of the last level, roughly.
    """

    density: Biased
    charts: list[Chart]
    chains: int
    random: Random
    tick: Tick
    rungs: list[Level] = field(default_factory=list)
    models: list[Pushed] = field(default_factory=list)
    log_probability: float = 0.0

    @property
    def least_log_probability(self) -> float:
        """Few chains overstate each level's share, by up to about 10 / chains."""
        return self.log_probability - 10 * len(self.rungs) / self.chains

    def to(self, level: float, points: Tensor, calls: float) -> State | None:
        """From draws of the target to references of the event, if these calls get there."""
        density, state = self.density, self.density.evaluate(points[None])
        density.has_mass_at(state)
        self.models.append(self._best(state, moves := self._moves_for(state, [])))
        now, stalls = -math.inf, 0
        while now < level:
            spent = density.score.calls + self.chains * TURNS > calls
            if spent or stalls > PATIENCE or self.log_probability < LEAST_LOG_PROBABILITY:
                return None
            scores = scores_of(state)[0, :, 0]
            now, before = min(level, _next_level(scores, now)), now
            stalls, above = (stalls + 1) * (now == before), scores > now
            if not above.any():
                return None
            self.log_probability += math.log(above.double().mean())
            affordable = (calls - density.score.calls) / (TURNS * USUAL_LEVELS)
            sweeps = int(min(MOST_SWEEPS, max(1, affordable / self.chains)))
            moves, state, sweeps = self._spread(_rows(state, above), Above(now), moves, sweeps)
            if not stalls:
                self.rungs.append(
                    Level(density.under(Above(now)), taking_turns(moves, TURNS) * sweeps)
                )
                self.models.append(self._best(state, moves))
            self.tick(1, f"score above {now:.4g}")
        return state

    def _spread(
        self, passed: State, bias: Above, moves: list[TunedMove], sweeps: int
    ) -> tuple[list[TunedMove], State, int]:
        """Chains from the points that passed. Each half moves around a model of the other.

        A model flatters the points that it was fitted to, which would then leave too readily. The
        first half sweeps until it has left its starts behind, and the second sweeps as often.
        """
        rows = torch.arange(passed.points.shape[1], device=passed.points.device)
        halves, parts = (rows[: (len(rows) + 1) // 2], rows[len(rows) // 2 :]), list[State]()
        density, random = self.density.under(bias), self.random
        for own, other in (halves, halves[::-1]):
            first = _rows(passed, own[systematic_indices(0.0 * own, self.chains // 2, random)])
            moves, visited = self._moves_for(_rows(passed, other), moves), [first]
            for sweep in range(1, sweeps + 1):
                visited = list(islice(warm_up(moves, visited[-1], density, random), TURNS))
                density.target.check()
                if not parts and self._memory(first, visited[-1]) < FORGOTTEN:
                    sweeps = sweep
                    break
            parts.append(chain_by_chain(visited))
        density.has_mass_at(state := side_by_side(parts))
        return moves, state, sweeps

    def _memory(self, first: State, last: State) -> float:
        """The correlation of a typical coordinate with its start."""
        before, after = (self.charts[-1].inverse(x.points[0])[0] for x in (first, last))
        return float((1 - (after - before).square().mean(0) / after.var(0) / 2).nanmedian())

    def _moves_for(self, state: State, before: list[TunedMove]) -> list[TunedMove]:
        """Around a model of these points in each chart, and around the target's own."""
        distinct = distinct_rows(state)
        if before and len(distinct[0]) < FEWEST_FITTED:
            return list(before)
        models = [chart.model(*distinct, self.random) for chart in self.charts]
        own = self.charts[-1]
        kinds: list[Redraw | ModelMove] = [Redraw(own), *map(ModelMove, (*models, own.standard()))]
        moves = [kind.tuned(before[k] if before else None) for k, kind in enumerate(kinds)]
        if self.density.forces:
            kind = choose_move(None, self.density.target)
            local = TunedMove.fitted(kind, state, self.density, self.random)
            moves.append(local.with_step(before[-1].tuning.step) if before else local)
        return moves

    def _best(self, state: State, moves: list[TunedMove]) -> Pushed:
        models = [each.move.model for each in moves if isinstance(each.move, ModelMove)]
        return min(models, key=lambda model: float(model.value(state.points[0]).mean()))


def _rows(state: State, rows: Tensor) -> State:
    return state.map(lambda x: x[:, rows])


def _next_level(scores: Tensor, now: float) -> float:
    """On a plateau, the level is the highest one that leaves some points above it."""
    level = scores.kthvalue(math.ceil((1 - KEPT) * len(scores))).values
    lower = scores[scores < scores.max()]
    return max(now, float(level.minimum(lower.max()))) if len(lower) else now
