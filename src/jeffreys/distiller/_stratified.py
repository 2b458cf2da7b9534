"""Draws that are spread evenly within each batch. Each alone is still an exact draw of the base."""

from functools import reduce

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import systematic_indices
from ..potentials._base_energy import BaseEnergy
from ..potentials._mixture import Mixture


def stratified(base: BaseEnergy, batches: int, size: int, random: Random) -> Tensor:
    """A mixture's components get their due counts, and a normal is covered by a shifted lattice."""
    if isinstance(base, Mixture):
        which = systematic_indices(base.log_shares.expand(batches, -1), size, random)
        return base.draw_from(which.flatten(), random).view(batches, size, -1)
    if type(base) is not BaseEnergy:
        return base.draw(random, batches, size)
    dim = len(base.mean)
    # Roberts's sequence, whose steps are the powers of a root of x^(dim + 1) = x + 1.
    root = reduce(lambda x, _: (1 + x) ** (1 / (dim + 1)), range(64), 2.0)
    steps = root ** -torch.arange(1, dim + 1).to(base.mean)
    shares = (torch.arange(size).to(steps)[:, None] * steps + random.uniform(batches, 1, dim)) % 1
    standard = torch.special.ndtri(shares.clamp(min=1e-300))
    return base.mean + base.scale * torch.where(base.periodic, 2 * shares - 1, standard)
