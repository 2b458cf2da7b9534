"""A Z-matrix from a molecule's bonds: the atoms that place each atom, and what may turn.

Of the atoms on one parent, the first has a torsion, and the others are placed from it. So one
coordinate turns a whole group, and the sign of each other one is a handedness. A ring is cut into
triangles, whose folds are its puckering (Hill and Reilly, 2007).
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from ._geometry import cross, dot, unit
from ._molecule import Molecule, bonds_of

Range = tuple[float, float]

PYRAMID = math.radians(150)  # between two neighbours, seen along a bond: 180 if flat, 120 if not
LARGEST_RING = 7  # atoms. In a larger one, the folds are too tightly tied to be learnt as torsions
LONGEST_RUN = 3  # atoms of a ring that triangles can span with sides of nearly fixed length
HANDED = (0, math.pi), (-math.pi, 0)  # the two ranges of a dihedral whose sign is a handedness


class Row(NamedTuple):
    """An atom, and then the three earlier ones that place it. The first three rows have fewer.

    Attributes:
        kind: a "bent" row has a length, an angle and a dihedral. A "straight" one has a length and
            two sideways bends. A "bridge" has a length to each of two atoms, and a dihedral.
        range: of the dihedral, or `None` if it turns freely.
    """

    atoms: tuple[int, ...]
    kind: Literal["bent", "straight", "bridge"] = "bent"
    range: Range | None = None

    @property
    def pairs(self) -> list[tuple[int, int]]:
        ends = self.atoms[1 : 3 if self.kind == "bridge" else 2]
        return [(self.atoms[0], end) for end in ends]


class Saved(NamedTuple):
    """What a file's coordinates were, which other positions might decide otherwise."""

    turning: Collection[tuple[int, ...]]  # the dihedrals that turn freely
    open_rings: bool  # whether every ring was placed as a chain


def z_matrix(molecule: Molecule, saved: Saved | None = None) -> "ZMatrix":
    """From the best first atom that leaves no bond of a ring unclosed."""
    _check(molecule, rings := molecule.rings())
    in_rings = {atom for ring in rings for atom in ring}

    def unfit(atom: int) -> tuple[int, bool, bool]:
        """An end of the molecule is best, whose first three atoms span a plane."""
        second, *others = molecule.neighbours(atom)
        around = molecule.neighbours(second)
        straight = len(around) == 2 and molecule.is_straight(around[0], second, around[1])
        return len(others), straight, atom not in in_rings

    for root in sorted(range(len(molecule.positions)), key=unfit):
        whole = len(_parents(molecule, root)) == len(molecule.positions)
        if whole and not (z := ZMatrix(molecule, rings, root, saved)).unclosed:
            return z
    ring = molecule.ring_through(min(z.unclosed, key=sorted))
    raise ValueError(
        f"the ring of atoms {sorted(ring)} is part of a rigid cage, as in cubane or rigid water. "
        "Such cages are not supported."
    )


class ZMatrix:
    """How each atom is placed from earlier ones.

    Attributes:
        centres: dihedrals whose sign is a handedness that no row's range holds.
        unclosed: bonds that must be coordinates, and are not.
    """

    def __init__(
        self, molecule: Molecule, rings: list[list[int]], root: int, saved: Saved | None
    ) -> None:
        self.molecule, self.rows, self.centres = molecule, list[Row](), list[tuple[int, ...]]()
        self._joined: dict[int, list[int]] = {}  # each placed atom's bonds so far, in order
        self._ring_bonds = {bond for ring in rings for bond in bonds_of(ring)}
        self._puckered = {x for ring in filter(molecule.puckers, rings) for x in bonds_of(ring)}
        self._saved = saved
        # Stiff rings need no closing: their last bond's spring holds a chain in shape.
        closed = bool(self._puckered or self._ring_bonds & set(molecule.fixed))
        closed &= not (saved and saved.open_rings)
        for atom, parent in _tree(molecule, root):
            if atom not in self._joined:
                self._grow(atom, parent)
            while closed and len(self.rows) > 1 and (ring := next(filter(self._begun, rings), [])):
                self._go_round(ring)
        wanted = self._puckered | set(molecule.fixed) if closed else set()
        self.unclosed = wanted - {frozenset(pair) for row in self.rows for pair in row.pairs}

    def _add(self, row: Row) -> None:
        if self._saved and len(row.atoms) == 4 and row.kind != "straight":
            held = row.range or _about(self.molecule.dihedral(*row.atoms))
            row = row._replace(range=None if row.atoms in self._saved.turning else held)
        self.rows.append(row)
        self._joined[row.atoms[0]] = []
        for atom, end in row.pairs:
            if frozenset((atom, end)) in self.molecule.bonds:
                self._joined[atom].append(end)
                self._joined[end].append(atom)

    def _grow(self, atom: int, parent: int) -> None:
        if len(self.rows) < 3:
            return self._add(
                Row((atom, parent, *self._joined.get(parent, ()))[: len(self.rows) + 1])
            )
        molecule, (behind, *siblings) = self.molecule, self._joined[parent]
        earlier = [behind]
        for each in earlier:
            earlier += [x for x in self._joined[each] if x != parent and x not in earlier]
        # The last atom must lie off the bond's line, unless all do.
        last = min(
            siblings + earlier[1:],
            key=lambda x: (
                molecule.is_straight(x, behind, parent) or molecule.is_straight(x, parent, behind)
            ),
        )
        if molecule.is_straight(atom, parent, behind):
            return self._add(Row((atom, parent, behind, last), "straight"))
        return self._add(Row(atoms := (atom, parent, behind, last), "bent", self._range(atoms)))

    def _range(self, atoms: tuple[int, ...]) -> Range | None:
        molecule, (_, parent, behind, last) = self.molecule, atoms
        given, axis = molecule.dihedral(*atoms), frozenset((parent, behind))
        if last not in (neighbours := molecule.neighbours(parent)):
            if axis in molecule.double_bonds:
                return given - math.pi / 2, given + math.pi / 2
            return _about(given) if axis in self._ring_bonds - self._puckered else None
        if len(neighbours) == 3 and parent in molecule.amines and abs(given) < PYRAMID:
            return None
        if len(neighbours) != 4 and abs(given) > PYRAMID:
            return 0, math.tau
        return HANDED[given <= 0]

    def _begun(self, ring: list[int]) -> bool:
        return 0 < sum(atom in self._joined for atom in ring) < len(ring)

    def _go_round(self, ring: list[int]) -> None:
        """Place the next atom of a ring, or close a gap in it."""
        joined, soft = self._joined, self.molecule.puckers(ring)
        start = next(k for k, x in enumerate(ring) if x not in joined and ring[k - 1] in joined)
        *ring, first = ring[start:] + ring[:start]
        size = next(k for k, atom in enumerate([*ring, first]) if atom in joined)
        run, last = ring[:size], [*ring, first][size]
        ends = [(run[0], first), (run[-1], last)]
        # From an end that has two bonds already, an atom's place is stiff, and has a handedness.
        atom, end = max(ends, key=lambda x: (len(joined[x[1]]), x[1] != self.rows[0].atoms[0]))
        branches = len(joined[end]) > 1
        if size > (1 if branches else LONGEST_RUN) or first == last or len(self.rows) < 3:
            return self._grow(atom, end)
        across = [x for x in (ring[-1], *joined[first], *joined[last]) if x in joined and x != last]
        return self._close(first, run, last, next(x for x in across if x != first), soft)

    def _close(self, first: int, run: list[int], last: int, across: int, soft: bool) -> None:
        """The middle of the run spans a triangle with its ends, and then so does each half."""
        if not run:
            return
        atoms = (middle := run[half := len(run) // 2]), first, last, across
        for end in first, last:
            if frozenset((middle, end)) in self.molecule.bonds and len(self._joined[end]) > 1:
                span = self._range(centre := (middle, end, *self._joined[end][:2]))
                self.centres += [centre] * (span in HANDED)
                soft |= span is None
        self._add(Row(atoms, "bridge", None if soft else _about(self.molecule.dihedral(*atoms))))
        self._close(first, run[:half], middle, last, soft)
        self._close(middle, run[half + 1 :], last, first, soft)


def _parents(molecule: Molecule, root: int) -> dict[int, int]:
    """Of the atoms that a walk reaches if it leaves the root by only one bond."""
    return molecule.walk(root, [frozenset((root, x)) for x in molecule.neighbours(root)[1:]])


def _tree(molecule: Molecule, root: int) -> Iterator[tuple[int, int]]:
    """Atoms and their parents. Larger branches come first, so a backbone has the torsions."""
    sizes = dict.fromkeys(parents := _parents(molecule, root), 1)
    for atom in reversed(list(parents)[1:]):
        sizes[parents[atom]] += sizes[atom]
    for parent in parents:
        children = (atom for atom in parents if parents[atom] == parent)
        yield from ((atom, parent) for atom in sorted(children, key=lambda x: -sizes[x]))


def _about(angle: float) -> Range:
    return angle - math.pi, angle + math.pi


def _check(molecule: Molecule, rings: list[list[int]]) -> None:
    count = len(molecule.positions)
    if count < 2:
        raise ValueError("a molecule needs two atoms or more")
    if count == 2 and molecule.fixed:
        raise ValueError("two atoms on a fixed bond have only one structure, so nothing to sample")
    if len(joined := molecule.walk(0)) < count:
        apart = min(set(range(count)) - set(joined))
        raise ValueError(
            f"the system has several molecules: no bonds join atom {apart} to atom 0. Only one is "
            "supported, so for explicit solvent use an implicit one, such as implicit/obc1.xml."
        )
    if rings and len(rings[-1]) > LARGEST_RING:
        raise ValueError(
            f"the atoms {sorted(rings[-1])} form a ring of {len(rings[-1])}, as in a macrocycle or "
            f"a disulfide loop. Only rings of up to {LARGEST_RING} atoms are supported."
        )
    for atom in range(count):
        if len(molecule.neighbours(atom)) == 4 and molecule.is_flat(atom):
            raise ValueError(
                f"atom {atom} lies in one plane with its four neighbours, so it has no handedness. "
                "Minimise the energy first. Square planar centres are not supported."
            )


def frame(parent: Tensor, behind: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unit vectors: along the bond behind, toward a dihedral of 0, and toward a right angle."""
    axis = unit(behind - parent)
    normal = unit(cross(last - behind, axis))
    return axis, cross(axis, normal), normal


class Placement(nn.Module):
    """It places at once each run of rows that need none of each other."""

    placed: Tensor

    def __init__(self, rows: Sequence[Row]) -> None:
        super().__init__()
        place = {row.atoms[0]: k for k, row in enumerate(rows)}
        runs: list[tuple[int, bool, list[list[int]]]] = []
        for k, row in enumerate(rows[3:], 3):
            needed, bridge = [place[atom] for atom in row.atoms[1:]], row.kind == "bridge"
            if not runs or max(needed) >= runs[-1][0] or bridge != runs[-1][1]:
                runs.append((k, bridge, []))
            runs[-1][2].append(needed)
        self._runs = [(k, bridge, list(zip(*each, strict=True))) for k, bridge, each in runs]
        self.register_buffer("placed", torch.tensor(list(place)).argsort(), persistent=False)

    def forward(self, length: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms `(atoms, 3, n)`, and where all the rings close.

        Args:
            length: between the first two atoms.
            offsets: `(atoms - 2, 3, n)`, of each later atom from its parent, in its `frame`. For a
                bridge, they are its two lengths and its dihedral.
        """
        zero, closed = 0 * length, torch.ones_like(length, dtype=torch.bool)
        first = [[zero, zero, zero], [length, zero, zero]]
        first += [[length - along, away, zero] for along, away, _ in offsets[:1]]
        x = torch.stack([torch.stack(atom) for atom in first])
        for start, bridge, references in self._runs:
            parent, behind, last = (
                x.index_select(0, self.placed.new_tensor(k)) for k in references
            )
            axis, side, normal = frame(parent, behind, last)
            a, b, c = offsets[start - 2 : start - 2 + len(parent)].unbind(1)
            if bridge:
                span = dot(behind - parent, axis)
                along = (a.square() + span.square() - b.square()) / (2 * span)
                reached = along.abs() < a
                # A ring that cannot close has no weight, but its atoms still need finite places.
                away = (a.square() - along.square().where(reached, 0)).sqrt()
                a, b, c, closed = along, away * c.cos(), away * c.sin(), closed & reached.all(0)
            step = a[:, None] * axis + b[:, None] * side + c[:, None] * normal
            x = torch.cat([x, parent + step])
        return x.index_select(0, self.placed), closed
