"""Adaptive importance sampling: refit a mixture to its own weighted draws, and split it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import Budget
from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._score import NOTABLE_MISS
from ..ensemble._estimate import Estimate
from ..ensemble._weights import effective_fraction, log_mean_exp, truncated
from ..losses._terms import tamed
from ..models._em import em_step
from ..models._mixture import Mixture, rolled
from ..models._model import widening
from ..models._sample import MAX_SCORED, Sample
from ..potentials._energy import TargetEnergy
from ._replay_buffer import WIDE_EVERY

MOST_COMPONENTS = 64  # beyond these a flow is the cheaper
MORE_SPLITS = 6  # beyond two for each basin. A shape that needs more is better left to a flow
ROUNDS, ROUND_SHARE = 12, 0.03  # of a budget
DRAWS_PER_NUMBER = 24  # fitted number; each adds up to 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 6144  # enough to measure a CESS; cheaper than a flow
ENDS_AT, GAINING_ENDS_AT = 0.35, 0.75  # of a cap, so that a flow can follow; unless this gains
POOLED = 2 * MOST_DRAWS  # earlier draws; older ones came from a poorer mixture, and each costs time
EM_STEPS = 4  # for each round; components that do not overlap need one step
SPLIT_SHARE = 0.7  # of the components, so that a few rounds can reach the most
STALL = 0.2  # of -log CESS. A round that gains less is followed by more components
HOPELESS, GOOD = 0.1, 0.85  # a CESS that more components will not mend; one that needs no flow
SPARE = 0.6  # of what `enough_cess` leaves to lose, since one more round costs so little


@record("mixture fit")
class MixtureFit(NamedTuple):
    """A mixture, and how well it does. Older files lack the last two fields.

    Attributes:
        references: its draws, resampled.
        seen: points that show any other model all that this one has, or could not explain.
    """

    mixture: Mixture
    cess: float
    references: Sample
    basins: int
    log_z: Estimate | None = None
    seen: Sample | None = None

    @property
    def needs_no_flow(self) -> bool:
        return self.cess > GOOD and self.is_plain

    @property
    def is_plain(self) -> bool:
        """Many components in a basin mean a curved shape, whose far ends draws may not reach."""
        return int((self.mixture.log_shares > math.log(NOTABLE_MISS)).sum()) <= 2 * self.basins


def refine_mixture(
    target: TargetEnergy,
    mixture: Mixture,
    enough: float,
    budget: Budget,
    random: Random,
    rounds: int,
    basins: int | None = None,
) -> MixtureFit | None:
    """Adaptive importance sampling. `None` if no draw has any weight.

    By default each component stands for a basin. So it does if they fit well from the start.
    """
    basins, dim, pool, stalls = basins or len(mixture), len(mixture.mean), _Pool(target), 0
    best, best_cess, most = mixture, 0.0, min(MOST_COMPONENTS, 2 * basins + MORE_SPLITS)
    for left in range(rounds - 1, -1, -1):
        wanted = DRAWS_PER_NUMBER * len(mixture) * dim * (dim + 3) // 2
        size = budget.count(min(max(wanted, FEWEST_DRAWS), MOST_DRAWS), ROUND_SHARE)
        if not (cess := pool.add(mixture, size, random)):
            return None
        basins = len(mixture) if cess > GOOD and not best_cess else basins
        stalled = cess < best_cess ** (1 - STALL)
        stalls = (stalls + 1) * stalled
        if cess > best_cess:
            best, best_cess = mixture, cess
        if 1 - cess < SPARE * (1 - enough) or stalls > (0 if best_cess > enough else 2):
            break
        gaining = stalls < 2 and best_cess > HOPELESS
        if not left or budget.left(GAINING_ENDS_AT if gaining else ENDS_AT) < 0:
            break
        if stalled and cess > HOPELESS and len(mixture) < most:
            mixture = _split(mixture, pool, most)
        log_weights = truncated(pool.log_weights)
        for _ in range(EM_STEPS):
            mixture = em_step(mixture, pool.sample.points, log_weights, log_visits=pool.log_visits)
    log_weights = truncated(pool.log_weights)
    error = (1 / float(effective_fraction(log_weights)) / len(log_weights)) ** 0.5
    log_z = Estimate(float(log_mean_exp(log_weights)), error)
    references = pool.sample.resampled(log_weights, random)
    return MixtureFit(best, best_cess, references, basins, log_z, pool.sample.thinned(MAX_SCORED))


def explorers(
    target: TargetEnergy, mixture: Mixture, size: int, random: Random
) -> tuple[Mixture, Sample]:
    """A mixture that draws light components and tails more, to show them, and its draws."""
    even = mixture.changed(log_shares=mixture.log_shares.clamp(min=-6) / 2)
    wide = even.changed(roots=widening(len(mixture.mean)) * mixture.roots)
    points = (flatter := even.joined(wide, 1 / WIDE_EVERY)).draw(random, size)
    with target.forgiving():
        return flatter, Sample(points, target.value(points))


class _Pool:
    """The latest rounds' draws, weighted against the sum of the mixtures that drew them."""

    sample: Sample

    def __init__(self, target: TargetEnergy) -> None:
        self._target = target
        # Each mixture, its count of draws, and its energies at all the points.
        self._drew: list[tuple[Mixture, int, Tensor]] = []

    def add(self, mixture: Mixture, size: int, random: Random) -> float:
        """Return the mixture's CESS."""
        flatter, new = explorers(self._target, mixture, size, random)
        self.sample = self.sample.joined(new) if self._drew else new
        while sum(n for _, n, _ in self._drew) > POOLED:
            self._drew.pop(0)
        kept = [(q, n, torch.cat([old, q.value(new.points)])) for q, n, old in self._drew]
        total = size + sum(n for _, n, _ in kept)
        self.sample = self.sample.rows(slice(-total, None))
        self._drew = [(q, n, x[-total:]) for q, n, x in kept]
        self._drew.append((flatter, size, flatter.value(self.sample.points)))
        self.log_visits = torch.stack(
            [math.log(n / total) - x for _, n, x in self._drew]
        ).logsumexp(0)
        self.log_weights = -self.sample.energies - self.log_visits
        drawn, own = (
            x - new.energies for x in (self._drew[-1][2][-size:], mixture.value(new.points))
        )
        # The CESS is 1 / E_p[w / Z], and one outlier must not decide it.
        relative = (own - log_mean_exp(drawn)).exp().clamp(max=size ** (1 / 3))
        return float((1 / (truncated(drawn).softmax(0) @ relative)).nan_to_num(0, 0).clamp(max=1))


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
    for index, offsets in zip(
        worst.tolist(), mixture.components(worst).offsets(points), strict=True
    ):
        standard = torch.linalg.solve_triangular(roots[index], offsets, upper=False)
        spread = (masses[index] * errors.clamp(min=0) * standard @ standard.T).nan_to_num(0, 0, 0)
        steps.append(0.7 * roots[index] @ torch.linalg.eigh(spread).eigenvectors[:, -1])
    shift = torch.stack(steps)
    shares[worst] -= math.log(2)
    others = rolled(means[worst], -shift, mixture.periodic)
    means[worst] = rolled(means[worst], shift, mixture.periodic)
    return Mixture(
        torch.cat([shares, shares[worst]]),
        torch.cat([means, others]),
        torch.cat([roots, roots[worst]]),
        mixture.circles,
    )
