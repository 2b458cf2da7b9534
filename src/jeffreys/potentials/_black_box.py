"""A NumPy function of one point or of a batch, as a torch energy."""

import math
import os
import time
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._run.budget import least_calls
from .._run.runtime import with_gradient
from ..spaces._variables import Layout
from ._blame import Failure, is_breakdown, may_break_down
from ._pools import Workers
from ._returns import Reader

NumpyFunction = Callable[..., Any]
TASK_SECONDS = 0.25  # long beside the cost of sending a task to a worker
SLOW_CALLS_PER_DIM = 60_000  # planned for a function of one point, if there is no cap

Walls = type[Exception] | tuple[type[Exception], ...]


class Failures(NamedTuple):
    """Points that raised one of the `walls`, and those that were tried again to find them."""

    walls: int = 0
    repeats: int = 0


class BlackBox:
    """`args` and `kwargs` follow the point, to both functions.

    A masked value becomes `wall`, and so does that of a point which raises one of the `walls`.

    Attributes:
        shape: of one point's value.
        failures: so far.
        resolution: the relative rounding error of the coarsest type that the function has returned.
    """

    name = "the function"
    shape: tuple[int, ...] = ()

    def __init__(
        self,
        function: NumpyFunction,
        vectorized: bool,
        gradient: NumpyFunction | None,
        pool: Any,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        wall: float = math.inf,
        walls: Walls = (),
    ) -> None:
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise TypeError(f"{self.name} must be callable, and so must any gradient")
        self.function, self.vectorized, self.gradient = function, vectorized, gradient
        self.args, self.kwargs, self.wall = _positional(args), _keywords(kwargs), wall
        self.pool, self._workers = pool, None if pool is None else Workers(pool)
        self.walls, self.failures, self.resolution = _exceptions(walls), Failures(), 0.0
        self._seconds_each = TASK_SECONDS

    def pass_by_name(self, layout: Layout) -> None:
        """From now on, the functions get a dict of variables, and the gradient returns one."""
        self.function = partial(_by_name, self.function, layout)
        if self.gradient:
            self.gradient = partial(_gradient_by_name, self.gradient, layout)

    def pass_in_shape(self, layout: Layout) -> None:
        """From now on, the functions get arrays in the layout's shape, as the gradient returns."""
        self.function = partial(_in_shape, self.function, layout)
        if self.gradient:
            self.gradient = partial(_gradient_in_shape, self.gradient, layout)

    def least_calls(self, dim: int) -> int:
        return least_calls(dim)

    def usual_calls(self, dim: int) -> float:
        return math.inf if self.vectorized else SLOW_CALLS_PER_DIM * max(2, dim)

    def __call__(self, points: Tensor) -> Tensor:
        table = self.table(points := points.flatten(1))
        return (
            with_gradient(table[:, 0], points, table[:, 1:]) if table.shape[1] > 1 else table[:, 0]
        )

    def table(self, points: Tensor) -> Tensor:
        """A row for each point, with its value and then any gradient that it asks for."""
        rows = points.detach().double().cpu().numpy()
        task = _Task(self, self.gradient if points.requires_grad else None)
        outcomes = self._workers.map(task, self._parts(rows)) if self._workers else [task.on(rows)]
        results = []
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                raise outcome.exception()
            results.append(outcome)
        table = torch.from_numpy(np.concatenate([each.table for each in results])).to(points.device)
        self._seconds_each = sum(each.seconds for each in results) / len(rows)
        self.resolution = max(self.resolution, *(each.resolution for each in results))
        counts = zip(self.failures, *(each.failures for each in results), strict=True)
        self.failures = Failures(*map(sum, counts))
        return table

    def _parts(self, rows: np.ndarray) -> list["_Part"]:
        """As many tasks for each core, since one left over would keep all the others waiting."""
        cores = os.cpu_count() or 1
        turns = max(1, round(len(rows) * self._seconds_each / (TASK_SECONDS * cores)))
        return [_Part(part) for part in np.array_split(rows, min(len(rows), turns * cores))]


class _Part:
    """Rows for a worker. No two are alike, so a pool that remembers results cannot reuse one."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.label = rows, uuid.uuid4().hex


class _Result(NamedTuple):
    table: np.ndarray
    resolution: float
    seconds: float
    failures: Failures


class _Task:
    """All that a worker needs. It leaves the pool behind, since that cannot be pickled."""

    def __init__(self, box: BlackBox, gradient: NumpyFunction | None) -> None:
        self._function, self._gradient, self._vectorized = box.function, gradient, box.vectorized
        self._args, self._kwargs, self._walls = box.args, box.kwargs, box.walls
        self._name, self._shape, self._wall = box.name, box.shape, box.wall
        self._tolerant = may_break_down()

    def __call__(self, part: _Part) -> _Result | Failure:
        return self.on(part.rows)

    def on(self, rows: np.ndarray) -> _Result | Failure:
        """A fit visits absurd places and judges an overflow itself, so NumPy need not warn."""
        quiet = {kind: "ignore" for kind, how in np.geterr().items() if how == "warn"}
        with np.errstate(**cast(Any, quiet) if self._tolerant else {}):
            return self._evaluated(rows)

    def _evaluated(self, rows: np.ndarray) -> _Result | Failure:
        """A point's gradient follows its value at once, for code that remembers its last point."""
        started, reader = time.perf_counter(), Reader(self._name, self._shape, self._wall)
        tables = []
        for part in rows[:, None] if self._gradient and not self._vectorized else [rows]:
            if isinstance(table := self._with_slopes(reader, part), Failure):
                return table
            tables.append(table)
        seconds, failures = time.perf_counter() - started, Failures(reader.walled, reader.repeated)
        return _Result(np.concatenate(tables), reader.resolution, seconds, failures)

    def _with_slopes(self, reader: Reader, rows: np.ndarray) -> np.ndarray | Failure:
        table = self._table(self._function, reader, rows)
        if isinstance(table, Failure):
            return table
        if self._gradient:
            slopes, inside = np.zeros_like(rows), np.isfinite(table[:, 0])
            if inside.any():  # a gradient need not be defined beyond a wall
                of_slopes = Reader("gradient", rows.shape[1:], math.nan)
                found = self._table(self._gradient, of_slopes, rows[inside])
                if isinstance(found, Failure):
                    return found
                slopes[inside] = found
            table = np.hstack([table, slopes])
        return table

    def _table(
        self, function: NumpyFunction, reader: Reader, rows: np.ndarray
    ) -> np.ndarray | Failure:
        given, args, kwargs = rows.copy(), self._args, self._kwargs  # it may write to its argument
        if self._vectorized:
            try:
                result = function(given, *args, **kwargs)
            except self._walls:
                if len(rows) == 1:
                    return reader.wall().reshape(1, -1)
                reader.repeated += len(rows)
                alone = [self._table(function, reader, row) for row in rows[:, None]]
                failed = [x for x in alone if isinstance(x, Failure)]
                return failed[0] if failed else np.concatenate(cast(Any, alone))
            except Exception as error:
                return Failure(error, rows)
            try:
                return reader.batch(result, rows.shape)
            except Exception as error:
                return Failure(error, None)
        values: list[Any] = []
        for row in given:
            try:
                try:
                    result = function(row, *args, **kwargs)
                except self._walls:  # which must not hide a result of the wrong shape
                    values.append(reader.wall())
                else:
                    values.append(reader.point(result, rows.shape[1:]))
            except Exception as error:
                if not (self._tolerant and is_breakdown(error)):
                    return Failure(error, rows[len(values)][None])
                values.append(np.full(reader.each, math.nan))
        return np.array(values, dtype=np.float64).reshape(len(rows), -1)


def _in_shape(
    function: NumpyFunction, layout: Layout, x: np.ndarray, /, *args: Any, **kwargs: Any
) -> Any:
    return function(layout.in_shape(x), *args, **kwargs)


def _gradient_in_shape(
    gradient: NumpyFunction, layout: Layout, x: np.ndarray, /, *args: Any, **kwargs: Any
) -> Any:
    found, wanted = _in_shape(gradient, layout, x, *args, **kwargs), layout.in_shape(x).shape
    if np.shape(found) != wanted:
        raise ValueError(f"gradient must return shape {wanted}, got {np.shape(found)}")
    return layout.flat(np.asanyarray(found))


def _by_name(
    function: NumpyFunction, layout: Layout, x: np.ndarray, /, *args: Any, **kwargs: Any
) -> Any:
    # The empty index makes a plain number of an array with no axes.
    return function({name: each[()] for name, each in layout.split(x).items()}, *args, **kwargs)


def _gradient_by_name(
    gradient: NumpyFunction, layout: Layout, x: np.ndarray, /, *args: Any, **kwargs: Any
) -> np.ndarray:
    found, slopes = _by_name(gradient, layout, x, *args, **kwargs), np.zeros_like(x)
    wanted = layout.split(slopes)  # views, through which `slopes` is filled
    if not isinstance(found, Mapping):
        raise TypeError(f"with named=True, gradient must return a dict, got {type(found).__name__}")
    needed = [each.name for each in layout.variables if layout.columns(each.name)]
    if not set(needed) <= set(found) <= set(wanted):
        raise ValueError(f"gradient must return a dict with the keys {needed}, got {list(found)}")
    for name, each in found.items():
        if np.shape(each) != wanted[name].shape:
            raise ValueError(
                f"gradient must return shape {wanted[name].shape} for {name!r}, "
                f"got {np.shape(each)}"
            )
        wanted[name][...] = each
    return slopes


def _exceptions(walls: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(walls) if isinstance(walls, tuple | list) else () if walls is None else (walls,)
    if not all(isinstance(x, type) and issubclass(x, Exception) for x in kinds):
        raise TypeError(f"walls must be an exception class or a tuple of them, got {walls!r}")
    return kinds


def _positional(args: Any) -> tuple[Any, ...]:
    """A list is unpacked, as in emcee. Anything else is one argument, as in SciPy."""
    if args is None:
        return ()
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def _keywords(kwargs: Mapping[str, Any] | None) -> dict[str, Any]:
    if kwargs is None:
        return {}
    if not isinstance(kwargs, Mapping) or not all(isinstance(key, str) for key in kwargs):
        raise TypeError(f"kwargs must be a dict with strings as keys, got {type(kwargs).__name__}")
    return dict(kwargs)
