"""What one flow is asked to do, and how well it does on held-out points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._flows.flow import Flow, in_chunks
from .._outliers import HELD_OUT_SHARE
from .._potentials.chart import Chart
from .._potentials.energy import Energy
from .._random import Random
from .._weights import effective_fraction, log_mean_exp, systematic_indices

MAX_SCORED, MAX_SHARPENED = 8192, 2048
MISSED_WEIGHT = 1e3  # times the mean weight
NOTABLE_MISS, UNRELIABLE_CESS = 0.003, 0.1
ROUND_TRIP_DRIFT = 0.05  # standard deviations
HOPELESS_GAP = 3.0  # log-normal weights this far apart have a CESS of 5%


class Sample(NamedTuple):
    points: Tensor
    energies: Tensor

    def rows(self, index: Tensor | slice | int) -> "Sample":
        return Sample(self.points[index], self.energies[index])

    def joined(self, other: "Sample", axis: int = 0) -> "Sample":
        return Sample(*(torch.cat(pair, axis) for pair in zip(self, other, strict=True)))

    def resampled(self, log_weights: Tensor, random: Random) -> "Sample":
        """Weighted draws as references: twice as many as they are worth, and in their order."""
        n = len(log_weights)
        capped = log_weights.clamp(max=log_mean_exp(log_weights) + 0.5 * math.log(n))
        count = math.ceil(2 * n * float(effective_fraction(capped)))
        return self.rows(systematic_indices(capped, count, random))

    def split(self) -> tuple["Sample", "Sample"]:
        """Hold out the last rows. Neighbouring rows are related, so a random split would leak."""
        cut = len(self.points) - math.ceil(HELD_OUT_SHARE * len(self.points))
        stride = math.ceil((len(self.points) - cut) / MAX_SCORED)
        return self.rows(slice(cut)), self.rows(slice(cut, None, stride))

    def remeasured(self, energy: Energy) -> "Sample":
        points = self.points[:: math.ceil(len(self.points) / MAX_SHARPENED)]
        energies = energy.value(points)
        # One estimate can miss a wall that only some terms have.
        return Sample(points, energies).rows(energies.isfinite())


class Score(NamedTuple):
    """A flow's weights on held-out source points (`cess`) and on held-out references.

    Both estimate the same number. Only the second sees a mode that the flow misses.
    """

    cess: float
    reference_cess: float
    missed: float  # the share of references that the flow all but never draws
    gap: float  # between the median log-weights of references and of draws

    @property
    def two_way_cess(self) -> float:
        total = self.cess + self.reference_cess
        return 2 * self.cess * self.reference_cess / total if total else 0.0

    @property
    def cost(self) -> float:
        """What selection minimises. The gap ranks flows too poor for their CESS to be measured."""
        cess = self.two_way_cess
        beyond = max(0.0, self.gap - HOPELESS_GAP) if cess < UNRELIABLE_CESS else 0.0
        return -math.log(max(cess, 1e-9)) + beyond

    def warnings(self, subject: str) -> Iterator[str]:
        if self.missed > NOTABLE_MISS:
            yield (
                f"{subject} all but never draws {self.missed:.1%} of the held-out references. "
                "Estimates may lack that much mass, and their errors will not show it. Use more "
                "references, more steps or shorter stages."
            )
        elif self.two_way_cess < UNRELIABLE_CESS:
            yield (
                f"{subject} has a CESS of only {self.two_way_cess:.1%}. A few draws carry most of "
                "the weight, so errors may be too small. Use more steps or shorter stages."
            )


@dataclass(frozen=True)
class Problem:
    """Carry `source` to `target`, given samples of both on a chart."""

    chart: Chart
    source: Energy
    target: Energy
    sources: Sample
    references: Sample
    from_base: bool = False
    scored: int = MAX_SCORED  # held-out sources that are pushed to judge a flow

    @cached_property
    def held_out(self) -> "Problem":
        """The rows that training never sees. Noisy energies are sharpened, for fewer of them."""
        sources, references = self.sources.split()[1], self.references.split()[1]
        sources = sources.rows(slice(None, None, math.ceil(len(sources.points) / self.scored)))
        if not self.target.noisy:
            return replace(self, sources=sources, references=references)
        source, target = (
            self.source.sharpened(sources.points),
            self.target.sharpened(references.points),
        )
        sources, references = sources.remeasured(source), references.remeasured(target)
        return Problem(self.chart, source, target, sources, references, self.from_base)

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
            self.chart(s.points)[0].var(0).sum() for s in (self.sources, self.references)
        )
        return float(source), float(target)

    def push(self, flow: Flow, sources: Sample) -> tuple[Sample, Tensor]:
        """Pushed points and their log-weights."""
        points, log_det = in_chunks(flow.forward, sources.points)
        energies = self.target.value(points)
        return Sample(points, energies), sources.energies - energies + log_det

    def pull(self, flow: Flow, references: Sample) -> Tensor:
        """The log-weights that the flow would give these points, had it drawn them."""
        points, log_det = in_chunks(flow.inverse, references.points)
        return self.source.value(points) - references.energies - log_det

    def check_invertible(self, flow: Flow) -> None:
        """A custom flow that is no bijection of the chart would give wrong weights in silence."""
        for sample, there, back in (
            (self.sources, flow.forward, flow.inverse),
            (self.references, flow.inverse, flow.forward),
        ):
            points = sample.split()[1].points
            drift = self.chart.wrap_angles(back(there(points)[0])[0] - points).abs()
            if (drift > ROUND_TRIP_DRIFT * points.std(0)).any(1).double().mean() > NOTABLE_MISS:
                raise ValueError(
                    "the custom flow must map every line onto itself and every angle onto "
                    "[-pi, pi), but its inverse does not undo it"
                )

    def score(self, flow: Flow) -> Score:
        return self.judge(flow, self.held_out.push(flow, self.held_out.sources)[1])

    def judge(self, flow: Flow, drawn: Tensor) -> Score:
        """The score, given the log-weights of fresh draws."""
        seen = self.held_out.pull(flow, self.held_out.references)
        self.source.check()
        self.target.check()
        if drawn.isnan().any() or seen.isnan().any() or not drawn.isfinite().any():
            return Score(0.0, 0.0, 1.0, math.inf)
        log_z = log_mean_exp(drawn)
        relative = (seen - log_z).exp()
        # Weights are capped at sqrt(n), so that one outlier does not decide between two flows.
        cess = effective_fraction(drawn.clamp(max=log_z + 0.5 * math.log(len(drawn))))
        reference_cess = 1 / relative.clamp(max=math.sqrt(len(seen))).mean().clamp(min=1)
        missed = (relative > MISSED_WEIGHT).double().mean()
        gap = seen.median() - drawn[drawn.isfinite()].median()
        return Score(*torch.stack([cess, reference_cess, missed, gap]).tolist())
