"""A potential as the samplers see it: on unconstrained coordinates, with its gradient."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import torch
from torch import Tensor

from .._runtime import Random, chunk_size
from .chart import Chart
from .domain import Domain
from .potential import Potential


class Energy(Protocol):
    """An energy of float64 points `(..., dim)` on a chart. It is finite or +inf."""

    def value(self, points: Tensor) -> Tensor: ...

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def check(self) -> None:
        """Raise if any value so far was an error. This waits for the device."""


class TargetEnergy:
    """The user's energy pulled back through the chart, Jacobian included.

    A NaN or -inf cannot raise at once, since looking would stall a GPU. It acts as a wall, the
    point is kept on the device, and `check` raises between rounds, before any result is used.
    """

    def __init__(
        self,
        potential: Potential,
        domain: Domain,
        device: torch.device,
        dtype: torch.dtype = torch.float64,
        differentiable: bool = True,
    ) -> None:
        self.potential = potential
        self.chart = Chart(domain).to(device)
        self.device = device
        self.dtype = dtype
        self.differentiable = differentiable
        self._forget()

    @classmethod
    def probe(
        cls, potential: Potential, domain: Domain, device: torch.device, dtype: torch.dtype | None
    ) -> "TargetEnergy":
        """Find by trial whether the energy takes float64, and whether autograd can pass it."""
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        # More points than coordinates, so that a sum along the wrong axis shows in the shape.
        points = Random(0, "probe", device).normal(domain.dim + 2, domain.dim)
        failures = []
        for differentiable in (True, False):
            for trial in (torch.float64, torch.float32) if dtype is None else (dtype,):
                energy = cls(potential, domain, device, trial, differentiable)
                try:
                    with energy.forgiving():
                        energy.value_and_gradient(points)
                except RuntimeError as error:
                    failures.append(error)
                else:
                    return energy
        raise failures[0]

    def to(self, device: torch.device) -> "TargetEnergy":
        domain = self.chart.domain
        return TargetEnergy(self.potential, domain, device, self.dtype, self.differentiable)

    def user_points(self, points: Tensor) -> Tensor:
        return self.chart.round_inside(self.chart(points)[0], self.dtype)

    def value(self, points: Tensor) -> Tensor:
        chunks = points.reshape(-1, points.shape[-1]).split(chunk_size(self.device))
        with torch.no_grad():
            return torch.cat([self._value(chunk) for chunk in chunks]).view(points.shape[:-1])

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient that is missing or not finite is given as 0.

        The Metropolis test is exact for any drift, so moves then slow down but stay right.
        """
        if not self.differentiable:
            return self.value(points), torch.zeros_like(points)
        with torch.enable_grad():
            flat = points.detach().reshape(-1, points.shape[-1]).requires_grad_()
            values = self._value(flat)
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), flat, materialize_grads=True)
            else:
                gradient = torch.zeros_like(flat)
        values = values.detach()
        gradient = torch.where(values[:, None] < torch.inf, gradient, 0)
        self.nan_gradients += gradient.isnan().sum(0)
        return values.view(points.shape[:-1]), gradient.nan_to_num(0, 0, 0).view(points.shape)

    def check(self) -> None:
        if self._faulty:
            fault = self._fault
            self._forget()
            raise self.potential._fault_error(fault[:-1], fault[-1])

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Let faults pass as walls: far from its modes, a sound energy may overflow."""
        yield
        self._forget()

    def _forget(self) -> None:
        dim, device = self.potential.dim, self.device
        self._faulty = torch.zeros((), dtype=torch.bool, device=device)
        self._fault = torch.zeros(dim + 1, dtype=torch.float64, device=device)  # point, energy
        self.nan_energies = torch.zeros((), dtype=torch.long, device=device)
        self.nan_gradients = torch.zeros(dim, dtype=torch.long, device=device)

    def _value(self, points: Tensor) -> Tensor:
        x, log_det = self.chart(points)
        x = self.chart.round_inside(x, self.dtype)
        energies = self.potential._evaluate(x)
        with torch.no_grad():
            faulty, row = self.potential._faults(energies).max(0, keepdim=True)
            self._fault = torch.where(faulty, torch.cat([x[row][0], energies[row]]), self._fault)
            self._faulty = self._faulty | faulty[0]
            self.nan_energies += energies.isnan().sum()
        return torch.where(energies > -torch.inf, energies - log_det, torch.inf)
