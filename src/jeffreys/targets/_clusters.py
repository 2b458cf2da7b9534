"""Two clusters on which Boltzmann generators are usually compared."""

import torch
from torch import Tensor

from ..potentials._potential import Potential
from ..spaces import Particles


class DW4(Potential):
    """Four particles in the plane. Each of the six pairs has 0.9 (r - 4)^4 - 4 (r - 4)^2."""

    def __init__(self) -> None:
        super().__init__(space=Particles(4, 2))

    def energy(self, x: Tensor) -> Tensor:
        offsets = (_squared_distances(x).sqrt() - 4).square()
        return (offsets * (0.9 * offsets - 4)).sum(0)


class LJ13(Potential):
    """Thirteen Lennard-Jones particles in space, held together by a spring to their centre.

    Each *ordered* pair has r^-12 - 2 r^-6, so each pair counts twice; some papers count it once.
    Each particle has half its squared distance from the centre.
    """

    def __init__(self) -> None:
        super().__init__(space=Particles(13, 3))

    def energy(self, x: Tensor) -> Tensor:
        squares = _squared_distances(x)
        sixth = (squares * squares * squares).reciprocal()
        return 2 * (sixth * (sixth - 2)).sum(0) + squares.sum(0) / (2 * x.shape[1])


def _squared_distances(x: Tensor) -> Tensor:
    """`(pairs, n)`. A product with the points last is far quicker than indexing, both ways."""
    count = x.shape[1]
    first, second = torch.triu_indices(count, count, 1, device=x.device)
    identity = torch.eye(count, dtype=x.dtype, device=x.device)
    steps = (identity[first] - identity[second]) @ x.permute(2, 1, 0).contiguous()
    return (steps * steps).sum(0)
