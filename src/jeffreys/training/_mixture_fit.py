"""Fit one normal to each basin, by adaptive importance sampling. Often no flow is then needed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import POOL, Budget
from .._run.random import Random
from .._storage.codec import record
from ..ensemble._weights import log_mean_exp, truncated
from ..losses._terms import tamed
from ..moves._local import local_move, run_chains
from ..moves._move import Tuning
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._mixture import Mixture
from ..potentials._path import Path
from ._problem import Sample
from ._store import WIDE_EVERY, widening

MOST_COMPONENTS, MOST_NUMBERS = 64, 2**15  # beyond these, in its matrices, a flow is the cheaper
CHAINS, CHAINS_PER_BASIN, CHAIN_CALLS = 32, 8, 120  # that show the basins' shapes at the start
ROUNDS, ROUND_SHARE = 12, 0.015  # of a budget
DRAWS_PER_NUMBER = 24  # fitted number; each adds up to 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 6144  # enough to measure a CESS; cheaper than a flow
MIXTURE_ENDS_AT = 0.42  # of a budget, so that tempering and a flow can still follow
POOLED_ROUNDS = 3  # older draws came from a poorer mixture, and each costs time
EM_STEPS = 5  # for each round; components that do not overlap need one step
SPLIT_SHARE = 0.7  # of the components, so that a few rounds can reach the most
STALL = 0.2  # of -log CESS. A round that gains less is followed by more components
NEARLY_LINEAR = 0.2  # of the gradients' variance, which a line must explain all but
HOPELESS = 0.1  # a CESS that more components will not mend
MARGIN_IN_KT = 30.0  # no component is lighter than this, so none is lost for good
SPARE = 0.6  # of what `enough_cess` leaves to lose, since one more round costs so little


@record("mixture fit")
class MixtureFit(NamedTuple):
    mixture: Mixture
    cess: float
    references: Sample  # its draws, resampled
    basins: int

    @property
    def is_plain(self) -> bool:
        """Many components in a basin mean a curved shape, whose far ends draws may not reach."""
        return len(self.mixture.means) <= 2 * self.basins


def fit_mixture(
    path: Path,
    points: Tensor,
    labels: Tensor,
    scales: Tensor,
    enough: float,
    budget: Budget,
    random: Random,
) -> MixtureFit | None:
    """From walkers, their basins and their scales. `None` where a mixture has no chance."""
    if path.target.space.has_angles or labels.max() >= _most_components(points.shape[1]):
        return None
    mixture = _first_mixture(path, points, labels, scales, budget, random)
    return refine_mixture(path.target, mixture, enough, budget, random)


def one_normal(points: Tensor) -> Mixture:
    covariance = torch.atleast_2d(points.T.cov())
    root = torch.linalg.cholesky(covariance + 1e-9 * covariance.diagonal().diag())
    return Mixture(points.new_zeros(1), points.mean(0)[None], root[None])


def _most_components(dim: int) -> int:
    return min(MOST_COMPONENTS, max(1, MOST_NUMBERS // dim**2))


def refine_mixture(
    target: TargetEnergy, mixture: Mixture, enough: float, budget: Budget, random: Random
) -> MixtureFit | None:
    """From one component for each basin."""
    means, (basins, dim) = mixture.means, mixture.means.shape
    pool, most, stalls = _Pool(target), _most_components(dim), 0
    best = MixtureFit(mixture, 0.0, Sample(means, means[:, 0]), basins)
    for _ in range(ROUNDS):
        wanted = DRAWS_PER_NUMBER * len(mixture.means) * dim * (dim + 3) // 2
        size = budget.count(min(max(wanted, FEWEST_DRAWS), MOST_DRAWS), ROUND_SHARE)
        if not (cess := pool.add(mixture, size, random)):
            return None
        stalled = cess < best.cess ** (1 - STALL)
        stalls = (stalls + 1) * stalled
        best = best._replace(mixture=mixture, cess=cess) if cess > best.cess else best
        if 1 - cess < SPARE * (1 - enough) or stalls > (0 if best.cess > enough else 2):
            break
        if budget.left(MIXTURE_ENDS_AT) < 0:
            break
        if stalled and cess > HOPELESS and len(mixture.means) < most:
            mixture = _split(mixture, pool, most)
        for _ in range(EM_STEPS):
            mixture = _refitted(mixture, pool.sample, pool.log_visits)
    return best._replace(references=pool.sample.resampled(pool.log_weights, random))


class _Pool:
    """The latest rounds' draws, weighted against the sum of the mixtures that drew them."""

    sample: Sample

    def __init__(self, target: TargetEnergy) -> None:
        self._target, self._drew = target, list[tuple[Mixture, int]]()

    def add(self, mixture: Mixture, size: int, random: Random) -> float:
        """Return the mixture's CESS. Light components and tails are drawn more, to show them."""
        shares, wide = mixture.log_shares.clamp(min=-6) / 2, widening(mixture.means.shape[1])
        shares = torch.cat([shares, shares - math.log(WIDE_EVERY - 1)])
        flatter = Mixture(
            shares, mixture.means.repeat(2, 1), torch.cat([mixture.roots, wide * mixture.roots])
        )
        points = flatter.draw(random, size)
        with self._target.forgiving():
            new = Sample(points, self._target.value(points))
        self.sample = self.sample.joined(new) if self._drew else new
        self._drew = [*self._drew, (flatter, size)][-POOLED_ROUNDS:]
        self.sample = self.sample.rows(slice(-sum(n for _, n in self._drew), None))
        visits = torch.stack(
            [math.log(n) - q.value(self.sample.points) for q, n in self._drew]
        ).logsumexp(0)
        self.log_visits = visits - math.log(len(visits))
        self.log_weights = -self.sample.energies - visits
        drawn, own = (q.value(points) - new.energies for q in (flatter, mixture))
        # The CESS is 1 / E_p[w / Z], and one outlier must not decide it.
        relative = (own - log_mean_exp(drawn)).exp().clamp(max=size ** (1 / 3))
        return float((1 / (truncated(drawn).softmax(0) @ relative)).nan_to_num(0, 0).clamp(max=1))


def _first_mixture(
    path: Path, points: Tensor, labels: Tensor, scales: Tensor, budget: Budget, random: Random
) -> Mixture:
    """Short chains in each basin give its mean and covariance."""
    members = [(labels == label).nonzero()[:, 0] for label in range(int(labels.max()) + 1)]
    count, dim, target = len(members), points.shape[1], path.target
    chains = budget.count(
        max(CHAINS_PER_BASIN, max(CHAINS, 2 * dim) // count),
        2 * ROUND_SHARE,
        count * CHAIN_CALLS,
        2,
    )
    chains = max(
        chains,
        budget.count(
            math.ceil(POOL * budget.limited / count), 2 * ROUND_SHARE, count * CHAIN_CALLS / 5
        ),
    )
    calls = budget.count(CHAIN_CALLS, 2 * ROUND_SHARE, count * chains)
    starts = torch.stack([points[rows[random.integers(len(rows), chains)]] for rows in members])
    widths = torch.stack([scales[rows].median(0).values for rows in members])
    base = BaseEnergy(path.base.mean, path.base.scale, path.base.periodic)  # a prior is slower
    move, density = local_move(None, target), Path(base, target).rungs(1)
    factor = (
        widths[:, None]
        if target.differentiable
        else widths[:, None] * random.normal(count, 256, dim)
    )
    with target.forgiving():
        first = TunedMove(move, Tuning(torch.full_like(widths[:, :1], 0.5), factor))
        seen = run_chains(first, starts, density, calls, random)[1]
    means = seen.points.mean(1)
    x, g = (seen.points - means[:, None]) / widths[:, None], seen.target_gradient * widths[:, None]
    covariances = x.mT @ x / x.shape[1] + 1e-6 * torch.eye(dim).to(x)
    # Gradients fix a normal from very few points, wherever those lie: g = precision (x - mean).
    slopes = torch.linalg.solve(covariances, x.mT @ g / x.shape[1])
    misfit = (g - g.mean(1, keepdim=True) - x @ slopes).square().sum((1, 2)) / g.square().sum(
        (1, 2)
    )
    implied = torch.linalg.inv_ex((slopes + slopes.mT) / 2).inverse
    sound = (torch.linalg.cholesky_ex(implied).info == 0) & (misfit < NEARLY_LINEAR)
    means = means - (widths * (g.mean(1, keepdim=True) @ implied)[:, 0]).where(sound[:, None], 0)
    roots = (
        widths[:, :, None]
        * torch.linalg.cholesky_ex(implied.where(sound[:, None, None], covariances)).L
    )
    rises = ((g @ implied) * g).sum(2).where(sound[:, None], dim) / 2  # above the basin's floor
    levels = (
        roots.diagonal(dim1=1, dim2=2).log().sum(1) - (seen.target_energy - rises).median(1).values
    )
    return Mixture(levels.clamp(min=levels.max() - MARGIN_IN_KT), means, roots)


def _refitted(mixture: Mixture, sample: Sample, log_visits: Tensor) -> Mixture:
    """One step of expectation-maximisation, on points that were drawn with this log-density.

    The same points also estimate the mixture's own moments, which are known. Taking off that error
    leaves noise only in proportion to the misfit, so few draws give a close fit.
    """
    points, dim = sample.points, sample.points.shape[1]
    parts, log_weights = (
        mixture.log_parts(points, tails=False),
        truncated(-sample.energies - log_visits),
    )
    shares = parts.log_softmax(0)
    weights, own = (
        (x.softmax(1).nan_to_num(0)) for x in (shares + log_weights, parts - log_visits)
    )
    few = poor = weights.square().sum(1) * (dim + 3) > 0.5
    for power in (0.7, 0.5, 0.3, 0.1):  # where few points carry the weight, the step is a short one
        weights[few] = (shares[few] + power * log_weights).softmax(1).nan_to_num(0)
        few = weights.square().sum(1) * (dim + 3) > 0.5
    close = ~poor & ((weights - own).square().sum(1) < weights.square().sum(1))
    weights_used = weights - own * close[:, None]
    offsets = [points - mean for mean in mixture.means]
    shifts = torch.stack([w @ x for w, x in zip(weights_used, offsets, strict=True)])
    squares = torch.stack(
        [(w[:, None] * x).T @ x for w, x in zip(weights_used, offsets, strict=True)]
    )
    before, trust = mixture.roots @ mixture.roots.mT, 1 / (1 + (dim + 3) * weights.square().sum(1))
    covariances = squares + before * close[:, None, None] - shifts[:, :, None] * shifts[:, None]
    roots, failed = torch.linalg.cholesky_ex(before.lerp(covariances, trust[:, None, None]))
    masses = (shares + log_weights).logsumexp(1)
    masses = masses - (
        (parts - log_visits).logsumexp(1) - mixture.log_shares - math.log(len(points))
    ).where(close, 0)
    sound = (failed == 0) & masses.isfinite()
    return Mixture(
        masses.clamp(min=masses.max() - MARGIN_IN_KT),
        mixture.means + shifts.where(sound[:, None], 0),
        roots.where(sound[:, None, None], mixture.roots),
    )


def _split(mixture: Mixture, pool: _Pool, most: int) -> Mixture:
    """Halve the worst components, each along the way in which it draws too little."""
    points, parts = pool.sample.points, mixture.log_parts(pool.sample.points)
    masses = (parts.log_softmax(0) + pool.log_weights.log_softmax(0)).exp()
    errors = tamed(-pool.sample.energies - parts.logsumexp(0))
    errors = errors - masses.sum(0) @ errors
    count = min(math.ceil(SPLIT_SHARE * len(parts)), most - len(parts))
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
