"""What one flow is asked to do, and how well it does on held-out points."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._outliers import HELD_OUT_SHARE
from ..diagnostics._score import NOTABLE_MISS, Score, score_weights
from ..ensemble._weights import (
    effective_fraction,
    log_weight,
    systematic_indices,
    truncated,
)
from ..flows._transport import Transport, in_chunks
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import Energy
from ..potentials._path import Tempered
from ..spaces._space import Space
from ..spaces._symmetry import scrambled
from ._options import TrainingOptions

MAX_SCORED = 4096  # a CESS near 95% is then good to about half a point

ROUND_TRIP_DRIFT = 0.05  # standard deviations


@record("sample")
class Sample(NamedTuple):
    points: Tensor
    energies: Tensor

    def rows(self, index: Tensor | slice | int) -> "Sample":
        return Sample(self.points[index], self.energies[index])

    def joined(self, other: "Sample", axis: int = 0) -> "Sample":
        return Sample(*(torch.cat(pair, axis) for pair in zip(self, other, strict=True)))

    def resampled(self, log_weights: Tensor, random: Random) -> "Sample":
        """Weighted draws as references: twice as many as they are worth, and in their order."""
        n, capped = len(log_weights), truncated(log_weights)
        count = math.ceil(2 * n * float(effective_fraction(capped)))
        return self.rows(systematic_indices(capped, count, random))

    def scrambled(self, space: Space, random: Random) -> "Sample":
        """Each point under a random symmetry of the space, at no call of the energy."""
        rows, log_det = space(self.points)
        points, more = space.inverse(scrambled(space.symmetries, rows, random))
        return Sample(points, self.energies + log_det + more)

    def split(self) -> tuple["Sample", "Sample"]:
        """Hold out the last rows. Neighbouring rows are related, so a random split would leak."""
        cut = len(self.points) - math.ceil(HELD_OUT_SHARE * len(self.points))
        stride = math.ceil((len(self.points) - cut) / MAX_SCORED)
        return self.rows(slice(cut)), self.rows(slice(cut, None, stride))


@dataclass(frozen=True)
class Problem:
    """Carry `source` to `target`, given samples of both in free coordinates."""

    space: Space
    source: Energy
    target: Energy
    sources: Sample
    references: Sample
    from_base: bool = False
    scored: int = MAX_SCORED  # held-out sources that are pushed to judge a flow
    walk: tuple[TunedMove, Tempered, Tensor] | None = (
        None  # chains for more references, by their starts
    )
    known: Sample | None = None  # other points whose energies have been paid for

    reweighable: ClassVar[bool] = True  # whether one call of the energy gives a draw's true weight
    most_draws: ClassVar[int] = 256  # fresh ones for each step of training
    neglected: ClassVar[float] = 30.0  # times the mean weight, which a known point may not pass

    @property
    def widens(self) -> bool:
        """Whether draws may come from a wider source, to find the tails. A prior may have walls."""
        return self.from_base and self.reweighable and type(self.source) is BaseEnergy

    @cached_property
    def held_out(self) -> "Problem":
        """The rows that training never sees."""
        sources, references = self.sources.split()[1], self.references.split()[1]
        sources = sources.rows(slice(None, None, math.ceil(len(sources.points) / self.scored)))
        return replace(self, sources=sources, references=references)

    def own_flow(self, options: TrainingOptions, random: Random) -> Transport | None:
        """A flow that suits this kind of problem better than the usual one, ready to train."""
        return None

    def varied(self, references: Sample, random: Random) -> Sample:
        """A batch for the forward term, as this kind of problem wants it."""
        return references

    def drawn(self, points: Tensor) -> Sample:
        """A flow's draws, ready to be trained on."""
        # A diverged flow must not hand NaN to the user's energy; its steps are skipped anyway.
        return Sample(points, self.target.value(points.nan_to_num(0, 0, 0)))

    def energies(self, batch: Sample, origins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a training step: the target's at the batch, and the source's with its gradient."""
        return batch.energies, *self.source.value_and_gradient(origins)

    def with_references(self, more: Sample) -> "Problem":
        """Each held-out row stays held out."""
        whole = len(more.points) - len(more.points) % round(1 / HELD_OUT_SHARE)
        cuts = [round((1 - HELD_OUT_SHARE) * n) for n in (len(self.references.points), whole)]
        old, new = self.references, more.rows(slice(whole))
        trained = old.rows(slice(cuts[0])).joined(new.rows(slice(cuts[1])))
        held_out = old.rows(slice(cuts[0], None)).joined(new.rows(slice(cuts[1], None)))
        return replace(self, references=trained.joined(held_out))

    def variances(self) -> tuple[float, float]:
        """The traces of both covariances, in the user's coordinates as in the paper."""
        source, target = (
            self.space.box(s.points)[0].clamp(-1e150, 1e150).var(0).sum()
            for s in (self.sources, self.references)
        )
        return float(source), float(target)

    def push(self, flow: Transport, sources: Sample) -> tuple[Sample, Tensor]:
        """Pushed points and their log-weights."""
        points, log_det = in_chunks(flow.forward, sources.points)
        energies = self.target.value(points)
        return Sample(points, energies), log_weight(sources.energies, energies, log_det)

    def pull(self, flow: Transport, references: Sample) -> Tensor:
        """The log-weights that the flow would give these points, had it drawn them."""
        points, log_det = in_chunks(flow.inverse, references.points)
        return log_weight(self.source.value(points), references.energies, -log_det)

    def check_invertible(self, flow: Transport) -> None:
        """A custom flow that is no bijection of the space would give wrong weights in silence."""
        for sample, there, back in (
            (self.sources, flow.forward, flow.inverse),
            (self.references, flow.inverse, flow.forward),
        ):
            points = sample.split()[1].points
            drift = self.space.wrap_angles(back(there(points)[0])[0] - points).abs()
            if (drift > ROUND_TRIP_DRIFT * points.std(0)).any(1).double().mean() > NOTABLE_MISS:
                raise ValueError(
                    "the custom flow must map every line onto itself and every angle onto "
                    "[-pi, pi), but its inverse does not undo it"
                )

    def score(self, flow: Transport, references: Sample | None = None) -> Score:
        """On held-out sources, and by default on held-out references."""
        held_out = self.held_out
        drawn = held_out.push(flow, held_out.sources)[1]
        seen = held_out.pull(flow, references or held_out.references)
        self.source.check()
        self.target.check()
        return score_weights(drawn, seen)
