"""Axes to draw on, and labels for them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from torch import Tensor


def grid(axes: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """The user's axes as a `(rows, columns)` array, or a new figure with panels of `size`."""
    if axes is None:
        figsize = (size[0] * columns, size[1] * rows)
        return np.asarray(
            plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")[1]
        )
    given = np.asarray(axes, dtype=object)
    if given.size != rows * columns:
        raise ValueError(f"this plot needs {rows * columns} axes, got {given.size}")
    return given.reshape(rows, columns)


def single(ax: Axes | None, size: tuple[float, float] = (5.0, 3.4)) -> Axes:
    return grid(ax, 1, 1, size)[0, 0]


def as_numpy(values: Tensor) -> np.ndarray:
    return values.detach().double().cpu().numpy()


def label(name: str) -> str:
    """A name that is valid TeX is typeset. Any other is shown as it was written."""
    if "$" in name:
        try:
            MathTextParser("path").parse(name)
        except ValueError:
            return name.replace("$", r"\$")
    return name
