"""Importance sampling of an event, from models that the cross-entropy method refits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._plan import Part
from .._run.random import Random
from ..ensemble._weights import systematic_indices, tempered, truncated, weightless_if_lost
from ..learners._rounds import Progress, Round, Stopping
from ..models._composed import Pushed
from ..potentials._path import State
from ._biased import Biased, distinct_rows, scores_of
from ._subset import SubsetSimulation

LOWER_SHARE, LOWER_MODELS = 0.25, 12  # of the draws, for the curve; each model spans a decade or so
AT_ONCE = 2**14  # draws, to bound the memory; that is still many for each worker of a pool
STOPPING = Stopping(Part(1.0), rounds=11, goal=0.0)
FEWEST_POINTS, MOST_POINTS = 6, 2**14  # to be worth a model; more only cost time
KEPT_SHARE = 0.15  # at least, for the models that the rounds began with, so that no part is lost
LEAST_SHARE = 0.03  # of any other model, since one that fits worse fails in other places
EM_STEPS = 8  # of the shares alone

Models = list[tuple[float, Pushed]]  # each with its share


class Drawn(NamedTuple):
    """Each weight is exp(-energy) over the draw's density. Only the event's points are kept."""

    scores: Tensor
    log_weights: Tensor
    points: Tensor
    energies: Tensor
    rows: Tensor  # of those points
    batches: int | None = None  # of equal size, if the draws within one are related

    def joined(self, other: "Drawn") -> "Drawn":
        shifted = other._replace(rows=other.rows + len(self.scores))
        parts: list[Any] = [torch.cat(pair) for pair in zip(self[:-1], shifted[:-1], strict=True)]
        return Drawn(*parts)

    @property
    def event_batches(self) -> int | None:
        """Those that have points in the event."""
        return self.batches and len((self.rows * self.batches // len(self.scores)).unique())

    @property
    def effective_size(self) -> float:
        """The effective number of the event's points."""
        inside = self.log_weights[self.rows]
        return float(1 / inside.softmax(0).square().sum()) if len(inside) else 0.0


@dataclass(frozen=True)
class Proposal:
    shares: Sequence[float]
    models: Sequence[Pushed]

    @classmethod
    def of(cls, event: Models, lower: Sequence[Pushed]) -> "Proposal":
        lower = lower[:: math.ceil(len(lower) / LOWER_MODELS)]
        total = sum(share for share, _ in event) / (1 - LOWER_SHARE)
        shares = [share / total for share, _ in event] + [LOWER_SHARE / len(lower)] * len(lower)
        return cls(shares, [model for _, model in event] + list(lower))

    def log_prob(self, points: Tensor) -> Tensor:
        charted = {chart: chart.inverse(points) for chart in {x.bijection for x in self.models}}
        parts = [
            math.log(share) + charted[x.bijection][1] - x.source.value(charted[x.bijection][0])
            for share, x in zip(self.shares, self.models, strict=True)
        ]
        return torch.stack(parts).nan_to_num(-torch.inf, neginf=-torch.inf).logsumexp(0)

    def draw(self, n: int, level: float, density: Biased, random: Random) -> Drawn:
        """In random order, with each model's due count."""
        if n > AT_ONCE:
            return self.draw(n // 2, level, density, random).joined(
                self.draw(n - n // 2, level, density, random)
            )
        which = systematic_indices(density.scale.new_tensor(self.shares).log(), n, random)
        counts = zip(self.models, which.bincount(minlength=len(self.models)).tolist(), strict=True)
        points = torch.cat([model.draw(random, count) for model, count in counts if count])
        points = points[random.permutation(n)]
        state = density.evaluate(points.nan_to_num(0, 0, 0)[None])
        density.target.check()
        log_weights = -state.target_energy[0] - self.log_prob(points)
        log_weights = weightless_if_lost(log_weights)
        scores = scores_of(state)[0, :, 0]
        rows = ((scores > level) & log_weights.isfinite()).nonzero()[:, 0]
        return Drawn(scores, log_weights, points[rows], state.target_energy[0, rows], rows)


class Adapted(NamedTuple):
    event: Models
    efficiency: float  # the effective points for each draw
    log_mass: float  # of the event, which is its probability times Z

    @property
    def cost(self) -> float:
        return -math.log(max(self.efficiency, 1e-300))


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
        best, n = Adapted(first, 0, -math.inf), self.size
        progress = Progress(best, best, drawn)
        while not progress.is_over:
            event = self._refitted(drawn, first) if drawn else first
            drawn = self.draw(event, n)
            self.climb.tick(1, f"{drawn.effective_size / n:.1%} of the draws count")
            total = float(drawn.log_weights[drawn.rows].logsumexp(0))
            new = Adapted(event, drawn.effective_size / n, total - math.log(n))
            # With few effective points, a round's worth is mostly chance and shows no trend.
            is_telling = progress.best.efficiency * n >= enough(drawn.points.shape[1])
            progress = progress.after(Round(new, conclusive=is_telling), STOPPING)
            if self.cap - self.climb.density.score.calls < 4 * n or len(drawn.rows) < FEWEST_POINTS:
                break
        return cast(Adapted, progress.best)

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
