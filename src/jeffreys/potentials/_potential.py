"""The user's energy and its coordinates. A potential describes a problem, and holds no fit."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from .._run.arguments import Points, as_points
from .._run.runtime import cpu_by_default
from ..spaces._array import SpaceDescription, space_of
from ..spaces._declaration import Names, Ranges, declare_box
from ..spaces._space import Space
from ._black_box import BlackBox, NumpyFunction, Walls
from ._evaluator import EnergyFunction, Evaluator
from ._symmetries import Symmetries, declare_symmetries

ADAPTERS = {
    "pymc": "Posterior.from_pymc",
    "openmm": "Potential.from_openmm",
    "ase": "Potential.from_ase",
}


class Potential:
    """An energy U on a domain. The density is exp(-U) / Z.

    Pass a function, or subclass and define `energy(self, x)`.

    Args:
        energy: maps a torch tensor `(n, dim)` to energies `(n,)`. +inf is a wall.
        dim: the number of coordinates.
        bounds: maps an index or a name to `(low, high)`; `None` leaves a side open. Or a pair or
            `None` for each coordinate, a `(dim, 2)` array, or a `scipy.optimize.Bounds`.
        periodic: the periods `(low, high)`, in any of those forms.
        names: a name for each coordinate.
        nan_is_wall: treat a NaN energy as +inf and count it, rather than raise an error.
        space: a `Particles`, `Lattice` or `Custom` of `jf.spaces`, in place of `dim`, `bounds`,
            `periodic` and `names`. The energy gets, and ensembles hold, arrays in its shape.
        symmetries: maps that leave the energy unchanged and generate a finite group, such as
            `[lambda x: -x]`. Each takes points as the energy does, and may permute, reflect,
            rotate and shift their coordinates. `fit` checks them, and then learns one copy.

    Attributes:
        calls: the number of points evaluated so far.

    Examples:
        >>> rate = Potential(lambda x: 2 * x[:, 0], 1, bounds={0: (0, None)})
        >>> rate([[1.5], [-1.0]])
        tensor([3., inf], dtype=torch.float64)
    """

    _black_box: BlackBox | None = None

    def __init__(
        self,
        energy: EnergyFunction | None = None,
        dim: int | None = None,
        *,
        bounds: Ranges | None = None,
        periodic: Ranges | None = None,
        names: Names | None = None,
        nan_is_wall: bool = False,
        space: SpaceDescription | None = None,
        symmetries: Symmetries | None = None,
    ) -> None:
        if energy is None and type(self).energy is Potential.energy:
            raise TypeError("pass an energy function, or define energy(self, x) in a subclass")
        if energy is not None and not callable(energy):
            raise TypeError(f"energy must be a function, got {kind_of(energy)}")
        self._function = energy
        self._space = _declared(space, dim=dim, bounds=bounds, periodic=periodic, names=names)
        if space is not None and isinstance(energy, BlackBox):
            energy.pass_in_shape(self._space.layout)
        declare_symmetries(self._space, symmetries, energy)
        self._nan_is_wall = nan_is_wall
        self.calls = 0

    @classmethod
    def from_numpy(
        cls,
        energy: NumpyFunction,
        dim: int | None = None,
        *,
        vectorized: bool = False,
        gradient: NumpyFunction | None = None,
        pool: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        walls: Walls = (),
        **domain: Any,
    ) -> Self:
        """A potential from any function of float64 NumPy arrays. It needs no gradient.

        A function of one point is taken to be slow, so `fit` spends fewer calls on it.

        Args:
            energy: maps a point `(dim,)` to a number, or if `vectorized`, `(n, dim)` to `(n,)`.
                A masked value is a wall. Of a tuple `(value, extras)`, the value is used.
            gradient: of the energy; it takes and returns arrays of the same shape.
            pool: anything with `map`, such as a process pool. It does not change the result.
            args, kwargs: passed on after the point, to the energy and to its gradient.
            walls: an exception class, or a tuple of them, that means a density of 0, as when a
                solver gives up. The report counts those points.
            domain: `bounds`, `periodic`, `names`, `nan_is_wall`, `space` and `symmetries`, as in
                `Potential`.

        Examples:
            >>> Potential.from_numpy(lambda x: x @ x, 2)([[3, 4]])
            tensor([25.], dtype=torch.float64)
        """
        box = BlackBox(energy, vectorized, gradient, pool, args, kwargs, walls=walls)
        potential = cls(box, dim, **domain)
        potential._black_box = box
        return potential

    @staticmethod
    def from_openmm(
        system: Any, positions: Any, *, temperature: Any, topology: Any = None
    ) -> "Potential":
        """One molecule, in vacuum or an implicit solvent. It needs the extra `[openmm]`.

        Points are `(n, atoms, 3)` in nm, and the energy is in units of kT. The system is read now,
        so later changes to it have no effect.

        Args:
            system: an `openmm.System` with no periodic box. Constraints may fix its bonds.
            positions: `(atoms, 3)`, in nm or as a quantity. Draws keep their handedness.
            temperature: in kelvin, or a quantity.
            topology: an `openmm.app.Topology`, which says what is bonded. Any other spring is then
                a restraint. By default the bonds are inferred from the system.
        """
        from ..integrations._models import from_openmm

        return from_openmm(system, positions, temperature, topology)

    @staticmethod
    def from_ase(
        atoms: Any,
        *,
        temperature: float,
        bonds: Iterable[tuple[int, int]] | None = None,
        pool: Any = None,
        calculator: Callable[[], Any] | None = None,
    ) -> "Potential":
        """One molecule under an ASE calculator, such as xTB's. It needs the extra `[ase]`.

        Points are `(n, atoms, 3)` in Angstroms, and the energy is in units of kT. A few hundred to
        a few thousand calls are made now, to find how stiff the bonds and angles are.

        Args:
            atoms: an `ase.Atoms` with no periodic cell. Draws keep its bonds and its handedness.
                `FixBondLengths` may fix its bonds.
            temperature: in kelvin.
            bonds: pairs of atoms. By default, those that are within reach of a covalent bond.
            pool: anything with `map`, such as a process pool. Each worker copies the calculator.
            calculator: a function that makes one, in place of `atoms.calc` and of its copies.
        """
        from ..integrations._models import from_ase

        return from_ase(atoms, temperature, bonds, pool, calculator)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self._space.names)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the coordinates."""
        return self._space.names

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The bounded coordinates by index. An open side is infinite."""
        return dict(self._space.bounds)

    @property
    def periodic(self) -> dict[int, tuple[float, float]]:
        """The periodic coordinates by index."""
        return dict(self._space.periods)

    def energy(self, x: Tensor) -> Tensor:
        """The raw energy, unchecked. Subclasses override this."""
        assert self._function is not None
        return self._function(x)

    def __call__(self, x: Points) -> Tensor:
        """The checked float64 energies of `(n, dim)` points; +inf outside the bounds."""
        checked = as_points("x", x, *self._space.layout.shape).flatten(1)
        points = x.flatten(1) if isinstance(x, Tensor) and x.is_floating_point() else checked
        evaluator, inside = self._evaluator(), self._space.on(points.device).contains(checked)
        energies = torch.full_like(checked[:, 0], torch.inf)
        if inside.any():
            energies[inside] = evaluator(points[inside])
        faults = evaluator.is_fault(energies).nonzero()
        if len(faults):
            raise evaluator.fault_error(points[int(faults[0])], energies[int(faults[0])])
        return torch.where(energies.isnan(), torch.inf, energies)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def _evaluator(self) -> Evaluator:
        return Evaluator(self, self._space, self._nan_is_wall, self._black_box)


@cpu_by_default()
def _declared(space: SpaceDescription | None, **box: Any) -> Space:
    if isinstance(box["dim"], SpaceDescription):
        raise TypeError(f"pass the space by name: space={box['dim']!r}")
    if space is None:
        if box["dim"] is None:
            raise TypeError("dim is missing: give the number of coordinates, or a space")
        return declare_box(**box)
    if given := [name for name, value in box.items() if value is not None]:
        raise TypeError(f"space takes the place of {given[0]}; give only one of them")
    return space_of(space)


def evaluator_of(potential: Potential | EnergyFunction, dim: int | None = None) -> Evaluator:
    """The library's one way into a potential."""
    return as_potential(potential, dim)._evaluator()  # noqa: SLF001


def kind_of(given: object) -> str:
    """Its type, and how to make a potential of it if it is another library's model."""
    library = type(given).__module__.partition(".")[0]
    advice = f". Pass it to jf.{ADAPTERS[library]} first." if library in ADAPTERS else ""
    return type(given).__name__ + advice


def as_potential(potential: Potential | EnergyFunction, dim: int | None) -> Potential:
    """Accept a bare function wherever a potential is wanted."""
    if not isinstance(potential, Potential):
        return Potential(potential, dim)
    if not hasattr(potential, "_space"):
        raise TypeError(f"{type(potential).__name__}.__init__ must call super().__init__(dim=...)")
    if dim is not None and dim != potential.dim:
        raise ValueError(f"dim is {dim}, but the potential has {potential.dim} coordinates")
    return potential
