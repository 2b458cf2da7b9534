"""A space whose points are one array, and the public descriptions that make one."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ._box import Box
from ._space import Space
from ._variables import Layout, Variable


class ArraySpace(Space):
    """Its free coordinates are those of `box`. As it stands, they are the array's entries."""

    def __init__(self, box: Box, array: Variable) -> None:
        super().__init__(array.names, box.periodic, box.closed, box.logarithmic)
        self.inner, self.bounds, self.periods = box, box.bounds, box.periods
        self.layout = Layout.of([array], is_array=True)

    @property
    def box(self) -> Box:
        return self.inner

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return self.wrap_angles(inputs), inputs.new_zeros(inputs.shape[:-1])

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return self.wrap_angles(inputs), inputs.new_zeros(inputs.shape[:-1])

    def contains(self, points: Tensor) -> Tensor:
        return points.isfinite().all(-1)

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return points.to(dtype)

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return self.box.ranges(corners)


class SpaceDescription(ABC):
    """What a user passes as `space=`. It never changes, so potentials may share one."""

    @abstractmethod
    def _build(self) -> Space: ...


def space_of(description: object) -> Space:
    """The library's one way into a description."""
    if not isinstance(description, SpaceDescription):
        raise TypeError(
            "space must be jf.spaces.Particles(count, dim), jf.spaces.Lattice(shape) or "
            f"jf.spaces.Custom(dim, to_points, to_free), got {description!r}"
        )
    space = description._build()  # noqa: SLF001
    space.description = repr(description)
    return space
