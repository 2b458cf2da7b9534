"""A quantum system, and the classical potentials that stand for it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._run.arguments import CPU, Numbers, as_vector, positive_number
from .._run.run import Run
from ..models._model import Model, Normal
from ..potentials._evaluator import Evaluator
from ..spaces._declaration import declare_box
from ._modes import springs, to_beads


@dataclass(frozen=True)
class System:
    """H = sum_i p_i^2 / (2 m_i) + V(x) at inverse temperature beta."""

    evaluator: Evaluator  # of V
    beta: float
    mass: Tensor  # (dim,), on the CPU
    differentiable: bool = True  # whether V can be called on points that autograd watches

    @classmethod
    def declare(cls, evaluator: Evaluator, beta: float, mass: Numbers) -> Self:
        space = evaluator.space
        if space.layout.is_array:
            raise ValueError("path integrals take a potential of dim coordinates, with no space=")
        for kind, ranges in (("bounded", space.bounds), ("periodic", space.periods)):
            if ranges:
                raise ValueError(
                    f"path integrals here need unbounded coordinates, but "
                    f"{space.names[min(ranges)]!r} is {kind}. The springs would need images "
                    "at a wall, and winding numbers on a circle."
                )
        evaluator.check_supports("path integrals")
        masses = as_vector("mass", mass)
        if len(masses) not in (1, space.dim) or (masses <= 0).any():
            raise ValueError(
                f"mass must be positive: one number, or one for each of the {space.dim} "
                f"coordinates; got {masses.tolist()}"
            )
        return cls(evaluator, positive_number("beta", beta), masses.expand(space.dim).clone())

    @property
    def dim(self) -> int:
        return self.evaluator.space.dim

    def springs(self, beads: int, device: torch.device) -> Tensor:
        return springs(beads, self.beta, self.mass.to(device))

    def widths(self, beads: int, stiffness: Tensor) -> Tensor:
        """Of all the modes, flattened, where beta V is harmonic with this second derivative."""
        return (self.springs(beads, stiffness.device) + stiffness).rsqrt().flatten()

    def base(self, beads: int, classical: Model) -> Model:
        """The polymer in the harmonic well that a classical base stands for.

        It has the target's springs, so tempering leaves them as they are.
        """
        dim = self.dim
        scale = self.widths(beads, classical.scale[:dim] ** -2)
        mean = torch.cat([classical.mean[:dim], torch.zeros_like(scale[dim:])])
        return Normal(mean, scale, torch.zeros_like(scale, dtype=torch.bool))

    def bead_energies(self, beads: Tensor) -> Tensor:
        """V on `(..., dim)` points."""
        points = beads.reshape(-1, beads.shape[-1])
        energies = self.evaluator(points if self.differentiable else points.detach())
        return energies.view(beads.shape[:-1])


class _MadeOfV(Evaluator):
    """An energy that is built from calls of V. Only those count, and only those are shared out."""

    def __init__(self, system: System, names: Sequence[str]) -> None:
        inner = system.evaluator
        super().__init__(inner.potential, declare_box(len(names), names=names), inner.nan_is_wall)
        self.system = system

    def within(self, run: Run) -> Self:
        other = super().within(run)
        other.system = replace(self.system, evaluator=self.system.evaluator.within(run))
        return other

    @property
    def slow(self) -> bool:
        return self.system.evaluator.slow

    def __call__(self, points: Tensor) -> Tensor:
        energies = self.energies(points)
        self.result_dtype = self.system.evaluator.result_dtype
        return energies


class RingPolymer(_MadeOfV):
    """The action of `beads` beads, in normal modes. Its Z is the N-bead Tr exp(-beta H).

    The coordinates are mode 0's, then mode 1's, and so on.
    """

    unsupported: ClassVar[Mapping[str, str]] = {
        "rare events": "a path has no fixed number of beads to score. Use sample(pooled=True), "
        "and its expectation or free_energy_profile."
    }

    def __init__(self, system: System, beads: int) -> None:
        names = system.evaluator.space.names
        waves = [f"{name} (mode {mode})" for mode in range(1, beads) for name in names]
        super().__init__(system, [*names, *waves])
        self.beads, self._springs = beads, system.springs(beads, CPU)
        # The prefactor (m N / (2 pi beta))^(N/2) of each coordinate, and the modes' Jacobian.
        self.log_measure = float(
            0.5 * beads * (system.mass * beads**2 / (math.tau * system.beta)).log().sum()
        )

    def energies(self, x: Tensor) -> Tensor:
        modes, self._springs = x.unflatten(1, (self.beads, -1)), self._springs.to(x.device)
        action = self.system.beta * self.system.bead_energies(to_beads(modes)).mean(1)
        return action + 0.5 * (self._springs * modes.square()).sum((1, 2)) - self.log_measure

    def fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        beads = to_beads(point.view(self.beads, -1))
        energies = self.system.bead_energies(beads)
        bead = self.is_fault(energies).int().argmax()
        return self.system.evaluator.fault_error(beads[bead], energies[bead])


class Classical(_MadeOfV):
    """beta V."""

    def __init__(self, system: System) -> None:
        super().__init__(system, system.evaluator.space.names)

    def energies(self, x: Tensor) -> Tensor:
        return self.system.beta * self.system.bead_energies(x)
