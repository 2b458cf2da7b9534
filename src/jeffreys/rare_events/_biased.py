"""The path from the target into a tail or over a barrier: biases that depend on a score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.runtime import differentiated
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import State
from ..smc._step import Particles
from ._score import Score

Bias = Callable[[Tensor], Tensor]  # from scores `(..., columns)` to energies `(...)`
RESAMPLE_BELOW = 0.7  # higher than is usual, since a point of no weight would waste its moves


def no_bias(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores[..., 0])


def scores_of(state: State) -> Tensor:
    return state.base_energy


@dataclass(frozen=True)
class Biased:
    """U + bias(score), as the `Density` that a move sees.

    This path has no base, so a state keeps the scores and their gradients in the base's place.
    Another bias then costs no call.

    Attributes:
        forces, slopes: whether states carry the energy's gradient, and the score's.
    """

    target: TargetEnergy
    score: Score
    scale: Tensor
    forces: bool = False
    slopes: bool = False
    bias: Bias = no_bias

    @property
    def periodic(self) -> Tensor:
        return self.target.space.periodic

    def under(self, bias: Bias) -> "Biased":
        return replace(self, bias=bias)

    def particles(self, draws: Particles) -> Particles:
        """Draws of the target, with their scores."""
        return Particles.at(self.evaluate(draws.points), self, draws.log_weights)

    def has_mass_at(self, state: State) -> None:
        """A NaN among such points as these is an error from now on."""
        self.score.ceiling = float(state.target_energy.max())
        self.target.has_mass_at(state.points[0], state.target_energy[0])

    def evaluate(self, points: Tensor, gradient: bool = True) -> State:
        """All moves get the same fields, since one takes over the state that another left."""
        points = self.target.space.wrap_angles(points)
        if self.forces:
            energies, forces = self.target.value_and_gradient(points)
        else:
            energies, forces = self.target.value(points), torch.zeros_like(points)
        if self.slopes:
            scores, slopes = self.score.with_gradient(points, energies)
        else:
            scores, slopes = self.score(points, energies).detach(), forces[..., :0]
        return State(points, scores, energies, slopes, forces)

    def energy(self, state: State) -> Tensor:
        return state.target_energy + self.bias(scores_of(state))

    def gradient(self, state: State) -> Tensor:
        if not self.slopes:
            return state.target_gradient
        rates = differentiated(self.bias, scores_of(state))[1]
        slopes = state.base_gradient.unflatten(-1, (self.score.columns, -1))
        return state.target_gradient + (rates[..., None] * slopes).sum(-2)


class Level(NamedTuple):
    """One of SMC's frozen steps: the target under a bias, and the moves that keep that."""

    density: Biased
    moves: Sequence[TunedMove]
    resample_below: float = RESAMPLE_BELOW


def taking_turns(moves: Sequence[TunedMove], turns: int) -> list[TunedMove]:
    return list(islice(cycle(moves), turns))


def distinct_rows(state: State) -> tuple[Tensor, Tensor]:
    """The points of one group and their energies, without the repeats of refused moves."""
    points = state.points[0]
    new = (points != points.roll(1, 0)).any(1)
    new[0] = True
    return points[new], state.target_energy[0, new]
