"""A fit from end to end."""

import os
from collections.abc import Mapping
from typing import Any

from .._run.printing import announce
from .._run.run import Run
from .._tables.samples import as_rows, read_samples
from ..learning._options import TrainingOptions
from ..learning._start import untrained
from ..models._external import External
from ..potentials._setting import Setting
from ..smc._options import StageOptions
from ..tempering._given import fingerprint
from ..tempering._options import TemperingOptions
from ._algorithm import Distillation, Distilled
from ._earlier import Earlier
from ._exploration import Exploration
from ._learners import earlier_model, longer_chains


def run_fit(
    setting: Setting,
    run: Run,
    *,
    references: Any = None,
    earlier: Earlier | None = None,
    thorough: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    facts: Mapping[str, object] | None = None,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions,
    stages: StageOptions,
) -> Distilled:
    """Explore, learn a model for each stage, and check the result."""
    space, samples = setting.evaluator.space, None
    if references is not None:
        samples = read_samples(as_rows(references, space.layout), space.names)
    options = {"tempering": tempering, "training": training, "stages": stages}
    call = (
        setting.facts()
        | options
        | {"references": samples and fingerprint(samples), **(facts or {})}
    )
    tempering = tempering or TemperingOptions()
    supplied: dict[str, Any] = {
        "flow": training.flow,
        "move": stages.move or tempering.move,
        "space": space,
    }
    with run.running(call, checkpoint, supplied, resumable=True):
        alone = bool(earlier and earlier.alone)
        exploration = Exploration(setting, tempering, training, stages, run, alone)
        if samples:
            found, mixture, learners = exploration.given(samples)
        else:
            found, mixture, learners = exploration.searched(thorough, earlier)
        model = earlier and earlier.model_on(found.path.target)
        if earlier and isinstance(model, External):
            earlier = earlier._replace(trained=untrained(model))
            supplied |= {"model": model.given, "any space": space}
        learners = (longer_chains, earlier_model) if alone else learners
        distilled = Distillation(
            found, training, stages, run, mixture=mixture, earlier=earlier, learners=learners
        ).distilled()
    announce(distilled.report.warnings)
    return distilled
