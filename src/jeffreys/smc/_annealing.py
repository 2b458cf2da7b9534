"""Annealing with no flows: a pilot run places the rungs and tunes their moves, once and for all.

Later runs repeat the frozen rungs, so each of their batches is unbiased for Z.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import effective_fraction
from ..moves._hmc import HMC
from ..moves._move import Move
from ..moves._tuned import TunedMove, warm_up
from ..potentials._path import Path, State, Tempered
from ._stage import Rung
from ._step import Particles, smc_step

PILOT = 512  # particles: enough to measure a CESS, and to fit a preconditioner
MAX_RUNGS = 2000  # about a thousand standard deviations of the energy
DECORRELATED = 0.4  # what is left of U - U_0's memory; lower costs more moves than it saves weight
READ_EVERY = 4  # moves, on a GPU
TRAJECTORIES = 3  # on a rung. A few long ones go farther than many short ones, and one may fail
BISECTIONS = 11  # give a step to 5%
FIRST_TUNING = 12  # moves, since the first rung has no step to start from


@dataclass(frozen=True)
class Annealing:
    """Each rung keeps `step_cess` of the last, and moves until U - U_0 has forgotten its start.

    Attributes:
        fewest_moves, most_calls: of each particle on a rung.
        size, batches: the particles in all, and the batches that they are resampled in.
        calls: of the whole pilot. When they run short, the rest of the way is made in one step.
        fits_trajectories: whether the length of an HMC move may follow what the rungs need.
    """

    move: Move
    step_cess: float
    resample_below: float
    fewest_moves: int
    most_calls: int
    size: int = PILOT
    calls: float = math.inf
    fits_trajectories: bool = False
    batches: int = 1

    def pilot(self, path: Path, random: Random) -> Iterator[tuple[Rung, Particles]]:
        """Each rung, with the particles after it."""
        meter, kind, t = path.target.evaluator.run.meter, self.move, 0.0
        last_call, moves = meter.calls + self.calls, list[TunedMove]()
        particles = Particles.of(path.base.sample(random, self.batches, self.size // self.batches))
        state = kind.init(particles.points, path.rungs(0))
        for _ in range(MAX_RUNGS):
            path.target.check()
            if not (gaps := state.gap[state.gap.isfinite()]).numel():
                break
            calls = min(max(self.most_calls, kind.calls), (last_call - meter.calls) / self.size / 2)
            affordable = int(calls / kind.calls)
            density = path.rungs(t := self._next_t(gaps, t) if affordable else 1.0)
            particles, energies = particles._replace(state=state), density.energy(state)
            particles = smc_step(particles, energies, math.inf, None, random)[0]
            assert particles.state
            state, count = self._tuned(kind, moves, particles.state, density, affordable, random)
            particles = Particles.at(state, density, particles.log_weights)
            yield Rung(t, moves[0], count, self.resample_below), particles
            if t == 1:
                return
            if self.fits_trajectories and isinstance(kind, HMC):
                kind = HMC(max(2, math.ceil(count * kind.calls / TRAJECTORIES)))
        raise TooFarError("the base is too far from the target to be annealed to it")

    def _tuned(
        self,
        kind: Move,
        moves: list[TunedMove],
        state: State,
        density: Tempered,
        most: int,
        random: Random,
    ) -> tuple[State, int]:
        """Move all the batches as one group. `moves` holds the last rung's move, and then ours."""
        state = state.map(lambda x: x.flatten(0, 1)[None])
        move = TunedMove.fitted(kind, state, density, random)
        if moves:
            move = move.with_step(moves[0].tuning.step)
        else:
            move, state = move.warmed_up(state, density, random, min(FIRST_TUNING, most))
        moves[:], first, count = [move], state.gap, 0
        for state in islice(warm_up(moves, state, density, random), most):  # noqa: B020
            count += 1
            is_due = count >= self.fewest_moves and (state.points.is_cpu or count % READ_EVERY == 0)
            if is_due and correlation(first, state.gap) <= DECORRELATED:
                break
        return state.map(lambda x: x[0].unflatten(0, (self.batches, -1))), count

    def _next_t(self, gaps: Tensor, t: float) -> float:
        """By bisection on the logarithm of the step, which may be anything down to 1e-45."""
        gaps, fine, coarse = gaps - gaps.min(), gaps.new_full((), 1e-45), gaps.new_full((), 1 - t)
        is_last = effective_fraction(-coarse * gaps) >= self.step_cess
        for _ in range(BISECTIONS):
            step = (fine * coarse).sqrt()
            kept = effective_fraction(-step * gaps) >= self.step_cess
            fine, coarse = step.where(kept, fine), coarse.where(kept, step)
        return float((t + fine).where(~is_last, 1))


class TooFarError(ValueError):
    """No particle reached the target."""


def correlation(first: Tensor, second: Tensor) -> float:
    """Of ranks, so that a few huge values do not decide it."""
    ranks = torch.cat([first, second]).argsort(dim=1, stable=True).argsort(1)
    return float(ranks.double().corrcoef()[0, 1])
