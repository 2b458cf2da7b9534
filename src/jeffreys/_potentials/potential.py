"""The user's energy, and the one place where it is called."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._arguments import Points, as_points
from .bases import BaseEnergy
from .black_box import BlackBox, NumpyFunction
from .chart import Chart
from .domain import Domain, Ranges

EnergyFunction = Callable[[Tensor], Tensor]


class Potential:
    """An energy U on a domain. The density is exp(-U) / Z.

    Pass a function, or subclass and define `energy(self, x)`.

    Args:
        energy: maps a torch tensor `(n, dim)` to energies `(n,)`. +inf is a wall.
        dim: the number of coordinates.
        bounds: maps an index or a name to `(low, high)`; `None` leaves a side open.
        periodic: maps an index or a name to the period `(low, high)`.
        names: a name for each coordinate.
        nan_is_wall: treat a NaN energy as +inf and count it, rather than raise an error.

    Attributes:
        calls: the number of points evaluated so far.

    Example:
        >>> rate = Potential(lambda x: 2 * x[:, 0], 1, bounds={0: (0, None)})
        >>> rate([[1.5], [-1.0]])
        tensor([3., inf], dtype=torch.float64)
    """

    _noisy = False  # whether the samplers work with estimates of the energy
    _black_box: BlackBox | None = None
    _base: BaseEnergy | None = None  # one that comes with the potential
    _call_limit = math.inf
    _spread: EnergyFunction | None = None  # shares a call between processes

    def __init__(
        self,
        energy: EnergyFunction | None = None,
        dim: int | None = None,
        *,
        bounds: Ranges | None = None,
        periodic: Ranges | None = None,
        names: Sequence[str] | None = None,
        nan_is_wall: bool = False,
    ) -> None:
        if energy is None and type(self).energy is Potential.energy:
            raise TypeError("pass an energy function, or define energy(self, x) in a subclass")
        if energy is not None and not callable(energy):
            raise TypeError(f"energy must be a function, got {type(energy).__name__}")
        if dim is None:
            raise TypeError("dim is missing: give the number of coordinates")
        self._function = energy
        self._domain = Domain.declare(dim, bounds, periodic, names)
        self._nan_is_wall = nan_is_wall
        self._result_dtype = torch.float64
        self.calls = 0

    @classmethod
    def from_numpy(
        cls,
        energy: NumpyFunction,
        dim: int,
        *,
        vectorized: bool = False,
        gradient: NumpyFunction | None = None,
        pool: Any = None,
        **domain: Any,
    ) -> Self:
        """A potential from any function of float64 NumPy arrays. It needs no gradient.

        A function of one point is taken to be slow, so `fit` spends fewer calls on it.

        Args:
            energy: maps a point `(dim,)` to a number, or if `vectorized`, `(n, dim)` to `(n,)`.
            gradient: of the energy; it takes and returns arrays of the same shape.
            pool: anything with `map`, such as a process pool. It does not change the result.
            domain: `bounds`, `periodic`, `names` and `nan_is_wall`, as in `Potential`.

        Example:
            >>> Potential.from_numpy(lambda x: x @ x, 2)([[3, 4]])
            tensor([25.], dtype=torch.float64)
        """
        box = BlackBox(energy, vectorized, gradient, pool)
        potential = cls(box, dim, **domain)
        potential._black_box = box
        return potential

    @property
    def dim(self) -> int:
        return self._domain.dim

    @property
    def names(self) -> tuple[str, ...]:
        return self._domain.names

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The bounded coordinates by index. An open side is infinite."""
        return self._domain.bounds

    @property
    def periodic(self) -> dict[int, tuple[float, float]]:
        """The periodic coordinates by index."""
        return self._domain.periods

    def energy(self, x: Tensor) -> Tensor:
        """The raw energy, unchecked. Subclasses override this."""
        assert self._function is not None
        return self._function(x)

    def __call__(self, x: Points) -> Tensor:
        """The checked float64 energies of `(n, dim)` points; +inf outside the bounds."""
        checked = as_points("x", x, self.dim)
        points = x if isinstance(x, Tensor) and x.is_floating_point() else checked
        inside = Chart(self._domain).to(points.device).contains(checked)
        energies = torch.full_like(checked[:, 0], torch.inf)
        if inside.any():
            energies[inside] = self._evaluate(points[inside])
        faults = self._faults(energies).nonzero()
        if len(faults):
            raise self._fault_error(points[int(faults[0])], energies[int(faults[0])])
        return torch.where(energies.isnan(), torch.inf, energies)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def _evaluate(self, points: Tensor) -> Tensor:
        """Call the energy, count the points and check the shape. Nothing waits for the device."""
        if self._spread:
            return self._spread(points)
        n = len(points)
        if self.calls + n > self._call_limit:
            raise ValueError(
                "max_calls is too small for these options. Raise it, or leave the chains, the "
                "ladders and the moves to their defaults."
            )
        self.calls += n
        energies = self.energy(points.clone())  # the energy may write to its argument
        check_result(
            "the energy", energies, [(n,), (n, 1)], f"points of shape {tuple(points.shape)}"
        )
        return self._as_float64(energies.reshape(n))

    def _as_float64(self, values: Tensor) -> Tensor:
        if values.is_floating_point() and values.dtype != torch.float64:
            self._result_dtype = values.dtype
        return values.double()

    def _zero_point_energy(self, widths: Tensor) -> float:
        """How far quantum motion would lift a basin of these widths, `(dim,)`."""
        return 0.0

    def _faults(self, energies: Tensor) -> Tensor:
        """Which energies are errors."""
        return energies == -torch.inf if self._nan_is_wall else ~(energies > -torch.inf)

    def _fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        where = ", ".join(f"{n} = {x:.6g}" for n, x in zip(self.names, point.tolist(), strict=True))
        if energy.isnan():
            return ValueError(
                f"the energy is NaN at {where}. Mend it there, declare bounds that leave the "
                "point out, or pass nan_is_wall=True to Potential."
            )
        return ValueError(f"the energy is -inf at {where}, so the density there is infinite")


def check_result(name: str, result: object, shapes: Sequence[tuple[int, ...]], given: str) -> None:
    if not isinstance(result, Tensor):
        kind = type(result).__name__
        raise TypeError(
            f"{name} must return a torch tensor of shape {shapes[0]}, got a {kind}. "
            "For a NumPy function, use from_numpy."
        )
    if result.shape not in shapes:
        raise ValueError(
            f"{name} must return shape {shapes[0]} for {given}, got {tuple(result.shape)}"
        )
    if result.is_complex():
        raise TypeError(f"{name} must be real, got {result.dtype}")


def as_potential(potential: Potential | EnergyFunction, dim: int | None) -> Potential:
    """Accept a bare function wherever a potential is wanted."""
    if not isinstance(potential, Potential):
        return Potential(potential, dim)
    if not hasattr(potential, "_domain"):
        raise TypeError(f"{type(potential).__name__}.__init__ must call super().__init__(dim=...)")
    if dim is not None and dim != potential.dim:
        raise ValueError(f"dim is {dim}, but the potential has {potential.dim} coordinates")
    return potential
