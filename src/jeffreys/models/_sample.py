"""Points in free coordinates, with their energies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import as_index
from .._storage.codec import record
from ..ensemble._weights import effective_fraction, systematic_indices, truncated
from ..spaces._space import Space
from ..spaces._symmetry import scrambled

HELD_OUT_SHARE = 1 / 8  # more would judge a model more finely, and train it on less
MAX_SCORED = 4096  # points to judge by: a CESS near 95% is then good to about half a point


@record("sample")
class Sample(NamedTuple):
    points: Tensor
    energies: Tensor

    def rows(self, index: Tensor | slice | int) -> "Sample":
        index = as_index(index)
        return Sample(self.points[index], self.energies[index])

    def joined(self, *others: "Sample") -> "Sample":
        return Sample(*map(torch.cat, zip(self, *others, strict=True)))

    def merged(self, other: "Sample") -> "Sample":
        """As `joined`, but the rows that either holds out stay held out."""
        trained, held_out = [], []
        for sample in (self, other):
            count = int(HELD_OUT_SHARE * len(sample.points))  # rounded so that the shares add up
            trained.append(sample.rows(slice(round(count / HELD_OUT_SHARE) - count)))
            held_out.append(sample.rows(slice(len(sample.points) - count, None)))
        return Sample.joined(*trained, *held_out)

    def resampled(self, log_weights: Tensor, random: Random) -> "Sample":
        """Weighted draws as references: twice as many as they are worth, and in their order."""
        n, capped = len(log_weights), truncated(log_weights)
        count = math.ceil(2 * n * float(effective_fraction(capped)))
        return self.rows(systematic_indices(capped, count, random))

    def scrambled(self, space: Space, random: Random) -> "Sample":
        """Each point under a random symmetry of the space, at no call of the energy."""
        rows, log_det = space(self.points)
        points, more = space.inverse(scrambled(space.symmetries, rows, random))
        return Sample(points, self.energies + log_det + more)

    def thinned(self, most: int) -> "Sample":
        return self.rows(slice(None, None, max(1, math.ceil(len(self.points) / most))))

    def split(self) -> tuple["Sample", "Sample"]:
        """Hold out the last rows. Neighbouring rows are related, so a random split would leak."""
        cut = len(self.points) - math.ceil(HELD_OUT_SHARE * len(self.points))
        return self.rows(slice(cut)), self.rows(slice(cut, None)).thinned(MAX_SCORED)
