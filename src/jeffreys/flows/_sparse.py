"""A map from unit normals to a mode of many dimensions, at a cost that grows with their number.

From the input on, it reshapes single coordinates, stretches a few directions, and then places
groups of coordinates given the few others that set their means and their scales.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._storage.codec import record
from ..ensemble._weights import running_total
from ._triangular import MOST_LOG_PRECISION

REACH, STEP, BINS = 6.0, 0.25, 48  # of a marginal's table, in standard deviations of its input
LEVEL = 1e-100  # a rate that stands for 0, and can be divided by


def conditional_normal(links: Tensor, signs: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the log-precision, from five linear functions of the parents on axis 1.

    The precision is a sum, as of a prior and a likelihood. The second pulls the mean by its share.
    That is exact for a normal group effect, whether it was written centred or not. Where the sign
    is -1 the variance is a sum, as for a mean whose group effects have been integrated out.
    """
    first, second, log_pull, mean, pull = links.unbind(1)
    total = first.logaddexp(second)
    share = (second - total + log_pull).clamp(max=MOST_LOG_PRECISION).exp()
    log_precision = total if signs is None else signs * total
    return mean + share * pull, log_precision.clamp(-MOST_LOG_PRECISION, MOST_LOG_PRECISION)


def with_ones(columns: Tensor) -> Tensor:
    """The table that parents index: `(dim, n)` coordinates, and a last row for the intercepts."""
    return torch.cat([columns, torch.ones_like(columns[:1])])


@record("conditional layer")
class Layer(NamedTuple):
    """Coordinates that are normal given their parents, none of which is in the layer."""

    rows: Tensor  # (m,)
    scale_parents: Tensor  # (m, j)
    mean_parents: Tensor  # (m, k)
    slopes: Tensor  # (m, 3, j)
    weights: Tensor  # (m, 2, k)
    signs: Tensor | None = None  # (m, 1)

    def given(self, table: Tensor) -> tuple[Tensor, Tensor]:
        links = self.slopes @ table[self.scale_parents], self.weights @ table[self.mean_parents]
        return conditional_normal(torch.cat(links, 1), self.signs)


@record("whitening")
class Whitening(NamedTuple):
    """A normal whose covariance is diagonal but for a few orthogonal directions."""

    mean: Tensor
    scale: Tensor
    axes: Tensor  # (dim, rank), in units of the scale
    stretches: Tensor  # (rank,)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        stretched = inputs + inputs @ self.axes * (self.stretches - 1) @ self.axes.T
        return self.mean + self.scale * stretched, self._volume(len(inputs))

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        scaled = (inputs - self.mean) / self.scale
        outputs = scaled + scaled @ self.axes * (1 / self.stretches - 1) @ self.axes.T
        return outputs, -self._volume(len(inputs))

    def _volume(self, n: int) -> Tensor:
        return (self.scale.log().sum() + self.stretches.log().sum()).expand(n)


@record("marginals")
class Marginals(NamedTuple):
    """For some coordinates, a rising map whose log-slope is a broken line, and level far out."""

    rows: Tensor  # (m,)
    medians: Tensor  # (m, 1): where 0 goes
    log_slopes: Tensor  # (m, BINS + 1), at even steps from -REACH to REACH

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        values = inputs.T[self.rows]
        index = ((values.detach().nan_to_num(0) + REACH) / STEP + 1).clamp(0, BINS + 1).long()
        start, height, log_slope, rate = (x.gather(1, index) for x in self._pieces())
        growth = rate * (values - start)
        outputs = height + log_slope.exp() * growth.expm1() / rate
        return inputs.index_copy(1, self.rows, outputs.T), (log_slope + growth).sum(0)

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        values, pieces = inputs.T[self.rows], self._pieces()
        index = torch.searchsorted(pieces[1, :, 1:].contiguous(), values.detach())
        start, height, log_slope, rate = (x.gather(1, index) for x in pieces)
        growth = (rate * (values - height) / log_slope.exp()).log1p()
        outputs = start + growth / rate
        return inputs.index_copy(1, self.rows, outputs.T), -(log_slope + growth).sum(0)

    def _pieces(self) -> Tensor:
        """Each one's input, output and log-slope at a knot, and the rate at which that grows."""
        rates = self.log_slopes.diff() / STEP
        rates = rates.where(rates.abs() > LEVEL, LEVEL)
        rises = self.log_slopes[:, :-1].exp() * (rates * STEP).expm1() / rates
        heights = running_total(torch.cat([0 * rises[:, :1], rises], 1))
        heights = heights - heights[:, BINS // 2, None] + self.medians
        starts = (
            (STEP * torch.arange(BINS + 1, device=rates.device) - REACH)
            .to(rates)
            .expand_as(heights)
        )
        rates = torch.cat([rates, torch.full_like(rates[:, :1], LEVEL)], 1)
        pieces = torch.stack([starts, heights, self.log_slopes, rates])
        return torch.cat([torch.cat([pieces[:3, :, :1], pieces[3:, :, -1:]]), pieces], 2)


@record("hierarchy")
class Hierarchy(NamedTuple):
    """Layers, from the leaves up. `centre` and `scale` are the units of the coordinates."""

    centre: Tensor
    scale: Tensor
    layers: list[Layer]

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        table, log_det = with_ones(inputs.T), self.scale.log().sum().expand(len(inputs))
        for layer in reversed(self.layers):
            mean, log_precision = layer.given(table)
            values = mean + table[layer.rows] * (-log_precision / 2).exp()
            table = table.index_copy(0, layer.rows, values)
            log_det = log_det - log_precision.sum(0) / 2
        return self.centre + self.scale * table[:-1].T.contiguous(), log_det

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        table = with_ones(((inputs - self.centre) / self.scale).T)
        log_det = -self.scale.log().sum().expand(len(inputs))
        for layer in self.layers:
            mean, log_precision = layer.given(table)
            values = (table[layer.rows] - mean) * (log_precision / 2).exp()
            table = table.index_copy(0, layer.rows, values)
            log_det = log_det + log_precision.sum(0) / 2
        return table[:-1].T.contiguous(), log_det


Part = Marginals | Whitening | Hierarchy


@record("sparse map")
@dataclass(frozen=True)
class SparseMap:
    """Its `parts` in turn, from the input. An overflow is sent to the `refuge`, with no weight."""

    parts: list[Part]
    refuge: Tensor

    kind = "sparse"

    def to(self, device: torch.device) -> "SparseMap":
        return SparseMap(_moved(self.parts, device), self.refuge.to(device))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        total = inputs.new_zeros(len(inputs))
        for part in self.parts:
            inputs, log_det = part.forward(inputs)
            total = total + log_det
        sound = (inputs.sum(1) + total).isfinite()
        return inputs.where(sound[:, None], self.refuge), total.where(sound, -torch.inf)

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        total = inputs.new_zeros(len(inputs))
        for part in reversed(self.parts):
            inputs, log_det = part.inverse(inputs)
            total = total + log_det
        return inputs, total


def _moved(part: Any, device: torch.device) -> Any:
    if part is None or isinstance(part, Tensor):
        return part if part is None else part.to(device)
    parts = [_moved(each, device) for each in part]
    return parts if isinstance(part, list) else type(part)(*parts)
