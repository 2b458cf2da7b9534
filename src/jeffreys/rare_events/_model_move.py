"""A move that needs no gradient, and does not slow down as the dimension grows."""

from dataclasses import dataclass
from typing import ClassVar

from .._run.random import Random
from ..ensemble._weights import systematic_indices
from ..models._composed import Pushed
from ..models._mixture import Mixture
from ..moves._jump import offer
from ..moves._move import Density, Info, Move, Tuning
from ..moves._tuned import TunedMove
from ..potentials._path import State

FIRST_STEP, LONGEST_STEP = 0.5, 4.0  # at the longest, three proposals in four are fresh draws


@dataclass(frozen=True)
class ModelMove(Move):
    """A Crank-Nicolson step within one of a model's normals. A full step is a fresh draw.

    It leaves the model invariant, so only the model's error can refuse it.
    """

    model: Pushed
    target_acceptance: ClassVar[float] = 0.35

    def tuned(self, like: TunedMove | None = None) -> TunedMove:
        first = self.model.mean.new_full((1, 1), FIRST_STEP)
        step = like.tuning.step.clamp(max=LONGEST_STEP) if like else first
        return TunedMove(self, Tuning(step, first))

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        chart, mixture = self.model.bijection, self.model.source
        assert isinstance(mixture, Mixture)
        z, log_det = chart.inverse(state.points.flatten(0, 1))
        parts = mixture.log_parts(z, tails=False)
        length = tuning.step.clamp(max=LONGEST_STEP) * random.uniform(*state.target_energy.shape)
        length = length.clamp(max=1).view(-1, 1)
        chances = parts.T.where(length < 1, mixture.log_shares)
        which = systematic_indices(chances, 1, random)[:, 0]
        means, noise = mixture.means[which], random.normal(*z.shape)
        for index, root in enumerate(mixture.roots):
            noise = (noise @ root.T).where((which == index)[:, None], noise)
        moved = means + (1 - length.square()).sqrt() * (z - means) + length * noise
        points, moved_log_det = chart.forward(moved)
        after = mixture.log_parts(moved, tails=False).logsumexp(0) - moved_log_det
        return offer(state, points, parts.logsumexp(0) + log_det - after, density, random)
