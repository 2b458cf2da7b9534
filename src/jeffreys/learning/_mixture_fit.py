"""Fit one normal to each basin, by adaptive importance sampling. Often no flow is then needed."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._run.budget import Budget
from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..diagnostics._score import MISSED_WEIGHT, NOTABLE_MISS
from ..diagnostics._weights import NOTABLE_LOG_Z
from ..ensemble._estimate import Estimate
from ..ensemble._weights import effective_fraction, log_mean_exp, truncated
from ..losses._terms import tamed
from ..models._composed import Patch
from ..models._em import em_step
from ..models._mixture import Mixture, rolled
from ..models._model import Normal, widening
from ..models._sample import MAX_SCORED, Sample
from ..potentials._energy import TargetEnergy
from ..search._basins import Basins
from ..search._screening import Cloud
from ..search._search import LATER_REACH
from ._challenge import challenge, challengers, floors
from ._local_normals import chain_sizes, local_normals
from ._replay_buffer import WIDE_EVERY

MOST_COMPONENTS = 64  # beyond these a flow is the cheaper
MORE_SPLITS = 6  # beyond two for each basin. A shape that needs more is better left to a flow
ROUNDS, ROUND_SHARE = 12, 0.03  # of a budget
DRAWS_PER_NUMBER = 24  # fitted number; each adds up to 1 / draws to the variance of log w
FEWEST_DRAWS, MOST_DRAWS = 1024, 6144  # enough to measure a CESS; cheaper than a flow
PROBE_SHARE, MOST_PROBES = 0.3, 2**16  # of the calls so far. They meet a spike that lies on a slab
ENDS_AT, GAINING_ENDS_AT = 0.45, 0.75  # of a cap, so that a flow can follow; unless this gains
FAINT, FAINT_SHARE = 8, 1e-6  # the lowest basins of next to no mass; each slows a draw
KEPT_SHARE = 1e-4  # of the mass, for a normal that a challenge has added
POOLED = 2 * MOST_DRAWS  # earlier draws; older ones came from a poorer mixture, and each costs time
EM_STEPS = 4  # for each round; components that do not overlap need one step
SPLIT_SHARE = 0.7  # of the components, so that a few rounds can reach the most
STALL = 0.2  # of -log CESS. A round that gains less is followed by more components
HOPELESS, GOOD = 0.1, 0.85  # a CESS that more components will not mend; one that needs no flow
SPARE = 0.6  # of what `enough_cess` leaves to lose, since one more round costs so little


@record("mixture fit")
class MixtureFit(NamedTuple):
    """Attributes:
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
    def is_plain(self) -> bool:
        """Many components in a basin mean a curved shape, whose far ends draws may not reach."""
        return _heavy(self.mixture.log_shares) <= 2 * self.basins


def fit_mixture(
    target: TargetEnergy,
    basins: Basins,
    seen: Sample,
    enough: float,
    alone: bool,
    run: Run,
    random: Random,
) -> MixtureFit | None:
    """One normal for each basin, and more for whatever was seen that those do not explain.

    `alone` says that it may be the whole generator, so that a good one needs no calls kept back.
    """
    budget = run.budget
    if not (mixture := _first_mixture(target, basins.heavy(), budget, random)):
        return None
    count = len(mixture)
    # The first challenge comes early, before the components stretch to reach what they lack.
    for turn, rounds in enumerate((1, ROUNDS, ROUNDS // 3)):
        if not (fit := refine_mixture(target, mixture, enough, budget, random, rounds, count)):
            return None
        assert fit.log_z
        assert fit.seen
        if turn == 1:
            spare = budget.capped and alone and fit.cess > GOOD  # no flow will need the calls
            seen = seen.joined(_probes(target, fit.mixture, spare, run, random), fit.seen)
            seen = seen.joined(floors(seen, fit.mixture, fit.log_z.value, target, budget))
        mixture, log_z, count = fit.mixture, fit.log_z.value, fit.basins
        # Refitting mends a poor shape more cheaply than further rounds of the challenge would.
        everything, looks = seen.joined(fit.seen), 1 if budget.limited else 2
        if not turn:  # only whole modes are looked for yet
            everything = challengers(everything, mixture, log_z, MISSED_WEIGHT)
        patch = challenge(mixture, log_z, everything, target, None, budget, random, looks).patch
        mixture = _absorbed(mixture, patch) if patch else mixture
        spent = budget.left(GAINING_ENDS_AT if alone else ENDS_AT) < 0
        if turn and (spent or not patch or patch.share < NOTABLE_LOG_Z):
            break
    assert fit
    assert fit.seen
    seen = fit.seen.joined(challengers(seen, mixture, log_z))
    return fit._replace(mixture=_with_faint(mixture, basins), seen=seen)


def refine_mixture(
    target: TargetEnergy,
    mixture: Mixture,
    enough: float,
    budget: Budget,
    random: Random,
    rounds: int = ROUNDS,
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
        if (
            not left
            or budget.left(ENDS_AT if stalls > 1 or best_cess < HOPELESS else GAINING_ENDS_AT) < 0
        ):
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


def _absorbed(mixture: Mixture, patch: Patch) -> Mixture:
    """Light normals would only slow the refitting. What they explain challenges again later."""
    normals = cast(Mixture, patch.model)
    if not (heavy := normals.log_shares > math.log(KEPT_SHARE / patch.share)).any():
        return mixture
    mixture = mixture.joined(normals.components(heavy), patch.share)
    return mixture.components(mixture.log_shares.argsort(descending=True)[:MOST_COMPONENTS])


def _with_faint(mixture: Mixture, basins: Basins) -> Mixture:
    """With a rough normal for each basin of next to no mass, where a rare event may lie."""
    labels = basins.labels
    typical = basins.typical
    energies = basins.energies
    scales = basins.scales
    if labels is None or typical is None or energies is None or scales is None:
        return mixture
    rows = energies.argsort(stable=True)
    rows = rows[~torch.isin(labels[rows], labels[typical])]
    rows = (
        rows[(labels[rows, None] == labels[rows]).int().argmax(1).unique()[:FAINT]]
        if len(rows)
        else rows
    )
    rows = rows[(scales[rows] > 0).all(1)]
    if not len(rows):
        return mixture
    roots = scales[rows].diag_embed()
    return mixture.joined(
        Mixture(0 * energies[rows], basins.points[rows], roots, mixture.circles), FAINT_SHARE
    )


def _heavy(log_shares: Tensor) -> int:
    return int((log_shares > math.log(NOTABLE_MISS)).sum())


def _first_mixture(
    target: TargetEnergy, basins: Basins, budget: Budget, random: Random
) -> Mixture | None:
    labels, scales = basins.labels, basins.scales
    if labels is None or scales is None or labels.max() >= MOST_COMPONENTS:
        return None
    members = [(labels == label).nonzero()[:, 0] for label in range(int(labels.max()) + 1)]
    chains, calls = chain_sizes(target, len(members), budget, ROUND_SHARE)
    starts = torch.stack(
        [basins.points[rows[random.integers(len(rows), chains)]] for rows in members]
    )
    if basins.energies is not None:  # the first of each is the lowest, which is nearest to normal
        starts[:, 0] = basins.points[torch.stack([x[basins.energies[x].argmin()] for x in members])]
    widths = torch.stack([scales[rows].median(0).values for rows in members])
    with target.forgiving():
        return local_normals(target, starts, widths, calls, random)[0]


def _probes(
    target: TargetEnergy, mixture: Mixture, spare: bool, run: Run, random: Random
) -> Sample:
    """Draws that may meet a spike on a slab. Any `spare` calls make up for a capped search too."""
    count = run.budget.count(
        min(round(PROBE_SHARE * run.meter.calls), MOST_PROBES), 2 * ROUND_SHARE
    )
    if not spare:
        return _explorers(target, mixture, count, random)[1]
    count = run.budget.count(MOST_PROBES, PROBE_SHARE) // 2
    points = Cloud(Normal.like(mixture), LATER_REACH).draw(count, target.space, random)
    with target.forgiving():
        around = Sample(points, target.value(points))
    return around.joined(_explorers(target, mixture, count, random)[1])


def _explorers(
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
        self._drew: list[
            tuple[Mixture, int, Tensor]
        ] = []  # with its count, and its energies at all

    def add(self, mixture: Mixture, size: int, random: Random) -> float:
        """Return the mixture's CESS."""
        flatter, new = _explorers(self._target, mixture, size, random)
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
