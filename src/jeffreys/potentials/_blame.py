"""Exceptions of a user's function: the point that raised one, and those that stand for a NaN."""

import math
import pickle
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

NOTE = "The function raised this at "
ROWS = "jeffreys_rows"  # the attribute in which an exception takes its points to the evaluator
CONTROLS = 3  # other points to try, before a fault is taken to be at every point
# Calling again would be futile after these, or would defeat the user's time limit.
NOT_OF_A_POINT = (MemoryError, TimeoutError, torch.cuda.OutOfMemoryError)
# Torch's words when it refuses a whole tensor. A fit meets these as it tries dtypes, and goes on.
OF_THE_TENSOR = re.compile("dtype|scalar type|[Dd]ouble|requires grad|CUDA error")
# Python's math module, SciPy's checks and torch's distributions all raise a plain ValueError.
PHRASES = "math domain error", "infs or NaNs", "to satisfy the constraint", "positive definite"

_POINTWISE = ContextVar("whether a function of one point may break down", default=False)


class Failure:
    """An exception as a result, with the rows that the function had been given.

    A worker that raised it instead would abort an MPI job, and one that cannot be unpickled would
    hang a `multiprocessing.Pool`.
    """

    def __init__(self, error: Exception, rows: np.ndarray | None) -> None:
        self._error, self._rows = error, rows

    def exception(self) -> Exception:
        if self._rows is not None:
            vars(self._error)[ROWS] = self._rows
        return self._error

    def __reduce__(self) -> tuple[Any, ...]:
        trace = "".join(traceback.format_exception(self._error))
        return _arrived, (_pickled(self._error), trace, self._rows)


def note_the_point(
    error: Exception,
    points: Tensor,
    names: Sequence[str],
    columns: Sequence[str] | None,
    retry: Callable[[Tensor], Exception | None],
) -> None:
    """Say on the exception which of the points raised it, if that can be found.

    Args:
        names: of the points' coordinates.
        columns: for a black box, the names of what its function gets; otherwise None.
        retry: calls the function again and gives what it raised. It raises if it may not call.
    """
    rows = vars(error).pop(ROWS, None)
    with suppress(Exception):  # nothing here may take the place of the user's exception
        if rows is None and (columns is not None or not _may_be_of_a_point(error)):
            return
        if rows is None or len(rows) > 1:
            found = (points[0], error) if len(points) == 1 else _culprit(error, points, retry)
            if found is None:
                return
            rows = vars(found[1]).get(ROWS, found[0][None])
        labels, values = names if columns is None else columns, rows[0].tolist()
        if len(labels) == len(values):
            # In full, so that the user can call the function at this very point.
            where = ", ".join(f"{name} = {x!r}" for name, x in zip(labels, values, strict=True))
        else:
            where = repr(values)
        error.add_note(f"{NOTE}{where}.")


def _may_be_of_a_point(error: Exception) -> bool:
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    ours = innermost.f_globals.get("__package__") == __package__  # a check of what was returned
    noted = any(note.startswith(NOTE) for note in getattr(error, "__notes__", ()))
    refused = isinstance(error, RuntimeError) and OF_THE_TENSOR.search(str(error))
    return not (ours or noted or refused)


def _culprit(
    error: Exception, points: Tensor, retry: Callable[[Tensor], Exception | None]
) -> tuple[Tensor, Exception] | None:
    """By halving, which evaluates about as many points as the call that failed."""
    if isinstance(error, NOT_OF_A_POINT):
        return None
    suspects, cleared = points, False
    while len(suspects) > 1:
        first, rest = suspects.tensor_split([len(suspects) // 2])
        raised = retry(first)
        cleared |= raised is None
        suspects = first if type(raised) is type(error) else rest
    alone = retry(suspects)
    if alone is None or type(alone) is not type(error):
        return None  # it was chance, or the batch as a whole
    others = points.flip(0)[: min(CONTROLS, len(points) - 1)].split(1)
    if cleared or any(retry(other) is None for other in others):
        return suspects[0], alone
    return None


def _pickled(error: Exception) -> bytes:
    """The exception itself, or else its parts if only those survive pickling."""
    for form in (error, (type(error), error.args, vars(error))):
        with suppress(Exception):
            if str(_unpickled(data := pickle.dumps(form))) == str(error):
                return data
    return b""


def _unpickled(data: bytes) -> Exception:
    if isinstance(form := pickle.loads(data), Exception):
        return form
    kind, args, attributes = form
    error: Exception = kind.__new__(kind, *args)  # `__init__` need not take these arguments
    vars(error).update(attributes)
    return error


def _arrived(data: bytes, trace: str, rows: np.ndarray | None) -> Failure:
    try:
        error = _unpickled(data)
    except Exception:  # its class is known only to the worker
        error = RuntimeError(trace.splitlines()[-1])
    error.__cause__ = RuntimeError(f"in a worker:\n{trace}")
    return Failure(error, rows)


def is_breakdown(error: Exception) -> bool:
    """An overflow, a division by 0, a failed factorisation or an invalid parameter."""
    kinds = ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError
    worded = isinstance(error, ValueError) and any(each in str(error) for each in PHRASES)
    return isinstance(error, kinds) or worded


@contextmanager
def pointwise_breakdowns(allowed: bool) -> Iterator[None]:
    """Within this, a black box turns one point's breakdown into a NaN, and goes on to the next."""
    token = _POINTWISE.set(allowed)
    try:
        yield
    finally:
        _POINTWISE.reset(token)


def may_break_down() -> bool:
    return _POINTWISE.get()


def is_outside_support(error: Exception) -> bool:
    """Whether a torch distribution has refused a value, whose density is therefore 0."""
    return isinstance(error, ValueError) and "to be within the support" in str(error)


def without_support(
    energies: Callable[[Tensor], Tensor], points: Tensor, error: Exception
) -> Tensor:
    """The energies of a batch in which some points raised that error. Theirs is +inf."""
    walls = points.sum(1).double() * 0 + math.inf
    if len(points) == 1:
        return walls
    # Half of a prior may be such points, which are too many to find one by one.
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    valid = frame.f_locals.get("valid")
    if not (isinstance(valid, Tensor) and valid.shape.count(len(points)) == 1):
        return in_parts(energies, points)
    inside = valid.movedim(valid.shape.index(len(points)), 0).reshape(len(points), -1).all(1)
    return walls.index_put((inside,), energies(points[inside])) if inside.any() else walls


def in_parts(energies: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """After a fault somewhere in a batch: smaller ones, until single points can be NaN."""
    if len(points) == 1:
        return points.sum(1).double() * math.nan
    return torch.cat([energies(part) for part in points.chunk(8)])  # fewer repeats than halving
