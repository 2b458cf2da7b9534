"""Pictures of weighted points."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._run.arguments import Points, as_points, whole_number
from .._run.runtime import cpu_by_default
from ..ensemble._ensemble import Ensemble, layout_of, mode_masks, with_derived
from ..ensemble._weights import bulk_range
from ..potentials._evaluator import EnergyFunction
from ..potentials._potential import Potential, as_potential
from ..spaces._variables import Layout
from ._axes import as_numpy, grid, label, single

Coordinate = int | str
Limits = tuple[float, float]
TRUTH: dict[str, Any] = {"color": "C1", "linewidth": 1.0}
HUES = "C0", "C2", "C4", "C3", "C5"  # orange is for true values
MARGIN = 0.04  # of a panel's range
COLUMNS, MAX_CORNER = 4, 8
CONTOUR_CELLS, CONTOUR_HEIGHTS = 200, (1, 2.5, 5, 10, 20)


@cpu_by_default()
def marginals(
    ensemble: Ensemble,
    coordinates: Sequence[Coordinate] | None = None,
    *,
    bins: int = 80,
    axes: Any = None,
    **style: Any,
) -> np.ndarray:
    """The weighted density of each coordinate. `style` goes to `Axes.stairs`.

    `coordinates` are indices, or names of coordinates or of whole variables. A variable is shown
    without the entries that are constant by construction or mirror another.
    """
    indices = chosen_indices(ensemble := with_derived(ensemble, coordinates), coordinates)
    if axes is None:
        columns = min(len(indices), COLUMNS)
        panels = grid(None, math.ceil(len(indices) / columns), columns, (3.0, 2.3)).ravel()
        for spare in panels[len(indices) :]:
            spare.remove()
        axes = panels[: len(indices)]
    panels = grid(axes, 1, len(indices), (0, 0))[0]
    for ax, index in zip(panels, indices, strict=True):
        _density(ax, _column(ensemble, index), as_numpy(ensemble.weights), bins, style)
        ax.set_xlabel(label(ensemble.names[index]))
    for ax in panels[::COLUMNS]:
        ax.set_ylabel("density")
    return panels


@cpu_by_default()
def corner(
    ensemble: Ensemble,
    coordinates: Sequence[Coordinate] | None = None,
    *,
    bins: int = 80,
    axes: Any = None,
    truths: Any = None,
    labels: Sequence[str] | None = None,
    modes: bool = True,
) -> np.ndarray:
    """Weighted densities of each coordinate and each pair; by default, of the first eight.

    `coordinates` are as in `marginals`.

    Args:
        truths: values to mark with lines: one or `None` for each coordinate that is shown, or a
            dict by the names of coordinates or of variables.
        labels: one for each coordinate that is shown, in place of its name.
        modes: whether each of two to five modes gets its own colour, and a legend its weight.
    """
    parts = mode_masks(ensemble, len(HUES)) if modes else []
    ensemble = with_derived(ensemble, coordinates)
    indices = chosen_indices(ensemble, coordinates)[: MAX_CORNER if coordinates is None else None]
    labels = [ensemble.names[index] for index in indices] if labels is None else labels
    if len(labels) != len(indices):
        raise ValueError(f"labels must have one for each of the {len(indices)} coordinates")
    panels, weights = grid(axes, len(indices), len(indices), (2.0, 2.0)), as_numpy(ensemble.weights)
    values = [_column(ensemble, index) for index in indices]
    marks = _truths(truths, layout_of(ensemble), indices)
    limits = [_widened(_limits(x, weights), mark) for x, mark in zip(values, marks, strict=True)]
    masses = [weights * as_numpy(x) for x in parts] or [weights]
    for (row, column), ax in np.ndenumerate(panels):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            _density(ax, values[row], weights, bins, {"color": "0.3"} if parts else {})
            edges = np.linspace(*_limits(values[row], weights), bins + 1)
            for own, hue in zip(masses, HUES, strict=False) if parts else ():
                heights = np.histogram(values[row], edges, weights=own)[0] / np.diff(edges)
                ax.stairs(heights, edges, fill=True, color=hue, alpha=0.6)
            ax.set_yticks([])
        else:
            box = [limits[column], limits[row]]
            for own, hue in zip(masses, HUES, strict=False):
                shading = {
                    "cmap": _clear_to(hue) if parts else "Blues",
                    "norm": PowerNorm(0.5),
                    "rasterized": True,
                }
                ax.hist2d(
                    values[column],
                    values[row],
                    bins,
                    range=box,
                    weights=own,
                    cmin=1e-300,
                    **shading,
                )
        if not math.isnan(marks[column]):
            ax.axvline(marks[column], **TRUTH)
        if row > column and not math.isnan(marks[row]):
            ax.axhline(marks[row], **TRUTH)
        ax.set_xlim(limits[column])
        for axis in [ax.xaxis, ax.yaxis][: 1 + (row > column)]:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter("{x:.10g}")  # an offset would collide with the label
        ax.tick_params(labelbottom=row == len(indices) - 1, labelleft=column == 0)
        ax.tick_params("x", rotation=45)
        if row == len(indices) - 1:
            ax.set_xlabel(label(labels[column]))
        if column == 0 < row:
            ax.set_ylabel(label(labels[row]))
    if parts:
        keys = [
            Patch(color=hue, label=f"{x.sum():.1%}") for x, hue in zip(masses, HUES, strict=False)
        ]
        panels[0, -1].legend(handles=keys, title="modes", frameon=False, loc="upper right")
    panels[0, 0].figure.align_labels(list(panels.flat))
    return panels


@cpu_by_default()
def samples(
    points: Ensemble | Points,
    potential: Potential | EnergyFunction,
    *,
    n: int = 4000,
    limits: tuple[Limits, Limits] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Up to `n` 2D points over the energy's contours. `style` goes to `Axes.scatter`.

    An ensemble is resampled by its weights. Pass its `points` to see the draws as they came.
    """
    n = whole_number("n", n)
    names = points.names if isinstance(points, Ensemble) else None
    drawn = points.resample(min(n, len(points)), seed=0) if isinstance(points, Ensemble) else points
    shown, potential = as_points("points", drawn, 2), as_potential(potential, 2)
    x, y = as_numpy(shown[:: math.ceil(len(shown) / n)]).T
    limits = limits or (_limits(x, np.ones_like(x)), _limits(y, np.ones_like(y)))

    across, up = (np.linspace(*side, CONTOUR_CELLS) for side in limits)
    mesh = torch.from_numpy(np.stack(np.meshgrid(across, up), -1).reshape(-1, 2))
    like = drawn if isinstance(drawn, Tensor) and drawn.is_floating_point() else mesh
    energies = as_numpy(potential(mesh.to(like))).reshape(CONTOUR_CELLS, CONTOUR_CELLS)
    heights = np.minimum(energies - energies.min(), 2 * CONTOUR_HEIGHTS[-1])

    ax = single(ax, (4.0, 4.0))
    ax.contour(across, up, heights, CONTOUR_HEIGHTS, colors="0.6", linewidths=0.5, zorder=0)
    style = {"s": 2, "linewidths": 0, "alpha": 0.6, "rasterized": True, **style}
    ax.scatter(x, y, **style)
    x_name, y_name = map(label, names or potential.names)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=x_name, ylabel=y_name)
    return ax


def chosen_indices(ensemble: Ensemble, coordinates: Sequence[Coordinate] | None) -> list[int]:
    layout = layout_of(ensemble)
    if layout.flat(ensemble.points).ndim != 2:
        raise ValueError("these are whole paths; plot their .positions")
    return layout.informative if coordinates is None else layout.chosen("coordinates", coordinates)


def _truths(truths: Any, layout: Layout, indices: list[int]) -> list[float]:
    """NaN where there is none."""
    every = np.full(len(layout.names), np.nan)
    if hasattr(truths, "items"):
        for name, value in truths.items():
            every[layout.select(np.arange(len(every)), name)] = np.nan if value is None else value
    elif truths is not None:
        given = [math.nan if x is None else float(x) for x in truths]
        if len(given) == len(indices):
            return given
        if len(given) != len(every):
            raise ValueError(
                f"truths must have a value or None for each of the {len(indices)} coordinates"
            )
        every[:] = given
    return list(every[indices])


def _widened(limits: Limits, mark: float) -> Limits:
    """So that a true value that the draws miss is seen."""
    margin = MARGIN * (limits[1] - limits[0])
    return (
        limits
        if math.isnan(mark)
        else (min(limits[0], mark - margin), max(limits[1], mark + margin))
    )


def _clear_to(colour: str) -> LinearSegmentedColormap:
    """So that a mode shows through another."""
    return LinearSegmentedColormap.from_list(colour, [to_rgba(colour, x) for x in (0, 0.95)])


def _column(ensemble: Ensemble, index: int) -> np.ndarray:
    return as_numpy(layout_of(ensemble).flat(ensemble.points)[:, index])


def _limits(values: np.ndarray, weights: np.ndarray) -> Limits:
    return bulk_range(torch.tensor(values), torch.tensor(weights))


def _density(
    ax: Axes, values: np.ndarray, weights: np.ndarray, bins: int, style: dict[str, Any]
) -> None:
    masses, edges = np.histogram(
        values, whole_number("bins", bins), _limits(values, weights), weights=weights
    )
    style = {"linewidth": 1.2, **style}
    ax.stairs(masses / np.diff(edges), edges, **style)
