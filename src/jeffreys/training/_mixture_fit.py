"""Fit one normal to each basin, by adaptive importance sampling. Often no flow is then needed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import Budget
from .._run.random import Random
from .._storage.codec import record
from ..losses._terms import tamed
from ..potentials._energy import TargetEnergy
from ..potentials._mixture import Mixture
from ._problem import Sample

MOST_COMPONENTS, MOST_NUMBERS = 64, 2**17  # beyond these, in its matrices, a flow is the cheaper
ROUNDS, ROUND_SHARE = 8, 0.03  # of a budget
DRAWS_PER_NUMBER = 16  # each fitted number adds about 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 8192
EM_STEPS = 4  # for each round; components that do not overlap need one
MIN_GAIN = 0.1  # of -log CESS, below which a round has stalled
SPLIT_ABOVE, SPLITS = 0.5, 2  # a CESS this good may only lack a component, and gets so many tries
MARGIN_IN_KT = 30.0  # no component is lighter than this, so none is lost for good
SPARE = 0.6  # of what `enough_cess` leaves to lose, since one more round costs so little


@record("mixture fit")
class MixtureFit(NamedTuple):
    mixture: Mixture
    cess: float
    references: Sample  # its draws, resampled


def fit_mixture(
    target: TargetEnergy,
    points: Tensor,
    labels: Tensor,
    scales: Tensor,
    enough: float,
    budget: Budget,
    random: Random,
) -> MixtureFit | None:
    """From walkers, their basins and their scales. `None` where a mixture has no chance."""
    count, dim = int(labels.max()) + 1, points.shape[1]
    if target.space.has_angles or count > MOST_COMPONENTS or count * dim**2 > MOST_NUMBERS:
        return None
    mixture = _first_mixture(target, points, labels, scales, random)
    pool, best, splits = _Pool(target), None, SPLITS
    for _ in range(ROUNDS):
        wanted = DRAWS_PER_NUMBER * len(mixture.means) * dim * (dim + 3) // 2
        size = budget.count(min(max(wanted, FEWEST_DRAWS), MOST_DRAWS), ROUND_SHARE)
        cess = pool.add(mixture, size, random)
        if not cess:
            break
        stalled = best is not None and math.log(cess) < (1 - MIN_GAIN) * math.log(best[1])
        best = (mixture, cess) if best is None or cess > best[1] else best
        if 1 - cess < SPARE * (1 - enough):
            break
        if stalled:
            if not splits or cess < SPLIT_ABOVE or len(mixture.means) >= MOST_COMPONENTS:
                break
            mixture, splits = _split(best[0], pool), splits - 1
        for _ in range(EM_STEPS * (3 if stalled else 1)):
            mixture = _refitted(mixture, pool.sample.points, pool.log_weights)
    return best and MixtureFit(*best, pool.sample.resampled(pool.log_weights, random))


class _Pool:
    """All draws so far, weighted against the sum of the mixtures that drew them."""

    sample: Sample

    def __init__(self, target: TargetEnergy) -> None:
        self._target, self._drew = target, list[tuple[Mixture, int]]()

    def add(self, mixture: Mixture, size: int, random: Random) -> float:
        """Return the mixture's CESS. Light components are drawn more, so that they can be fitted."""
        flatter = Mixture(mixture.log_shares.clamp(min=-6) / 2, mixture.means, mixture.roots)
        points = flatter.draw(random, size)
        with self._target.forgiving():
            new = Sample(points, self._target.value(points))
        self.sample = self.sample.joined(new) if self._drew else new
        self._drew.append((flatter, size))
        visits = torch.stack(
            [math.log(n) - q.value(self.sample.points) for q, n in self._drew]
        ).logsumexp(0)
        self.log_weights = -self.sample.energies - visits
        drawn = flatter.value(points) - new.energies
        squares = (drawn + mixture.value(points) - new.energies).logsumexp(0)
        return float(
            (2 * drawn.logsumexp(0) - squares - math.log(size)).exp().nan_to_num(0).clamp(max=1)
        )


def _first_mixture(
    target: TargetEnergy, points: Tensor, labels: Tensor, scales: Tensor, random: Random
) -> Mixture:
    """Gradients fix a normal from very few points, wherever those lie: g = precision (x - mean)."""
    members = [labels == label for label in range(int(labels.max()) + 1)]
    means = torch.stack([points[rows].median(0).values for rows in members])
    widths = torch.stack([scales[rows].median(0).values for rows in members])
    roots, (count, dim) = widths.diag_embed(), means.shape
    if target.differentiable:
        centres = torch.stack([points[rows][0] for rows in members])
        offsets = random.normal(count, 2 * dim + 8, dim)
        offsets = offsets - offsets.mean(1, keepdim=True)
        with target.forgiving():
            gradients = (
                target.value_and_gradient(centres[:, None] + widths[:, None] * offsets)[1]
                * widths[:, None]
            )
        slopes = torch.linalg.solve(offsets.mT @ offsets, offsets.mT @ gradients)
        covariance, singular = torch.linalg.inv_ex((slopes + slopes.mT) / 2)
        root, failed = torch.linalg.cholesky_ex(covariance)
        shift = (gradients.mean(1, keepdim=True) @ covariance)[:, 0]
        # A walker is a thermal draw, so a mean that lies far from it comes from a flat spot.
        near = (shift * gradients.mean(1)).sum(1) < 10 * (dim + 3)
        sound = (singular == 0) & (failed == 0) & near
        means = (centres - widths * shift).where(sound[:, None], means)
        roots = (widths[:, :, None] * root).where(sound[:, None, None], roots)
    with target.forgiving():
        levels = roots.diagonal(dim1=1, dim2=2).log().sum(1) - target.value(means)
    return Mixture(levels.clamp(min=levels.max() - MARGIN_IN_KT).nan_to_num(0, 0, 0), means, roots)


def _refitted(mixture: Mixture, points: Tensor, log_weights: Tensor) -> Mixture:
    """One step of expectation-maximisation. Where few points carry the weight, it is a short one."""
    dim, shares = points.shape[1], mixture.log_parts(points).log_softmax(0)
    weights = (shares + log_weights).softmax(1).nan_to_num(0)
    for power in (0.7, 0.5, 0.3, 0.1):
        if (few := weights.square().sum(1, keepdim=True) * (dim + 3) > 0.5).any():
            weights = (shares + power * log_weights).softmax(1).nan_to_num(0).where(few, weights)
    means = weights @ points
    covariances = torch.stack(
        [(w[:, None] * (points - m)).T @ (points - m) for w, m in zip(weights, means, strict=True)]
    )
    trust = 1 / (1 + (dim + 3) * weights.square().sum(1))
    covariances = torch.lerp(mixture.roots @ mixture.roots.mT, covariances, trust[:, None, None])
    roots, failed = torch.linalg.cholesky_ex(covariances)
    masses = (shares + log_weights).logsumexp(1)
    sound = (failed == 0) & masses.isfinite()
    return Mixture(
        masses.clamp(min=masses.max() - MARGIN_IN_KT),
        means.where(sound[:, None], mixture.means),
        roots.where(sound[:, None, None], mixture.roots),
    )


def _split(mixture: Mixture, pool: _Pool) -> Mixture:
    """Halve the worse half of the components, each along the way in which it draws too little."""
    points, parts = pool.sample.points, mixture.log_parts(pool.sample.points)
    masses = (parts.log_softmax(0) + pool.log_weights.log_softmax(0)).exp()
    errors = tamed(-pool.sample.energies - parts.logsumexp(0))
    errors = errors - masses.sum(0) @ errors
    count = min(math.ceil(len(parts) / 2), MOST_COMPONENTS - len(parts))
    worst = (masses @ errors.square()).topk(count).indices
    means, roots, shares = (x.clone() for x in (mixture.means, mixture.roots, mixture.log_shares))
    steps = []
    for index in worst.tolist():
        standard = torch.linalg.solve_triangular(
            roots[index], (points - means[index]).T, upper=False
        )
        pull = masses[index] * errors.clamp(min=0)
        steps.append(
            0.7 * roots[index] @ torch.linalg.eigh(pull * standard @ standard.T).eigenvectors[:, -1]
        )
    shift = torch.stack(steps)
    shares[worst] -= math.log(2)
    others = means[worst] - shift
    means[worst] += shift
    return Mixture(
        torch.cat([shares, shares[worst]]),
        torch.cat([means, others]),
        torch.cat([roots, roots[worst]]),
    )
