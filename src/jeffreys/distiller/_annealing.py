"""Annealing with no flows: a pilot run places the rungs and tunes their moves, once and for all.

Later runs repeat the frozen rungs, so each of their batches is unbiased for Z.
"""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import effective_fraction, log_mean_exp, systematic_indices
from ..flows._transport import Transport
from ..moves._hmc import HMC
from ..moves._move import Move
from ..moves._tuned import TunedMove
from ..potentials._path import Path
from ._stage import Stage

PILOT = 512  # particles: enough to measure a CESS, and to fit a preconditioner
MAX_RUNGS = 2000  # about a thousand standard deviations of the energy
DECORRELATED = 0.4  # what is left of U - U_0's memory; lower costs more moves than it saves weight
TRAJECTORIES = 3  # on a rung. A few long ones go farther than many short ones, and one may fail
FIRST_TUNING = 12  # moves, since the first rung has no step to start from


class Rung(NamedTuple):
    stage: Stage
    log_z: float
    highest: float  # of the target's energy, among the pilot's particles


@dataclass(frozen=True)
class Annealing:
    """Each rung keeps `step_cess` of the last, and moves until U - U_0 has forgotten its start.

    Attributes:
        fewest_moves, most_calls: of each particle on a rung.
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

    def rungs(self, path: Path, random: Random) -> list[Rung]:
        meter = path.target.evaluator.run.meter
        last_call, kind, t, log_z = meter.calls + self.calls, self.move, 0.0, 0.0
        state = kind.init(path.base.draw(random, 1, self.size), path.rungs(0))
        identity = Transport(path.target.space.circles).to(random.device)
        rungs: list[Rung] = []
        while t < 1:
            path.target.check()
            if not state.gap.isfinite().any() or len(rungs) == MAX_RUNGS:
                raise ValueError("the base is too far from the target to be annealed to it")
            calls = min(max(self.most_calls, kind.calls), (last_call - meter.calls) / self.size / 2)
            affordable = int(calls / kind.calls)
            later = self._next_t(state.gap[state.gap.isfinite()], t) if affordable else 1.0
            increments = (t - later) * state.gap[0]
            t, log_z = later, log_z + float(log_mean_exp(increments))
            rows = systematic_indices(increments, self.size, random)
            state, density = state.map(itemgetter((slice(None), rows))), path.rungs(t)
            move = TunedMove.fitted(kind, state, density, random)
            if rungs:
                move = move.with_step(rungs[-1].stage.move.tuning.step)
            else:
                move, state = move.warmed_up(state, density, random, min(FIRST_TUNING, affordable))
            first, moves = state.gap, 0
            while moves < affordable and (
                moves < self.fewest_moves or correlation(first, state.gap) > DECORRELATED
            ):
                state, info = move(state, density, random)
                move, moves = move.adapted(info), moves + 1
            stage = Stage(t, identity, move, moves, self.resample_below)
            rungs.append(Rung(stage, log_z, float(state.target_energy.max())))
            if self.fits_trajectories and isinstance(kind, HMC):
                kind = HMC(max(2, math.ceil(moves * kind.calls / TRAJECTORIES)))
        return rungs

    def _next_t(self, gaps: Tensor, t: float) -> float:
        steps = (1 - t) * 0.9 ** torch.arange(1000).to(gaps)
        fine = effective_fraction(-steps[:, None] * (gaps - gaps.min())) >= self.step_cess
        return 1.0 if fine[0] else t + float(steps[fine].max() if fine.any() else steps[-1])


def correlation(first: Tensor, second: Tensor) -> float:
    """Of ranks, so that a few huge values do not decide it."""
    ranks = torch.cat([first, second]).argsort(dim=1, stable=True).argsort(1)
    return float(ranks.double().corrcoef()[0, 1])
