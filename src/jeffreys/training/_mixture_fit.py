"""Fit one normal to each basin, by adaptive importance sampling. Often no flow is then needed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import Budget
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

MOST_COMPONENTS, MOST_NUMBERS = 64, 2**15  # beyond these, in its matrices, a flow is the cheaper
CHAINS, CHAINS_PER_BASIN, CHAIN_CALLS = 64, 8, 120  # that show the basins' shapes at the start
ROUNDS, ROUND_SHARE = 12, 0.02  # of a budget
DRAWS_PER_NUMBER = 32  # each fitted number adds about 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 8192
POOLED_ROUNDS = 3  # older draws came from a poorer mixture, and each costs time
EM_STEPS, EM_POINTS = 5, 2**14  # for each round; components that do not overlap need one step
SPLIT_SHARE = 0.7  # of the components, so that a few rounds can reach the most
MIN_GAIN = 0.2  # of -log CESS. A round that gains less is followed by more components
NEARLY_LINEAR = 0.2  # of the gradients' variance, which a line must explain all but
HOPELESS = 0.1  # a CESS that more components will not mend
MARGIN_IN_KT = 30.0  # no component is lighter than this, so none is lost for good
SPARE = 0.6  # of what `enough_cess` leaves to lose, since one more round costs so little


@record("mixture fit")
class MixtureFit(NamedTuple):
    mixture: Mixture
    cess: float
    references: Sample  # its draws, resampled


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
    target, dim = path.target, points.shape[1]
    most = min(MOST_COMPONENTS, max(1, MOST_NUMBERS // dim**2))
    if target.space.has_angles or labels.max() >= most:
        return None
    mixture = _first_mixture(path, points, labels, scales, budget, random)
    pool, best, stalls = _Pool(target), MixtureFit(mixture, 0.0, Sample(points, points[:, 0])), 0
    for _ in range(ROUNDS):
        wanted = DRAWS_PER_NUMBER * len(mixture.means) * dim * (dim + 3) // 2
        size = budget.count(min(max(wanted, FEWEST_DRAWS), MOST_DRAWS), ROUND_SHARE)
        if not (cess := pool.add(mixture, size, random)):
            return None
        stalled = cess < best.cess ** (1 - MIN_GAIN)
        stalls = (stalls + 1) * stalled
        best = best._replace(mixture=mixture, cess=cess) if cess > best.cess else best
        if 1 - cess < SPARE * (1 - enough) or stalls > (0 if best.cess > enough else 2):
            break
        if stalled and cess > HOPELESS and len(mixture.means) < most:
            mixture = _split(mixture, pool, most)
        latest = slice(-EM_POINTS, None)
        for _ in range(EM_STEPS):
            mixture = _refitted(
                mixture, pool.sample.points[latest], truncated(pool.log_weights[latest])
            )
    return best._replace(references=pool.sample.resampled(pool.log_weights, random))


class _Pool:
    """The latest rounds' draws, weighted against the sum of the mixtures that drew them."""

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
        self._drew = [*self._drew, (flatter, size)][-POOLED_ROUNDS:]
        self.sample = self.sample.rows(slice(-sum(n for _, n in self._drew), None))
        visits = torch.stack(
            [math.log(n) - q.value(self.sample.points) for q, n in self._drew]
        ).logsumexp(0)
        self.log_weights = -self.sample.energies - visits
        drawn, own = (q.value(points) - new.energies for q in (flatter, mixture))
        # The CESS is 1 / E_p[w / Z], and one outlier must not decide it.
        relative = (own - log_mean_exp(drawn)).exp().clamp(max=math.sqrt(size))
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


def _refitted(mixture: Mixture, points: Tensor, log_weights: Tensor) -> Mixture:
    """One step of expectation-maximisation. Where few points carry the weight, it is a short one."""
    dim, shares = points.shape[1], mixture.log_parts(points, tails=False).log_softmax(0)
    weights = (shares + log_weights).softmax(1).nan_to_num(0)
    for power in (0.7, 0.5, 0.3, 0.1):
        few = weights.square().sum(1) * (dim + 3) > 0.5
        weights[few] = (shares[few] + power * log_weights).softmax(1).nan_to_num(0)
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
