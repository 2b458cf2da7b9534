"""A target that is made from another: in new coordinates, under a tilt, or with a gradient."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._run.random import Random
from .._run.run import Run
from .._run.runtime import in_chunks
from ..models._composed import Bijection
from ..models._model import Sample
from ..spaces._space import Space
from ._energy import TargetEnergy
from ._faults import ANCHORS

# Of a width: the step of a finite difference. And of a coordinate's size, so that it is not lost.
NUDGE, LEAST_NUDGE = 1e-6, 1e-9


class Transformed(TargetEnergy, ABC):
    """`power` times the energy of `target` at `outer(points)`, plus a term of its own."""

    power = 1.0

    def __init__(self, target: TargetEnergy, space: Space) -> None:
        self.target, self.space = target, space
        self.evaluator, self.faults = target.evaluator, target.faults
        self.device, self.dtype = target.device, target.dtype
        self.differentiable = target.differentiable

    @abstractmethod
    def outer(self, points: Tensor) -> Sample:
        """For `(n, dim)` points: the target's own free points, and what is added to its energy."""

    def within(self, run: Run, random: Random | None = None) -> Self:
        other = copy.copy(self)
        Transformed.__init__(other, self.target.within(run, random), self.space)
        other.differentiable = self.differentiable
        return other

    def user_points(self, points: Tensor) -> Tensor:
        outer = self.outer(points.reshape(-1, points.shape[-1])).points
        return self.target.user_points(outer.view(*points.shape[:-1], -1))

    def placed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Its energies are not the user's own."""
        return self.user_points(points), torch.full_like(points[..., 0], torch.nan)

    def _values(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            outer, more = self.outer(points.reshape(-1, points.shape[-1]))
        return (self.power * self.target.value(outer) + more).view(points.shape[:-1])

    def _values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            inputs = points.detach().reshape(-1, points.shape[-1]).requires_grad_()
            outer, more = self.outer(inputs)
        energies, forces = self.target.value_and_gradient(outer.detach())
        pulls = self.power * forces, energies.isfinite().double()
        ends = 1 + more.requires_grad  # a linear map adds only a constant
        (gradient,) = torch.autograd.grad((outer, more)[:ends], inputs, pulls[:ends])
        values = (self.power * energies + more.detach()).view(points.shape[:-1])
        return values, gradient.nan_to_num(0, 0, 0).view(points.shape)

    def check(self) -> None:
        self.target.check()

    def has_mass_at(self, points: Tensor, energies: Tensor) -> None:
        points, energies = Sample(points, energies).thinned(ANCHORS)
        outer, more = self.outer(points)
        self.target.has_mass_at(outer, (energies - more) / self.power)


class Reparametrised(Transformed):
    """A target as a function of a bijection's inputs."""

    def __init__(self, target: TargetEnergy, coordinates: Bijection) -> None:
        super().__init__(target, target.space)
        self.coordinates = coordinates

    def outer(self, points: Tensor) -> Sample:
        outer, log_det = in_chunks(self.coordinates.forward, points)
        return Sample(outer, -log_det)


class Differenced(Transformed):
    """A smooth black box with a gradient by forward differences, at dim + 1 calls a point."""

    def __init__(self, target: TargetEnergy, widths: Tensor) -> None:
        super().__init__(target, target.space)
        self.differentiable, self._widths = True, widths

    def outer(self, points: Tensor) -> Sample:
        return Sample(points, torch.zeros_like(points[:, 0]))

    def _values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        steps = points + (NUDGE * self._widths).maximum(LEAST_NUDGE * points.abs()) - points
        around = points[..., None, :] + pad(steps.diag_embed(), (0, 0, 1, 0))
        energies = self.target.value(around)
        slopes = (energies[..., 1:] - energies[..., :1]) / steps
        return energies[..., 0], slopes.nan_to_num(0, 0, 0)
