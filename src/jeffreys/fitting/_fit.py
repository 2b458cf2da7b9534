"""A fit from end to end."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._run.printing import announce
from .._run.random import Random
from .._run.run import Run
from .._tables.samples import as_rows, read_samples
from ..learning._options import TrainingOptions
from ..learning._start import Trained, untrained
from ..models._external import External
from ..models._model import Model
from ..potentials._energy import TargetEnergy
from ..potentials._setting import Setting
from ..smc._options import StageOptions
from ..tempering._given import fingerprint
from ..tempering._options import TemperingOptions
from ._algorithm import Distillation, Distilled
from ._exploration import Exploration
from ._learners import earlier_model, longer_chains

HINTS = 1024  # draws of an earlier model, to choose walkers from


class Earlier(NamedTuple):
    """A model that a fit starts from.

    Attributes:
        model_on: gives it for the fit's target, once that is known.
        trained: the same as a candidate for the new generator, if a file could hold it.
        points: free points at which its draws met mass that it neglects.
        alone: whether it is the only model to try.
    """

    model_on: Callable[[TargetEnergy], Model]
    trained: Trained | None = None
    points: Tensor | None = None
    alone: bool = False

    def hints(self, target: TargetEnergy, random: Random) -> Tensor:
        points = self.model_on(target).draw(random, HINTS).nan_to_num(0, 0, 0)
        points = points[random.permutation(target.evaluator.run.budget.count(HINTS, 0.01))]
        points = points if self.points is None else torch.cat([self.points.to(points), points])
        with target.forgiving():
            return points[target.value(points).isfinite()]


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
            found, mixture, learners = exploration.searched(thorough, earlier and earlier.hints)
        model = earlier and earlier.model_on(found.path.target)
        trained = earlier and earlier.trained
        if isinstance(model, External):
            trained = untrained(model)
            supplied |= {"model": model.given, "any space": space}
        learners = (longer_chains, earlier_model) if alone else learners
        distilled = Distillation(
            found, training, stages, run, mixture=mixture, earlier=trained, learners=learners
        ).distilled()
    announce(distilled.report.warnings)
    return distilled
