"""A molecule as a graph of bonds, with the structure that says which isomer it is."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ._geometry import angles, by_atom, dihedrals

Bond = frozenset[int]

STRAIGHT = math.radians(170)  # beyond this, thermal motion leaves a torsion undefined
FLAT = math.radians(25)  # an aromatic ring twists by 10 degrees at most, and a puckered one by 35
PLANAR = 0.05  # the least singular value of an atom's unit bonds. A tetrahedron has 1.15


@dataclass(frozen=True)
class Molecule:
    """The atoms, and how they are joined.

    Attributes:
        positions: `(atoms, 3)`. They fix the handedness.
        double_bonds: those about which the given isomer is kept.
        amines: atoms that may turn inside out, though they are pyramids.
        fixed: the length of each bond that cannot stretch.
        masses: they matter only if some bonds are fixed.
        unit: of length, in nm.
    """

    positions: Tensor
    bonds: Collection[Bond]
    double_bonds: Collection[Bond] = ()
    amines: Collection[int] = ()
    fixed: Mapping[Bond, float] = field(default_factory=dict)
    masses: Sequence[float] = ()
    unit: float = 1.0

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

    def rings(self) -> list[list[int]]:
        """The smallest through each bond, once each, and from the smallest on."""
        found = {frozenset(x): x for x in map(self.ring_through, sorted(self.bonds, key=sorted))}
        return sorted(filter(None, found.values()), key=len)

    def puckers(self, ring: list[int]) -> bool:
        """Even if it is given flat, one with a saturated atom may, or one too large to be flat."""
        twists = (self.dihedral(*(2 * ring)[k : k + 4]) for k in range(len(ring)))
        saturated = any(len(self.neighbours(atom)) > 3 for atom in ring)
        if len(ring) == 3:  # it has no shapes, but an amine in it may turn inside out
            return any(x in self.amines and len(self.neighbours(x)) == 3 for x in ring)
        return len(ring) > 6 or saturated or any(abs(twist) >= FLAT for twist in twists)

    def is_flat(self, atom: int) -> bool:
        """Whether it lies in one plane with its neighbours."""
        arms = self.positions[self.neighbours(atom)] - self.positions[atom]
        return float(torch.linalg.svdvals(arms / arms.norm(dim=1, keepdim=True))[-1]) < PLANAR

    def is_straight(self, *atoms: int) -> bool:
        return float(angles(by_atom(self.positions[None]), torch.tensor([atoms]))) > STRAIGHT

    def dihedral(self, *atoms: int) -> float:
        return float(dihedrals(by_atom(self.positions[None]), torch.tensor([atoms])))


def bonds_of(ring: list[int]) -> set[Bond]:
    return {frozenset((ring[k - 1], atom)) for k, atom in enumerate(ring)}
