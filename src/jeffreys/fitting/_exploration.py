"""All that comes before Algorithm 1: the search, a mixture, and tempering or given references."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._run.progress import no_tick
from .._run.random import Random
from .._run.run import Run
from ..learning._mixture_fit import fit_mixture
from ..learning._options import TrainingOptions
from ..learning._refinement import MixtureFit
from ..models._model import Model, Normal
from ..models._sample import MAX_SCORED, Sample
from ..potentials._energy import TargetEnergy
from ..potentials._setting import Setting
from ..search._basins import Basins
from ..search._search import Search
from ..search._walkers import Walking
from ..smc._options import StageOptions
from ..tempering._given import adopt
from ..tempering._options import TemperingOptions
from ..tempering._parallel_tempering import set_up
from ..tempering._references import ReferenceSet
from ..tempering._tempering import FULL, Effort
from ._algorithm import is_plain
from ._learners import USUAL
from ._rules import rules_for
from ._space_learners import learners_for

THOROUGH, AFTER_A_FIT = 8, 1 / 4  # times the search's usual effort
# Tempering, by how much the search has left unexplained. Its work is to find what the search
# missed, and the more modes or the stranger the shape, the likelier that is. A cap cuts the search
# short, so then it always gets the most.
GOOD_MIXTURE = 0.5  # CESS
LAST_CALLS = 0.8  # of a cap, where no flow needs any; the checks have the rest
ONE_NORMAL = Effort(rough=True, chains=8, longest=16, short_rounds=0)
SEVERAL_NORMALS = Effort(rough=True, chains=16, longest=64, short_rounds=1)
ANY_SHAPE = Effort(rough=True, chains=32, longest=128, short_rounds=2, ends_at=0.45)
# For a ladder, where a flow is trained on each.
EVERY_RUNG = Effort(rough=True, longest=128, short_rounds=2, ends_at=0.55)


@dataclass(frozen=True)
class Exploration:
    """Each way gives the references, and a mixture if one could be fitted."""

    setting: Setting
    tempering: TemperingOptions
    training: TrainingOptions
    stages: StageOptions
    run: Run

    def searched(
        self, thorough: bool, hints: Callable[[TargetEnergy, Random], Tensor] | None
    ) -> tuple[ReferenceSet, MixtureFit | None]:
        """`hints` gives free points where an earlier model has its mass."""
        run, limited = self.run, self.run.budget.limited
        tempering, base = set_up(self.setting, self.tempering, run)
        effort = THOROUGH if thorough else AFTER_A_FIT if hints else 1
        with run.recording(limited or self._has_mixture):
            starts = hints(tempering.target, tempering.random) if hints else None
            basins = tempering.search(base, effort, starts)
        with run.recording(limited):
            evaluated = run.evaluations.evaluated()
            seen = Sample(*evaluated) if evaluated else basins.seen
            mixture = self._mixture(tempering.target, lambda: basins, seen, tempering.random)
            if not limited:
                run.forget_evaluations()
            found = tempering.references(
                base or cast(Model, basins.cover), basins, self._effort(mixture, thorough)
            )
        return replace(found, seen=_together(found.seen, mixture and mixture.seen)), mixture

    def given(self, samples: dict[float, Tensor]) -> tuple[ReferenceSet, MixtureFit | None]:
        """Walkers start from rows of every kind, so that five can stand for most of the mass."""
        run, random = self.run, self.run.random("references")
        target, base = self.setting.ends(run, random)
        rough = self._is_one_stage and self.training.theta is None
        found = adopt(samples, target, base, run, random, rough)
        seen = Sample(*found.rungs.coldest(found.path.base))

        def basins() -> Basins:
            rows = target.space.inverse(samples[1].to(run.device))[0]
            points = torch.cat([seen.points, rows])
            search = Search(target, Walking(), 1, run, random, no_tick)
            return search.basins_of(points, Normal.over(seen.points, target.space.periodic))

        mixture = self._mixture(target, basins, seen, random)
        seen = mixture.seen if mixture and mixture.seen else seen.thinned(4 * MAX_SCORED)
        return replace(found, seen=seen), mixture

    @property
    def _is_one_stage(self) -> bool:
        return self.stages.ladder is None and not is_plain(
            self.setting.evaluator, self.training, self.stages
        )

    @property
    def _has_mixture(self) -> bool:
        """With symmetries, a normal for each basin would show only the copies that it met."""
        evaluator = self.setting.evaluator
        return rules_for(evaluator).exact and learners_for(evaluator.space) is USUAL

    def _mixture(
        self,
        target: TargetEnergy,
        basins: Callable[[], Basins],
        seen: Sample | None,
        random: Random,
    ) -> MixtureFit | None:
        def work() -> MixtureFit | None:
            if not (self._has_mixture and seen):
                return None
            found, enough = basins(), self.training.enough_cess
            return fit_mixture(
                target,
                found,
                cast(Sample, _together(seen, found.seen)),
                enough,
                self._is_one_stage,
                self.run,
                random,
            )

        return self.run.step("mixture", work, random)

    def _effort(self, mixture: MixtureFit | None, thorough: bool) -> Effort:
        options = self.tempering
        if options.ladder is not None or options.references != TemperingOptions.references:
            return FULL
        if is_plain(self.setting.evaluator, self.training, self.stages):
            return FULL
        if thorough:
            return EVERY_RUNG._replace(longest=THOROUGH * ANY_SHAPE.longest)
        if self.stages.ladder is not None:
            return EVERY_RUNG
        if mixture and mixture.cess > GOOD_MIXTURE and not self.run.budget.capped:
            return ONE_NORMAL if mixture.is_plain and mixture.basins == 1 else SEVERAL_NORMALS
        spare = mixture and mixture.needs_no_flow
        return ANY_SHAPE._replace(ends_at=LAST_CALLS) if spare else ANY_SHAPE


def _together(*samples: Sample | None) -> Sample | None:
    parts = [sample for sample in samples if sample]
    return Sample.joined(*parts) if parts else None
