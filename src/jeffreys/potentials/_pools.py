"""One `map` for the pools of several libraries, which neither hangs nor reuses a result."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

WATCH_SECONDS = 0.2  # how long a worker's death may go unnoticed


class Workers:
    def __init__(self, pool: Any) -> None:
        if not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a map method, got {type(pool).__name__}")
        self._pool = self._watched = pool
        # Kept between calls: one that dies while idle may take the lock of the queue with it.
        self._processes: set[Any] = set()

    def map(self, task: Callable[[Any], Any], parts: Sequence[Any]) -> Iterable[Any]:
        # A pathos pool is a front for one of the kind that must be watched.
        serve = getattr(self._pool, "_serve", None) if _is_pathos(self._pool) else None
        pool = serve() if serve else self._pool
        if pool is not self._watched:  # pathos may have restarted
            self._watched, self._processes = pool, set()
        if hasattr(pool, "map_async") and isinstance(getattr(pool, "_pool", None), list):
            try:
                return self._watched_map(pool, task, parts)
            except BaseException:
                self._processes.clear()  # the user knows, and the pool may yet recover
                raise
        options = {"pure": False} if _takes(self._pool.map, "pure") else {}  # as Dask's does
        # Some executors' map gives futures rather than results.
        results = self._pool.map(task, parts, **options)
        return (each.result() if hasattr(each, "result") else each for each in results)

    def _watched_map(self, pool: Any, task: Callable[[Any], Any], parts: Sequence[Any]) -> Any:
        """This kind of pool replaces a dead worker, and then waits for its task for ever.

        It is `multiprocessing.Pool` and its copies, such as the one under schwimmbad's
        `MultiPool`. They share no base class, and list their workers nowhere in public.
        """
        retires = bool(getattr(pool, "_maxtasksperchild", None))
        if retires:
            self._processes = {each for each in self._processes if each.exitcode != 0}
        self._processes.update(getattr(pool, "_pool", ()))
        pending = pool.map_async(task, parts, chunksize=1)
        while True:
            pending.wait(WATCH_SECONDS)
            if pending.ready():
                return pending.get()
            self._processes.update(getattr(pool, "_pool", ()))
            for code in (process.exitcode for process in self._processes):
                if code is not None and not (retires and code == 0):
                    raise RuntimeError(
                        f"a worker of the pool died with exit code {code}. Any checkpoint is "
                        "whole, so the same call goes on with a new pool."
                    )


def _is_pathos(pool: Any) -> bool:
    return any(kind.__module__ == "pathos.multiprocessing" for kind in type(pool).__mro__)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):  # a built-in need not have a signature
        return False
