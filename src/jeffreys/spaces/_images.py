"""Spaces whose points are an image of a box: with fixed columns put in, or through a transform."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import CPU
from ._box import Box
from ._space import Space


class _Image(Space):
    """Densities are those of the box's own coordinates."""

    def __init__(self, box: Box, names: Sequence[str]) -> None:
        super().__init__(names, box.periodic, box.closed, box.logarithmic)
        self.inner = box

    @property
    def box(self) -> Box:
        return self.inner

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return self.box.ranges(corners)


class WithFixed(_Image):
    """A box, and some more columns that each hold one value."""

    row: Tensor
    varying: Tensor

    def __init__(self, box: Box, names: Sequence[str], fixed: Mapping[int, float]) -> None:
        super().__init__(box, names)
        columns = [k for k in range(len(names)) if k not in fixed]
        self.bounds, self.periods = (
            {columns[k]: pair for k, pair in each.items()} for each in (box.bounds, box.periods)
        )
        row = box.low.new_tensor([fixed.get(k, 0.0) for k in range(len(names))])
        self._keep(row=row, varying=torch.tensor(columns, device=CPU))

    def embed(self, x: Tensor) -> Tensor:
        return self.row.to(x.dtype).expand(*x.shape[:-1], -1).index_copy(-1, self.varying, x)

    def project(self, points: Tensor) -> Tensor:
        return points[..., self.varying.to(points.device)]

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        x, log_det = self.box(inputs)
        return self.embed(x), log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return self.box.inverse(self.project(inputs))

    def contains(self, points: Tensor) -> Tensor:
        x = self.project(points)
        return self.box.contains(x) & points.isclose(self.embed(x), atol=0).all(-1)

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return self.embed(self.box.round_inside(self.project(points), dtype))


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
