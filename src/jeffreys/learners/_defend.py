"""Weigh before you discard: every point that a fit has seen may challenge a model.

A point's energy is known, so the weight p / q that it would have as a draw is free. Where that is
far above Z, the model neglects something. A normal is fitted there and its mass is weighed. It then
joins the model with that share, however small, so nothing that was seen is ever dropped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import DEFENCE
from .._run.budget import Budget
from .._run.random import Random
from ..diagnostics._score import MISSED_WEIGHT, NOTABLE_MISS, UNEXPLAINED
from ..diagnostics._weights import NOTABLE_LOG_Z
from ..ensemble._weights import log_mean_exp
from ..explore._bfgs import HORIZON, bfgs, slope_calls
from ..explore._screening import spread_out
from ..models._composed import Defence, defended
from ..models._mixture import Mixture
from ..models._model import Model, Sample
from ..potentials._energy import TargetEnergy
from ._local_normals import CHAIN_CALLS, CHAINS, WIDTH_STEPS, chain_sizes, local_normals, widths_at

SUSPECT = 0.1  # in log w, or of a height. A normal that fits its basin is right to a few percent
COVERED = 2.0  # times the model's density. Only mass above that is counted as neglected
BROAD_SHARE = 0.005  # of the draws, for wide normals whose heavy tails explain remote points
LEAST_SHARE = 1e-6  # of a new normal, so that a point of negligible mass is explained too
ROUNDS, PATIENCE = 5, 2  # rounds in all; those that may find nothing while challengers remain
AT_ONCE, KEPT = 6, 512  # new normals in a round; of the heaviest challengers, and of the rest
TWINS = 0.5  # in mean log-density. A normal that gains less on another adds nothing to it
DRAWS_EACH = 256  # weigh a normal to a few percent


class Defended(NamedTuple):
    defence: Defence | None  # for all that was unexplained, if anything was
    settled: bool = True  # unless some mass could not be weighed, or more was still being found


def defend(
    model: Model,
    log_z: float,
    seen: Sample,
    target: TargetEnergy,
    random: Random,
    *,
    broad: Mixture | None = None,
    normals: Mixture | None = None,
    rounds: int = ROUNDS,
) -> Defended:
    """Normals for the mass that the model neglects, as any of these points show it.

    Args:
        log_z: what the model's own draws give.
        broad: is tried first, at no call.
        normals: the model, if it is a close mixture. Its worst points are then followed downhill.
    """
    budget = target.evaluator.run.budget
    if normals:
        with budget.until(DEFENCE.ends_at):
            seen = seen.joined(descents(seen, normals, log_z, target, random))
    seen = challengers(seen, model, log_z)
    found = Defended(Defence(broad, BROAD_SHARE) if broad and len(seen.points) else None, False)
    with budget.until(DEFENCE.ends_at):
        for found in _rounds(model, found.defence, log_z, seen, target, random, rounds):  # noqa: B007, B020
            pass
    return found


def _rounds(
    model: Model,
    defence: Defence | None,
    log_z: float,
    seen: Sample,
    target: TargetEnergy,
    random: Random,
    rounds: int,
) -> Iterator[Defended]:
    """The defence as it grows."""
    budget, idle, settled = target.evaluator.run.budget, 0, True
    for turn in range(rounds):
        present = defended(model, defence)
        seen = challengers(seen, present, log_z) if defence else seen
        if not len(seen.points) or idle == PATIENCE:
            yield Defended(defence, settled)
            return
        # After one round, only points that ordinary draws would all but never reach call for more.
        missed = len(challengers(seen.rows(slice(1)), present, log_z, MISSED_WEIGHT).points)
        # If the heaviest had next to no mass, the rest are taken to be more of the same.
        yield Defended(defence, settled and bool(idle or not missed))
        if not (count := _affordable(target, budget)) or (turn and not missed):
            return
        rows = spread_out(seen.points, model, count, random)
        with target.forgiving():
            normals, chains = _normals_at(seen.rows(rows), model.scale, target, budget, random)
            log_masses, drawn = _neglected(normals, present, log_z, target, budget, random)
            # Places that each hold next to no mass may be parts of one phase, as of a shell.
            is_faint = log_masses.logsumexp(0) < math.log(NOTABLE_MISS)
            if len(seen.points) > 2 * target.space.dim**2 and is_faint:
                whole = Mixture.fitted(seen.points, normals.periodic)
                own, more = _neglected(whole, present, log_z, target, budget, random)
                normals, log_masses = normals.joined(whole, 0.5), torch.cat([log_masses, own])
                drawn = drawn.joined(more)
        log_total = torch.logaddexp(log_masses.logsumexp(0), log_masses.new_zeros(()))
        shares = (log_masses - log_total).clamp(min=math.log(LEAST_SHARE))
        share = min(float(shares.exp().sum()), 1 - LEAST_SHARE)
        new = Defence(normals.changed(log_shares=shares), share)
        defence, log_z = defence.joined(new) if defence else new, log_z + float(log_total)
        idle += share < NOTABLE_MISS
        # A normal that cannot explain its own chains has not weighed their basin.
        left = defended(model, defence).value(chains.points) - chains.energies - log_z
        settled = bool(left.median(1).values.max() < math.log(MISSED_WEIGHT))
        tried = torch.zeros_like(seen.energies, dtype=torch.bool).index_fill(0, rows, True)
        seen = seen.rows(~tried).joined(drawn, Sample(*(x[:, -1] for x in chains)))
    yield Defended(defence, settled and share < NOTABLE_LOG_Z)


def challengers(seen: Sample, model: Model, log_z: float, above: float = UNEXPLAINED) -> Sample:
    """The points that the model does not explain, the heaviest first."""
    if not len(seen.points):
        return seen
    excess = (model.value(seen.points) - seen.energies - log_z).nan_to_num(-torch.inf)
    excess = excess.where(seen.energies.isfinite(), -torch.inf)
    order = excess.argsort(descending=True, stable=True)[: int((excess > math.log(above)).sum())]
    return seen.rows(order[:KEPT]).joined(seen.rows(order[KEPT:]).thinned(KEPT))


def descents(
    seen: Sample, mixture: Mixture, log_z: float, target: TargetEnergy, random: Random
) -> Sample:
    """The ends of the ways downhill from the points that the mixture explains worst.

    A point on the flank of an unknown mode has next to no weight, but the mode's floor has.
    """
    seen, budget = seen.rows(seen.energies.isfinite()), target.evaluator.run.budget
    tailed, normal = (mixture.value(seen.points, tails) for tails in (True, False))
    # Far out, the heavy tails explain any point, and a normal's small misfit grows with the height.
    heights = (normal - mixture.value(mixture.means, False).median()).clamp(min=len(mixture.mean))
    scores = torch.stack(
        [tailed - seen.energies - log_z, (normal - seen.energies - log_z) / heights]
    )
    worst = scores.nan_to_num(-torch.inf).topk(min(KEPT // 2, len(heights)))
    each = 2 * HORIZON * slope_calls(target)
    count, starts = budget.count(AT_ONCE, DEFENCE.share, each), seen.rows(slice(0))
    for rows, values in zip(worst.indices, worst.values, strict=True):
        if len(rows := rows[values > SUSPECT]):  # the very worst may all lie on one flank
            rows = rows[spread_out(seen.points[rows], mixture, count, random)]
            starts = starts.joined(seen.rows(rows))
    if not (len(starts.points) and _affordable(target, budget)):
        return starts
    with target.forgiving():
        units = widths_at(target, starts, mixture.scale) / 4  # a whole one may step over a spike
        return bfgs(target, *starts, units, budget.count(each * len(units), 2 * DEFENCE.share))


def _affordable(target: TargetEnergy, budget: Budget) -> int:
    """The new normals of a round, or 0 if a cap cannot afford one."""
    dim = target.space.dim
    each = 2 * dim * WIDTH_STEPS + (dim + 1) * slope_calls(target) + CHAIN_CALLS
    most = budget.left(DEFENCE.ends_at) / each
    return int(max(0, min(budget.count(AT_ONCE, 2 * DEFENCE.share, each), most)))


def _normals_at(
    starts: Sample, units: Tensor, target: TargetEnergy, budget: Budget, random: Random
) -> tuple[Mixture, Sample]:
    chains, calls = chain_sizes(target, len(starts.points), budget, DEFENCE.share)
    widths, points = widths_at(target, starts, units), starts.points[:, None].expand(-1, chains, -1)
    normals, seen = local_normals(target, points, widths, calls, random)
    stride = math.ceil(seen.energies.shape[1] / CHAINS)
    seen = Sample(*(x[:, stride - 1 :: stride] for x in seen))
    # Starts in one basin give twins, each of which fits the other's chains about as well.
    even = normals.changed(log_shares=torch.zeros_like(normals.log_shares))
    fits = even.log_parts(seen.points.flatten(0, 1)).unflatten(1, (len(even), -1)).mean(2)
    new = ~(fits > fits.diagonal() - TWINS).triu(1).any(0)
    return normals.components(new), seen.rows(new)


def _neglected(
    normals: Mixture,
    model: Model,
    log_z: float,
    target: TargetEnergy,
    budget: Budget,
    random: Random,
) -> tuple[Tensor, Sample]:
    """The log of the mass that each finds beyond the model's, over Z. Return its draws too."""
    even = normals.changed(log_shares=torch.zeros_like(normals.log_shares))
    count = budget.count(DRAWS_EACH * len(even), DEFENCE.share)
    points, own = (x[0] for x in even.quasi_random(random, 1, count))
    energies = target.value(points)
    log_p = -energies - log_z
    covered = (math.log(COVERED) - model.value(points) - log_p).clamp(max=0)
    log_weights = (log_p + (-covered.exp()).log1p() + own).nan_to_num(-torch.inf, neginf=-torch.inf)
    return log_mean_exp(even.log_parts(points) + own + log_weights), Sample(points, energies)
