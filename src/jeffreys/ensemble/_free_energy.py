"""Free energies of regions and of bins, in units of kT."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._run.arguments import coordinate_index, positive_number, real_number, whole_number
from ._draws import Draws
from ._estimate import Estimate
from ._weights import barely_seen, bulk_range

Region = Callable[[Tensor], Any]
Coordinate = int | str | Callable[[Tensor], Any]


class Profile(NamedTuple):
    """Bin centres and free energies. That of a bin with no draw is inf, and not `seen`.

    So is that of a bin whose few draws have next to no weight.
    Over two coordinates, `centres` is a pair of tensors, and the free energies are a matrix.
    """

    centres: Any
    free_energy: Estimate


def difference(draws: Draws, start: Region, end: Region) -> Estimate:
    def in_each(x: Tensor) -> Tensor:
        return torch.stack([_column("start", start, x), _column("end", end, x)], 1)

    return _from_region(draws, in_each, 0)[1]


def profile(
    draws: Draws,
    names: Sequence[str],
    coordinate: Coordinate,
    bins: int,
    limits: tuple[float, float] | None,
) -> Profile:
    def along(x: Tensor) -> Tensor:
        if callable(coordinate):
            return _column("coordinate", coordinate, x)
        return x[..., coordinate_index("coordinate", coordinate, names)]

    def in_each_bin(x: Tensor) -> Tensor:
        values = along(x).reshape(len(x), -1, 1)  # a path has a value at each bead
        return ((values >= edges[:-1]) & (values < edges[1:])).double().mean(1)

    limits = getattr(coordinate, "period", None) if limits is None else limits
    if limits is None:
        first = along(draws.points.clone()).reshape(len(draws.points), -1)[:, 0]
        limits = bulk_range(first[draws.weights > 0], draws.weights[draws.weights > 0])
    edges = bin_edges(limits[0], limits[1], bins, draws.weights.device)
    return Profile(((edges[1:] + edges[:-1]) / 2).cpu(), _from_region(draws, in_each_bin, None))


def bin_edges(low: float, high: float, bins: int, device: torch.device) -> Tensor:
    low = real_number("limits", low)
    width = positive_number("the length of limits", high - low)
    bins = whole_number("bins", bins)
    return low + width * torch.arange(bins + 1, device=device).double() / bins


def _from_region(draws: Draws, regions: Region, zero: int | None) -> Estimate:
    """Each region's free energy above that of region `zero`; by default, of the heaviest."""
    sums = draws.batch_sums(regions)[0]
    sums = sums * ~barely_seen(sums.sum(0), sums.square().sum(0), len(draws.points))
    masses = sums.sum(0)
    zero = int(masses.argmax()) if zero is None else zero
    left_out = draws.unreached_sum(regions) / masses
    excess = sums / masses - (sums / masses)[:, zero, None]
    error = draws.error(excess).hypot(left_out - left_out[zero])
    seen = (masses > 0) & (masses[zero] > 0)
    values = masses[zero].log() - masses.log()
    return draws.estimate(values, torch.where(seen, error, torch.inf), -excess, seen)


def _column(name: str, f: Callable[[Tensor], Any], points: Tensor) -> Tensor:
    n, values = len(points), torch.as_tensor(f(points), device=points.device).detach()
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} must return shape ({n},), got {tuple(values.shape)}")
    return values.reshape(n).double()
