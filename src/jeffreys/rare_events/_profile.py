"""Free energies along one or two coordinates, under a bias that has flooded the wells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import cast

import torch
from torch import Tensor

from .._run.printing import Tick
from ..ensemble._estimate import Estimate, estimate_from
from ..ensemble._weights import effective_fraction
from ..moves._hmc import HMC
from ..moves._local import LEAPFROGS
from ..moves._random_walk import RandomWalk
from ..moves._tuned import TunedMove, warm_up
from ..potentials._path import State, chain_by_chain
from ..smc._replay import FEWEST_BATCHES
from ..smc._step import Particles, follow
from ._biased import Biased, Level, scores_of, taking_turns
from ._charts import charts_for
from ._moves import Jump, ModelMove
from ._start import Start

NODES = {1: 64, 2: 28}  # on each axis within the limits: a few to each bend of a profile
OUTER_NODES = {1: 12, 2: 3}  # on each side, where the mass lies beyond the limits
PILOT = {1: 1024, 2: 4096}  # chains, so that a node's share is known to about 20%
MODELLED = 4096  # of their states, to fit moves to; more only cost time
FLOOD = 2.0  # kT in a step. More would leave the weight to the few chains at the water's edge
DEEPEST, PATIENCE = 300.0, 10  # kT of flooding in all; steps that reach no new node
REPEATS, GRADIENT_FREE_REPEATS = 2, 6  # of each move in a step; about equal in calls
WIDER = 3.0  # than each basin, for half of the jumps, so that they reach its far ends
SIZE = 128  # of a batch of the final chains; a larger one costs more before the first answer
WANTED_ERROR, MOST_CALLS = 0.025, 2e7  # kT, in all but the worst twentieth of the bins in 2D
FIRST_SWEEPS = 4  # steps' worth of moves, before the errors are first looked at
UNEVEN_BATCHES = 0.125  # their ESS: with four or fewer that count, their spread is no guide


@dataclass(frozen=True)
class GridBias:
    """Linear between nodes on each axis, and level beyond the last."""

    axes: Sequence[Tensor]
    values: Tensor  # flat

    def corners(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes around each point, and their shares of it, along a new last axis."""
        nodes, shares = torch.zeros_like(scores[..., :1]).long(), torch.ones_like(scores[..., :1])
        for axis, x in zip(self.axes, scores.unbind(-1), strict=True):
            left = (torch.searchsorted(axis, x.detach().contiguous()) - 1).clamp(0, len(axis) - 2)
            way = ((x - axis[left]) / (axis[left + 1] - axis[left])).clamp(0, 1)[..., None]
            nodes = nodes * len(axis) + left[..., None]
            nodes = torch.cat([nodes, nodes + 1], -1)
            shares = torch.cat([shares * (1 - way), shares * way], -1)
        return nodes, shares

    def __call__(self, scores: Tensor) -> Tensor:
        nodes, shares = self.corners(scores)
        return (self.values[nodes] * shares).sum(-1)

    def visits(self, scores: Tensor) -> Tensor:
        nodes, shares = self.corners(scores)
        return _totals(nodes.flatten(), shares.flatten(), len(self.values))


def _totals(places: Tensor, values: Tensor, count: int) -> Tensor:
    """On the CPU, since CUDA adds them in no fixed order."""
    return places.cpu().bincount(values.cpu(), count).to(values.device)


class Flooding:
    """A pilot run raises the bias wherever its chains gather, until they have spread evenly.

    Independent batches then follow the same steps from fresh draws, and are weighted back.
    """

    def __init__(
        self, start: Start, density: Biased, points: Tensor, cap: float, tick: Tick
    ) -> None:
        self.start, self.density, self.cap, self.tick = start, density, cap, tick
        self.random, self.score = start.random, density.score
        self.charts = charts_for(start, points)
        # Each kind of move takes its turn: a local one, one around a model in each chart, and a
        # jump between the basins, since a faint one may be the only way over a part of the range.
        repeats, local = (REPEATS, LEAPFROGS) if density.slopes else (GRADIENT_FREE_REPEATS, 1)
        basins = start.basins
        self.jump = basins and Jump(basins.joined(basins.widened(WIDER), 0.5))
        kinds = len(self.charts) + bool(self.jump)
        self.turns, self.step_calls = (repeats * (x + kinds) for x in (1, local))
        self.points = points

    def profile(self, edges: Sequence[Tensor]) -> tuple[Estimate, list[str]]:
        """The bins' free energies, and any warnings."""
        rungs, shape = self._flooded(edges), [len(each) - 1 for each in edges]
        affordable = (self.cap - self.score.calls) / (1 + self.step_calls * 2 * len(rungs))
        size = int(min(SIZE, max(1, affordable / FEWEST_BATCHES)))
        chains = self.density.particles(self.start.draw(FEWEST_BATCHES, size))
        for chains in follow(chains, rungs, self.random):  # noqa: B007, B020
            self.density.target.check()
            self.tick(1, "following the bias")

        (density, moves, _), state = rungs[-1], chains.state
        bias, log_weights = density.bias, chains.log_weights - chains.log_weights.max()
        assert state
        sums, sweeps, look = (
            log_weights.new_zeros(FEWEST_BATCHES, math.prod(shape)),
            0,
            FIRST_SWEEPS,
        )
        assert isinstance(bias, GridBias)
        while True:
            for move in moves:
                state = move(state, density, self.random)[0]
                scores = scores_of(state)
                sums += _binned(
                    scores, (log_weights + bias(scores) - bias.values.max()).exp(), edges
                )
            density.target.check()
            sweeps, left = sweeps + 1, min(self.cap, MOST_CALLS) - self.score.calls
            spent = left < self.step_calls * FEWEST_BATCHES * size
            if sweeps >= look or spent:
                found, look = _free_energies(sums, shape), math.ceil(1.5 * look)
                errors = found.error[found.seen]
                worst = float(errors.quantile(1 if len(edges) == 1 else 0.95)) if len(errors) else 0
                self.tick(1, f"errors up to {worst:.2g} kT")
                if spent or worst < WANTED_ERROR:
                    return found, list(_doubts(found, log_weights))

    def _flooded(self, edges: Sequence[Tensor]) -> list[Level]:
        random, count = self.random, len(edges)
        size = int(min(PILOT[count], max(32, self.cap / 4 / self.step_calls / 40)))
        state = self.density.evaluate(
            self.points[None, random.permutation(len(self.points))[:size]]
        )
        axes = [
            _nodes(x, scores, count) for x, scores in zip(edges, scores_of(state)[0].T, strict=True)
        ]
        inside = torch.cartesian_prod(
            *((x >= e[0]) & (x <= e[-1]) for x, e in zip(axes, edges, strict=True))
        )
        inside = inside.view(len(inside), -1).all(1)
        bias = GridBias(axes, torch.zeros_like(inside).double())
        rungs, moves, seen = list[Level](), list[TunedMove](), state
        reached, idle, even = torch.zeros_like(inside), 0, 0
        while True:
            self.density.has_mass_at(state)
            density = self.density.under(bias)
            moves = self._moves_for(seen, density, moves)
            turns = self.turns * (1 if rungs else 3)
            visited = list(islice(warm_up(moves, state, density, random), turns))
            density.target.check()
            rungs.append(Level(density, taking_turns(moves, self.turns)))
            state, seen = visited[-1], chain_by_chain(visited[-1 :: -max(1, len(visited) // 4)])

            visits = bias.visits(scores_of(chain_by_chain(visited)))
            visits = visits / (visits.square().sum() / visits.sum())  # 1 at a typical chain's node
            wet = visits > math.exp(-FLOOD)
            idle, reached = (idle + 1) * (not (wet & ~reached).any()), reached | wet
            even = (even + 1) * bool(wet[inside].all())
            self.tick(1, f"{float(reached[inside].double().mean()):.0%} of the range reached")
            spent = self.score.calls > min(self.cap, MOST_CALLS) / 4
            if even > 1 or idle > PATIENCE or spent or FLOOD * len(rungs) > DEEPEST:
                return rungs
            bias = replace(bias, values=bias.values + visits.log().clamp(min=-FLOOD))
            chains = Particles.at(state, density, torch.zeros_like(state.target_energy))
            (chains,) = follow(chains, [Level(density.under(bias), [], 1.0)], random)
            state = cast(State, chains.state)

    def _moves_for(self, seen: State, density: Biased, before: list[TunedMove]) -> list[TunedMove]:
        seen = seen.map(lambda x: x[:, :: math.ceil(x.shape[1] / MODELLED)])
        kind = HMC(LEAPFROGS) if density.slopes else RandomWalk()
        local = TunedMove.fitted(kind, seen, density, self.random)
        moves = [local.with_step(before[0].tuning.step) if before else local]
        for index, chart in enumerate(self.charts, start=1):
            model = chart.model(seen.points[0], density.energy(seen)[0], self.random)
            moves.append(ModelMove(model).tuned(before[index] if before else None))
        if self.jump:
            moves.append(TunedMove(self.jump, local.tuning))
        return moves


def _nodes(edges: Tensor, scores: Tensor, count: int) -> Tensor:
    """Even within the limits, and then out to the draws, so that a way leads in from them."""
    (low, high), outer = edges[[0, -1]].tolist(), OUTER_NODES[count]
    step = (high - low) / NODES[count]
    least, most = (
        scores.nan_to_num(0, high, low).quantile(scores.new_tensor([0.001, 0.999])).tolist()
    )
    parts = [torch.linspace(low, high, NODES[count] + 1, dtype=torch.float64).to(edges)]
    for side, end, reach in ((-1, low, low - least), (1, high, most - high)):
        steps = min(outer, max(1, math.ceil(reach / step)))
        parts.append(end + side * max(step, reach / steps) * torch.arange(1, steps + 1).to(edges))
    return torch.cat(parts).sort().values


def _binned(scores: Tensor, weights: Tensor, edges: Sequence[Tensor]) -> Tensor:
    """Each batch's weight in each bin."""
    places, count = torch.arange(len(scores), device=scores.device)[:, None], len(scores)
    for axis, x in zip(edges, scores.unbind(-1), strict=True):
        own, bins = torch.searchsorted(axis, x.contiguous(), right=True) - 1, len(axis) - 1
        weights = weights.where((own >= 0) & (own < bins), 0)
        places, count = places * bins + own.clamp(0, bins - 1), count * bins
    return _totals(places.flatten(), weights.flatten(), count).view(len(scores), -1)


def _free_energies(sums: Tensor, shape: Sequence[int]) -> Estimate:
    """Above the heaviest bin's."""
    masses = sums.sum(0)
    zero, seen = masses.argmax(), masses > 0
    excess = sums / masses - (sums / masses)[:, zero, None]
    errors = (
        (excess.square().sum(0) * FEWEST_BATCHES / (FEWEST_BATCHES - 1))
        .sqrt()
        .where(seen, torch.inf)
    )
    values = (masses[zero].log() - masses.log()).where(seen, torch.inf)
    return estimate_from(values.view(*shape), errors.view(*shape), seen=seen.view(*shape))


def _doubts(found: Estimate, log_weights: Tensor) -> list[str]:
    said = []
    if not found.seen.any():
        said.append("No chain came within the limits, so no bin was seen.")
    if effective_fraction(log_weights.logsumexp(1)) < UNEVEN_BATCHES:
        said.append(
            "Independent batches disagree widely about the profile, so it may be off by more than "
            "its errors. The coordinate may hide a barrier: add a second one that crosses it."
        )
    return said
