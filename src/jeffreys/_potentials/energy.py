"""A potential as the samplers see it: on unconstrained coordinates, with its gradient."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

import torch
from torch import Tensor

from .._random import Random
from .._runtime import chunk_size
from .bases import BaseEnergy
from .chart import Chart
from .domain import Domain
from .faults import Faults
from .ledger import Ledger
from .potential import Potential

LISTED_NAMES = 8


class Energy(Protocol):
    """An energy of float64 points `(..., dim)` on a chart. It is finite or +inf."""

    @property
    def noisy(self) -> bool:
        """Whether each call gives a fresh estimate."""

    def value(self, points: Tensor) -> Tensor: ...

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def check(self) -> None:
        """Raise if any value so far was an error. This waits for the device."""

    def same_noise(self) -> AbstractContextManager[None]:
        """Within this, equal rows of different calls share their noise, if that can be had."""

    def sharpened(self, points: Tensor) -> "Energy":
        """The same energy, with little enough noise near these points to judge a flow by."""


class TargetEnergy:
    """The user's energy pulled back through the chart, Jacobian included.

    The methods that concern noise do nothing here. `NoisyEnergy` gives them their meaning.
    """

    noisy = False
    shares_noise = False  # whether two points can be given the same noise
    ledger: Ledger | None = None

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
        self.faults = Faults(potential, device)

    @property
    def exact(self) -> "TargetEnergy":
        return self

    @property
    def saving(self) -> float:
        """How many calls cost as much as one of the exact energy."""
        return 1.0

    @classmethod
    def probe(
        cls,
        potential: Potential,
        domain: Domain,
        device: torch.device,
        dtype: torch.dtype | None,
        base: BaseEnergy | None = None,
    ) -> "TargetEnergy":
        """Find by trial whether the energy takes float64, and whether autograd can pass it."""
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        failures = []
        for differentiable in (True, False):
            for trial in (torch.float64, torch.float32) if dtype is None else (dtype,):
                energy = cls(potential, domain, device, trial, differentiable)
                try:
                    energy.differentiable = energy._has_gradient(energy.probes(base))
                except Exception as error:
                    error.add_note(_how_it_is_called(potential))
                    # A black box takes any dtype and no graph, so its errors are its own.
                    if potential._black_box or not isinstance(error, RuntimeError):
                        raise
                    failures.append(error)
                else:
                    return energy
        raise failures[0]

    def probes(self, base: BaseEnergy | None) -> Tensor:
        """More points than coordinates, so that a sum along the wrong axis shows in the shape."""
        dim, random = self.potential.dim, Random(0, "probe", self.device)
        return base.draw(random, dim + 2) if base else random.normal(dim + 2, dim)

    def _has_gradient(self, points: Tensor) -> bool:
        """Whether autograd reaches the energy itself. It reaches the chart's Jacobian anyway."""
        points = self.user_points(points)
        with torch.enable_grad():
            energies = self._call(points.requires_grad_(self.differentiable))
            return (self.differentiable and energies.requires_grad) and (
                torch.autograd.grad(energies.sum(), points, allow_unused=True)[0] is not None
            )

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
        self.faults.nan_gradients += gradient.isnan().sum(0)
        return values.view(points.shape[:-1]), gradient.nan_to_num(0, 0, 0).view(points.shape)

    def check(self) -> None:
        self.faults.check(self.dtype)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Let faults pass as walls: far from its modes, a sound energy may overflow."""
        yield
        self.faults.forget()

    def same_noise(self) -> AbstractContextManager[None]:
        return nullcontext()

    def sharpened(self, points: Tensor, t: float = 1.0) -> "TargetEnergy":
        return self

    def seeded(self, random: Random) -> "TargetEnergy":
        """The same energy, with mini-batches drawn from this stream."""
        return self

    def anchored(self, points: Tensor, base: BaseEnergy) -> "TargetEnergy":
        """The same energy, with these points as its only anchors."""
        return self

    def _call(self, x: Tensor) -> Tensor:
        return self.potential._evaluate(x)

    def _value(self, points: Tensor) -> Tensor:
        x, log_det = self.chart(points)
        x = self.chart.round_inside(x, self.dtype)
        energies = self._call(x)
        self.faults.record(x, energies)
        energies = torch.where(energies > -torch.inf, energies - log_det, torch.inf)
        if self.ledger:
            self.ledger.record(points, energies)
        return energies


def _how_it_is_called(potential: Potential) -> str:
    box, dim = potential._black_box, potential.dim
    order = ", ".join(potential.names[:LISTED_NAMES]) + ", ..." * (dim > LISTED_NAMES)
    if box:
        shape = f"(n, {dim})" if box.vectorized else f"({dim},)"
        return f"Your function gets a NumPy array of shape {shape}, in the order {order}."
    return (
        f"Your function gets a torch tensor of shape (n, {dim}), in the order {order}. For NumPy, "
        "or for one point at a time, use from_numpy."
    )
