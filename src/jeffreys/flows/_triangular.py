"""A sparse triangular map, which does to any target what non-centring does to a hierarchy."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._storage.codec import record

QUADRATIC_TO = 5.0  # standard deviations. Beyond, a square goes on as a line, so none compound
MOST_LOG_PRECISION = 60.0  # a width of 1e-13 of the marginal's, which is near float64's resolution


def features(values: Tensor) -> Tensor:
    """What a coordinate may depend on: another's value, its square and its order of magnitude."""
    near = values.clamp(-QUADRATIC_TO, QUADRATIC_TO)
    return torch.stack([values, near * (2 * values - near), values.square().log1p()])


def feature_table(values: Tensor) -> Tensor:
    """For `(dim, n)` values: a row of ones, then each kind of feature of each coordinate."""
    return torch.cat([torch.ones_like(values[:1]), features(values).flatten(0, 1)])


def product_of_normals(means: Tensor, log_precisions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Its mean and log-precision, and each factor's share of that. Factors are on axis 1."""
    shares = log_precisions.softmax(1)
    total = log_precisions.logsumexp(1).clamp(-MOST_LOG_PRECISION, MOST_LOG_PRECISION)
    return (shares * means).sum(1), total, shares


def yeo_johnson(values: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """Draw each tail in by its own power, `(dim, 2)`. Return the log-slopes too."""
    side, power = _sides(values, powers)
    logs = (side * values).log1p()
    return side * (power * logs).expm1() / power, (power - 1) * logs


def _inverse_yeo_johnson(values: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    side, power = _sides(values, powers)
    logs = (power * side * values).log1p() / power
    return side * logs.expm1(), (1 - power) * logs


def _sides(values: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    below = values < 0
    return torch.where(below, -1.0, 1.0), torch.where(below, powers[:, :1], powers[:, 1:])


def along(axes: Tensor, points: Tensor) -> Tensor:
    """The coordinates of `(n, dim)` points along the columns of a matrix."""
    return cast(Tensor, torch.linalg.solve_ex(axes.T, points, left=False).result)


@record("regression")
class Regression(NamedTuple):
    """For each coordinate, two linear functions of a few rows of the feature table."""

    parents: Tensor  # (dim, k)
    weights: Tensor  # (dim, 2, k)

    def at(self, table: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return self.weights[rows] @ table[self.parents[rows]]


@record("triangular map")
@dataclass(frozen=True)
class TriangularMap:
    """x_i = mean_i + residual_i / sqrt(precision_i), given a few other coordinates, its parents.

    The mean and the precision are those of a product of two normals, as of a prior and a
    likelihood. So a group's effect is non-centred where the prior holds it, and centred where its
    data do. The residual is a coordinate of the input with its tails stretched.

    Attributes:
        centre, scale: the units of the coordinates.
        levels: the coordinates, in groups whose parents are all in earlier groups.
        axes: if there are any, the coordinates are those along its columns.
    """

    centre: Tensor
    scale: Tensor
    means: Regression
    log_precisions: Regression
    powers: Tensor
    levels: list[Tensor]
    axes: Tensor | None = None

    def to(self, device: torch.device) -> "TriangularMap":
        def moved(part: Tensor | Regression | list[Tensor] | None) -> object:
            if part is None or isinstance(part, Tensor):
                return part if part is None else part.to(device)
            parts = [x.to(device) for x in part]
            return parts if isinstance(part, list) else Regression(*parts)

        return TriangularMap(*(moved(getattr(self, x.name)) for x in fields(self)))  # type: ignore[arg-type]

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        residuals, log_slopes = _inverse_yeo_johnson(inputs.T, self.powers)
        log_det = log_slopes.sum(0) + self.scale.log().sum()
        table = feature_table(torch.zeros_like(residuals))
        for rows, slots in zip(self.levels, self._slots, strict=True):
            mean, log_precision = self._given(table, rows)
            values = mean + residuals[rows] * (-log_precision / 2).exp()
            table = table.index_copy(0, slots, features(values).flatten(0, 1))
            log_det = log_det - log_precision.sum(0) / 2
        points = self.centre + self.scale * table[1 : 1 + len(self.scale)].T
        if self.axes is not None:
            points, log_det = points @ self.axes.T, log_det + self.axes.slogdet()[1]
        # An overflow gets no weight, and the user's function never sees it.
        sound = (points.sum(1) + log_det).isfinite()
        return points.where(sound[:, None], self.centre), log_det.where(sound, -torch.inf)

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        volume = self.scale.log().sum()
        if self.axes is not None:
            inputs, volume = along(self.axes, inputs), volume + self.axes.slogdet()[1]
        values = ((inputs - self.centre) / self.scale).T
        mean, log_precision = self._given(feature_table(values), slice(None))
        outputs, log_slopes = yeo_johnson((values - mean) * (log_precision / 2).exp(), self.powers)
        return outputs.T, (log_slopes + log_precision / 2).sum(0) - volume

    def _given(self, table: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        parts = self.means.at(table, rows), self.log_precisions.at(table, rows)
        return product_of_normals(*parts)[:2]

    @cached_property
    def _slots(self) -> list[Tensor]:
        """The rows of the feature table that each level fills."""
        dim = len(self.scale)
        return [torch.cat([1 + kind * dim + rows for kind in range(3)]) for rows in self.levels]
