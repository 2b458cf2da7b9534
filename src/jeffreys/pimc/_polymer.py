"""A quantum system, and the classical potentials that stand for it."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._arguments import Numbers, as_vector, positive_number
from .._potentials.bases import BaseEnergy
from .._potentials.potential import Potential
from ._modes import springs, to_beads


@dataclass(frozen=True)
class System:
    """H = sum_i p_i^2 / (2 m_i) + V(x) at inverse temperature beta."""

    potential: Potential
    beta: float
    mass: Tensor  # (dim,), on the CPU
    differentiable: bool = True  # whether V can be called on points that autograd watches

    @classmethod
    def declare(cls, potential: Potential, beta: float, mass: Numbers) -> Self:
        for kind, ranges in (("bounded", potential.bounds), ("periodic", potential.periodic)):
            if ranges:
                raise ValueError(
                    f"path integrals here need unbounded coordinates, but "
                    f"{potential.names[min(ranges)]!r} is {kind}. The springs would need images "
                    "at a wall, and winding numbers on a circle."
                )
        if potential._noisy:
            raise ValueError("path integrals here need an exact V, not a noisy or mini-batch one")
        masses = as_vector("mass", mass)
        if len(masses) not in (1, potential.dim) or (masses <= 0).any():
            raise ValueError(
                f"mass must be positive: one number, or one for each of the {potential.dim} "
                f"coordinates; got {masses.tolist()}"
            )
        return cls(potential, positive_number("beta", beta), masses.expand(potential.dim).clone())

    def springs(self, beads: int, device: torch.device) -> Tensor:
        return springs(beads, self.beta, self.mass.to(device))

    def widths(self, beads: int, stiffness: Tensor) -> Tensor:
        """Of all the modes, flattened, where beta V is harmonic with this second derivative."""
        return (self.springs(beads, stiffness.device) + stiffness).rsqrt().flatten()

    def base(self, beads: int, classical: BaseEnergy) -> BaseEnergy:
        """The polymer in the harmonic well that a classical base stands for.

        It has the target's springs, so tempering leaves them as they are.
        """
        dim = self.potential.dim
        scale = self.widths(beads, classical.scale[:dim] ** -2)
        mean = torch.cat([classical.mean[:dim], torch.zeros_like(scale[dim:])])
        return BaseEnergy(mean, scale, torch.zeros_like(scale, dtype=torch.bool))

    def bead_energies(self, beads: Tensor) -> Tensor:
        """V on `(..., dim)` points."""
        points = beads.reshape(-1, beads.shape[-1])
        energies = self.potential._evaluate(points if self.differentiable else points.detach())
        return energies.view(beads.shape[:-1])


class RingPolymer(Potential):
    """The action of `beads` beads, in normal modes. Its Z is the N-bead Tr exp(-beta H).

    The coordinates are mode 0's, then mode 1's, and so on.
    """

    def __init__(self, system: System, beads: int) -> None:
        names = system.potential.names
        waves = [f"{name} (mode {mode})" for mode in range(1, beads) for name in names]
        super().__init__(
            dim=beads * len(names),
            names=[*names, *waves],
            nan_is_wall=system.potential._nan_is_wall,
        )
        self.system, self.beads = system, beads
        self._springs = system.springs(beads, torch.device("cpu"))
        # The prefactor (m N / (2 pi beta))^(N/2) of each coordinate, and the modes' Jacobian.
        self._log_measure = float(
            0.5 * beads * (system.mass * beads**2 / (math.tau * system.beta)).log().sum()
        )

    def energy(self, x: Tensor) -> Tensor:
        modes, self._springs = x.unflatten(1, (self.beads, -1)), self._springs.to(x.device)
        action = self.system.beta * self.system.bead_energies(to_beads(modes)).mean(1)
        self._result_dtype = self.system.potential._result_dtype
        return action + 0.5 * (self._springs * modes.square()).sum((1, 2)) - self._log_measure

    def _fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        beads, potential = to_beads(point.view(self.beads, -1)), self.system.potential
        energies = self.system.bead_energies(beads)
        bead = potential._faults(energies).int().argmax()
        return potential._fault_error(beads[bead], energies[bead])


class Classical(Potential):
    """beta V, with a search that keeps higher basins too.

    Zero-point energy can lift the deepest well above one that is classically empty.
    """

    def __init__(self, system: System) -> None:
        potential = system.potential
        super().__init__(
            dim=potential.dim, names=potential.names, nan_is_wall=potential._nan_is_wall
        )
        self.system = system

    def energy(self, x: Tensor) -> Tensor:
        return self.system.beta * self.system.bead_energies(x)

    def _zero_point_energy(self, widths: Tensor) -> float:
        quanta = (self.system.beta / self.system.mass.to(widths)).sqrt() / widths  # beta omega
        return float(quanta.nan_to_num(0, 0).sum()) / 2
