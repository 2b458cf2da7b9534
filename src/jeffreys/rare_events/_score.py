"""The user's score or reaction coordinate, called, counted and checked as an energy is."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.runtime import chunk_size
from ..potentials._black_box import BlackBox
from ..potentials._energy import TargetEnergy
from ..potentials._evaluator import Evaluator

ADVICE = "For a NumPy function of one point, pass numpy=True; of a batch, vectorized=True."


class Score:
    """A number for each function at each free point: -inf beyond a wall, where none is called.

    Attributes:
        ceiling: a NaN is an error below this energy. Above it, it is taken for an overflow.
        highest: the greatest value so far.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Any]], target: TargetEnergy, name: str, cap: float
    ) -> None:
        self._target, self._name, self.columns = target, name, len(functions)
        self._evaluators = [_ScoreEvaluator(each, target, name, cap) for each in functions]
        self.ceiling, self.highest = math.inf, -math.inf

    @property
    def calls(self) -> int:
        return max(each.run.meter.calls for each in self._evaluators)

    @property
    def slow(self) -> bool:
        return any(each.slow for each in self._evaluators)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """For points that may lie at absurd distances, where a NaN is only a wall."""
        ceiling, self.ceiling = self.ceiling, -math.inf
        with self._target.forgiving():
            yield
        self.ceiling = ceiling

    def __call__(self, points: Tensor, energies: Tensor) -> Tensor:
        """`(..., columns)`. Autograd passes through it, if it can pass the user's function."""
        flat, inside = points.flatten(0, -2), energies.flatten() < torch.inf
        values = flat.new_full((len(flat), self.columns), -torch.inf)
        if inside.any():
            x = self._target.user_points(flat[inside])
            near = energies.flatten()[inside] < self.ceiling
            values[inside] = torch.stack(
                [self._column(each, x, near) for each in self._evaluators], 1
            )
            self.highest = max(self.highest, float(values.detach().max()))
        return values.view(*energies.shape, self.columns)

    def with_gradient(self, points: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """And each column's gradient, side by side. It is 0 where there is none."""
        with torch.enable_grad():
            values = self(points := points.detach().requires_grad_(), energies)
            slopes = [
                torch.autograd.grad(total, points, retain_graph=True, materialize_grads=True)[0]
                for total in (values + 0 * points[..., :1]).flatten(0, -2).sum(0)
            ]
        return values.detach(), torch.cat(slopes, -1).nan_to_num(0, 0, 0)

    def probed(self, points: Tensor) -> tuple[Tensor, bool]:
        """The values at some draws, and whether every column has a gradient."""
        energies = torch.zeros_like(points[:, 0])
        values = self(points, energies).detach()
        try:
            slopes = self.with_gradient(points, energies)[1]
        except (RuntimeError, TypeError):  # NumPy was handed a tensor that autograd is following
            return values, False
        return values, bool(slopes.unflatten(1, (self.columns, -1)).any(2).any(0).all())

    def _column(self, evaluator: Evaluator, x: Tensor, near: Tensor) -> Tensor:
        values = torch.cat(list(map(evaluator, x.split(chunk_size(x.device)))))
        if len(faults := x[values.isnan() & near]):
            evaluator.tolerant = False
            evaluator(faults[:1].detach())  # if the NaN stood for an exception, this raises it
            named = zip(evaluator.space.names, faults[0].flatten().tolist(), strict=True)
            where = ", ".join(f"{name} = {value:.6g}" for name, value in named)
            raise ValueError(f"{self._name} is NaN at {where}. Mend it there.")
        return values.where(~values.isnan(), -torch.inf)


class _ScoreEvaluator(Evaluator):
    def __init__(
        self, function: Callable[..., Any], target: TargetEnergy, name: str, cap: float
    ) -> None:
        box = function if isinstance(function, BlackBox) else None
        super().__init__(SimpleNamespace(calls=0), target.evaluator.space, False, box)
        self._function, self._name, self.tolerant = function, name, True
        self.run.meter.limit = cap

    def energies(self, x: Tensor) -> Tensor:
        x = self.space.layout.in_shape(x)
        try:
            values = self._function(x)
        except (AttributeError, IndexError, TypeError) as error:
            if not self.black_box:
                error.add_note(
                    f"{self._name.capitalize()} gets a torch tensor {tuple(x.shape)}. {ADVICE}"
                )
            raise
        if isinstance(values, np.ndarray):
            values = torch.from_numpy(values.copy()).to(x.device)
        if not isinstance(values, Tensor):
            kind = type(values).__name__
            raise TypeError(f"{self._name} must return shape ({len(x)},), got a {kind}. {ADVICE}")
        return self.checked(self._name, values, x)
