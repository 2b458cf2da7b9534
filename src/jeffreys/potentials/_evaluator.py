"""The one place where a user's function is called, counted and checked."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._run.budget import NOTHING, UNTIMED, Budget, Cost, Limits, Pace, least_calls
from .._run.printing import listed
from .._run.run import Run
from ..models._model import Model
from ..spaces._space import Space
from ._batches import Batches
from ._black_box import BlackBox, Failures
from ._blame import (
    in_parts,
    is_breakdown,
    is_outside_support,
    note_the_point,
    pointwise_breakdowns,
    without_support,
)

EnergyFunction = Callable[[Tensor], Tensor]


class Evaluator:
    """A potential as one run calls it. Each kind of potential may bring its own subclass.

    Attributes:
        space: the potential's declared coordinates.
        run: whose calls these are.
        tolerant: whether a numerical breakdown, such as a failed Cholesky factor, is a NaN.
        any_dtype: whether the user has left open what the function receives.
        result_dtype: the coarsest dtype that the function has returned.
        formula: for an energy that is made of several parts. It checks each with this evaluator.
        prior: the base that comes with the potential, if any.
        is_posterior: whether each call goes through data, so that the search spends fewer.
        temperature: the one that the energy has been divided by already.
        notes: what a report should tell of it.
        kind: a saved file opens only with a potential of the same kind.
        unsupported: for each feature that this kind cannot have, the reason.
    """

    formula: Callable[[Tensor, Any], Tensor] | None = None
    prior: Model | None = None
    is_posterior = tolerant = any_dtype = False
    temperature = 1.0
    notes: tuple[str, ...] = ()
    _returns: list[Tensor] | None = None  # what passes `checked`, while `returned` listens
    kind: ClassVar[str | None] = None
    unsupported: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self, potential: Any, space: Space, nan_is_wall: bool, black_box: BlackBox | None = None
    ) -> None:
        self.potential, self.space = potential, space
        self.nan_is_wall, self.black_box = nan_is_wall, black_box
        self.run = Run(potential)
        self.result_dtype = torch.float64
        self._batches = Batches(in_numpy=black_box is not None)

    def within(self, run: Run) -> Self:
        other = copy.copy(self)
        other.run, other.tolerant = run, True
        return other

    def __call__(self, points: Tensor) -> Tensor:
        """The float64 energies of the user's points. Nothing waits for the device."""
        energies = partial(self._batched, self._counted)
        identity = self.potential, self.formula, self.tolerant
        return self._tallied(self.run.processes.spread(energies, points.flatten(1), identity))

    def returned(self, points: Tensor) -> Tensor:
        """What the user's function gave, before a formula added a prior that would mask rounding.

        It is not finite where the energy is not.
        """
        if self.formula is None:
            return self(points)
        return self._tallied(self._batched(self._overheard, points))

    def _tallied(self, energies: Tensor) -> Tensor:
        if energies.is_cpu or self.nan_is_wall:  # to read the count is a wait for a GPU
            self.run.meter.count_nans(energies.detach())
        return energies

    def energies(self, x: Tensor) -> Tensor:
        if self.formula:
            return self.formula(x, self)
        x = self.space.layout.in_shape(x)
        return self.checked("the energy", self.potential.energy(x), x)

    def checked(self, name: str, values: Any, x: Tensor) -> Tensor:
        """One float64 number for each point."""
        n = len(x)
        check_result(name, values, [(n,), (n, 1)], f"points of shape {tuple(x.shape)}")
        numbers = self.as_float64(values.reshape(n)).to(x.device)
        if self._returns is not None:
            self._returns.append(numbers)
        return numbers

    def as_float64(self, values: Tensor) -> Tensor:
        if values.is_floating_point() and values.dtype != torch.float64:
            self.result_dtype = values.dtype
        return values.double()

    def is_fault(self, energies: Tensor) -> Tensor:
        """Which energies are errors."""
        return energies == -torch.inf if self.nan_is_wall else ~(energies > -torch.inf)

    def fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        named = zip(self.space.names, point.flatten().tolist(), strict=True)
        where = ", ".join(f"{name} = {x:.6g}" for name, x in named)
        if energy.isnan():
            return ValueError(
                f"the energy is NaN at {where}. Look for a NaN in your data, mend the function "
                "there, leave the point out by bounds or a prior, or pass nan_is_wall=True."
            )
        return ValueError(f"the energy is -inf at {where}, so the density there is infinite")

    @property
    def slow(self) -> bool:
        """A function of one point is taken to be."""
        return self.black_box is not None and not self.black_box.vectorized

    @property
    def least_calls(self) -> int:
        """Of a fit."""
        return (self.black_box.least_calls if self.black_box else least_calls)(self.space.dim)

    def budget(self, limits: Limits, start: Cost = NOTHING, pace: Pace = UNTIMED) -> Budget:
        """Of its run. A batch that meets a wall is tried again, and so takes twice the calls."""
        box = self.black_box
        usual = box.usual_calls(self.space.dim) if box else torch.inf
        budget = Budget.within(self.run.meter, limits, usual, start, pace)
        return budget.at(2) if box and box.vectorized and box.walls else budget

    def check_supports(self, feature: str) -> None:
        if feature in self.unsupported:
            raise ValueError(self.unsupported[feature])

    def facts(self) -> dict[str, object]:
        """What a checkpoint knows the potential by, besides its energies."""
        return {
            "potential's dimension": self.space.dim,
            "potential's bounds": self.space.bounds,
            "potential's periods": self.space.periods,
            "potential's space": self.space.description or None,
        }

    def calling_convention(self) -> str:
        dim, order = ", ".join(map(str, self.space.layout.shape)), listed(self.space.names)
        if self.black_box:
            shape = f"(n, {dim})" if self.black_box.vectorized else self.space.layout.shape
            return f"Your function gets a NumPy array of shape {shape}, in the order {order}."
        return (
            f"Your function gets a torch tensor of shape (n, {dim}), in the order {order}. For "
            "NumPy, or for one point at a time, use from_numpy."
        )

    def _batched(self, energies: EnergyFunction, points: Tensor) -> Tensor:
        """In batches, unless the function gets none from us.

        A user's own call keeps its whole graph, which may serve for second derivatives.
        """
        unbatched = self.slow or (self.black_box and self.black_box.pool is not None)
        unbatched = unbatched or (torch.is_grad_enabled() and not self.tolerant)
        return energies(points) if unbatched else self._batches(energies, points)

    def _counted(self, points: Tensor) -> Tensor:
        box, meter = self.black_box, self.run.meter
        meter.charge(len(points))
        before = box.failures if box else Failures()
        try:
            with pointwise_breakdowns(self.tolerant) if box else nullcontext():
                energies = self.energies(points.clone())  # the function may write to its argument
        except Exception as error:
            if is_outside_support(error):
                return without_support(self._counted, points, error)
            if self.tolerant and is_breakdown(error):
                if (energies := in_parts(self._counted, points)).isnan().any():
                    return energies
                raise  # it did not come again, so no point is to blame
            columns = self.space.names if self.black_box else None
            note_the_point(error, points, self.space.names, columns, self._raised_at)
            raise
        if box and box.failures != before:
            meter.walls += box.failures.walls - before.walls
            meter.charge(box.failures.repeats - before.repeats)
        if box and box.resolution > torch.finfo(self.result_dtype).eps:
            single = box.resolution <= torch.finfo(torch.float32).eps
            self.result_dtype = torch.float32 if single else torch.float16
        return energies

    def _raised_at(self, points: Tensor) -> Exception | None:
        """These are calls like any others, so the meter counts them and stops them at the cap."""
        self.run.meter.charge(len(points))
        try:
            self.energies(points.clone())
        except Exception as error:
            return error
        return None

    def _overheard(self, points: Tensor) -> Tensor:
        heard: list[Tensor] = []
        self._returns = heard
        try:
            energies = self._counted(points)
        finally:
            self._returns = None
        if len(heard) != 1 or heard[0].shape != energies.shape:
            return energies
        return heard[0].where(energies.isfinite(), energies)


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
