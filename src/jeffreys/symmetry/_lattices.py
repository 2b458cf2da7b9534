"""What a lattice asks of training: its own flow, started as the nearest free field."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .._run.random import Random
from ..core._problem import Problem
from ..flows._options import TrainingOptions
from ..flows._transport import Transport
from ..learners._chains import rejuvenated
from ..learners._flow import SplineFlow, from_unit_normals
from ..learners._flow_problem import FlowProblem
from ..learners._task import Candidate, Lesson, Task
from ..models._model import Sample
from ._lattice_flow import BINS, HIDDEN, LatticeTransport

BATCH_SITES, BATCH = 2**13, (64, 512)  # sites x points in a step on a CPU, and the range of points
NEARLY_LINEAR = 0.05  # of a mode's gradient, which a line must explain all but
LEAST_VARIANCE = 1e-12  # of the largest mode's, so that the covariance has a Cholesky factor


@dataclass(frozen=True)
class FieldProblem(FlowProblem):
    """Every site of a draw teaches the one network, so few draws go a long way."""

    most_draws: ClassVar[int] = 32

    def first_flows(self, options: TrainingOptions, random: Random) -> list[Transport]:
        fields = self.space.layout.in_shape(self.references.split()[0].points)
        if self.space.has_angles:
            mean, spectrum = _moments(torch.stack([fields.cos(), fields.sin()]))
        else:
            mean, spectrum = self._by_gradients(*_moments(fields[None]))
        spectrum = spectrum.clamp(min=LEAST_VARIANCE * spectrum.max())
        sizes = options.bins or BINS, options.hidden or HIDDEN
        return [LatticeTransport(mean, spectrum, *sizes).randomise(random)]

    def varied(self, references: Sample, random: Random) -> Sample:
        return references.scrambled(self.space, random)

    def _by_gradients(self, mean: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """In a free field, gradient = (mode - its mean) / variance, mixed chains or not."""
        assert self.walk
        points, shape = self.walk[2], self.space.layout.shape
        gradients = self.target.value_and_gradient(points)[1]
        x, g = (_modes((z - z.mean()).unflatten(1, shape)) for z in (points, gradients))
        both, x_power, g_power = ((a * b.conj()).real.mean(0) for a, b in ((x, g), (x, x), (g, g)))
        linear = (both > 0) & (both.square() > (1 - NEARLY_LINEAR) * x_power * g_power)
        spectrum = (x_power / both).where(linear, spectrum)
        centre = points.mean() - spectrum.flatten()[0] * gradients.mean()
        return centre.where(linear.flatten()[0], mean), spectrum


def free_field(task: Task) -> Lesson:
    """The lattice's own flow before any training, which is the nearest free field."""
    if not (own := from_unit_normals(task := rejuvenated(task))):
        return task.lesson
    (flow,) = SplineFlow(FieldProblem).problem(own).first_flows(own.plan.training, own.random)
    return own.lesson.offering(Candidate(flow, source=own.source))


class LatticeFlow(SplineFlow):
    def __call__(self, task: Task) -> Lesson:
        if not (own := from_unit_normals(task)):
            return super().__call__(task)
        plan = own.plan
        if plan.training.batch_size is None and not plan.run.is_wide:
            size = min(max(BATCH_SITES // own.target.space.dim, BATCH[0]), BATCH[1])
            plan = plan.training_with(batch_size=size)
        return SplineFlow(FieldProblem, self.warm_starts)(replace(own, plan=plan))


LATTICE = Problem(learners=[free_field, LatticeFlow()], has_mixture=False)


def _moments(channels: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(channels, n, *shape)`: each one's mean, and the spectrum of them together."""
    mean = channels.flatten(1).mean(1)
    pairs = zip(channels, mean, strict=True)
    return mean, torch.stack([_modes(x - m).abs().square().mean(0) for x, m in pairs]).sum(0)


def _modes(fields: Tensor) -> Tensor:
    modes: Tensor = torch.fft.fftn(fields, dim=tuple(range(1, fields.ndim)), norm="ortho")
    return modes
