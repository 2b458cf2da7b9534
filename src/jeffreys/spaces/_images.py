"""Spaces whose points are an image of a box: through charts, or through a prior transform."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import CPU
from ._box import Box
from ._charts import Chart, Quantiles
from ._space import Space


class _Image(Space):
    """Its free coordinates are those of a box."""

    def __init__(self, box: Box, names: Sequence[str]) -> None:
        super().__init__(names, box.periodic, box.closed, box.logarithmic)
        self.inner = box

    @property
    def box(self) -> Box:
        return self.inner

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return self.box.ranges(corners)


class Block(NamedTuple):
    """Some variables with one chart, from these first places in the box and in the columns."""

    chart: Chart
    copies: int
    coordinate: int
    column: int

    @property
    def coordinates(self) -> slice:
        return slice(self.coordinate, self.coordinate + self.copies * self.chart.dim)

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.copies * self.chart.size)


class Embedded(_Image):
    """A box whose coordinates are columns as they stand, or go through charts in blocks.

    More columns may each hold one value.
    """

    row: Tensor
    plain_columns: Tensor
    plain_coordinates: Tensor

    def __init__(
        self, box: Box, names: Sequence[str], fixed: Mapping[int, float], blocks: Sequence[Block]
    ) -> None:
        super().__init__(box, names)
        self.charts = torch.nn.ModuleList(block.chart for block in blocks)  # to move with us
        self.blocks, self.bounds, self.constants = tuple(blocks), {}, dict(fixed)
        kinds: dict[int, str] = {}
        charted = set(fixed)
        for block in blocks:
            kinds |= dict(enumerate(block.chart.kinds * block.copies, block.coordinate))
            charted.update(own := range(len(names))[block.columns])
            if any(map(math.isfinite, block.chart.ends)):
                self.bounds |= dict.fromkeys(own, block.chart.ends)
        coordinates = [k for k in range(box.dim) if k not in kinds]
        columns = [k for k in range(len(names)) if k not in charted]
        column_of = dict(zip(coordinates, columns, strict=True))
        self.bounds |= {column_of[k]: pair for k, pair in box.bounds.items()}
        self.periods = {column_of[k]: pair for k, pair in box.periods.items() if k in column_of}

        def are(kind: str) -> Tensor:
            return torch.tensor([kinds.get(k) == kind for k in range(box.dim)], device=CPU)

        self._keep(
            closed=box.closed | are("share"),
            logarithmic=box.logarithmic | are("log"),
            row=box.low.new_tensor([fixed.get(k, 0.0) for k in range(len(names))]),
            plain_columns=torch.tensor(columns, dtype=torch.long, device=CPU),
            plain_coordinates=torch.tensor(coordinates, dtype=torch.long, device=CPU),
        )

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        x, log_det = self.box(inputs)
        parts = self._charted(x)
        points = self._joined(x, [entries for entries, _ in parts])
        return points, log_det + sum(each.sum(-1) for _, each in parts)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        x, first = self.project(inputs)
        free, second = self.box.inverse(x)
        return free, first + second

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        x = self._plain(points)
        for block, entries in self._entries(points):
            x[..., block.coordinates] = block.chart.inverse(entries).flatten(-2)
        return x, x.new_zeros(x.shape[:-1]) - sum(each.sum(-1) for _, each in self._charted(x))

    def contains(self, points: Tensor) -> Tensor:
        x, parts = self._plain(points), self._entries(points)
        as_fixed = points.isclose(self._joined(x, [entries for _, entries in parts]), atol=0)
        inside = self.box.contains(x) & (as_fixed & points.isfinite()).all(-1)
        for block, entries in parts:
            inside = inside & block.chart.contains(entries).all(-1)
        return inside

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        parts = [block.chart.round_inside(x, dtype) for block, x in self._entries(points)]
        return self._joined(self.box.round_inside(self._plain(points), dtype), parts)

    def cells(self) -> list[Tensor] | None:
        charts = [x.chart for x in self.blocks if isinstance(x.chart, Quantiles)]
        rows = [row.unique_consecutive() for chart in charts for row in chart.cells()]
        return rows if len(rows) == self.dim else None

    def check_reaches(self, points: Tensor) -> None:
        for block, x in self._entries(points):
            if isinstance(block.chart, Quantiles) and len(last := block.chart.cut_off(x)):
                raise ValueError(
                    f"{self.names[block.column]!r} has mass at {float(last[0]):,.0f}, which is as "
                    "far into its prior's tail as a table can go. Use a prior that reaches there."
                )

    def _plain(self, points: Tensor) -> Tensor:
        """The box's coordinates, with 0 for those of the charts."""
        plain = points.index_select(-1, self.plain_columns)
        return plain.new_zeros(*plain.shape[:-1], self.dim).index_copy(
            -1, self.plain_coordinates, plain
        )

    def _entries(self, points: Tensor) -> list[tuple[Block, Tensor]]:
        return [
            (each, points[..., each.columns].unflatten(-1, (each.copies, each.chart.size)))
            for each in self.blocks
        ]

    def _charted(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [
            each.chart(x[..., each.coordinates].unflatten(-1, (each.copies, each.chart.dim)))
            for each in self.blocks
        ]

    def _joined(self, x: Tensor, parts: Sequence[Tensor]) -> Tensor:
        """The user's points, from the box's plain coordinates and the entries of each block."""
        row, plain = self.row.to(x.dtype), x.index_select(-1, self.plain_coordinates)
        points = row.expand(*x.shape[:-1], -1).index_copy(-1, self.plain_columns, plain)
        for block, entries in zip(self.blocks, parts, strict=True):
            points[..., block.columns] = entries.flatten(-2)
        return points


class UnitCube(_Image):
    """The image of the unit cube under a NumPy function, which has no inverse and no gradient."""

    def __init__(
        self, box: Box, names: Sequence[str], transform: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(box, names)
        self.bounds, self.periods = {}, {}
        self._transform = lambda cube: transform(cube)  # a function is never deep-copied

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        cube, log_det = self.box(inputs)
        rows = self.box.round_inside(cube, torch.float64).detach().reshape(-1, self.dim)
        points = torch.from_numpy(self._transform(rows.cpu().numpy())).to(inputs.device)
        return points.view(*inputs.shape[:-1], len(self.names)), log_det

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return points.to(dtype)

    def contains(self, points: Tensor) -> Tensor:
        raise TypeError(
            "a prior transform has no known inverse or density, so this cannot be done with "
            "from_unit_cube. Give the prior as distributions, to Posterior.from_numpy."
        )
