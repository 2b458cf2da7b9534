"""Fit one normal to each basin, and more where those fall short. Often no flow is then needed."""

import math
from typing import cast

import torch

from .._run.budget import Budget
from .._run.random import Random
from .._run.run import Run
from ..diagnostics._score import MISSED_WEIGHT, UNEXPLAINED
from ..diagnostics._weights import NOTABLE_LOG_Z
from ..ensemble._estimate import Estimate
from ..models._composed import Patch
from ..models._mixture import Mixture
from ..models._model import Normal
from ..models._sample import Sample
from ..potentials._energy import TargetEnergy
from ..search._basins import Basins
from ..search._screening import Cloud
from ..search._search import LATER_REACH, NEAR_REACH
from ._challenge import challenge, challengers, floors
from ._local_normals import chain_sizes, local_normals
from ._refinement import (
    ENDS_AT,
    GAINING_ENDS_AT,
    GOOD,
    MOST_COMPONENTS,
    ROUND_SHARE,
    ROUNDS,
    MixtureFit,
    explorers,
    refine_mixture,
)

PROBE_SHARE, MOST_PROBES = 0.3, 2**16  # of the calls so far. They meet a spike that lies on a slab
SPARE_SHARE = 0.65  # of what a cap has left. The rest weighs what they find, and checks the result
LOOKS = 4  # for modes that the search missed; a cap seldom affords more
FAINT, FAINT_SHARE = 8, 1e-6  # the lowest basins of next to no mass; each slows a draw
KEPT_SHARE = 1e-4  # of the mass, for a normal that a challenge has added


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

    def refined(mixture: Mixture, rounds: int, count: int) -> MixtureFit | None:
        return refine_mixture(target, mixture, enough, budget, random, rounds, count)

    def challenged(fit: MixtureFit, seen: Sample, above: float) -> tuple[MixtureFit, float]:
        """With normals for what it neglects, and their share. Refitting mends a shape."""
        log_z, rounds = cast(Estimate, fit.log_z), 1 if budget.limited else 2
        seen = challengers(seen.joined(cast(Sample, fit.seen)), fit.mixture, log_z.value, above)
        patch = challenge(
            fit.mixture, log_z.value, seen, target, None, budget, random, rounds
        ).patch
        if not patch:
            return fit, 0
        log_z = Estimate(
            log_z.value - math.log1p(-patch.share), math.hypot(log_z.error, patch.share)
        )
        return fit._replace(mixture=_absorbed(fit.mixture, patch), log_z=log_z), patch.share

    mixture = _first_mixture(target, basins.heavy(), budget, random)
    if not (fit := mixture and refined(mixture, 1, len(mixture))):
        return None
    # Whole modes are added first, before the components stretch to reach them.
    if not (fit := refined(challenged(fit, seen, MISSED_WEIGHT)[0].mixture, ROUNDS, fit.basins)):
        return None
    if fit.needs_no_flow or not budget.capped:
        spare = budget.capped and alone
        seen = seen.joined(_probes(target, fit.mixture, basins, spare, run, random))
    # The flank of one unknown mode can hide another's, so each find calls for one more look.
    for _ in range(LOOKS):
        if good := fit.cess > GOOD:  # or else the points that it explains worst show its own faults
            log_z = cast(Estimate, fit.log_z).value
            seen = seen.joined(floors(seen, fit.mixture, log_z, target, budget, random))
        fit, added = challenged(fit, seen, UNEXPLAINED)
        if added < NOTABLE_LOG_Z:
            break
        if budget.left(GAINING_ENDS_AT if alone else ENDS_AT) >= 0:
            fit = refined(fit.mixture, ROUNDS // 3, fit.basins) or fit
        if not good:
            fit = challenged(fit, seen, UNEXPLAINED)[0]
            break
    unexplained = challengers(seen, fit.mixture, cast(Estimate, fit.log_z).value)
    seen = cast(Sample, fit.seen).joined(unexplained)
    return fit._replace(mixture=_with_faint(fit.mixture, basins), seen=seen)


def _absorbed(mixture: Mixture, patch: Patch) -> Mixture:
    """Light normals would only slow the refitting. What they explain challenges again later."""
    normals = cast(Mixture, patch.model)
    if not (heavy := normals.log_shares > math.log(KEPT_SHARE / patch.share)).any():
        return mixture
    mixture = mixture.joined(normals.components(heavy), patch.share)
    return mixture.components(mixture.log_shares.argsort(descending=True)[:MOST_COMPONENTS])


def _with_faint(mixture: Mixture, basins: Basins) -> Mixture:
    """With a rough normal for each basin of next to no mass, where a rare event may lie."""
    labels, typical, energies, scales = (
        basins.labels,
        basins.typical,
        basins.energies,
        basins.scales,
    )
    if labels is None or typical is None or energies is None or scales is None:
        return mixture
    rows = energies.argsort(stable=True)
    rows = rows[~torch.isin(labels[rows], labels[typical]) & (scales[rows] > 0).all(1)]
    if not len(rows):
        return mixture
    lowest = rows[(labels[rows, None] == labels[rows]).int().argmax(1).unique()[:FAINT]]
    parts = 0 * energies[lowest], basins.points[lowest], scales[lowest].diag_embed()
    return mixture.joined(Mixture(*parts, mixture.circles), FAINT_SHARE)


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
    target: TargetEnergy, mixture: Mixture, basins: Basins, spare: bool, run: Run, random: Random
) -> Sample:
    """Draws that may meet a spike on a slab. Any `spare` calls make up for a capped search too."""
    count = run.budget.count(
        min(round(PROBE_SHARE * run.meter.calls), MOST_PROBES), 2 * ROUND_SHARE
    )
    if not spare:
        return explorers(target, mixture, count, random)[1]
    count = int(min(MOST_PROBES, SPARE_SHARE * run.budget.left())) // 3
    clouds = [Cloud(Normal.like(mixture), LATER_REACH)]
    clouds += [Cloud(each, NEAR_REACH) for each in basins.nearby]
    each = 2 * count // len(clouds)
    points = torch.cat([cloud.draw(each, target.space, random) for cloud in clouds])
    with target.forgiving():
        around = Sample(points, target.value(points))
    return around.joined(explorers(target, mixture, count, random)[1])
