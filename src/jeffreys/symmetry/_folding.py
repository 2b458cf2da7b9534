"""One copy of a symmetric target, with soft edges: a fundamental domain that has no walls.

For any positive function r, the shares s(x) = r(x) / sum over g of r(g x) add up to 1
over the copies of a point. So |G| s(x) exp(-U(x)) has the target's Z, and its draws under random
symmetries are the target's. With r fitted to one copy of the references, it has only that copy.
"""

import math

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import chunk_size
from ..models._mixture import Mixture
from ..models._sample import Sample
from ..potentials._energy import TargetEnergy
from ..potentials._transformed import Transformed
from ._averaged import Copies
from ._fundamental_domain import fit_domain

IMAGES, FEWEST_POINTS, MOST_POINTS = 2**16, 1024, 4096  # it need only tell the copies apart


def domain_for(copies: Copies, references: Sample, random: Random) -> Mixture:
    wanted = min(max(IMAGES // copies.count, FEWEST_POINTS), MOST_POINTS)
    chosen = references.rows(random.permutation(len(references.points))[:wanted])
    images, log_det = copies.of_points(chosen.points)
    return fit_domain(_on_lines(images, copies), chosen.energies + log_det, random)


def _on_lines(points: Tensor, copies: Copies) -> Tensor:
    """It need not be a density, so an angle may stand as its sine and its cosine."""
    circles = copies.frame.circles
    if not any(circles):
        return points
    angles = points[..., [index for index, circle in enumerate(circles) if circle]]
    return torch.cat([points.sin().where(copies.frame.periodic, points), angles.cos()], -1)


class Folded(Transformed):
    """U - log(|G| s), in the coordinates of the frame."""

    def __init__(self, target: TargetEnergy, domain: Mixture, copies: Copies) -> None:
        self.domain, self.copies = domain, copies
        super().__init__(target, self.copies.frame)

    def outer(self, points: Tensor) -> Sample:
        return Sample.joined(*map(self._unfolded, points.split(self._rows)))

    def folded(self, sample: Sample, random: Random) -> Sample:
        """A sample of the target as one of this, at no call. Each copy is taken by its share."""
        parts = []
        for points, energies in zip(*(x.split(self._rows) for x in sample), strict=True):
            images, log_det = self.copies.of_points(points)
            log_shares = self._log_shares(images)
            gumbel = -(-random.uniform(*log_shares.shape).log()).log()
            chosen = (log_shares + gumbel).argmax(0), torch.arange(len(points), device=self.device)
            more = log_det - log_shares - math.log(self.copies.count)
            parts.append((images[chosen], energies + more[chosen]))
        return Sample(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def _rows(self) -> int:
        return max(1, chunk_size(self.device) // self.copies.count)

    def _unfolded(self, points: Tensor) -> Sample:
        free, log_det = self.copies.from_frame(points)
        log_share = self._log_shares(self.copies.of_points(free)[0])[0]
        more = -log_det - log_share - math.log(self.copies.count)
        return Sample(free.nan_to_num(), more.nan_to_num(torch.inf, torch.inf, torch.inf))

    def _log_shares(self, images: Tensor) -> Tensor:
        # The heavy tails would leave a trace of every other copy, for chains to get lost in.
        points = _on_lines(images, self.copies).flatten(0, 1)
        log_r = self.domain.log_parts(points, tails=False).logsumexp(0)
        return log_r.view(len(images), -1).log_softmax(0)
