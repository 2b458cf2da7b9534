"""A NumPy function of one point or of a batch, as a torch energy."""

import multiprocessing.pool
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.runtime import with_gradient

NumpyFunction = Callable[[np.ndarray], Any]
TASK_SECONDS = 0.25  # long beside the cost of sending a task to a worker
WATCH_SECONDS = 0.2


class BlackBox:
    def __init__(
        self, function: NumpyFunction, vectorized: bool, gradient: NumpyFunction | None, pool: Any
    ) -> None:
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise TypeError("from_numpy takes a function, and a function or None as its gradient")
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a map method, got {type(pool).__name__}")
        self.function, self.vectorized, self.gradient = function, vectorized, gradient
        self.pool = pool
        self._seconds_each = TASK_SECONDS

    def __call__(self, points: Tensor) -> Tensor:
        gradient = self.gradient if points.requires_grad else None
        rows = points.detach().double().cpu().numpy()
        task = partial(_evaluate, self.function, gradient, self.vectorized)
        results = [task(rows)] if self.pool is None else self._on_pool(task, rows)
        table = torch.from_numpy(np.concatenate([part for part, _ in results])).to(points.device)
        self._seconds_each = sum(seconds for _, seconds in results) / len(rows)
        return with_gradient(table[:, 0], points, table[:, 1:]) if gradient else table[:, 0]

    def _on_pool(self, task: NumpyFunction, rows: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """As many tasks for each core, since one left over would keep all the others waiting."""
        cores = os.cpu_count() or 1
        turns = max(1, round(len(rows) * self._seconds_each / (TASK_SECONDS * cores)))
        parts = np.array_split(rows, min(len(rows), turns * cores))
        if isinstance(self.pool, multiprocessing.pool.Pool):
            return _watched_map(self.pool, task, parts)
        # Some executors' map gives futures rather than results.
        return [x.result() if hasattr(x, "result") else x for x in self.pool.map(task, parts)]


def _watched_map(pool: Any, task: NumpyFunction, parts: list[np.ndarray]) -> list[Any]:
    """This kind of pool replaces a dead worker, and then waits for its task for ever."""
    workers = set(getattr(pool, "_pool", ()))
    harmless = (None, 0) if getattr(pool, "_maxtasksperchild", None) else (None,)
    pending = pool.map_async(task, parts, chunksize=1)
    while not pending.ready():
        pending.wait(WATCH_SECONDS)
        if codes := [worker.exitcode for worker in workers if worker.exitcode not in harmless]:
            raise RuntimeError(
                f"a worker of the pool died with exit code {codes[0]}. Any checkpoint is whole, "
                "so the same call goes on with a new pool."
            )
        workers.update(getattr(pool, "_pool", ()))
    return list(pending.get())


def _evaluate(
    function: NumpyFunction, gradient: NumpyFunction | None, vectorized: bool, rows: np.ndarray
) -> tuple[np.ndarray, float]:
    """A row for each point, with its value and then any gradient; and the seconds taken."""
    started = time.perf_counter()
    table = _call("the function", function, vectorized, rows, ())
    if gradient:
        slopes, inside = np.zeros_like(rows), np.isfinite(table[:, 0])
        if inside.any():  # a gradient need not be defined beyond a wall
            slopes[inside] = _call("gradient", gradient, vectorized, rows[inside], rows.shape[1:])
        table = np.hstack([table, slopes])
    return table, time.perf_counter() - started


def _call(
    name: str, function: NumpyFunction, vectorized: bool, rows: np.ndarray, each: tuple[int, ...]
) -> np.ndarray:
    given = rows.copy()  # the function may write to its argument
    if vectorized:
        return _checked(name, function(given), (len(rows), *each), rows.shape).reshape(
            len(rows), -1
        )
    results = [function(row) for row in given]
    if all(isinstance(result, float) for result in results) and not each:
        return np.array(results)[:, None]
    return np.stack([_checked(name, result, each, rows.shape[1:]).ravel() for result in results])


def _checked(name: str, result: Any, shape: tuple[int, ...], given: tuple[int, ...]) -> np.ndarray:
    wanted = f"shape {shape}" if shape else "one number"
    problem = f"{name} must return {wanted} for an array of shape {given}, got"
    if result is None or isinstance(result, tuple | dict | str) or np.iscomplexobj(result):
        raise TypeError(f"{problem} {type(result).__name__}")
    values = np.asarray(result, dtype=np.float64)
    if shape not in (values.shape, (*values.shape, 1)) and values.shape != (*shape, 1):
        raise ValueError(f"{problem} shape {values.shape}. Is vectorized= right?")
    return values
