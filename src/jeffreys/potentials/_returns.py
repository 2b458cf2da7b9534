"""Whatever a NumPy function returns, as float64 numbers of the right shape."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Reader:
    """Reads the results of one function.

    Args:
        each: the shape of one point's result: `()` for a value, `(dim,)` for a gradient.
        masked: what a masked entry stands for.

    Attributes:
        resolution: the relative rounding error of the coarsest type that held a finite number.
    """

    def __init__(self, name: str, each: tuple[int, ...], masked: float) -> None:
        self._name, self._each, self._masked = name, each, masked
        self.resolution = 0.0

    def point(self, result: Any, given: tuple[int, ...]) -> float | np.ndarray:
        if isinstance(result, float) and not self._each:
            return result  # the usual case, and the function may be quick
        values = self._shaped(self._without_extras(result), self._each, given)
        return values if self._each else float(values)

    def batch(self, result: Any, given: tuple[int, ...]) -> np.ndarray:
        """A row for each point."""
        n = given[0]
        if isinstance(result, Iterator):
            result = list(result)
        if isinstance(result, tuple) and self._each:  # of rows or of columns: n may equal dim
            raise TypeError(f"{self._problem((n, *self._each), given)} tuple. Stack its parts.")
        if not _one_for_each(result, n):
            result = self._without_extras(result)
        if isinstance(result, list | tuple):
            result = [self._without_extras(each) for each in result]
        return self._shaped(result, (n, *self._each), given).reshape(n, -1)

    def _without_extras(self, result: Any) -> Any:
        """`(value, extras, ...)` is emcee's convention. A gradient's tuple is its entries."""
        return result[0] if isinstance(result, tuple) and result and not self._each else result

    def _shaped(self, result: Any, shape: tuple[int, ...], given: tuple[int, ...]) -> np.ndarray:
        extras = "" if self._each else " Extras may follow in a tuple: (value, extras)."
        try:
            values = self._numbers(result)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{self._problem(shape, given)} {error}.{extras}") from None
        if values.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(
                f"{self._problem(shape, given)} shape {values.shape}. Is vectorized= right?{extras}"
            )
        return values.reshape(shape)

    def _problem(self, shape: tuple[int, ...], given: tuple[int, ...]) -> str:
        wanted = f"shape {shape}" if shape else "one number"
        return f"{self._name} must return {wanted} for an array of shape {given}, got"

    def _numbers(self, result: Any) -> np.ndarray:
        """Always a copy, since a function may fill the same buffer at each call."""
        if isinstance(result, list | tuple):
            return self._joined(result)
        if isinstance(result, Tensor) and not result.is_complex():
            values = result.detach().cpu().double().numpy().copy()
            if result.is_floating_point():
                self._saw(torch.finfo(result.dtype).eps, values)
            return values
        if isinstance(result, Tensor):
            raise TypeError(result.dtype)
        array = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
        # NumPy's masked arrays have this attribute, and so do astropy's.
        mask = getattr(result, "mask", False) if isinstance(result, np.ndarray) else False
        if array.dtype == object:
            if array.ndim or isinstance(result, np.ndarray):
                return self._joined(np.where(mask, self._masked, array).ravel(), array.shape)
            return np.array(_number(result))
        if not np.can_cast(array.dtype, np.float64, "same_kind"):
            raise TypeError(array.dtype if array.ndim else type(result).__name__)
        values = array.astype(np.float64)
        if array.dtype.kind == "f":
            self._saw(float(np.finfo(array.dtype).eps), values)
        return np.where(mask, self._masked, values)

    def _joined(self, entries: Any, shape: tuple[int, ...] = (-1,)) -> np.ndarray:
        """One at a time, since NumPy would turn a masked entry or a None into NaN."""
        if all(isinstance(entry, float) for entry in entries):
            return np.array(entries, dtype=np.float64).reshape(shape)
        parts = [self._numbers(entry).squeeze() for entry in entries]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("entries of different shapes")
        joined = np.stack(parts)
        return joined.reshape(shape + joined.shape[1:])

    def _saw(self, resolution: float, values: np.ndarray) -> None:
        if resolution > self.resolution and np.isfinite(values).any():
            self.resolution = resolution


def _one_for_each(result: Any, n: int) -> bool:
    """Whether this is a tuple of each point's result, rather than `(values, extras)`."""
    if not isinstance(result, tuple) or len(result) != n:
        return False
    first = result[0]
    return not isinstance(first, list) and not getattr(first, "ndim", 0)


def _number(result: Any) -> float:
    """A Decimal, a Fraction, or anything else that can be a float."""
    try:
        return float(result)
    except (TypeError, ValueError):
        raise TypeError(type(result).__name__) from None
