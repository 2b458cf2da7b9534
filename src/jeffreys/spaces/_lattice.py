"""A field on a periodic lattice."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._run.arguments import whole_number
from .._run.options import check_switch
from .._run.random import Random
from ._array import ArraySpace, SpaceDescription
from ._declaration import declare_box
from ._space import Space
from ._symmetry import Symmetry
from ._variables import Variable


@dataclass(frozen=True)
class Lattice(SpaceDescription):
    """A field `(n, *shape)` with periodic boundaries, whose energy ignores shifts of the lattice.

    All the sites then share one small network, and a free field needs no training. `fit` checks
    the symmetry against the energy.

    Args:
        shape: the number of sites along each axis.
        angles: whether each site holds an angle in [-pi, pi), rather than a real number.

    Examples:
        >>> import jeffreys as jf
        >>> chain = lambda x: -(x - x.roll(1, 1)).cos().sum(1)
        >>> jf.Potential(chain, space=Lattice([3], angles=True))([[0.5, 0.5, 0.5]])
        tensor([-3.], dtype=torch.float64)
    """

    shape: Sequence[int]
    _: KW_ONLY
    angles: bool = False

    def __post_init__(self) -> None:
        sides = self.shape.tolist() if hasattr(self.shape, "tolist") else self.shape
        sides = sides if isinstance(sides, Sequence) else [sides]
        shape = tuple(whole_number("each side in shape", side) for side in sides)
        if math.prod(shape) < 2:
            raise ValueError(f"shape must give the lattice at least two sites, got {shape}")
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "angles", bool(check_switch("angles", self.angles)))

    def _build(self) -> Space:
        array = Variable("x", tuple(self.shape))
        whole_number("the number of sites", array.size, high=100_000)
        periods = [(-math.pi, math.pi)] * array.size if self.angles else None
        space = Field(declare_box(array.size, None, periods, array.names), array)
        space.symmetries.append(Shift(array.shape))
        return space


class Field(ArraySpace):
    """One free coordinate for each site, in row-major order."""


class Shift(Symmetry):
    complaint = (
        "the energy changes under a shift of the lattice. Lattice needs periodic boundaries and "
        "the same couplings at every site; for any other field, give dim= in place of space=. "
        "Mind that axis 0 is the batch, so the lattice's own axes start at 1"
    )

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self._shape = tuple(shape)

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        fields, ones = points.unflatten(1, self._shape), [1] * len(self._shape)
        for axis, side in enumerate(self._shape, start=1):
            places = torch.arange(side, device=points.device).view(side, *ones[axis:])
            rolled = (places + random.integers(side, len(points), *ones)) % side
            fields = fields.gather(axis, rolled.expand_as(fields))
        return fields.flatten(1)
