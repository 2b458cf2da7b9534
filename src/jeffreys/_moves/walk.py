"""The gradient-free move: a random walk along differences between earlier points."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from .._potentials.bases import BaseEnergy
from .._potentials.chart import wrap
from .._potentials.path import Path, State
from .._random import Random
from .langevin import Move, metropolis
from .mala import Mala

DIFFERENCES, DIFFERENCES_PER_DIM, CANDIDATES = 256, 8, 512
NEAREST_SHARE = 1 / 64
WHOLE_JUMPS, PLAIN_ROWS = 0.1, 0.1


class Walk(Move):
    """Differential evolution from a frozen archive.

    `factor` is `(groups, k, dim)`: differences between points that range from near neighbours to
    far ones. The first have the shape of a mode. The last, taken whole, jump between modes.
    """

    ACCEPTANCE: ClassVar[float] = 0.3

    def start(self, points: Tensor, path: Path) -> State:
        return path.state(points, gradient=False)

    def __call__(self, state: State, t: Tensor, path: Path, random: Random) -> tuple[State, Tensor]:
        groups, chains, dim = state.points.shape
        rows = random.integers(self.factor.shape[1], groups, chains, 1).expand(-1, -1, dim)
        noise = random.noise(groups, chains)
        whole = random.uniform(groups, chains) < WHOLE_JUMPS
        lengths = torch.where(whole, noise.sign(), noise * self.step / math.sqrt(dim))
        jumps = lengths[..., None] * self.factor.expand(groups, -1, -1).gather(1, rows)
        proposal = self.start(path.target.chart.wrap_angles(state.points + jumps), path)
        return metropolis(state, proposal, torch.zeros_like(noise), t, random)

    @classmethod
    def fit_factor(cls, state: State, t: Tensor, base: BaseEnergy, random: Random) -> Tensor:
        groups, n, dim = state.points.shape
        count = max(DIFFERENCES, DIFFERENCES_PER_DIM * dim)
        points = state.points[:, random.permutation(n)[:CANDIDATES]]
        spread = points.std(1, keepdim=True)
        spread = torch.where(spread > 0, spread, base.scale)
        standard, n = (points - points[:, :1]) / spread, points.shape[1]
        starts = random.integers(n, count)
        ranks = (n * NEAREST_SHARE ** random.uniform(groups, count, 1)).long().clamp(1, n - 1)
        ends = torch.cdist(standard[:, starts], standard).argsort(-1).gather(-1, ranks)
        differences = points.gather(1, ends.expand(-1, -1, dim)) - points[:, starts]
        differences = torch.where(base.periodic, wrap(differences), differences)
        # Differences alone could never leave the subspace that a few chains span.
        plain = spread * random.normal(groups, count, dim) * 100 ** -random.uniform(count, 1)
        replaced = (random.uniform(count, 1) < PLAIN_ROWS) | ~differences.any(-1, keepdim=True)
        return torch.where(replaced, plain, differences)


def exact_move(state: State, t: Tensor, path: Path, random: Random) -> Move:
    """MALA where there is a gradient, or else the walk, fitted to each group's points."""
    kind = Mala if path.target.differentiable else Walk
    return kind(torch.ones_like(t), kind.fit_factor(state, t, path.base, random))
