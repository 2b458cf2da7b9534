"""What a symmetry is: a group of maps of the user's points that keep the energy and the volume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from torch import Tensor, nn

from .._run.random import Random


class Symmetry(nn.Module, ABC):
    """It acts on float64 rows `(n, columns)`.

    Attributes:
        copies: how many points `orbit` makes of one.
        complaint: what to tell a user whose energy lacks it.
    """

    copies = 1
    complaint: str

    @abstractmethod
    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        """Each point under its own element of the group, drawn uniformly."""

    def orbit(self, points: Tensor) -> Tensor:
        """Each point under every element, `(copies, n, columns)`, if a density can sum them."""
        return points[None]

    def trials(self, points: Tensor, random: Random) -> Iterator[tuple[str, Tensor]]:
        """Points that must have the same energies as these, each after its complaint."""
        yield self.complaint, self.scrambled(points, random)


class Relabelling(Symmetry):
    """A group that reorders the columns. Each row of `orders` is one of its elements."""

    orders: Tensor

    def __init__(self, orders: Tensor) -> None:
        super().__init__()
        self.copies = len(orders)
        self.register_buffer("orders", orders, persistent=False)

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        return points.gather(1, self.orders[random.integers(self.copies, len(points))])

    def orbit(self, points: Tensor) -> Tensor:
        return points[:, self.orders].transpose(0, 1)


def count_copies(symmetries: Iterable[Symmetry]) -> int:
    return math.prod(each.copies for each in symmetries)


def scrambled(symmetries: Iterable[Symmetry], points: Tensor, random: Random) -> Tensor:
    for each in symmetries:
        points = each.scrambled(points, random)
    return points


def orbit(symmetries: Iterable[Symmetry], points: Tensor) -> Tensor:
    """All that `scrambled` could have turned into these points, so the last group comes first."""
    images = points[None]
    for each in reversed(list(symmetries)):
        images = each.orbit(images.flatten(0, 1)).reshape(-1, *points.shape)
    return images
