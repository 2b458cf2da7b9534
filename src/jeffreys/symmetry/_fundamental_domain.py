"""Fit normals to one copy of a symmetric sample, by expectation-maximisation over the copies."""

import math

import torch
from torch import Tensor

from .._run.random import Random
from ..models._em import em_step
from ..models._mixture import Mixture

MOST_COMPONENTS = 16  # each slows every call of the folded energy, and the later fit adds its own
EM_STEPS = 12  # after each doubling; the copies are chosen within the first few
WORTH_DOUBLING = 0.1  # in the held-out mean log-density: a few times its noise
NEGLECTED_SHARE = 1 / 8  # of the points, among which new components start
NEWCOMER_WIDTH = 0.7  # of its neighbour's, so that it does not become a twin of that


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
