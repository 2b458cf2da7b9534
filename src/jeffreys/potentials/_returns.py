"""Whatever a NumPy function returns, as float64 numbers of the right shape."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from torch import Tensor


class Reader:
    """Reads the results of one function.

    Args:
        each: the shape of one point's result: `()` for a value, `(dim,)` for a gradient.
        masked: what a masked entry stands for.

    Attributes:
        resolution: the relative rounding error of the coarsest type that held a finite number.
        walled: the results that were walls.
        repeated: the points that were tried again, one at a time, to find those.
    """

    def __init__(self, name: str, each: tuple[int, ...], masked: float) -> None:
        self._name, self.each, self._masked = name, each, masked
        self.resolution, self.walled, self.repeated = 0.0, 0, 0

    def wall(self) -> np.ndarray:
        """In place of one point's result."""
        self.walled += 1
        return np.full(self.each, self._masked)

    def point(self, result: Any, given: tuple[int, ...]) -> float | np.ndarray:
        if isinstance(result, float) and not self.each:
            return result  # the usual case, and the function may be quick
        values = self._shaped(self._without_extras(result), self.each, given)
        return values if self.each else float(values)

    def batch(self, result: Any, given: tuple[int, ...]) -> np.ndarray:
        """A row for each point."""
        n = given[0]
        if isinstance(result, tuple) and self.each:  # of rows or of columns: n may equal dim
            raise TypeError(f"{self._problem((n, *self.each), given)} tuple. Stack its parts.")
        if not _one_for_each(result, n):
            result = self._without_extras(result)
        if not self.each and isinstance(result, list | tuple | Iterator):
            result = [self._without_extras(each) for each in result]
        return self._shaped(result, (n, *self.each), given).reshape(n, -1)

    def _without_extras(self, result: Any) -> Any:
        """`(value, extras, ...)` is emcee's convention. A gradient's tuple is its entries."""
        return result[0] if isinstance(result, tuple) and result and not self.each else result

    def _shaped(self, result: Any, shape: tuple[int, ...], given: tuple[int, ...]) -> np.ndarray:
        extras = "" if self.each else " Extras may follow in a tuple: (value, extras)."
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
        if isinstance(result, list | tuple) and not all(isinstance(x, float) for x in result):
            # One at a time, since NumPy would turn a masked entry into NaN.
            return np.stack([self._numbers(entry).squeeze() for entry in result])
        if isinstance(result, Tensor) and result.is_floating_point():
            if result.isfinite().any():
                self.resolution = max(self.resolution, torch.finfo(result.dtype).eps)
            result = result.detach().double().cpu()
        array = np.asarray(result.toarray() if issparse(result) else result)
        if array.dtype == object:  # such as a Decimal; NumPy would turn None into NaN
            if other := [type(x).__name__ for x in array.flat if not hasattr(x, "__float__")]:
                raise TypeError(other[0])
            array = array.astype(np.float64)
        if not np.can_cast(array.dtype, np.float64, "same_kind"):
            raise TypeError(getattr(result, "dtype", type(result).__name__))
        if array.dtype.kind == "f" and np.isfinite(array).any():
            self.resolution = max(self.resolution, float(np.finfo(array.dtype).eps))
        # NumPy's masked arrays have this attribute, and so do astropy's.
        mask = getattr(result, "mask", False) if isinstance(result, np.ndarray) else False
        return np.where(mask, self._masked, array.astype(np.float64))


def _one_for_each(result: Any, n: int) -> bool:
    """Whether this is a tuple of each point's result, rather than `(values, extras)`."""
    if not isinstance(result, tuple) or len(result) != n:
        return False
    first = result[0]
    return not isinstance(first, list) and not getattr(first, "ndim", 0)
