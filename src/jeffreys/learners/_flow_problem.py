"""What one flow is asked to do, and how well it does on held-out points."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from .._plan import ROUGH_CHAINS
from .._run.random import Random
from .._run.runtime import in_chunks
from ..diagnostics._score import NOTABLE_MISS, Score, score_weights
from ..ensemble._weights import (
    log_weight,
)
from ..flows._options import TrainingOptions
from ..flows._transport import Transport
from ..models._model import MAX_SCORED, Sample
from ..moves._tuned import TunedMove
from ..potentials._energy import Energy
from ..potentials._path import Tempered
from ..spaces._space import Space

ROUND_TRIP_DRIFT = 0.05  # standard deviations


@dataclass(frozen=True)
class FlowProblem:
    """Carry `source` to `target`, given samples of both in free coordinates."""

    space: Space
    source: Energy
    target: Energy
    sources: Sample
    references: Sample
    from_base: bool = False
    scored: int = MAX_SCORED  # held-out sources that are pushed to judge a flow
    walk: tuple[TunedMove, Tempered, Tensor] | None = None  # chains for more references
    rare: Sample | None = None  # points of basins that are too rare for the references

    reweighable: ClassVar[bool] = True  # whether one call of the energy gives a draw's true weight
    most_draws: ClassVar[int] = 256  # fresh ones for each step of training

    @cached_property
    def held_out(self) -> "FlowProblem":
        """The rows that training never sees."""
        sources, references = self.sources.split()[1], self.references.split()[1]
        sources = sources.rows(slice(None, None, math.ceil(len(sources.points) / self.scored)))
        return replace(self, sources=sources, references=references)

    def first_flows(self, options: TrainingOptions, random: Random) -> list[Transport]:
        """The map that matches moments and quantiles, and the identity."""
        if options.flow:
            flow = Transport.custom(self.space.circles, options.flow, random)
        else:
            # To move modes that already exist, each coordinate must see all the others.
            layers = options.layers or (1 if self.from_base else 2)
            sizes = {"layers": layers, "bins": options.bins, "hidden": options.hidden}
            flow = Transport.spline(self.space.circles, random, **sizes)
        sources, references = self.sources.split()[0], self.references.split()[0]
        flows = [copy.deepcopy(flow), flow]
        for start, points in zip(flows, (sources.points, references.points), strict=True):
            start.match(points, references.points, flared=self.from_base)
        # With more coordinates than tempering had chains, chance correlations can pass the
        # whitening's own check, since both halves of the references descend from those chains.
        if self.from_base and flow.layers and self.space.dim > ROUGH_CHAINS:
            flows.append(copy.deepcopy(flow))
            flows[-1].match(sources.points, references.points, flared=True, regress=False)
        return flows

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
