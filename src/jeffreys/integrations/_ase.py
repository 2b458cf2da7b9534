"""One molecule under an ASE calculator, as a potential on its internal coordinates."""

import copy
import math
import threading
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from ase import Atoms, data, units
from ase.calculators.calculator import (
    CalculationFailed,
    FileIOCalculator,
    PropertyNotImplementedError,
)
from ase.calculators.genericfileio import GenericFileIOCalculator
from ase.constraints import FixBondLengths, FixCom
from scipy.optimize import approx_fprime
from scipy.spatial.transform import Rotation

from .._run.arguments import check_instance, positive_number, whole_number
from .._run.runtime import cpu_by_default, plain_autograd
from ..molecules._molecule import Bond, Molecule
from ..potentials._black_box import BlackBox
from ._molecular import MolecularPotential

# Distances, as multiples of the sum of two covalent radii.
BONDED = 1.25  # the longest bonds, as in peroxides, have 1.15, and a hydrogen bond has over 1.5
DOUBLE = 0.92  # a double bond has 0.88, and a single one between two of them 0.96
IMINIUM = 0.89  # at a nitrogen with three neighbours, where an amide's bond has 0.91
FORMED = 1.0  # atoms that come so near have reacted
BROKEN = 1.5  # times a bond's given length, which is some fifteen thermal widths
NITROGEN, ANGSTROM = 7, 0.1  # its atomic number; in nm
TURNS = (1.0, 2.0, 0.5), (-2.0, 0.3, 1.0)  # axes of rotation, and shifts, with nothing special
GRID_NOISE = 0.1  # kT by which a quantum calculation's grid of integration may tell those apart
DIFFERENCE = 1e-5  # angstrom

_WORKER = threading.local()


class CalculatorPotential(MolecularPotential):
    """A structure at which the calculator fails is a wall, and the report counts those."""

    @cpu_by_default()
    @plain_autograd()
    def __init__(
        self, atoms: Any, temperature: float, bonds: Any, pool: Any, calculator: Any
    ) -> None:
        molecule, kelvin = _molecule(atoms, bonds), positive_number("temperature", temperature)
        energy = _Energy(atoms, molecule, units.kB * kelvin, _maker(atoms, calculator, pool))
        self._black_box = BlackBox(energy, False, energy.gradient, pool)
        super().__init__(molecule, kelvin, energy=self._black_box, nan_is_wall=True)
        self._black_box.pass_in_shape(self._space.layout)
        if not self(molecule.positions[None]).isfinite():
            raise ValueError("the calculator gives no finite energy at the given positions")
        self._check_internal(atoms.positions)
        if no_forces := not energy.has_forces(atoms.positions):
            # Differences serve once, to find the widths of the bonds. The fit then has no gradient.
            self._black_box.gradient = partial(_differences, self._black_box.function)
        self._space = self._space.whitened(self._evaluator())
        if no_forces:
            self._black_box.gradient = None

    def _check_internal(self, positions: np.ndarray) -> None:
        """Internal coordinates leave out where the molecule lies and how it is turned."""
        moved = [Rotation.from_rotvec(turn).apply(positions) + turn for turn in TURNS]
        energies = self(np.stack([positions, *moved]))
        if not (energies - energies[0]).abs().max() < GRID_NOISE:
            raise ValueError(
                "the calculator's energy depends on where the molecule lies or how it is turned, "
                "as in a field. External forces are not supported."
            )


def _differences(energy: Callable[[np.ndarray], float], positions: np.ndarray) -> Any:
    return approx_fprime(positions, energy, DIFFERENCE)


class _Energy:
    """A calculator remembers its last structure, so each thread and each process has its own."""

    def __init__(self, atoms: Any, molecule: Molecule, kt: float, make: Callable[[], Any]) -> None:
        self._atoms, self._kt, self._make, self._label = atoms.copy(), kt, make, uuid.uuid4().hex
        self._atoms.set_constraint()
        bonded, given = np.eye(len(atoms), dtype=bool), _distances(atoms.positions)
        for i, j in molecule.bonds:
            bonded[i, j] = bonded[j, i] = True
        self._nearest = np.where(bonded, 0, np.minimum(FORMED * _radii(atoms), given / BROKEN))
        self._farthest = np.where(bonded, BROKEN * given, np.inf)

    def __call__(self, positions: np.ndarray) -> float:
        """Another set of bonds is another molecule, so it lies beyond a wall."""
        distances = _distances(positions)
        if not ((self._nearest <= distances) & (distances <= self._farthest)).all():
            return math.inf
        try:
            return float(self._at(positions).get_potential_energy()) / self._kt
        except CalculationFailed:
            return math.nan

    def gradient(self, positions: np.ndarray) -> Any:
        return -self._at(positions).get_forces() / self._kt

    def has_forces(self, positions: np.ndarray) -> bool:
        try:
            self.gradient(positions)
        except PropertyNotImplementedError:
            return False
        return True

    def _at(self, positions: np.ndarray) -> Any:
        if getattr(_WORKER, "label", None) != self._label:
            _WORKER.atoms = self._atoms.copy()
            _WORKER.atoms.calc, _WORKER.label = self._make(), self._label
        _WORKER.atoms.positions = positions
        return _WORKER.atoms


def _maker(atoms: Any, calculator: Any, pool: Any) -> Callable[[], Any]:
    if calculator is not None:
        if not callable(calculator):
            raise TypeError(
                "calculator must be a function that makes one. Attach a ready one as atoms.calc."
            )
        return calculator
    if (own := atoms.calc) is None:
        raise ValueError("the atoms have no calculator: set atoms.calc, or pass calculator=")
    if pool is None:
        return lambda: own
    advice = "Pass calculator=, a function that makes a new one for each worker."
    if isinstance(own, FileIOCalculator | GenericFileIOCalculator):
        raise ValueError(f"workers would overwrite each other's files of this calculator. {advice}")
    try:
        return partial(copy.deepcopy, copy.deepcopy(own))
    except Exception as error:
        raise TypeError(f"the calculator cannot be copied for a pool. {advice}") from error


def _molecule(atoms: Any, pairs: Any) -> Molecule:
    check_instance("atoms", atoms, Atoms)
    if atoms.pbc.any():
        raise ValueError("the atoms have a periodic cell, which is not supported. Set pbc=False.")
    if not np.isfinite(atoms.positions).all():
        raise ValueError("positions must be finite")
    distances, given = _distances(atoms.positions), torch.tensor(atoms.positions)
    relative = distances / _radii(atoms)
    if pairs is None:
        pairs = np.argwhere(np.triu(relative < BONDED, 1))
    bonds, fixed = {_bond(pair, len(atoms)) for pair in pairs}, dict[Bond, float]()
    # The centre of mass is none of our coordinates, so fixing it changes nothing.
    for constraint in (x for x in atoms.constraints if not isinstance(x, FixCom)):
        if not isinstance(constraint, FixBondLengths):
            name = type(constraint).__name__
            raise ValueError(f"of ASE's constraints, FixBondLengths and FixCom work, got {name}")
        for k, (i, j) in enumerate(constraint.pairs.tolist()):
            if (bond := frozenset((i, j))) not in bonds:
                raise ValueError(f"only bonds may be fixed, and atoms {i} and {j} are not bonded")
            lengths = constraint.bondlengths
            fixed[bond] = float(distances[i, j] if lengths is None else lengths[k])

    shape, amines = Molecule(given, bonds), np.flatnonzero(atoms.numbers == NITROGEN).tolist()
    counts = {x: len(shape.neighbours(x)) for x in range(len(atoms))}
    limits = {x: DOUBLE for x, n in counts.items() if n in (2, 3) and atoms.numbers[x] <= NITROGEN}
    limits |= {x: IMINIUM for x in amines if counts[x] == 3}
    double = [x for x in bonds if relative[tuple(x)] < min(limits.get(end, 0) for end in x)]
    return Molecule(given, bonds, double, amines, fixed, atoms.get_masses().tolist(), ANGSTROM)


def _bond(pair: Any, count: int) -> Bond:
    ends = pair if np.ndim(pair) == 1 else ()
    bond = frozenset(whole_number("an atom's index", x, low=0) for x in ends)
    if len(ends) != 2 or len(bond) != 2 or max(bond) >= count:
        raise ValueError(f"each bond must be two different atoms below {count}, got {pair!r}")
    return bond


def _distances(positions: np.ndarray) -> Any:
    return np.linalg.norm(positions[:, None] - positions, axis=2)


def _radii(atoms: Any) -> Any:
    return np.add.outer(*[data.covalent_radii[atoms.numbers]] * 2)
