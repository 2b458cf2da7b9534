"""One molecule of an OpenMM `System`, as a potential on its internal coordinates."""

import copy
import math
from itertools import pairwise
from typing import Any

import numpy as np
import openmm
import torch
from openmm import unit
from torch import Tensor, nn

from .._run.arguments import CPU, as_float64, positive_number
from .._run.random import Random
from .._run.runtime import cpu_by_default, plain_autograd
from ..models._model import Normal
from ..potentials._evaluator import Evaluator
from ..potentials._potential import Potential
from ..spaces._geometry import by_atom, distances
from ..spaces._internal import InternalCoordinates
from ..spaces._particles import Rotation
from ..spaces._z_matrix import Bond, Molecule, z_matrix
from ._openmm_forces import AGREEMENT, Called, as_torch, plain, table

GAS_CONSTANT = 0.008314462618153241  # kJ/mol/K
TRIALS, SHAKE = 16, 0.01  # perturbed structures, half with random torsions; nm
STRETCHED = 2.0  # times a bond's own length; Angstroms give 10
DOUBLE_BOND = 120.0  # kJ/mol of a twofold barrier: an amide has 90, and an alkene over 200
NITROGEN, HYDROGEN, HEAVIEST_HYDROGEN = 14, 1.008, 5  # masses, allowing for repartitioning
SOFT = 0.05  # of a ring's other springs. A real ring's bonds differ by a factor of three at most
TURNS = 12  # about a bond, which tell a twofold term from all those up to ninefold
TORSIONS = openmm.PeriodicTorsionForce, openmm.RBTorsionForce, openmm.CustomTorsionForce
NO_ENERGY = openmm.CMMotionRemover, openmm.AndersenThermostat


class MolecularPotential(Potential):
    """Its base has the bonded terms' own widths, and uniform torsions."""

    @cpu_by_default()
    @plain_autograd()
    def __init__(self, system: Any, positions: Any, temperature: Any) -> None:
        _check_supported(system)
        if unit.is_quantity(temperature):
            temperature = temperature.value_in_unit(unit.kelvin)
        self._kt = GAS_CONSTANT * positive_number("temperature", temperature)
        given = _positions(positions, system.getNumParticles())
        forces = [each for each in system.getForces() if not isinstance(each, NO_ENERGY)]
        space = InternalCoordinates(z_matrix(_molecule(system, given)))
        space.description = f"a molecule of {len(given)} atoms"
        super().__init__(dim=space.dim)
        self._space = space

        trials = _trials(space, given)
        terms = [
            (force, term)
            for force in forces
            if (term := as_torch(force, _masses(system), by_atom(trials)))
        ]
        for force, term in terms:
            _check_internal(force, term, trials)
        self._terms = {CPU: nn.ModuleList(term for _, term in terms)}
        bonded = [term for force, term in terms if not hasattr(force, "getNonbondedMethod")]
        _check_total(system, self.energy(trials) * self._kt, trials)
        space.whiten(lambda x: self._total(bonded, x), given)

    def energy(self, x: Tensor) -> Tensor:
        if x.device not in self._terms:
            self._terms[x.device] = copy.deepcopy(self._terms[CPU]).to(x.device)
        return self._total(self._terms[x.device], x)

    def _total(self, terms: Any, x: Tensor) -> Tensor:
        x = by_atom(x.double())
        return torch.stack([term(x) for term in terms]).sum(0) / self._kt

    @cpu_by_default()
    def _evaluator(self) -> Evaluator:
        evaluator, ones = super()._evaluator(), torch.ones(self._space.dim, dtype=torch.float64)
        evaluator.prior = Normal(0 * ones, ones, self._space.periodic)
        evaluator.temperature = self._kt / GAS_CONSTANT
        return evaluator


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
    if system.getNumConstraints():
        raise ValueError(
            f"the system has {system.getNumConstraints()} constraints, which are not supported. "
            "Build it with createSystem(..., constraints=None, rigidWater=False)."
        )
    if fixed := [k for k, mass in enumerate(_masses(system)) if not mass]:
        raise ValueError(f"fixed atoms are not supported, and atom {fixed[0]} has a mass of 0")


def _masses(system: Any) -> list[float]:
    return [plain(system.getParticleMass(k)) for k in range(system.getNumParticles())]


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


def _molecule(system: Any, given: Tensor) -> Molecule:
    def rows(kind: type, name: str) -> list[list[Any]]:
        return [row for x in system.getForces() if isinstance(x, kind) for row in table(x, name)]

    springs = _without_restraints(rows(openmm.HarmonicBondForce, "Bond"), given)
    for i, j, length, _ in springs:
        found = float(distances(by_atom(given[None]), torch.tensor([[i, j]])))
        if length and not 1 / STRETCHED < found / length < STRETCHED:
            raise ValueError(
                f"atoms {i} and {j} are {found:.3g} nm apart, but their bond is {length:.3g} nm "
                "long. Give positions in nm, in the system's order of atoms."
            )
    bonds = _chemical({frozenset(row[:2]): row[2] for row in springs})
    for i, j, _ in rows(openmm.CustomBondForce, "Bond"):  # others may be restraints
        if j not in Molecule(given, bonds).walk(i):
            bonds.add(frozenset((i, j)))

    shape = Molecule(given, bonds)
    torsions = [Called(x, _masses(system)) for x in system.getForces() if isinstance(x, TORSIONS)]
    masses, amines = _masses(system), []
    for atom, mass in enumerate(masses):
        light = [masses[x] for x in shape.neighbours(atom) if masses[x] < HEAVIEST_HYDROGEN]
        amines += [atom] * (round(mass + sum(light) - HYDROGEN * len(light)) == NITROGEN)
    double = [x for x in bonds if _twofold_barrier(shape, x, torsions) > DOUBLE_BOND]
    return Molecule(given, bonds, double, amines)


def _without_restraints(springs: list[list[Any]], given: Tensor) -> list[list[Any]]:
    """A spring that closes a ring is a restraint if it is far softer than the rest of that ring."""
    kept: dict[Bond, list[Any]] = {}
    for row in sorted(springs, key=lambda row: -row[3]):
        bond = frozenset(row[:2])
        ring = Molecule(given, [*kept, bond]).ring_through(bond)
        others = [kept[frozenset(pair)][3] for pair in pairwise(ring)]
        if not others or row[3] > SOFT * min(others):
            kept.setdefault(bond, row)
    return list(kept.values())


def _twofold_barrier(molecule: Molecule, bond: Bond, torsions: list[Called]) -> float:
    """That of the torsion terms, however they are written, as one side turns about the bond."""
    start, end = sorted(bond)
    side = list(molecule.walk(end, [bond]))
    if start in side or not torsions:
        return 0.0
    axis = nn.functional.normalize(molecule.positions[end] - molecule.positions[start], dim=0)
    turns = (torch.arange(TURNS, dtype=torch.float64) * math.tau / TURNS)[:, None, None]
    arms = molecule.positions[side] - molecule.positions[end]
    along = (arms @ axis)[:, None] * axis
    turned = molecule.positions.repeat(TURNS, 1, 1)
    across = turns.cos() * (arms - along) + turns.sin() * axis.expand_as(arms).cross(arms, dim=1)
    turned[:, side] = molecule.positions[end] + along + across
    energies = torch.stack([term(by_atom(turned)) for term in torsions]).sum(0)
    return float(4 * torch.fft.rfft(energies)[2].abs() / TURNS)


def _chemical(lengths: dict[Bond, float]) -> set[Bond]:
    """Without Urey-Bradley springs, each of which is the longest side of a triangle."""
    atoms = {atom for bond in lengths for atom in bond}

    def spans_an_angle(bond: Bond) -> bool:
        sides = ([lengths.get(frozenset((end, x)), np.inf) for end in bond] for x in atoms - bond)
        return any(1.2 * max(pair) < lengths[bond] for pair in sides)  # a right angle gives 1.4

    return {bond for bond in lengths if not spans_an_angle(bond)}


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
