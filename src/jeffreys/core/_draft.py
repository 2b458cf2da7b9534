"""The best generator so far of a fit that is under way, which its checkpoint keeps for `load`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import torch

from .._run.random import Random
from ..diagnostics._report import Report, StageReport, TemperingReport
from ..diagnostics._score import Score
from ..ensemble._estimate import Estimate, as_evidence, lower_bound
from ..explore._basins import Basins
from ..learners._mixture import MixtureFit, log_z_of
from ..learners._normals import rough_mixture
from ..learners._task import Candidate, Lesson
from ..models._model import Model, Sample
from ..moves._random_walk import RandomWalk
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State
from ..smc._stage import Stage
from ._saved import PROBES, SavedGenerator

UNFINISHED = (
    "This fit is unfinished, and its model has not been checked. Whole modes may be missing, so "
    "log Z is only a lower bound. To go on, repeat the call with the same checkpoint."
)


@dataclass(frozen=True)
class Drafts:
    """They cost no call, and are only made when a file is written.

    Attributes:
        known: points with their energies, by which a file knows the potential.
    """

    path: Path
    tempering: TemperingReport
    known: Sample

    @classmethod
    def of_search(cls, target: TargetEnergy, base: Model | None, basins: Basins) -> Self:
        report = TemperingReport(
            ladder=(0.0, 1.0),
            log_z=Estimate(0.0, math.inf),
            searched=target.space.ranges(basins.region),
            screened=basins.screened,
            **target.evaluator.run.meter.read()._asdict(),
        )
        known = Sample(basins.points, cast(torch.Tensor, basins.energies))
        cover = base or basins.cover or rough_mixture(basins, target.space.periodic)
        return cls(Path(cast(Model, cover), target), report, known)

    def show_mixture(self, fit: MixtureFit) -> None:
        def saved() -> SavedGenerator:
            candidate = replace(Candidate.of(fit.mixture), score=Score(fit.cess, fit.cess, 0, 0))
            return self.saved(Lesson(fit.references), candidate, fit.log_z)

        self._keep(saved, fit.log_z, fit.cess)

    def show(self, lesson: Lesson) -> None:
        if not (candidate := lesson.candidate):
            return
        weights = candidate.log_weights
        log_z = candidate.log_z if weights is None else log_z_of(weights)
        self._keep(
            partial(self.saved, lesson, candidate, log_z), log_z, candidate.score.two_way_cess
        )

    def _keep(
        self, saved: Callable[[], SavedGenerator], log_z: Estimate | None, cess: float
    ) -> None:
        run = self.path.target.evaluator.run
        run.state.so_far = saved
        if log_z and not self.path.target.space.layout.no_evidence:
            run.status = f"log Z {log_z.value:.3f} at a CESS of {cess:.1%}, "

    def saved(self, lesson: Lesson, candidate: Candidate, log_z: Estimate | None) -> SavedGenerator:
        path, (points, energies) = self.path, lesson.references.thinned(4 * PROBES)
        # Of the moves, only a random walk can be tuned with no gradients.
        chains = State(
            *(x.repeat_interleave(2, 0)[None] for x in (points, energies, energies, points, points))
        )
        move = TunedMove.fitted(
            RandomWalk(), chains, path.rungs(1), Random(0, "draft", points.device)
        )
        parts: dict[str, Any] = {"source": candidate.source, "defence": candidate.defence}
        stage = Stage(1.0, candidate.flow, move, 0, 0.0, coordinates=lesson.coordinates, **parts)
        (cess, reference_cess, *_), kind = candidate.score, stage.kind(path.base)
        steps = candidate.theta, candidate.steps, candidate.skipped_steps
        report = Report(
            stages=(StageReport(1.0, kind, *steps, cess, reference_cess, cess, 0.0, 0, None),),
            tempering=self.tempering,
            log_z=as_evidence(
                lower_bound(log_z or Estimate(-math.inf, math.inf)),
                path.target.space.layout.no_evidence,
            ),
            flow_only_ess=cess,
            warnings=(UNFINISHED, *self.tempering.warnings),
            calls_per_draw=1,
            finished=False,
            **path.target.evaluator.run.meter.read()._asdict(),
        )
        return SavedGenerator.of(path, [stage], report, None, self.known.thinned(PROBES))


def of_walkers(
    target: TargetEnergy, base: Model | None, listed: Callable[[], Basins]
) -> SavedGenerator | None:
    """Before any model has been fitted: a rough normal for each basin that has been met."""
    if not (model := rough_mixture(basins := listed(), target.space.periodic)):
        return None
    drafts = Drafts.of_search(target, base, basins)
    return drafts.saved(Lesson(drafts.known), Candidate.of(model), None)
