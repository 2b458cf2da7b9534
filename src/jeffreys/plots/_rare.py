"""Pictures of free energies and of tails. A band is two standard errors either way."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .._run.arguments import check_instance, whole_number
from .._run.runtime import cpu_by_default
from ..ensemble._ensemble import Ensemble
from ..ensemble._estimate import Estimate
from ..ensemble._free_energy import Profile
from ..ensemble._weights import barely_seen
from ..rare_events._result import TailProbability
from ..spaces._space import wrap
from ._axes import as_numpy, label, single
from ._distributions import Coordinate, Limits, chosen_indices

FREE_ENERGY = "free energy (kT)"
DEEPEST_SHOWN = 10  # kT. A bin higher than that holds a draw or two of little weight


@cpu_by_default()
def free_energy(
    ensemble: Ensemble,
    coordinate: Coordinate | Callable[[Tensor], Tensor],
    *,
    bins: int = 80,
    limits: Limits | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """-log density along a coordinate or a function of the points, from its lowest bin.

    The band is two standard errors either way. A bin that no point fell in is left blank.
    `style` goes to `Axes.plot`.
    """
    found = ensemble.free_energy_profile(coordinate, bins=bins, limits=limits)
    if callable(coordinate):
        return profile(found, ax=ax, **style)
    name = ensemble.names[chosen_indices(ensemble, [coordinate])[0]]
    return profile(found, name, ax=ax, **style)


@cpu_by_default()
def profile(
    found: Profile,
    names: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """What `free_energy_profile` returned: a line with its error band, or a map in 2D.

    `names` label the axes. A bin that was not seen is left blank. `style` goes to `Axes.plot`, or
    to `Axes.pcolormesh`.
    """
    check_instance("found", found, Profile)
    (centres, free), names = found, [names] if isinstance(names, str) else names
    usual = ["coordinate"] if free.value.ndim == 1 else ["first coordinate", "second coordinate"]
    if len(names := names or usual) != len(usual):
        raise ValueError(f"this profile needs {len(usual)} names, got {len(names)}")
    ax = single(ax)
    if len(names) == 1:
        _line_with_band(ax, centres, free, style)
        ax.set(xlabel=label(names[0]), ylabel=FREE_ENERGY)
        return ax
    heights = as_numpy(free.value.where(free.seen, torch.nan)).T
    mesh = ax.pcolormesh(*map(as_numpy, centres), heights, **{"cmap": "viridis", **style})
    ax.figure.colorbar(mesh, ax=ax, label=FREE_ENERGY)
    ax.set(xlabel=label(names[0]), ylabel=label(names[1]))
    return ax


@cpu_by_default()
def ramachandran(
    ensemble: Ensemble,
    phi: Callable[[Tensor], Tensor],
    psi: Callable[[Tensor], Tensor],
    *,
    bins: int = 72,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The free energy of weighted draws over two dihedrals, such as `jf.molecules.dihedral` gives.

    A bin that no draw fell in is left blank. `style` goes to `Axes.pcolormesh`.
    """
    check_instance("ensemble", ensemble, Ensemble)
    edges = np.linspace(-180, 180, whole_number("bins", bins) + 1)
    x, y = (np.degrees(as_numpy(wrap(torch.as_tensor(f(ensemble.points))))) for f in (phi, psi))
    masses, squares = (
        torch.from_numpy(np.histogram2d(x, y, edges, weights=as_numpy(ensemble.weights**power))[0])
        for power in (1, 2)
    )
    seen = ~barely_seen(masses, squares, len(ensemble))
    centres, heights = torch.from_numpy(edges[1:] + edges[:-1]) / 2, (masses.max() / masses).log()
    found = Profile((centres, centres), Estimate(heights, torch.nan, seen=seen))
    names, style = [r"$\phi$ (degrees)", r"$\psi$ (degrees)"], {"vmax": DEEPEST_SHOWN, **style}
    ax = profile(found, names, ax=single(ax, (4.8, 3.9)), **style)
    ax.set(xticks=range(-180, 181, 90), yticks=range(-180, 181, 90), aspect="equal")
    return ax


@cpu_by_default()
def tail(
    found: TailProbability, name: str = "score", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """The curve P(score > s) that `tail_probability` found, with a band of two standard errors.

    `name` is that of the score. `style` goes to `Axes.plot`.
    """
    check_instance("found", found, TailProbability)
    ax = single(ax)
    _line_with_band(ax, *found.curve, style)
    ax.set(xlabel=label(name), ylabel="probability of exceeding it", yscale="log")
    return ax


def _line_with_band(ax: Axes, x: Tensor, y: Estimate, style: dict[str, Any]) -> None:
    middle, band = (as_numpy(each.where(y.seen, torch.nan)) for each in (y.value, 2 * y.error))
    (line,) = ax.plot(as_numpy(x), middle, **style)
    ax.fill_between(
        as_numpy(x), middle - band, middle + band, color=line.get_color(), alpha=0.3, lw=0
    )
