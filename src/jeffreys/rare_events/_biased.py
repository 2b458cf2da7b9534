"""The target under a bias that depends on a score, and weighted points that follow such biases."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import differentiated
from ..ensemble._weights import resample_batches
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import State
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


class Rung(NamedTuple):
    """A bias, and the moves that follow it, in order."""

    bias: Bias
    moves: Sequence[TunedMove]


class Weighted(NamedTuple):
    """Independent batches of chains. Each batch's mean weight is unbiased for the biased Z."""

    state: State
    log_weights: Tensor

    def resampled(self, random: Random, below: float = RESAMPLE_BELOW) -> "Weighted":
        rows, even, _ = resample_batches(self.log_weights, below, random)
        batches = torch.arange(len(rows), device=rows.device)[:, None]
        return Weighted(self.state.map(lambda x: x[batches, rows]), even)


def follow(
    rungs: Sequence[Rung], chains: Weighted, density: Biased, random: Random
) -> Iterator[Weighted]:
    """Sequential Monte Carlo from the target through frozen rungs. Yield the chains after each."""
    for bias, moves in rungs:
        scores = scores_of(chains.state)
        log_weights = chains.log_weights + density.bias(scores) - bias(scores)
        density = density.under(bias)
        alive = log_weights.nan_to_num(-torch.inf, neginf=-torch.inf)
        state, log_weights = Weighted(chains.state, alive).resampled(random)
        for move in moves:
            state = move(state, density, random)[0]
        density.target.check()
        yield (chains := Weighted(state, log_weights))


def in_turn(moves: Sequence[TunedMove], turns: int) -> list[TunedMove]:
    return [moves[turn % len(moves)] for turn in range(turns)]


def tuned_turns(
    moves: Sequence[TunedMove], turns: int, state: State, density: Biased, random: Random
) -> tuple[list[TunedMove], list[State]]:
    """Make `turns` moves, each kind in turn, and adapt their steps. Return every state too."""
    moves, visited = list(moves), []
    for turn in range(turns):
        state, info = moves[kind := turn % len(moves)](state, density, random)
        moves[kind] = moves[kind].adapted(info, rate=2.0)
        visited.append(state)
    density.target.check()
    return moves, visited


def chain_by_chain(states: Sequence[State]) -> State:
    return State(*(torch.stack(each, 2).flatten(1, 2) for each in zip(*states, strict=True)))


def distinct_rows(state: State) -> tuple[Tensor, Tensor]:
    """The points of one group and their energies, without the repeats of refused moves."""
    points = state.points[0]
    new = (points != points.roll(1, 0)).any(1)
    new[0] = True
    return points[new], state.target_energy[0, new]
