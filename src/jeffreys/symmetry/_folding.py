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
from ..models._mixture import Mixture, em_step
from ..models._model import Sample
from ..potentials._energy import TargetEnergy
from ..potentials._transformed import Transformed
from ._averaged import Copies

IMAGES, FEWEST_POINTS, MOST_POINTS = 2**16, 1024, 4096  # it need only tell the copies apart
MOST_COMPONENTS = 16  # each slows every call of the folded energy, and the later fit adds its own
EM_STEPS = 12  # after each doubling; the copies are chosen within the first few
WORTH_DOUBLING = 0.1  # in the held-out mean log-density: a few times its noise
NEGLECTED_SHARE = 1 / 8  # of the points, among which new components start
NEWCOMER_WIDTH = 0.7  # of its neighbour's, so that it does not become a twin of that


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


def fit_domain(images: Tensor, energies: Tensor, random: Random) -> Mixture:
    """A mixture whose mean over the copies explains the points.

    Args:
        images: `(copies, n, dim)`: every copy of each point. The last quarter is held out.
        energies: `(copies, n)`: the target's there. They show which points a mixture neglects.
    """
    cut = 3 * images.shape[1] // 4
    fitted, held_out = images[:, :cut], images[:, cut:]
    start, spread = images[0, energies[0].argsort()[cut // 2]], images.flatten(0, 1).std(0)
    spread = spread.where(spread > 0, 1)
    best = _refitted(Mixture(spread.new_zeros(1), start[None], spread.diag()[None]), fitted)
    while len(best.means) < MOST_COMPONENTS:
        trial = _refitted(_doubled(best, fitted, energies[:, :cut], random), fitted)
        before, after = ((-each.value(held_out)).logsumexp(0).mean() for each in (best, trial))
        if not after > before + WORTH_DOUBLING:
            break
        best = trial
    return best


def _refitted(mixture: Mixture, images: Tensor) -> Mixture:
    points = images.flatten(0, 1)
    for _ in range(EM_STEPS):
        mixture = em_step(mixture, points, torch.zeros_like(points[:, 0]), copies=len(images))
    return mixture


def _doubled(mixture: Mixture, images: Tensor, energies: Tensor, random: Random) -> Mixture:
    """Each newcomer starts on a neglected point, in its copy nearest to the old components."""
    count, n = len(mixture.means), images.shape[1]
    misfits = mixture.value(images) - energies
    worst = (-misfits).logsumexp(0).argsort()[: max(count, math.ceil(NEGLECTED_SHARE * n))]
    rows = worst[random.permutation(len(worst))[:count]]
    starts = images[misfits[:, rows].argmin(0), rows]
    neighbours = mixture.log_parts(starts).argmax(0)
    return Mixture(
        mixture.log_shares.repeat(2),
        torch.cat([mixture.means, starts]),
        torch.cat([mixture.roots, NEWCOMER_WIDTH * mixture.roots[neighbours]]),
    )
