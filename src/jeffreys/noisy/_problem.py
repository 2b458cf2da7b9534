"""Training a flow on estimates of the energy."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ..learners._flow_problem import FlowProblem
from ..models._model import Sample
from ..potentials._energy import Energy
from ..potentials._path import Path, Tempered
from ._estimates import NoisyEnergy, estimates_of

MAX_SHARPENED = 2048  # held-out points, each of which costs many estimates


@dataclass(frozen=True)
class NoisyProblem(FlowProblem):
    reweighable: ClassVar[bool] = False

    @cached_property
    def held_out(self) -> FlowProblem:
        """Fewer rows, whose energies have little enough noise to judge a flow by."""
        plain = FlowProblem(
            **{each.name: getattr(self, each.name) for each in fields(self)}
        ).held_out
        source = sharpened(self.source, plain.sources.points)
        target = sharpened(self.target, plain.references.points)
        samples = _remeasured(plain.sources, source), _remeasured(plain.references, target)
        return FlowProblem(self.space, source, target, *samples, self.from_base)

    def drawn(self, points: Tensor) -> Sample:
        """Their energies are left for each step to estimate."""
        return Sample(points, torch.zeros_like(points[..., 0]))

    def energies(self, batch: Sample, origins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient is linear in the energies, so fresh noise averages out."""
        with same_noise(self.target):
            return super().energies(super().drawn(batch.points), origins)


def same_noise(energy: Energy) -> AbstractContextManager[None]:
    target = energy.path.target if isinstance(energy, Tempered) else energy
    return target.same_noise() if isinstance(target, NoisyEnergy) else nullcontext()


def sharpened(energy: Energy, points: Tensor) -> Energy:
    if isinstance(energy, Tempered):
        sharper = estimates_of(energy.path.target).sharpened(points, float(energy.t))
        return Tempered(Path(energy.path.base, sharper), energy.t)
    return energy.sharpened(points) if isinstance(energy, NoisyEnergy) else energy


def _remeasured(sample: Sample, energy: Energy) -> Sample:
    points = sample.points[:: math.ceil(len(sample.points) / MAX_SHARPENED)]
    energies = energy.value(points)
    # One estimate can miss a wall that only some terms have.
    return Sample(points, energies).rows(energies.isfinite())
