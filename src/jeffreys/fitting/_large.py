"""A target of many dimensions in the one loop: its modes as references, and as a learner."""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from .._run.random import Random
from ..diagnostics._references import energy_warnings, repeatability_warnings
from ..diagnostics._report import TemperingReport
from ..ensemble._estimate import Estimate, as_evidence
from ..ensemble._weights import systematic_indices
from ..learning._mode import CHAINS, FEW_LEAPFROGS
from ..learning._start import Trained, untrained
from ..models._composed import Patch, Patched, carried
from ..models._model import Model, Normal
from ..models._sample import Sample
from ..moves._hmc import HMC
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._symmetries import check_symmetries
from ..potentials._transformed import Reparametrised
from ..tempering._references import ReferenceSet, Rungs
from ._modes import Modes
from ._task import Task

LEAST_SHARE = 0.01  # of the draws for a light mode, so that its weight is measured too
TUNING_MOVES = 8  # the step starts near its best, so a few settle it
UNMIXED = (
    "The chains did not mix, so estimates may be off by more than their errors. The target may "
    "have barriers or funnels that the fit could not undo. Pass tempering=jf.TemperingOptions("
    "chains=32) to use parallel tempering instead, which is much slower."
)


def shares_of(modes: Modes) -> Tensor:
    """Their logarithms. The less the weights are known, the more alike the shares."""
    log_z = modes.heavy[0].mode.map.refuge.new_tensor([x.log_z.value for x in modes.heavy])
    doubt = max(min(x.log_z.error, x.bounds[1] - x.bounds[0]) for x in modes.heavy)
    return ((log_z / max(1, doubt)).softmax(0) + LEAST_SHARE).log().log_softmax(0)


def as_references(
    modes: Modes,
    target: TargetEnergy,
    base: Model | None,
    region: Tensor | None,
    walkers: int,
    random: Random,
) -> ReferenceSet:
    """Chains of each mode by its weight. `region` is where the walkers started, unless given."""
    run, parts = target.evaluator.run, [x.mode.references for x in modes.heavy]
    log_z = parts[0].energies.new_tensor([x.log_z.value for x in modes.heavy])
    rows = systematic_indices(log_z.repeat_interleave(CHAINS), CHAINS, random)
    chains = Sample.joined(*parts).rows(rows[random.permutation(CHAINS)])
    seen = chains.points.flatten(0, 1), chains.energies.flatten()
    run.recognise("modes", target, seen[0])
    check_symmetries(target, seen[0])
    path = Path(
        base or Normal.over(Sample.joined(*parts).points.flatten(0, 1), target.space.periodic),
        target,
    )

    errors = log_z.new_tensor([x.log_z.error for x in modes.heavy])
    total = Estimate(
        float(log_z.logsumexp(0)),
        float((log_z.softmax(0) * errors).norm().nan_to_num(math.inf, math.inf)),
    )
    points = [path.base.draw(random, *chains.energies.shape), chains.points]
    gaps = [
        torch.full_like(chains.energies, torch.inf),
        chains.energies - path.base.value(chains.points),
    ]
    rungs = Rungs((0.0, 1.0), points, gaps, [Estimate(0.0, math.inf), total])

    def tuned() -> TunedMove:
        move, density = HMC(FEW_LEAPFROGS), path.rungs(1)
        state = move.init(chains.points[None, :, -1], density)
        first = TunedMove.fitted(move, state, density, random)
        return first.warmed_up(state, density, random, TUNING_MOVES)[0]

    with target.forgiving():
        move = run.step("move", tuned, random)
    mixed = all(x.mode.mixed for x in modes.heavy)
    report = TemperingReport(
        ladder=rungs.ladder,
        acceptance=(),
        swap_rates=(),
        round_trips=0,
        effective_size=0.0,
        log_z=as_evidence(total, target.space.layout.no_evidence),
        chains=0 if region is None else CHAINS,
        scans=0,
        modes=len(modes.heavy),
        searched={} if region is None else target.space.ranges(region),
        screened=0 if region is None else walkers,
        warnings=(
            *[UNMIXED] * (not mixed and not run.budget.capped),
            *energy_warnings(target, *seen),
            *repeatability_warnings(target, *seen),
        ),
        **run.meter.read()._asdict(),
    )
    return ReferenceSet(path, rungs, move, report, cut_short=not (mixed and modes.complete))


def learnt_modes(modes: Modes, task: Task) -> tuple[Task, Trained | None]:
    """Behind the map of the only mode, or else a mixture. The walkers have challenged them."""
    judges, (first, *others) = task.problem.references, (x.mode for x in modes.heavy)
    none = judges.rows(slice(0))
    if others:
        shares = shares_of(modes).exp()
        patches = map(Patch, (x.model for x in others), (shares / shares.cumsum(0))[1:].tolist())
        return replace(task, large=True), untrained(reduce(Patched, patches, first.model), judges)
    judges = carried(first.map.inverse, judges)
    there = task.moved_to(Reparametrised(task.target, first.map), judges, none)
    walk = first.move, there.path.rungs(1), judges.points[:CHAINS]
    there = replace(there, problem=replace(there.problem, walk=walk), coordinates=first.map)
    return replace(there, large=True), untrained(first.source, judges)
