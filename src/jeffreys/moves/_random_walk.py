"""The gradient-free move: a random walk along differences between earlier points."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..potentials._path import State
from ..spaces._space import wrap
from ._move import Density, Info, Move, Tuning, metropolis

# Enough differences to span every direction several times, and few enough to find in milliseconds.
DIFFERENCES, DIFFERENCES_PER_DIM, CANDIDATES = 256, 8, 512
NEAREST_SHARE = 1 / 64  # of the points; so some differences stay within one of 64 modes
WHOLE_JUMPS, PLAIN_ROWS = 0.1, 0.1  # rarely taken, but they cross modes and leave a subspace


@record("random walk")
@dataclass(frozen=True)
class RandomWalk(Move):
    """A Metropolis walk that needs no gradient, and is the default for an energy without one.

    It proposes y = x + h z (a - b) / sqrt(dim), for unit normal z and two points a and b that the
    chains visited in an earlier round (differential evolution). Differences of near neighbours
    have the shape of a mode. One proposal in ten takes a difference whole, to jump between modes.

    Examples:
        >>> import jeffreys as jf
        >>> options = jf.TemperingOptions(move=RandomWalk())
        >>> sampler = jf.ParallelTempering(lambda x: x[:, 0] ** 2, 1, options=options)
        >>> round(float(sampler.run(seed=0, progress=False).points[-1].var()), 1)
        0.5
    """

    target_acceptance: ClassVar[float] = 0.3  # the best falls from 0.44 in 1D to 0.23 in many

    def init(self, points: Tensor, density: Density) -> State:
        return density.evaluate(points, gradient=False)

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        groups, chains, dim = state.points.shape
        rows = random.integers(tuning.factor.shape[1], groups, chains, 1).expand(-1, -1, dim)
        noise = random.noise(groups, chains)
        whole = random.uniform(groups, chains) < WHOLE_JUMPS
        lengths = torch.where(whole, noise.sign(), noise * tuning.step / math.sqrt(dim))
        jumps = lengths[..., None] * tuning.factor.expand(groups, -1, -1).gather(1, rows)
        return metropolis(state, self.init(state.points + jumps, density), density, random)

    def tune(self, state: State, density: Density, random: Random) -> Tuning:
        """The factor is `(rungs, k, dim)`: differences, from near neighbours' to far points'."""
        groups, n, dim = state.points.shape
        count = max(DIFFERENCES, DIFFERENCES_PER_DIM * dim)
        points = state.points[:, random.permutation(n)[:CANDIDATES]]
        spread = points.std(1, keepdim=True)
        spread = torch.where(spread > 0, spread, density.scale)
        standard, n = (points - points[:, :1]) / spread, points.shape[1]
        starts = random.integers(n, count)
        ranks = (n * NEAREST_SHARE ** random.uniform(groups, count, 1)).long().clamp(1, n - 1)
        ends = torch.cdist(standard[:, starts], standard).argsort(-1).gather(-1, ranks)
        differences = points.gather(1, ends.expand(-1, -1, dim)) - points[:, starts]
        differences = torch.where(density.periodic, wrap(differences), differences)
        # Differences alone could never leave the subspace that a few chains span.
        plain = spread * random.normal(groups, count, dim) * 100 ** -random.uniform(count, 1)
        replaced = (random.uniform(count, 1) < PLAIN_ROWS) | ~differences.any(-1, keepdim=True)
        return Tuning(plain.new_ones(groups, 1), torch.where(replaced, plain, differences))
