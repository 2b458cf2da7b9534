"""One molecule of an OpenMM `System`, as a potential on its internal coordinates."""

import copy
from typing import Any

import numpy as np
import openmm
import torch
from openmm import unit
from torch import Tensor, nn

from .._run.arguments import CPU, as_float64, positive_number
from .._run.random import Random
from .._run.runtime import cpu_by_default, plain_autograd
from ..molecules._geometry import by_atom
from ..molecules._internal import InternalCoordinates
from ..spaces._particles import Rotation
from ._molecular import MolecularPotential
from ._openmm_bonds import molecule_of
from ._openmm_forces import AGREEMENT, Called, as_torch
from ._openmm_tables import plain

GAS_CONSTANT = 0.008314462618153241  # kJ/mol/K
TRIALS, SHAKE = 16, 0.01  # perturbed structures, half with random torsions; nm
NO_ENERGY = openmm.CMMotionRemover, openmm.AndersenThermostat


class ForceFieldPotential(MolecularPotential):
    """The bonded terms alone set the widths of its base."""

    @cpu_by_default()
    @plain_autograd()
    def __init__(self, system: Any, positions: Any, temperature: Any, topology: Any) -> None:
        _check_supported(system)
        if unit.is_quantity(temperature):
            temperature = temperature.value_in_unit(unit.kelvin)
        kelvin = positive_number("temperature", temperature)
        given = _positions(positions, system.getNumParticles())
        super().__init__(molecule := molecule_of(system, given, topology), kelvin)
        self._kt, trials = GAS_CONSTANT * kelvin, _trials(self._space, given)

        forces = [each for each in system.getForces() if not isinstance(each, NO_ENERGY)]
        terms = [
            (force, term)
            for force in forces
            if (term := as_torch(force, molecule.masses, by_atom(trials)))
        ]
        for force, term in terms:
            _check_internal(force, term, trials)
        self._terms = {CPU: nn.ModuleList(term for _, term in terms)}
        _check_total(system, self.energy(trials) * self._kt, trials)
        bonded = [term for force, term in terms if not hasattr(force, "getNonbondedMethod")]
        self._space = self._space.whitened(lambda x: self._total(bonded, x))
        self._notes = tuple(
            f"OpenMM evaluates its {term.name} one point at a time, for about "
            f"{1e6 * term.seconds:,.0f} microseconds a call."
            for _, term in terms
            if isinstance(term, Called)
        )

    def energy(self, x: Tensor) -> Tensor:
        if x.device not in self._terms:
            self._terms[x.device] = copy.deepcopy(self._terms[CPU]).to(x.device)
        return self._total(self._terms[x.device], x)

    def _total(self, terms: Any, x: Tensor) -> Tensor:
        x = by_atom(x.double())
        return sum((term(x) for term in terms), 0 * x[0, 0]) / self._kt


def _check_supported(system: Any) -> None:
    if not isinstance(system, openmm.System):
        raise TypeError(f"system must be an openmm.System, got {type(system).__name__}")
    if system.usesPeriodicBoundaryConditions():
        raise ValueError(
            "the system has a periodic box, as for explicit solvent, which is not supported. Build "
            "it with createSystem(..., nonbondedMethod=NoCutoff), in vacuum or an implicit solvent."
        )
    if sites := [k for k in range(system.getNumParticles()) if system.isVirtualSite(k)]:
        raise ValueError(f"virtual sites are not supported, and particle {sites[0]} is one")


def _positions(positions: Any, atoms: int) -> Tensor:
    numbers = plain(positions)
    if isinstance(numbers, list | tuple):
        numbers = np.array([plain(row) for row in numbers])
    given = as_float64("positions", numbers).cpu()
    if given.shape != (atoms, 3):
        raise ValueError(f"positions must have shape ({atoms}, 3), got {tuple(given.shape)}")
    if not given.isfinite().all():
        raise ValueError("positions must be finite")
    return given


def _trials(space: InternalCoordinates, given: Tensor) -> Tensor:
    random = Random(0, "molecule", CPU)
    free = space.inverse(given.reshape(1, -1))[0].repeat(TRIALS, 1)
    free[::2, : space.torsions] = torch.pi * (2 * random.uniform(TRIALS // 2, space.torsions) - 1)
    return space(free)[0].view(TRIALS, -1, 3) + SHAKE * random.normal(TRIALS, *given.shape)


def _check_total(system: Any, ours: Tensor, trials: Tensor) -> None:
    """Each force was checked alone. This is the user's own system, as a whole."""
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    for energy, positions in zip(ours.tolist(), trials.numpy(), strict=True):
        context.setPositions(positions)
        theirs = plain(context.getState(getEnergy=True).getPotentialEnergy())
        if abs(energy - theirs) > 10 * (
            AGREEMENT[0] * abs(theirs) + AGREEMENT[1] * system.getNumForces()
        ):
            names = ", ".join(force.getName() for force in system.getForces())
            raise ValueError(
                f"jeffreys would misread this system: our energy is {energy:.8g} kJ/mol where "
                f"OpenMM's is {theirs:.8g}. One of its forces depends on another: {names}."
            )


def _check_internal(force: Any, term: nn.Module, trials: Tensor) -> None:
    moved = Rotation(3).scrambled(trials.flatten(1), Random(0, "molecule", CPU)).view_as(trials) + 1
    if not torch.allclose(term(by_atom(trials)), term(by_atom(moved)), 1e-5, 1e-4, equal_nan=True):
        raise ValueError(
            f"the system's {force.getName()} depends on where the molecule lies or how it is "
            "turned. External forces are not supported."
        )
