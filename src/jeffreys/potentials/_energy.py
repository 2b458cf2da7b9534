"""A potential as the samplers see it: on free coordinates, with its gradient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import singledispatch
from typing import Protocol, cast

import torch
from torch import Tensor

from .._run.printing import listed
from .._run.random import Random
from .._run.repeated import recurring
from .._run.run import Run
from .._run.runtime import chunk_size, joined
from ..models._model import Model
from ..spaces._box import MAX_EXPONENT, Box
from ..spaces._space import Space
from ._evaluator import Evaluator
from ._faults import Faults, Mass

MANY_SMOOTH = 32  # coordinates, which would take minutes with no gradient


class Energy(Protocol):
    """An energy of float64 points `(..., dim)` in free coordinates. It is finite or +inf."""

    def value(self, points: Tensor) -> Tensor: ...

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def check(self) -> None:
        """Raise if any value so far was an error. This waits for the device."""


class TargetEnergy:
    """The user's energy pulled back through a space, Jacobian included.

    The space is the potential's own, unless the base reaches other points than that does.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        device: torch.device,
        dtype: torch.dtype = torch.float64,
        differentiable: bool = True,
    ) -> None:
        self.evaluator, self.space, self.device = evaluator, space.on(device), device
        self.dtype, self.differentiable = dtype, differentiable
        self.faults = Faults(space.dim, device, evaluator.is_fault)
        declared = evaluator.space
        self._fence = None if space.box.lies_in(declared.box) else declared.box.on(device)
        # Past this, a logarithm's point stands still while its Jacobian grows: a false mode.
        largest, logs = min(MAX_EXPONENT, math.log(torch.finfo(dtype).max)), self.space.logarithmic
        self._overflows = (
            None
            if space.box.is_identity and isinstance(space, Box)
            else torch.where(logs, largest, torch.inf)
        )

    def within(self, run: Run, random: Random | None = None) -> "TargetEnergy":
        """The same energy, called by another run. `random` is for one that draws as it goes."""
        evaluator = self.evaluator.within(run)
        same = pull_back(evaluator, self.space, run.device, self.dtype, self.differentiable, random)
        same.faults.mass = self.faults.mass and self.faults.mass.to(run.device)
        return same

    def user_points(self, points: Tensor) -> Tensor:
        """As the energy gets them, in the space's own shape."""
        return cast(Tensor, self.space.layout.in_shape(self._inside(self.space(points)[0])))

    def placed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The user's points, and what turns an energy here into the user's own."""
        x, log_det = self.space(points)
        return self.space.layout.in_shape(self._inside(x)), log_det

    def at_user_points(self, rows: Tensor) -> Tensor:
        """With no Jacobian and no check, at flat rows that free coordinates may not reach."""
        return self.evaluator(self.evaluator.space.on(self.device).round_inside(rows, self.dtype))

    def returned(self, points: Tensor) -> Tensor:
        """What the user's function gives at these free points, with nothing added."""
        return self.evaluator.returned(self.user_points(points))

    def value(self, points: Tensor) -> Tensor:
        return recurring(self._values, points, self.evaluator.run)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient that is missing or not finite is given as 0.

        The Metropolis test is exact for any drift, so moves then slow down but stay right.
        """
        if not self.differentiable:
            return self.value(points), torch.zeros_like(points)
        return recurring(self._values_and_gradients, points, self.evaluator.run)

    @torch.no_grad()
    def _values(self, points: Tensor) -> Tensor:
        values = [self._walled(x, self._value_at(x)) for x in self._chunks(points)]
        return joined(values).view(points.shape[:-1])

    def _values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        chunks = self._chunks(points)
        values, gradients = map(joined, zip(*map(self._value_and_gradient, chunks), strict=True))
        return values.view(points.shape[:-1]), gradients.view(points.shape)

    def _chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        dim = points.shape[-1]
        return points.reshape(-1, dim).split(chunk_size(self.device, dim))

    def _value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = self._value_at(tracked := points.detach().requires_grad_())
            if values.requires_grad:
                ones = values.new_ones(()).expand_as(values)
                (gradient,) = torch.autograd.grad(values, tracked, ones, materialize_grads=True)
            else:
                gradient = torch.zeros_like(points)
        values = self._walled(points.detach(), values.detach(), gradient)
        return values, (gradient * (values[:, None] < torch.inf)).nan_to_num(0, 0, 0)

    def check(self) -> None:
        """Far from its mass a sound energy may overflow, so a fault there is only a wall."""
        if (fault := self.faults.take_nearest()) is None:
            return
        (point, energy), mass = fault, self.faults.mass
        with torch.no_grad():
            if mass and mass.is_far(point, self._value_at):
                return
            strict = self.within(self.evaluator.run, Random(0, "fault", self.device))
            strict.evaluator.tolerant = False
            strict.value(point[None])  # if the NaN stood for an exception, this raises it
        raise self.evaluator.fault_error(self.user_points(point[None])[0], energy)

    def has_mass_at(self, points: Tensor, energies: Tensor) -> None:
        """Say what `check` is to count as near."""
        self.faults.mass = Mass.of(points, energies)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Let faults pass as walls: far from its modes, a sound energy may overflow."""
        try:
            yield
        finally:
            self.faults.forgive()

    @property
    def resolution(self) -> float:
        """The relative rounding error of an energy."""
        return max(torch.finfo(each).eps for each in (self.dtype, self.evaluator.result_dtype))

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Energies to know this potential by, and their standard errors."""
        with self.forgiving():
            return self.value(points), torch.zeros_like(points[:, 0])

    def check_same(self, owner: object, points: Tensor, energies: Tensor, errors: Tensor) -> None:
        """Refuse to stand in for the potential of `owner`, unless we measure what that did."""
        try:
            ours, our_errors = self.measure(points)
        except (IndexError, RuntimeError, ValueError) as error:
            space = f"dimension {self.space.dim} and {self.dtype}"
            hint = " If its data are on a GPU, pass device=." if "device" in str(error) else ""
            raise ValueError(
                f"{owner} has {space}, which this potential refuses: {error}{hint}"
            ) from error
        # Another machine may round differently, and six standard errors are never chance.
        differs = ~ours.isclose(energies, rtol=100 * self.resolution, atol=1e-3)
        differs &= ~((ours - energies).abs() < 6 * our_errors.hypot(errors))
        if differs.any():
            row = int(differs.nonzero()[0])
            point = listed([f"{x:.6g}" for x in self.user_points(points[row]).flatten().tolist()])
            raise ValueError(
                f"{owner} was fitted to another potential: the energy at ({point}) differs by "
                f"{ours[row] - energies[row]:.3g}. Are the data, the prior, the temperature and "
                "every other parameter the same?"
            )

    def _inside(self, x: Tensor) -> Tensor:
        x = self.space.round_inside(x, self.dtype)
        return self._fence.round_inside(x, self.dtype) if self._fence else x

    def _call(self, x: Tensor) -> Tensor:
        return self.evaluator(x)

    def _walled(self, points: Tensor, energies: Tensor, *gradients: Tensor) -> Tensor:
        """With each fault noted and made a wall."""
        self.faults.record(points, energies, *gradients)
        energies = energies.nan_to_num(torch.inf, torch.inf, torch.inf)
        if (archive := self.evaluator.run.archive).is_recording:
            archive.add(points, energies)
        return energies

    def _value_at(self, points: Tensor) -> Tensor:
        if isinstance(self.space, Box) and self.space.is_identity and not self._fence:
            return self._call(points.to(self.dtype))
        x, log_det = self.space(points.double())
        energies = self._call(self._inside(x)) - log_det
        if self._overflows is not None:
            energies = energies.where((points < self._overflows).all(-1), torch.inf)
        if self._fence:
            within = ((x >= self._fence.low) & (x <= self._fence.high)).all(-1)
            energies = torch.where(within, energies, torch.inf)
        return energies


@singledispatch
def pull_back(
    evaluator: Evaluator,
    space: Space,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
    differentiable: bool = True,
    random: Random | None = None,
) -> TargetEnergy:
    """The energy on free coordinates. Another kind of evaluator may register its own."""
    return TargetEnergy(evaluator, space, device, dtype, differentiable)


@singledispatch
def probed(
    evaluator: Evaluator,
    space: Space,
    dtype: torch.dtype | None,
    device: torch.device,
    base: Model | None = None,
) -> TargetEnergy:
    """Find by trial whether the energy takes float64, and whether autograd can pass it."""
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    failures, evaluator.any_dtype = [], dtype is None
    for tracked in (True, False):
        for trial in (torch.float64, torch.float32) if dtype is None else (dtype,):
            energy = pull_back(evaluator, space, device, trial)
            x = energy.user_points(first_probes(space, base, device))
            try:
                energy.differentiable = _has_gradient(energy.evaluator, x.requires_grad_(tracked))
            except Exception as error:
                error.add_note(evaluator.calling_convention())
                # A black box takes any dtype and no graph, so its errors are its own.
                if evaluator.black_box or not isinstance(error, RuntimeError):
                    raise
                failures.append(error)
            else:
                energy.differentiable &= is_worth_a_gradient(space.dim, space.steps)
                return energy
    raise failures[0]


def is_worth_a_gradient(dim: int, whole_numbers: int) -> bool:
    """One that ignores the steps of discrete coordinates misleads, unless it serves many others."""
    return not whole_numbers or dim - whole_numbers > MANY_SMOOTH


def first_probes(space: Space, base: Model | None, device: torch.device) -> Tensor:
    """More points than coordinates, so that a sum along the wrong axis shows in the shape."""
    dim, random = space.dim, Random(0, "probe", device)
    return base.draw(random, dim + 2) if base else random.normal(dim + 2, dim)


def _has_gradient(evaluator: Evaluator, x: Tensor) -> bool:
    with torch.enable_grad():
        energies = evaluator(x)
        return (x.requires_grad and energies.requires_grad) and (
            torch.autograd.grad(energies.sum(), x, allow_unused=True)[0] is not None
        )
