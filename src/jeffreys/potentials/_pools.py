"""One `map` for the pools of several libraries, which does not hang when a worker dies."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

WATCH_SECONDS = 0.2  # how long a worker's death may go unnoticed
LIBRARIES = "multiprocessing", "multiprocess"  # the second is under pathos and schwimmbad


class Workers:
    def __init__(self, pool: Any) -> None:
        if not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a map method, got {type(pool).__name__}")
        self._pool = pool
        self._start = getattr(pool, "map_async", None) or getattr(pool, "amap", None)
        self._workers: set[Any] = set()

    def map(self, task: Callable[[Any], Any], parts: Sequence[Any]) -> Iterable[Any]:
        if self._start and (living := _pool_workers()):
            # One that was killed while idle may have taken the queue's lock with it.
            killed = {each for each in self._workers if each.exitcode == -9}
            self._workers = living | killed
            return self._awaited(self._start(task, parts, chunksize=1))
        # Some executors' map gives futures rather than results.
        return (x.result() if hasattr(x, "result") else x for x in self._pool.map(task, parts))

    def _awaited(self, pending: Any) -> Any:
        """A `multiprocessing.Pool` replaces a dead worker, and then waits for its task for ever."""
        # Fortran's STOP exits with 0. So does a worker that retires, which no public name tells.
        harmless = (None, 0) if getattr(self._pool, "_maxtasksperchild", None) else (None,)
        while True:
            pending.wait(WATCH_SECONDS)
            if pending.ready():
                return pending.get()
            self._workers |= _pool_workers()
            if codes := [x.exitcode for x in self._workers if x.exitcode not in harmless]:
                self._workers.clear()  # the user knows, and the pool may yet recover
                raise RuntimeError(
                    f"a worker of the pool died with exit code {codes[0]}. Any checkpoint is "
                    "whole, so the same call goes on with a new pool."
                )


def _pool_workers() -> set[Any]:
    libraries = filter(None, map(sys.modules.get, LIBRARIES))
    return {x for each in libraries for x in each.active_children() if "PoolWorker" in x.name}
