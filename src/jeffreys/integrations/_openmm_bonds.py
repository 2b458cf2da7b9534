"""A molecule's bonds, as an OpenMM `System` or its topology shows them."""

import math
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import openmm
import torch
from openmm import app
from torch import Tensor, nn

from .._run.arguments import check_instance
from ..molecules._geometry import by_atom
from ..molecules._molecule import Bond, Molecule
from ._openmm_forces import Called
from ._openmm_tables import plain, table

STRETCHED = 2.0  # times a bond's own length; Angstroms give 10
DOUBLE_BOND = 120.0  # kJ/mol of a twofold barrier: an amide has 90, and an alkene over 200
NITROGEN, HYDROGEN, HEAVIEST_HYDROGEN = 14.007, 1.008, 5  # masses, allowing for repartitioning
SOFT = 0.05  # of a ring's other springs. A real ring's bonds differ by a factor of three at most
TURNS = 12  # about a bond, which tell a twofold term from all those up to ninefold
ANGLES = openmm.HarmonicAngleForce, openmm.CustomAngleForce
TORSIONS = openmm.PeriodicTorsionForce, openmm.RBTorsionForce, openmm.CustomTorsionForce
COMPOUND = openmm.CustomCompoundBondForce, openmm.CustomCentroidBondForce


class Spring(NamedTuple):
    bond: Bond
    length: float
    stiffness: float = math.inf


def molecule_of(system: Any, given: Tensor, topology: Any) -> Molecule:
    masses = [plain(system.getParticleMass(k)) for k in range(system.getNumParticles())]
    if 0 in masses:
        raise ValueError(
            f"fixed atoms are not supported, and atom {masses.index(0)} has a mass of 0"
        )
    rods = [Spring(frozenset(x[:2]), x[2]) for x in table(system, "Constraint")]
    harmonic = _rows(system, openmm.HarmonicBondForce, "Bond")
    springs = [Spring(frozenset(x[:2]), *x[2:]) for x in harmonic] + rods
    bonds = _inferred(system, springs, given) if topology is None else _listed(topology, given)
    if across := [sorted(rod.bond) for rod in rods if rod.bond not in bonds]:
        raise ValueError(
            f"atoms {across[0]} are a fixed distance apart but not bonded, as with HAngles or "
            "rigid water. Only bonds may be fixed: use constraints=HBonds or AllBonds, and "
            "rigidWater=False."
        )
    stiffest = {x.bond: x.length for x in sorted(springs, key=lambda x: x.stiffness)}
    for bond in sorted(bonds & set(stiffest), key=sorted):
        (i, j), length = sorted(bond), stiffest[bond]
        found = float((given[i] - given[j]).norm())
        if length and not 1 / STRETCHED < found / length < STRETCHED:
            raise ValueError(
                f"atoms {i} and {j} are {found:.3g} nm apart, but their bond is {length:.3g} nm "
                "long. Give positions in nm, in the system's order of atoms."
            )

    shape, amines = Molecule(given, bonds), []
    for atom, mass in enumerate(masses):
        ends = [x for x in shape.neighbours(atom) if len(shape.neighbours(x)) == 1]
        lent = sum(masses[x] - HYDROGEN for x in ends if masses[x] < HEAVIEST_HYDROGEN)
        amines += [atom] * (round(mass + lent) == round(NITROGEN) or abs(mass - NITROGEN) < 0.005)
    if topology is not None:  # it knows isotopes too
        amines += [x.index for x in topology.atoms() if x.element == app.element.nitrogen]
    torsions = [Called(x, masses) for x in system.getForces() if _is_of_torsions(x)]
    barriers = Counter[Bond]()  # a ring's bond cannot be turned, so its terms are read
    for a, b, c, d, periodicity, _, k in _rows(system, openmm.PeriodicTorsionForce, "Torsion"):
        if periodicity == 2 and a in shape.neighbours(b) and d in shape.neighbours(c):
            barriers[frozenset((b, c))] += 2 * k
    double = [
        x
        for x in bonds
        if (barriers[x] if shape.ring_through(x) else _twofold_barrier(shape, x, torsions))
        > DOUBLE_BOND
    ]
    return Molecule(given, bonds, double, amines, {x.bond: x.length for x in rods}, masses)


def _is_of_torsions(force: Any) -> bool:
    is_formula = isinstance(force, COMPOUND) and "dihedral" in force.getEnergyFunction()
    return is_formula or isinstance(force, TORSIONS)


def _rows(system: Any, kinds: Any, name: str) -> list[list[Any]]:
    return [row for x in system.getForces() if isinstance(x, kinds) for row in table(x, name)]


def _listed(topology: Any, given: Tensor) -> set[Bond]:
    check_instance("topology", topology, app.Topology)
    if topology.getNumAtoms() != len(given):
        raise ValueError(
            f"the topology has {topology.getNumAtoms()} atoms, but the system has {len(given)}"
        )
    if not topology.getNumBonds():
        raise ValueError("the topology has no bonds. Leave it out, and the system's are used.")
    return {frozenset(atom.index for atom in bond[:2]) for bond in topology.bonds()}


def _inferred(system: Any, springs: list[Spring], given: Tensor) -> set[Bond]:
    """A real bond is an arm of some angle term, so those are believed first."""
    arms = {frozenset(x) for row in _rows(system, ANGLES, "Angle") for x in pairwise(row[:3])}
    custom = [frozenset(row[:2]) for row in _rows(system, openmm.CustomBondForce, "Bond")]
    kept = {bond: Spring(bond, math.nan) for bond in custom if bond in arms}
    for spring in sorted(springs, key=lambda x: (x.bond not in arms, -x.stiffness, x.length)):
        ring = Molecule(given, [*kept, spring.bond]).ring_through(spring.bond)
        if not _is_restraint(spring, [kept[frozenset(pair)] for pair in pairwise(ring)], arms):
            kept.setdefault(spring.bond, spring)
    bonds = _chemical({bond: spring.length for bond, spring in kept.items()})
    for bond in custom:  # those that close a ring may be restraints, or non-bonded terms
        if max(bond) not in Molecule(given, bonds).walk(min(bond)):
            bonds.add(bond)
    return bonds


def _is_restraint(spring: Spring, ring: list[Spring], arms: Collection[Bond]) -> bool:
    """It closes a ring whose other bonds all have angle terms, or are all far stiffer."""
    finite = [other.stiffness for other in ring if other.stiffness < math.inf]
    unnamed = spring.bond not in arms and all(other.bond in arms for other in ring)
    return bool(ring) and (unnamed or spring.stiffness <= SOFT * min(finite, default=0))


def _chemical(lengths: dict[Bond, float]) -> set[Bond]:
    """Without Urey-Bradley springs, each of which is the longest side of a triangle."""
    atoms = {atom for bond in lengths for atom in bond}

    def spans_an_angle(bond: Bond) -> bool:
        sides = ([lengths.get(frozenset((end, x)), math.inf) for end in bond] for x in atoms - bond)
        return any(1.2 * max(pair) < lengths[bond] for pair in sides)  # a right angle gives 1.4

    return {bond for bond in lengths if not spans_an_angle(bond)}


def _twofold_barrier(molecule: Molecule, bond: Bond, torsions: list[Called]) -> float:
    """That of the torsion terms, however they are written, as one side turns about the bond."""
    if not torsions:
        return 0.0
    start, end = sorted(bond)
    side = list(molecule.walk(end, [bond]))
    axis = nn.functional.normalize(molecule.positions[end] - molecule.positions[start], dim=0)
    turns = (torch.arange(TURNS, dtype=torch.float64) * math.tau / TURNS)[:, None, None]
    arms = molecule.positions[side] - molecule.positions[end]
    along = (arms @ axis)[:, None] * axis
    turned = molecule.positions.repeat(TURNS, 1, 1)
    across = turns.cos() * (arms - along) + turns.sin() * axis.expand_as(arms).cross(arms, dim=1)
    turned[:, side] = molecule.positions[end] + along + across
    energies = torch.stack([term(by_atom(turned)) for term in torsions]).sum(0)
    return float(4 * torch.fft.rfft(energies)[2].abs() / TURNS)
