"""A mixture of normals for weighted points that are few beside their dimension.

Everything is judged on rows that it was not fitted to, in blocks, since neighbours are related.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..models._mixture import Mixture, em_step, root_of

BLOCKS = 32  # of rows, dealt out in turn, so that each share has some of every part of an event
MOST_COMPONENTS, FEWEST_EACH = 32, 24  # effective points for a component, with a quarter held out
EM_STEPS = 3  # after k-means; parts that lie apart need one
LEAST_GAIN = 0.03  # nats a point, for twice as many components: about 5% of the variance
WIDE_SHARE, STRETCH = 0.2, 6.0  # of a model; in variance, which covers 99.9% of an exponential tail
NARROWEST = 1e-12  # of a component's largest variance, so that its Cholesky factor exists


def fit_normals(z: Tensor, energies: Tensor, weights: Tensor, random: Random) -> Mixture:
    """Double the number of components while held-out points gain from it."""
    held_out, worth = _blocks(z) % 8 >= 6, float(weights.sum() ** 2 / weights.square().sum())
    fitted, tested = weights * ~held_out, weights[held_out] / weights[held_out].sum()

    def judged(mixture: Mixture) -> _Judged:
        values = mixture.value(z[held_out])
        log_weights = values - energies[held_out]
        spread = tested @ (log_weights - tested @ log_weights).square()
        return _Judged(mixture, float(-tested @ values), float(spread))

    best, count, failures = judged(_refitted(_around(z[:1]), z, fitted)), 2, 0
    while count <= min(MOST_COMPONENTS, worth / FEWEST_EACH) and failures < 2:
        mixture = _around(_centres(z, fitted, count, random))
        for _ in range(1 + EM_STEPS):
            mixture = _refitted(mixture, z, fitted)
        if (trial := judged(mixture)).beats(best):
            best, failures = trial, 0
        else:
            failures += 1 + (trial.fit < best.fit - 10 * LEAST_GAIN)
        count *= 2
    return _refitted(best.mixture, z, weights)


class _Judged(NamedTuple):
    mixture: Mixture
    fit: float  # the mean log-density
    spread: float  # the variance of the log-weights

    def beats(self, other: "_Judged") -> bool:
        """Points of common descent form clusters too. Normals on those make weights less even."""
        return self.fit > other.fit + LEAST_GAIN and self.spread < other.spread + LEAST_GAIN


def widened(mixture: Mixture) -> Mixture:
    """With wider copies, most of all outward and along the narrowest axis, which cross the level.

    Without them, chains and draws both stop short of the far tail, and each refit is narrower.
    """
    covariances, dim = mixture.roots @ mixture.roots.mT, mixture.means.shape[1]
    narrowest = torch.linalg.eigh(covariances).eigenvectors[..., :1]
    wide = (1 + 1 / math.sqrt(dim)) * covariances
    for across in (narrowest, mixture.means[..., None]):
        shifts = covariances @ across
        wide = wide + STRETCH * (shifts @ shifts.mT / (across.mT @ shifts)).nan_to_num(0)
    return mixture.joined(mixture.changed(roots=root_of(wide)), WIDE_SHARE)


def covariance_root(offsets: Tensor, weights: Tensor) -> Tensor:
    """The Cholesky factor of a covariance, with its chance structure removed (Lam's NERCOME).

    Half of the rows give the axes, and the other half the variances along them. Those that do not
    stand out from the rest are given a common value.
    """
    first = _blocks(offsets) % 2 == 0
    halves = [weights * first, weights * ~first]
    if not all(half.any() for half in halves):
        halves = [weights, weights]
    squares = [(half[:, None] * offsets).T @ offsets / half.sum() for half in halves]
    noise = (4 * weights.square().sum()).sqrt() / weights.sum()  # of a log-variance from one half
    covariance = torch.zeros_like(squares[0])
    for one, other in (squares, squares[::-1]):
        axes = torch.linalg.eigh(one).eigenvectors
        variances = (axes * (other @ axes)).sum(0)
        variances = variances.clamp(min=NARROWEST * float(variances.max()) + 1e-24)
        usual = (variances / variances.median()).log().abs() < 4 * noise
        covariance += axes * variances.where(~usual, variances[usual].mean()) @ axes.T / 2
    return root_of(covariance)


def _blocks(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device) * min(BLOCKS, len(rows)) // len(rows)


def _centres(z: Tensor, weights: Tensor, count: int, random: Random) -> Tensor:
    """By k-means from far-apart starts."""
    centres, gaps = z[:0], torch.ones_like(weights)
    for _ in range(count):
        chosen = ((weights * gaps**2).log() - (-random.uniform(len(z)).log()).log()).argmax()
        centres = torch.cat([centres, z[chosen, None]])
        gaps = torch.cdist(centres, z).amin(0).square()
    for _ in range(4 * EM_STEPS):
        members = torch.nn.functional.one_hot(torch.cdist(centres, z).argmin(0), count).T * 1.0
        centres = ((members * weights) @ z / (members * weights).sum(1, True)).nan_to_num(1e100)
    return centres


def _around(centres: Tensor) -> Mixture:
    """So narrow that each point belongs to the nearest."""
    roots = 1e-3 * torch.eye(centres.shape[1]).to(centres).expand(len(centres), -1, -1)
    return Mixture(torch.zeros_like(centres[:, 0]), centres, roots)


def _refitted(mixture: Mixture, z: Tensor, weights: Tensor) -> Mixture:
    """A component with too few points to show a width is dropped."""

    def estimator(offsets: Tensor, own: Tensor) -> Tensor:
        rows = own >= 1e-4 * own.max()
        root = covariance_root(offsets[rows], own[rows])
        return root @ root.T

    shares = weights * mixture.log_parts(z, tails=False).softmax(0)
    sizes = (shares.sum(1).square() / shares.square().sum(1)).nan_to_num(0)
    kept = mixture.components(sizes >= sizes.max().clamp(max=4))
    return em_step(kept, z, weights.log(), estimator=estimator)
