"""A Z-matrix from a molecule's bonds: the atoms that place each atom, and what may turn."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ._geometry import angles, by_atom, dihedrals

Bond = frozenset[int]

STRAIGHT = math.radians(170)  # beyond this, thermal motion leaves a torsion undefined
FLAT = math.radians(25)  # an aromatic ring twists by 10 degrees at most, and a puckered one by 35
PYRAMID = math.radians(150)  # between two neighbours, seen along a bond: 180 if flat, 120 if not
LARGEST_FLAT_RING = 7  # atoms. A larger one bends freely even if it is given flat


@dataclass(frozen=True)
class Molecule:
    """The atoms, and how they are joined.

    Attributes:
        positions: `(atoms, 3)`. They fix the handedness.
        double_bonds: those about which the given isomer is kept.
        amines: atoms that may turn inside out, though they are pyramids.
    """

    positions: Tensor
    bonds: Collection[Bond]
    double_bonds: Collection[Bond] = ()
    amines: Collection[int] = ()

    def neighbours(self, atom: int) -> list[int]:
        return sorted(other for bond in self.bonds if atom in bond for other in bond - {atom})

    def walk(self, start: int, cut: Collection[Bond] = ()) -> dict[int, int]:
        """Each atom that can be reached without the `cut` bonds, with its parent, nearest first."""
        parents, queue = {start: start}, [start]
        for atom in queue:
            for other in self.neighbours(atom):
                if other not in parents and frozenset((atom, other)) not in cut:
                    parents[other] = atom
                    queue.append(other)
        return parents

    def ring_through(self, bond: Bond) -> list[int]:
        """The smallest, or nothing."""
        start, end = sorted(bond)
        parents, ring = self.walk(start, [bond]), [end]
        while end in parents and ring[-1] != start:
            ring.append(parents[ring[-1]])
        return ring if end in parents else []

    def dihedral(self, *atoms: int) -> float:
        return float(dihedrals(by_atom(self.positions[None]), torch.tensor([atoms])))


@dataclass(frozen=True)
class ZMatrix:
    """How each atom is placed from earlier ones.

    Attributes:
        rows: an atom, and the three that give its length, its angle and its dihedral, in that
            order. The first three rows have fewer.
        ranges: `(low, high)` of each dihedral from the fourth row on, or `None` if it turns freely.
    """

    rows: Sequence[tuple[int, ...]]
    ranges: Sequence[tuple[float, float] | None]


def z_matrix(molecule: Molecule) -> ZMatrix:
    """Of the atoms on one parent, the first has a torsion, and the others are placed from it.

    So one coordinate turns a whole group, and the sign of each other one is a handedness.
    """
    count = len(molecule.positions)
    if count < 2:
        raise ValueError("a molecule needs two atoms or more")
    if len(joined := molecule.walk(0)) < count:
        apart = min(set(range(count)) - set(joined))
        raise ValueError(
            f"the system has several molecules: no bonds join atom {apart} to atom 0. Only one is "
            "supported, so for explicit solvent use an implicit one, such as implicit/obc1.xml."
        )
    rings = {bond: ring for bond in molecule.bonds if (ring := molecule.ring_through(bond))}
    for ring in rings.values():
        _check_rigid(molecule, ring)
    rows = list(_rows(molecule, {atom for bond in rings for atom in bond}))
    for row in rows[2:]:
        if angles(by_atom(molecule.positions[None]), torch.tensor([row[:3]])) > STRAIGHT:
            raise ValueError(
                f"atoms {list(row[:3])} lie on a line, as in a nitrile or an alkyne. Linear groups "
                "are not supported. If these atoms should be bent, minimise the energy first."
            )
    return ZMatrix(rows, [_range(molecule, row, rings) for row in rows[3:]])


def _check_rigid(molecule: Molecule, ring: list[int]) -> None:
    twists = (molecule.dihedral(*(2 * ring)[k : k + 4]) for k in range(len(ring)))
    flat = len(ring) <= LARGEST_FLAT_RING and all(abs(twist) < FLAT for twist in twists)
    if len(ring) > 3 and not (flat and all(len(molecule.neighbours(x)) <= 3 for x in ring)):
        raise ValueError(
            f"the ring of atoms {sorted(ring)} can pucker, as in proline or cyclohexane. Only flat "
            "rings, such as aromatic ones, are supported."
        )


def _rows(molecule: Molecule, in_rings: Collection[int]) -> Iterator[tuple[int, ...]]:
    """From an end of the molecule. Larger branches come first, so a backbone has the torsions."""
    atoms = range(len(molecule.positions))
    root = min(atoms, key=lambda x: (len(molecule.neighbours(x)), x not in in_rings))
    second, *others = molecule.neighbours(root)
    parents = molecule.walk(root, [frozenset((root, other)) for other in others])
    sizes = dict.fromkeys(parents, 1)
    for atom in reversed(list(parents)[1:]):
        sizes[parents[atom]] += sizes[atom]
    yield from ((root,), (second, root))
    for parent in list(parents)[1:]:
        children = sorted((x for x in parents if parents[x] == parent), key=lambda x: -sizes[x])
        behind = () if parent == second else (parents[parents[parent]],)
        for child in children:
            yield (
                child,
                parent,
                parents[parent],
                *(behind if child == children[0] else children[:1]),
            )


def _range(
    molecule: Molecule, row: tuple[int, ...], ring_bonds: Collection[Bond]
) -> tuple[float, float] | None:
    (_, parent, behind, last), given = row, molecule.dihedral(*row)
    if last not in (neighbours := molecule.neighbours(parent)):
        axis = frozenset((parent, behind))
        if axis in molecule.double_bonds:
            return given - math.pi / 2, given + math.pi / 2
        return (given - math.pi, given + math.pi) if axis in ring_bonds else None
    if len(neighbours) == 3 and parent in molecule.amines and abs(given) < PYRAMID:
        return None
    if len(neighbours) != 4 and abs(given) > PYRAMID:
        return 0, math.tau
    return (0, math.pi) if given > 0 else (-math.pi, 0)
