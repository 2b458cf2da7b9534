"""Fit one normal to each basin, and more where those fall short. Often no flow is then needed."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._plan import CHAINS, MIXTURE, Plan
from .._run.random import Random
from ..diagnostics._score import MISSED_WEIGHT, UNEXPLAINED
from ..diagnostics._weights import NOTABLE_LOG_Z
from ..ensemble._estimate import Estimate
from ..explore._basins import Basins
from ..explore._screening import Cloud
from ..explore._search import LATER_REACH, NEAR_REACH
from ..models._composed import Defence
from ..models._mixture import Mixture
from ..models._model import Normal, Sample
from ..potentials._energy import TargetEnergy
from ._defend import challengers, defend
from ._local_normals import chain_sizes, local_normals
from ._mixture import GOOD, HOPELESS, MOST_COMPONENTS, ROUNDS, MixtureFit, explorers, refine_mixture

CROWDED = 12  # times the usual count of walkers in a basin, which chance does not give
LOOKS = 4  # for modes that the search missed; a cap seldom affords more
FAINT, FAINT_SHARE = 8, 1e-6  # the lowest basins of next to no mass; each slows a draw
KEPT_SHARE = 1e-4  # of the mass, for a normal that a defence has added


def fit_normals(
    target: TargetEnergy,
    basins: Basins,
    seen: Sample,
    plan: Plan,
    random: Random,
    show: Callable[[MixtureFit], None] = lambda _: None,
) -> MixtureFit | None:
    """One normal for each basin, and more for whatever was seen that those do not explain."""
    run = plan.run

    def refined(name: str, mixture: Mixture, rounds: int, count: int) -> MixtureFit | None:
        if fit := refine_mixture(name, target, mixture, plan, random, rounds, count):
            show(fit)
        return fit

    def defended(
        name: str, fit: MixtureFit, seen: Sample, above: float
    ) -> tuple[MixtureFit, float]:
        return run.once(name, partial(_defended, fit, seen, above, target, plan, random), random)

    heavy = basins.heavy()
    mixture = run.once("normals", partial(_first_mixture, target, heavy, random), random)
    if not (fit := mixture and refined("first draws", mixture, 1, len(mixture))):
        return None
    if fit.cess < HOPELESS and _are_too_many(heavy):  # the corners of a cube lie on a shell too
        return None
    # Whole modes are added first, before the components stretch to reach them.
    whole = defended("whole modes", fit, seen, MISSED_WEIGHT)[0]
    if not (fit := refined("refits", whole.mixture, ROUNDS, fit.basins)):
        return None
    seen = seen.joined(
        run.once("looks", partial(_looks, target, fit, basins, plan, random), random)
    )
    # The flank of one unknown mode can hide another's, so each find calls for one more look.
    for look in range(LOOKS):
        is_close = fit.cess > GOOD
        fit, added = defended(f"look {look}", fit, seen, UNEXPLAINED)
        if added < NOTABLE_LOG_Z:
            break
        if plan.left(MIXTURE) >= 0:
            fit = refined(f"refits {look}", fit.mixture, ROUNDS // 3, fit.basins) or fit
        if not is_close:
            fit = defended("last look", fit, seen, UNEXPLAINED)[0]
            break
    unexplained = challengers(seen, fit.mixture, cast(Estimate, fit.log_z).value)
    seen = cast(Sample, fit.seen).joined(unexplained)
    return fit._replace(mixture=_with_faint(fit.mixture, basins), seen=seen)


def rough_mixture(basins: Basins, periodic: Tensor) -> Mixture | None:
    """From the lowest walker of each basin and its scales, at no call."""
    if not (walkers := basins.walkers) or basins.labels is None:
        return None
    order = walkers.energies.argsort(stable=True)
    order = order[(walkers.scales[order] > 0).all(1)]
    if not len(order):
        return None
    firsts = (basins.labels[order, None] == basins.labels[order]).int().argmax(1).unique()
    lowest = walkers.rows(order[firsts[:FAINT]])
    circles = periodic if periodic.any() else None
    return Mixture(-lowest.free_energies, lowest.points, lowest.scales.diag_embed(), circles)


def _defended(
    fit: MixtureFit, seen: Sample, above: float, target: TargetEnergy, plan: Plan, random: Random
) -> tuple[MixtureFit, float]:
    """With normals for what it neglects, and their share. Refitting mends a shape."""
    log_z, mixture = cast(Estimate, fit.log_z), fit.mixture
    seen = seen.joined(cast(Sample, fit.seen))
    # The points that a poor mixture explains worst show only its own faults.
    normals = mixture if fit.cess > GOOD and above == UNEXPLAINED else None
    seen = seen if normals else challengers(seen, mixture, log_z.value, above)
    rounds = 1 if plan.frugal else 2
    defence = defend(
        mixture, log_z.value, seen, target, random, normals=normals, rounds=rounds
    ).defence
    if not defence:
        return fit, 0.0
    value, error = log_z.value - math.log1p(-defence.share), math.hypot(log_z.error, defence.share)
    absorbed = fit._replace(mixture=_absorbed(mixture, defence), log_z=Estimate(value, error))
    return absorbed, defence.share


def _absorbed(mixture: Mixture, defence: Defence) -> Mixture:
    """Light normals would only slow the refitting. What they explain challenges again later."""
    normals = cast(Mixture, defence.model)
    if not (heavy := normals.log_shares > math.log(KEPT_SHARE / defence.share)).any():
        return mixture
    mixture = mixture.joined(normals.components(heavy), defence.share)
    return mixture.components(mixture.log_shares.argsort(descending=True)[:MOST_COMPONENTS])


def _with_faint(mixture: Mixture, basins: Basins) -> Mixture:
    """With a rough normal for each basin of next to no mass, where a rare event may lie."""
    labels, typical = basins.labels, basins.typical
    if labels is None or typical is None or not (walkers := basins.walkers):
        return mixture
    rows = ~torch.isin(labels, labels[typical])
    points, energies, scales, _ = walkers.rows(rows)
    others = basins._replace(points=points, energies=energies, scales=scales, labels=labels[rows])
    if not (faint := rough_mixture(others, mixture.periodic)):
        return mixture
    return mixture.joined(faint.changed(log_shares=torch.zeros_like(faint.log_shares)), FAINT_SHARE)


def _first_mixture(target: TargetEnergy, basins: Basins, random: Random) -> Mixture | None:
    labels, scales = basins.labels, basins.scales
    if labels is None or scales is None:
        return None
    if _are_too_many(basins):
        return _as_one_phase(target, basins, labels, random)
    members = [(labels == label).nonzero()[:, 0] for label in range(int(labels.max()) + 1)]
    chains, calls = chain_sizes(target, len(members), target.evaluator.run.budget, MIXTURE.share)
    starts = torch.stack(
        [basins.points[rows[random.integers(len(rows), chains)]] for rows in members]
    )
    if basins.energies is not None:  # the first of each is the lowest, which is nearest to normal
        starts[:, 0] = basins.points[torch.stack([x[basins.energies[x].argmin()] for x in members])]
    widths = torch.stack([scales[rows].median(0).values for rows in members])
    with target.forgiving():
        return local_normals(target, starts, widths, calls, random)[0]


def _are_too_many(basins: Basins) -> bool:
    return basins.labels is not None and bool(basins.labels.max() >= MOST_COMPONENTS)


def _as_one_phase(
    target: TargetEnergy, basins: Basins, labels: Tensor, random: Random
) -> Mixture | None:
    """Too many basins for a normal each may be parts of one shell. A crowded one stands apart."""
    counts = labels.bincount()
    is_apart = counts[labels] > CROWDED * counts.double().mean()
    rest = Mixture.fitted(basins.points[~is_apart], target.space.periodic)
    if rest.radii is None:
        return None
    if not is_apart.any():
        return rest
    normals = _first_mixture(target, basins._replace(typical=is_apart).heavy(), random)
    return normals and normals.joined(rest, 0.5)


def _looks(
    target: TargetEnergy, fit: MixtureFit, basins: Basins, plan: Plan, random: Random
) -> Sample:
    """Draws that may meet a spike on a slab, and any trial points that a cap has calls left for."""
    own, around = plan.looks(fit.needs_no_flow)
    clouds = [Cloud(Normal.like(fit.mixture), LATER_REACH)]
    clouds += [Cloud(each, NEAR_REACH) for each in basins.nearby]
    found = fit.references.rows(slice(0))
    with plan.budget.until(CHAINS.ends_at), target.forgiving():
        if own:
            found = explorers(target, fit.mixture, own, random)[1]
        if each := around // len(clouds):
            points = torch.cat([cloud.draw(each, target.space, random) for cloud in clouds])
            found = found.joined(Sample(points, target.value(points)))
    return found
