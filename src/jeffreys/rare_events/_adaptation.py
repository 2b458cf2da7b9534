"""The cross-entropy method: refit an event's models to their own weighted draws."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..ensemble._weights import systematic_indices, tempered, truncated
from ..models._composed import Pushed
from ..potentials._path import State
from ._biased import distinct_rows
from ._proposal import Drawn, Models, Proposal
from ._subset import SubsetSimulation

ROUNDS, LEAST_GAIN = 12, 1.2  # the noise of a round's worth is about 10%
FEWEST_POINTS, MOST_POINTS = 6, 2**14  # to be worth a model; more only cost time
KEPT_SHARE = 0.15  # at least, for the models that the rounds began with, so that no part is lost
LEAST_SHARE = 0.03  # of any other model, since one that fits worse fails in other places
EM_STEPS = 8  # of the shares alone


class Adapted(NamedTuple):
    event: Models
    efficiency: float  # the effective points for each draw
    log_mass: float  # of the event, which is its probability times Z


@dataclass(frozen=True)
class Adaptation:
    """Rounds of it, for the event above `level`.

    Attributes:
        size: of a round.
        cap: on the score's calls.
    """

    climb: SubsetSimulation
    level: float
    size: int
    cap: float

    def proposal(self, event: Models) -> Proposal:
        return Proposal.of(event, self.climb.models)

    def draw(self, event: Models, n: int) -> Drawn:
        return self.proposal(event).draw(n, self.level, self.climb.density, self.climb.random)

    def log_weights(self, event: Models, state: State) -> Tensor:
        """What these points would weigh as draws."""
        log_prob = self.proposal(event).log_prob(state.points.flatten(0, 1))
        return -state.target_energy - log_prob.view_as(state.target_energy)

    def fitted(self, state: State) -> Models:
        points, energies = distinct_rows(state)
        weights = torch.full_like(energies, 1 / len(energies))
        return _weighed(self._models(points, energies, weights), points, weights)

    def rounds(self, first: Models, drawn: Drawn | None = None) -> Adapted:
        """The best of them. They may begin with a refit to some earlier draws."""
        best, n, idle = Adapted(first, 0, -math.inf), self.size, 0
        for _ in range(ROUNDS):
            event = self._refitted(drawn, first) if drawn else first
            drawn = self.draw(event, n)
            self.climb.tick(1, f"{drawn.effective_size / n:.1%} of the draws count")
            idle = (idle + 1) * (drawn.effective_size < LEAST_GAIN * best.efficiency * n)
            if drawn.effective_size > best.efficiency * n:
                total = float(drawn.log_weights[drawn.rows].logsumexp(0))
                best = Adapted(event, drawn.effective_size / n, total - math.log(n))
            # With few effective points, a round's worth is mostly chance and shows no trend.
            settled = idle * best.efficiency * n >= 2 * enough(drawn.points.shape[1])
            spent = self.cap - self.climb.density.score.calls < 4 * n
            if settled or spent or len(drawn.rows) < FEWEST_POINTS:
                break
        return best

    def _refitted(self, drawn: Drawn, first: Models) -> Models:
        points, energies = drawn.points, drawn.energies
        weights = tempered(truncated(drawn.log_weights[drawn.rows]), enough(points.shape[1]))
        if len(points) > MOST_POINTS:
            chosen = systematic_indices(weights.log(), MOST_POINTS, self.climb.random)
            rows, counts = chosen.unique(return_counts=True)
            points, energies, weights = points[rows], energies[rows], counts.double() / MOST_POINTS
        new = self._models(points, energies, weights)
        shares = _weighed(new + [model for _, model in first], points, weights)
        return shares[: len(new)] + [
            (max(share, least), model)
            for (share, _), (least, model) in zip(
                shares[len(new) :], scaled(first, KEPT_SHARE), strict=True
            )
        ]

    def _models(self, points: Tensor, energies: Tensor, weights: Tensor) -> list[Pushed]:
        random = self.climb.random
        return [chart.model(points, energies, random, weights) for chart in self.climb.charts]


def enough(dim: int) -> int:
    """Effective points, to fit normals to."""
    return 100 + 4 * dim


def scaled(models: Models, total: float) -> Models:
    return [(total * share / sum(x for x, _ in models), model) for share, model in models]


def _weighed(models: list[Pushed], points: Tensor, weights: Tensor) -> Models:
    """With the shares that explain the points best."""
    fits = torch.stack([-model.value(points).clamp(max=1e100) for model in models])
    shares = torch.ones_like(fits[:, 0])
    for _ in range(EM_STEPS):
        shares = (fits + shares.log()[:, None]).softmax(0) @ weights
    return list(zip(shares.clamp(min=LEAST_SHARE).tolist(), models, strict=True))
