"""A table of probabilities, as a density on the free coordinates of a discrete space."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..ensemble._weights import running_total
from ..spaces._charts import between, log_mass_between
from ..spaces._space import LOG_SQRT_TAU
from ._model import Model


@record("table")
class Table(Model):
    """Each state is a cell of a grid. Within it the density is a unit normal's, as the target's is.

    Attributes:
        edges: along each coordinate, from -inf to inf.
        log_shares: of the cells, with an axis for each coordinate.
    """

    kind = "table"

    def __init__(self, edges: Sequence[Tensor], log_shares: Tensor) -> None:
        self.edges, self.log_shares = list(edges), log_shares
        shares, centres = log_shares.flatten().exp(), cell_centres(self.edges)
        mean = shares @ centres
        super().__init__(mean, (1 + shares @ (centres - mean).square()).sqrt(), mean.isnan())

    def to_fields(self) -> dict[str, Any]:
        return {"edges": self.edges, "log_shares": self.log_shares}

    def to(self, device: torch.device) -> "Table":
        return Table([x.to(device) for x in self.edges], self.log_shares.to(device))

    def draw(self, random: Random, *shape: int) -> Tensor:
        totals = running_total(self.log_shares.flatten().exp(), 0)
        cells = torch.searchsorted(totals, totals[-1] * random.uniform(math.prod(shape)))
        low, high = _ends(self.edges, torch.unravel_index(cells, self.log_shares.shape))
        return between(low, high, random.uniform(*low.shape)).view(*shape, -1)

    def value(self, points: Tensor) -> Tensor:
        cells = [
            torch.searchsorted(x[1:-1], z.detach().contiguous())
            for x, z in zip(self.edges, points.unbind(-1), strict=True)
        ]
        within = points.square() / 2 + LOG_SQRT_TAU + log_mass_between(*_ends(self.edges, cells))
        return within.sum(-1) - self.log_shares[tuple(cells)]


def cell_centres(edges: Sequence[Tensor]) -> Tensor:
    """The median of each cell, in the order of a flat table."""
    medians = [between(x[:-1], x[1:], x.new_full((), 0.5)) for x in edges]
    return torch.stack(torch.meshgrid(*medians, indexing="ij"), -1).view(-1, len(edges))


def _ends(edges: Sequence[Tensor], cells: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    pairs = list(zip(edges, cells, strict=True))
    low, high = (torch.stack([x[k + side] for x, k in pairs], -1) for side in (0, 1))
    return low, high
