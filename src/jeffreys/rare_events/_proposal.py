"""Importance sampling of an event, from models of it and of the levels below it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import systematic_indices, weightless_if_lost
from ..models._composed import Pushed
from ._biased import Biased, scores_of

LOWER_SHARE, LOWER_MODELS = 0.25, 12  # of the draws, for the curve; each model spans a decade or so
AT_ONCE = 2**14  # draws, to bound the memory; that is still many for each worker of a pool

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
