"""How a stage is weighted and rejuvenated. An exact energy leaves no choice."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._moves.langevin import Move, tuned
from .._moves.sgld import LEG, Sgld, SgldLeg
from .._options import ANCHORS, StageOptions
from .._potentials.noisy import FiniteSum
from .._potentials.path import Path
from .._potentials.potential import Potential
from .._random import Random

MAX_STEPS, DECORRELATED = 96, 0.4
TUNING_STEPS = 48
UNTESTED_CAUTION = 0.5  # of the step: nothing corrects such a leg's bias, which goes as its square
TESTED_POINTS, TESTED_LEGS = 256, 8  # a tested leg has a real acceptance to tune on


@dataclass(frozen=True)
class Rules:
    weights: str
    anchors: int

    @classmethod
    def choose(cls, potential: Potential, options: StageOptions) -> Self:
        summed = isinstance(potential, FiniteSum)
        weights = options.weights or ("surrogate" if potential._noisy and not summed else "exact")
        rejuvenation = options.rejuvenation or ("svrg" if summed else "sgld")
        if not potential._noisy and (weights != "exact" or options.rejuvenation):
            raise ValueError(
                "weights and rejuvenation are for a NoisyPotential, or a FiniteSum whose "
                "batch_size is below its size"
            )
        if potential._noisy and not summed and (weights != "surrogate" or rejuvenation == "svrg"):
            raise ValueError(
                "a NoisyPotential has no exact energy, so weights must be 'surrogate' and "
                "rejuvenation 'sgld'"
            )
        return cls(weights, ANCHORS if rejuvenation == "svrg" else 0)

    def move(self, tempering: Move, points: Tensor, t: float, path: Path, random: Random) -> Move:
        """Tempering's move, or for a noisy energy a leg with a step that suits its own anchors."""
        if not path.target.noisy:
            return tempering
        leg = SgldLeg(tempering.step, tempering.factor, self.anchors, self.weights == "exact")
        noisy, level = leg.anchored(points, path, random)[0], points.new_full((1, 1), t)
        single = Sgld(leg.step, leg.factor)
        step = tuned(single, noisy.state(points), level, noisy, random, TUNING_STEPS)[0].step
        leg = replace(leg, step=step)
        if not leg.tested:
            return replace(leg, step=UNTESTED_CAUTION * step)
        few = leg.start(points[:, :TESTED_POINTS], path)
        return tuned(leg, few, level, path, random, TESTED_LEGS)[0]


def moves_to_decorrelate(
    move: Move, points: Tensor, t: float, path: Path, random: Random, affordable: float
) -> int:
    """Until U - U_0, which sets the next stage's weights, has forgotten where it started."""
    state, level = move.start(points, path), points.new_full((1, 1), t)
    sharp = Path(path.base, path.target.sharpened(points[0]))
    most = max(1, int(min(affordable, MAX_STEPS // LEG if path.target.noisy else MAX_STEPS)))

    def gaps() -> Tensor:
        untested = isinstance(move, SgldLeg) and not move.tested
        return (sharp.state(state.points, gradient=False) if untested else state).gap

    first = gaps()
    for moves in range(1, most):
        state = move(state, level, path, random)[0]
        if not torch.cat([first, gaps()]).corrcoef()[0, 1] > DECORRELATED:
            return moves
    return most
