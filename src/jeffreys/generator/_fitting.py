"""One call of `fit` or of `from_model`: its run, its checkpoint and its plan."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from .._parallel_tempering import checked_ends
from .._plan import Plan
from .._problems import problem_of
from .._run.budget import NO_LIMITS, Limits
from .._run.printing import announce
from .._tables.samples import as_rows, read_samples
from ..core._fit import fit
from ..core._saved import Distilled
from ..explore._given import fingerprint
from ..explore._options import TemperingOptions
from ..flows._options import TrainingOptions
from ..learners._earlier import Earlier
from ..models._external import External
from ..potentials._energy import TargetEnergy
from ..potentials._setting import Setting
from ..smc._options import StageOptions


def run_fit(
    setting: Setting,
    seed: int | None,
    progress: bool,
    *,
    limits: Limits = NO_LIMITS,
    references: Any = None,
    earlier: Callable[[TargetEnergy], Earlier] | None = None,
    thorough: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    facts: Mapping[str, object] | None = None,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions | None = None,
    stages: StageOptions | None = None,
) -> Distilled:
    """`facts` are other arguments that a checkpoint must agree with."""
    space, problem, samples = setting.evaluator.space, problem_of(setting.evaluator), None
    training, stages = training or TrainingOptions(), stages or StageOptions()
    if references is not None:
        samples = read_samples(as_rows(references, space.layout), space.names)
    call = setting.facts() | {"tempering": tempering, "training": training, "stages": stages}
    call |= {"references": samples and fingerprint(samples), **(facts or {})}
    run, tempering = setting.new_run(seed, progress, limits), tempering or TemperingOptions()
    plan = Plan(run, training, stages, tempering, thorough, problem.exact)
    supplied: dict[str, Any] = {"flow": training.flow, "move": stages.move or tempering.move}
    supplied["space"] = space
    with run.running(call, checkpoint, supplied, resumable=True, limits=limits):
        if tempering.compile is False:
            run.replays = None
        random = run.random("fit")
        ends = (
            setting.ends(run, random) if samples else checked_ends(setting, tempering, run, random)
        )
        start = earlier and earlier(ends[0])
        if start and isinstance(start.model, External):
            supplied |= {"model": start.model.given, "any space": space}
        distilled = fit(problem, plan, *ends, random, samples, start)
    announce(distilled.report.warnings)
    return distilled
