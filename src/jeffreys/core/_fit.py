"""A fit from end to end, and again from its own result after a failed check or a raised limit."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._plan import Plan
from .._run.budget import KEPT_BACK, NOTHING, UNTIMED, Budget, Cost, Limits, Pace
from .._run.random import Random
from .._storage.codec import is_record, record
from ..diagnostics._report import Report
from ..diagnostics._weights import Outliers
from ..explore._basins import Basins
from ..learners._earlier import Earlier
from ..models._model import Model, Normal, Sample
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..smc._stage import Stage
from ._algorithm import Distillation
from ._exploration import Exploration
from ._problem import Problem
from ._saved import PROBES, Distilled, SavedGenerator

TRIAL_SIZES, TRIAL_SHARE = (2, 2, 16, 128, 1024), 0.02  # that time the energy; of either limit
IDLE = 0.01  # of its limits. A fit that used less was not held back by them
# Seconds of the library's own on one core: for each batch, for each point, and for each coordinate.
OWN_BATCH, OWN_POINT, OWN_NUMBER = 6e-4, 3e-6, 2e-7


@record("fit result")
class Result(NamedTuple):
    """What a fit has made within one pair of limits.

    Attributes:
        base: `None` for the user's own.
        typical: some references, which show where the mass lies.
        was_hurried: whether more calls or time could have improved it.
        may_be_mended: whether it failed a check with a fair model, and no limit was to blame.
    """

    base: Model | None
    stages: list[Stage]
    report: Report
    outliers: Outliers | None
    typical: Sample
    basins: Basins | None
    was_hurried: bool
    may_be_mended: bool = False


def fit(
    problem: Problem,
    plan: Plan,
    target: TargetEnergy,
    base: Model | None,
    random: Random,
    samples: dict[float, Tensor] | None = None,
    earlier: Earlier | None = None,
) -> Distilled:
    """Within the state's first limits, and then within each later one that leaves room for more."""
    run, dim, done = plan.run, target.space.dim, None

    def attempt(plan: Plan, earlier: Earlier | None, basins: Basins | None) -> Result:
        _check_time(plan.budget, dim, target.evaluator.least_calls)
        exploration = Exploration(problem, plan, target, base, random, earlier)
        found = exploration.given(samples) if samples else exploration.searched(basins)
        path, stages, report, outliers = Distillation(plan, found, random, earlier).distilled()
        typical = Sample(*found.references.rungs.coldest(path.base)).thinned(PROBES)
        probes = typical if plan.exact else None
        run.state.so_far = partial(SavedGenerator.of, path, stages, report, outliers, probes)
        own = path.base if is_record(path.base) else None
        was_hurried = plan.budget.capped and (
            plan.budget.is_late(IDLE) or report.calls > IDLE * plan.budget.planned
        )
        is_fair = not (stages[-1].annealing or (earlier and earlier.is_external))
        mendable = bool(report.log_z.bound) and is_fair and plan.may_go_on
        return Result(own, stages, report, outliers, typical, found.basins, was_hurried, mendable)

    def after(name: str, plan: Plan, done: Result | None) -> Result:
        start = Earlier.own(cast(Model, done.base or base), done.stages) if done else earlier
        return run.once(name, partial(attempt, plan, start, done and done.basins), random)

    for number, given in enumerate(run.state.limits):
        if done and not done.was_hurried:
            break
        limits, start, pace = given, NOTHING, UNTIMED
        if done:  # the meter leaves out the probes of each call that has opened the file
            limits = limits._replace(calls=limits.calls - number * (KEPT_BACK + 2 * dim))
            start = Cost(done.report.calls, done.report.terms, done.report.seconds)
        run.meter.limit = limits.calls
        if limits.seconds < math.inf:
            pace = run.once(f"pace {number}", partial(_pace, target, base, limits, random), random)
        run.budget = target.evaluator.budget(limits, start, pace)
        if done and run.budget.planned < target.evaluator.least_calls:
            continue
        if (done := after(f"fit {number}", plan, done)).may_be_mended:
            done = after(f"thorough fit {number}", replace(plan, thorough=True), done)
    assert done
    target.has_mass_at(*done.typical)
    for stage in done.stages:
        stage.flow.requires_grad_(False)
    path = Path(cast(Model, done.base or base), target)
    return Distilled(path, done.stages, done.report, done.outliers)


def _pace(target: TargetEnergy, base: Model | None, limits: Limits, random: Random) -> Pace:
    """From ever wider batches, since a pool or a device takes many points in the time of one."""
    space, seconds = target.space, []
    ones = torch.ones_like(space.periodic).double()
    around = base or Normal(0 * ones, ones, space.periodic)
    # The first comes twice, since torch loads more of itself at a first gradient.
    for number, size in enumerate(TRIAL_SIZES):
        points, started = around.draw(random, size), time.perf_counter()
        with target.forgiving():
            target.value_and_gradient(points)
        seconds.append(time.perf_counter() - started)
        is_dear = (
            seconds[-1] > TRIAL_SHARE * limits.seconds or 8 * size > TRIAL_SHARE * limits.calls
        )
        if number and is_dear:
            break
    return Pace(seconds[-1] / size + OWN_POINT + OWN_NUMBER * space.dim, min(seconds) + OWN_BATCH)


def _check_time(budget: Budget, dim: int, least: int) -> None:
    needed = least * (budget.pace.point - OWN_POINT - OWN_NUMBER * dim)
    if budget.pace.point and needed > budget.seconds:
        raise ValueError(
            f"max_time is too short for this energy: the least fit takes {least:,} "
            f"calls, or about {needed:.2g} s"
        )
