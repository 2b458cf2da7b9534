"""Functions that are given by their values on a grid, interpolated as OpenMM does it."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from torch import Tensor, nn


class Lookup(nn.Module):
    """The entry at the nearest index."""

    values: Tensor

    def __init__(self, values: NDArray[np.float64]) -> None:
        super().__init__()
        self.register_buffer("values", torch.tensor(values))

    def forward(self, *point: Tensor) -> Tensor:
        sizes = zip(point, self.values.shape, strict=True)
        return self.values[tuple(_cell(x + 0.5, size).long() for x, size in sizes)]


class Spline(nn.Module):
    """A tensor product of cubic splines: periodic, or else natural and 0 outside its limits.

    In two dimensions this is the bicubic interpolation of MacKerell, Feig and Brooks's CMAP.
    """

    coefficients: Tensor  # by the power of each argument, highest first, and then by cell

    def __init__(
        self, values: NDArray[np.float64], limits: Sequence[tuple[float, float]], periodic: bool
    ) -> None:
        super().__init__()
        self._periodic, ends = periodic, "periodic" if periodic else "natural"
        self._axes = [(*pair, n - 1) for pair, n in zip(limits, values.shape, strict=True)]
        for done, size in enumerate(values.shape):
            fitted = CubicSpline(np.arange(size), values, axis=2 * done, bc_type=ends)
            values = np.moveaxis(fitted.c, (0, 1), (done, 2 * done + 1))
        self.register_buffer("coefficients", torch.tensor(np.ascontiguousarray(values)))

    def derivative(self, axis: int) -> "Spline":
        low, high, cells = self._axes[axis]
        slope, terms = copy.deepcopy(self), self.coefficients.movedim(axis, -1)[..., :-1]
        powers = torch.arange(terms.shape[-1], 0, -1, device=terms.device)
        slope.coefficients = (terms * powers * cells / (high - low)).movedim(-1, axis)
        return slope

    def forward(self, *point: Tensor) -> Tensor:
        indices, fractions, outside = [], [], []
        for x, (low, high, cells) in zip(point, self._axes, strict=True):
            place = (x - low) * (cells / (high - low))
            if self._periodic:
                place = place.remainder(cells)
            else:
                outside.append((x < low) | (x > high))
            cell = _cell(place, cells)
            indices.append(cell.long())
            fractions.append(place - cell)
        value = self.coefficients[(slice(None),) * len(point) + tuple(indices)]
        for fraction in fractions:  # Horner's rule
            value, *lower = value
            for coefficient in lower:
                value = coefficient.addcmul(value, fraction)
        for mask in outside:
            value = value.masked_fill(mask, 0)
        return value


def _cell(place: Tensor, cells: int) -> Tensor:
    return place.detach().nan_to_num().floor().clamp(0, cells - 1)
