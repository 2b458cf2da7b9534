"""Adaptive importance sampling: refit a mixture to its own weighted draws, and split it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import MIXTURE, Plan
from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._score import NOTABLE_MISS
from ..ensemble._estimate import Estimate
from ..ensemble._weights import effective_fraction, log_mean_exp, truncated
from ..losses._terms import tamed
from ..models._mixture import Mixture, at_once, elliptical_step, em_step, rolled
from ..models._model import MAX_SCORED, Sample, widening
from ..potentials._energy import TargetEnergy
from ._rounds import Progress, Round, Stopping, learn

MOST_COMPONENTS = 64  # beyond these a flow is the cheaper
MORE_SPLITS = 6  # beyond two for each basin. A shape that needs more is better left to a flow
ROUNDS, PATIENCE = 12, 3  # a stall is followed by more components, which take a round to settle
DRAWS_PER_NUMBER = 24  # fitted number; each adds up to 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 6144  # enough to measure a CESS; cheaper than a flow
WIDE_SHARE = 1 / 3  # of the draws, from wider normals, which show the tails
POOLED = 2 * MOST_DRAWS  # earlier draws; older ones came from a poorer mixture, and each costs time
EM_STEPS = 4  # for each round; components that do not overlap need one step
SPLIT_SHARE = 0.7  # of the components, so that a few rounds can reach the most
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


@record("weighed mixture")
class Weighed(NamedTuple):
    mixture: Mixture
    cess: float

    @property
    def cost(self) -> float:
        return -math.log(max(self.cess, 1e-300))


def refine_mixture(
    name: str,
    target: TargetEnergy,
    mixture: Mixture,
    plan: Plan,
    random: Random,
    rounds: int,
    basins: int | None = None,
) -> MixtureFit | None:
    """`None` if no draw has any weight.

    By default each component stands for a basin. So it does if they fit well from the start.
    """
    known = basins or len(mixture)
    most = min(MOST_COMPONENTS, 2 * known + MORE_SPLITS)

    def weighed(mixture: Mixture, pool: "_Pool | None") -> tuple[Weighed, "_Pool"]:
        dim = target.space.dim
        wanted = DRAWS_PER_NUMBER * len(mixture) * dim * (dim + 3) // 2
        size = plan.count(min(plan.run.widened(max(wanted, FEWEST_DRAWS)), MOST_DRAWS), MIXTURE)
        pool, cess = _Pool.grown(pool, target, mixture, size, random)
        return Weighed(mixture, cess), pool

    def start() -> Round:
        first, pool = weighed(mixture, None)
        return Round(first, (pool, len(mixture) if first.cess > GOOD else known))

    def improve(progress: Progress) -> Round | None:
        (mixture, cess), (pool, basins) = progress.latest, progress.memory
        if not cess or rounds == 1:
            return None
        if progress.stalls and cess > HOPELESS and len(mixture) < most:
            mixture = _split(mixture, pool, most)
        log_weights = truncated(pool.log_weights)
        for _ in range(EM_STEPS):
            mixture = em_step(mixture, pool.sample.points, log_weights, log_visits=pool.log_visits)
        new, pool = weighed(elliptical_step(mixture, pool.sample.points, log_weights), pool)
        return Round(new, (pool, basins))

    rule = Stopping(MIXTURE, rounds - 1, SPARE * plan.goal, PATIENCE, fair=plan.goal)
    done = learn(name, start, improve, rule, plan.run, random)
    (pool, basins), best = done.memory, done.best
    if not best.cess:
        return None
    references = pool.sample.resampled(truncated(pool.log_weights), random)
    seen = pool.sample.thinned(MAX_SCORED)
    return MixtureFit(best.mixture, best.cess, references, basins, log_z_of(pool.log_weights), seen)


def log_z_of(log_weights: Tensor) -> Estimate:
    """Rough, and a little low, since no one weight may decide it."""
    capped = truncated(log_weights)
    value, worth = torch.stack([log_mean_exp(capped), effective_fraction(capped)]).tolist()
    return Estimate(value, (worth * len(capped)) ** -0.5 if worth else math.inf)


def explorers(
    target: TargetEnergy, mixture: Mixture, size: int, random: Random
) -> tuple[Mixture, Sample]:
    """A mixture that draws light components and tails more, to show them, and its draws."""
    even = mixture.changed(log_shares=mixture.log_shares.clamp(min=-6) / 2)
    wide = even.widened(widening(len(mixture.mean)))
    points = (flatter := even.joined(wide, WIDE_SHARE)).draw(random, size)
    with target.forgiving():
        return flatter, Sample(points, target.value(points))


@record("pool")
class _Pool(NamedTuple):
    """The latest rounds' draws, weighted against the sum of the mixtures that drew them.

    Attributes:
        drew: each mixture, its count of draws, and its energies at all the points.
    """

    sample: Sample
    drew: list[tuple[Mixture, int, Tensor]]
    log_visits: Tensor

    @property
    def log_weights(self) -> Tensor:
        return -self.sample.energies - self.log_visits

    @staticmethod
    def grown(
        pool: "_Pool | None", target: TargetEnergy, mixture: Mixture, size: int, random: Random
    ) -> tuple["_Pool", float]:
        """With fresh draws for the mixture. Return its CESS too."""
        flatter, new = explorers(target, mixture, size, random)
        sample, drew = (pool.sample.joined(new), pool.drew) if pool else (new, [])
        while sum(n for _, n, _ in drew) > POOLED:
            drew = drew[1:]
        total = size + sum(n for _, n, _ in drew)
        sample = sample.rows(slice(-total, None))
        drew = [(q, n, torch.cat([old, q.value(new.points)])[-total:]) for q, n, old in drew]
        drew.append((flatter, size, flatter.value(sample.points)))
        log_visits = torch.stack([math.log(n / total) - x for _, n, x in drew]).logsumexp(0)
        drawn, own = (x - new.energies for x in (drew[-1][2][-size:], mixture.value(new.points)))
        # The CESS is 1 / E_p[w / Z], and one outlier must not decide it.
        relative = (own - log_mean_exp(drawn)).exp().clamp(max=size ** (1 / 3))
        cess = (1 / (truncated(drawn).softmax(0) @ relative)).nan_to_num(0, 0).clamp(max=1)
        return _Pool(sample, drew, log_visits), float(cess)


def _split(mixture: Mixture, pool: _Pool, most: int) -> Mixture:
    """Halve the worst components, each along the way in which it draws too little."""
    points, parts = pool.sample.points, mixture.log_parts(pool.sample.points)
    masses = (parts.log_softmax(0) + pool.log_weights.log_softmax(0)).exp()
    errors = tamed(-pool.sample.energies - parts.logsumexp(0))
    errors = errors - masses.sum(0) @ errors
    count = min(math.ceil(SPLIT_SHARE * len(parts)), most - len(parts))
    worst = (masses @ errors.square()).topk(count).indices
    means, roots, shares = mixture.means.clone(), mixture.roots, mixture.log_shares.clone()
    spreads, few = [], at_once(points)
    for rows, offsets in zip(
        worst.split(few), mixture.components(worst).offsets(points), strict=True
    ):
        standard = torch.linalg.solve_triangular(roots[rows], offsets, upper=False)
        spreads.append(masses[rows, None] * errors.clamp(min=0) * standard @ standard.mT)
    ways = torch.linalg.eigh(torch.cat(spreads).nan_to_num(0, 0, 0)).eigenvectors[..., -1:]
    shift = 0.7 * (roots[worst] @ ways)[..., 0]
    shares[worst] -= math.log(2)
    others = rolled(means[worst], -shift, mixture.periodic)
    means[worst] = rolled(means[worst], shift, mixture.periodic)
    both = mixture.components(torch.cat([torch.arange(len(mixture)).to(worst), worst]))
    return both.changed(
        log_shares=torch.cat([shares, shares[worst]]), means=torch.cat([means, others])
    )
