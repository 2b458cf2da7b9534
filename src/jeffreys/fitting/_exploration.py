"""All that comes before Algorithm 1: the search, a mixture, and tempering or given references."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._run.progress import no_tick
from .._run.random import Random
from .._run.run import Run
from ..learning._mixture_fit import fit_mixture
from ..learning._mode import FIRST_LEAPFROGS, round_calls
from ..learning._options import TrainingOptions, has_wishes
from ..learning._refinement import MixtureFit
from ..learning._structure import HUB, is_hierarchical
from ..models._model import Model, Normal
from ..models._sample import MAX_SCORED, Sample
from ..potentials._energy import TargetEnergy, first_probes
from ..potentials._setting import Setting
from ..search._basins import Basins
from ..search._labels import find_relabellings
from ..search._screening import spread_out
from ..search._search import WALKERS, Search
from ..search._walkers import MOST_MOVES, Walkers, Walking
from ..smc._options import StageOptions
from ..tempering._given import adopt, checked_rows, cover_of
from ..tempering._options import TemperingOptions
from ..tempering._parallel_tempering import set_up
from ..tempering._references import ReferenceSet
from ..tempering._tempering import FULL, Effort
from ._algorithm import is_plain
from ._earlier import Earlier
from ._large import as_references, learnt_modes
from ._learners import USUAL, earlier_model, longer_chains
from ._modes import ModeSearch
from ._rules import rules_for
from ._space_learners import learners_for, one_copy
from ._task import Learner

# Dimensions above which dense normals and flows take minutes, and above which tempering does.
LARGE, TEMPERABLE = 32, 100
LEAST_ROUNDS = 12  # of learning a mode, which a cap must afford, with all the rest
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


class Explored(NamedTuple):
    """The references, a mixture if one could be fitted, and any learners that suit them."""

    references: ReferenceSet
    mixture: MixtureFit | None = None
    learners: Sequence[Learner] = ()


@dataclass(frozen=True)
class Exploration:
    """`as_given` says that the user's own model is the only one to try."""

    setting: Setting
    tempering: TemperingOptions
    training: TrainingOptions
    stages: StageOptions
    run: Run
    as_given: bool = False

    def searched(self, thorough: bool, earlier: Earlier | None) -> Explored:
        """An earlier model gives walkers, and if it is a good start, it stands for the mixture."""
        run, limited = self.run, self.run.budget.limited
        tempering, base = set_up(self.setting, self.tempering, run)
        effort = THOROUGH if thorough else AFTER_A_FIT if earlier else 1
        if self._is_large(target := tempering.target, base):
            random = tempering.random
            with run.bar("search", "moves", MOST_MOVES) as tick:
                search = Search(target, Walking(), max(effort, 1), run, random, tick)
                hints = earlier and earlier.hints(target, random)
                walkers, region = search.walkers(base, hints and hints.points)
            if large := self._large(target, base, walkers, search.origin, region, random):
                return large
        with run.recording(limited or self._has_mixture):
            hints = earlier and earlier.hints(target, tempering.random)
            basins = tempering.search(base, effort, hints and hints.points)
        goes_on = bool(hints and hints.good and self._has_mixture and self._is_one_stage)
        goes_on &= not (thorough or has_wishes(self.training))
        with run.recording(limited):
            evaluated = run.evaluations.evaluated()
            seen = Sample(*evaluated) if evaluated else basins.seen
            orders = self._relabellings(target, basins, tempering.random)
            # With labels, a normal for each basin would show only the copies that it met.
            seen = seen if orders is None and not goes_on else None
            mixture = self._mixture(target, lambda: basins, seen, tempering.random)
            if not limited:
                run.forget_evaluations()
            length = self._effort(mixture, thorough, goes_on)
            found = tempering.references(base or cast(Model, basins.cover), basins, length)
        seen = _together(found.seen, mixture and mixture.seen)
        learners: list[Learner] = [earlier_model, longer_chains, partial(one_copy, orders=orders)]
        return Explored(replace(found, seen=seen), mixture, () if orders is None else learners)

    def given(self, samples: dict[float, Tensor]) -> Explored:
        """Walkers start from rows of every kind, so that five can stand for most of the mass."""
        run, random = self.run, self.run.random("references")
        target, base = self.setting.ends(run, random)
        if self._is_large(target, base):
            work = partial(_walkers_among, samples[1], target, run, random)
            walkers = run.step("walkers", work, random)
            if large := self._large(target, base, walkers, None, None, random):
                return large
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
        return Explored(replace(found, seen=seen), mixture)

    def _is_large(self, target: TargetEnergy, base: Model | None) -> bool:
        """Whether its modes are learnt one at a time, from gradients, in place of tempering.

        A smaller hierarchy counts too, since the usual search would take its neck for many basins.
        """
        space, budget = target.space, self.run.budget
        usual = self._is_one_stage and self._has_mixture and not (self.as_given or space.has_angles)
        usual &= not space.steps or space.dim > TEMPERABLE  # a gradient does not see steps
        usual &= self.tempering == TemperingOptions() and not has_wishes(self.training)
        affordable = budget.cap > LEAST_ROUNDS * round_calls(space.dim, FIRST_LEAPFROGS)
        usual &= affordable and target.differentiable and space.dim > HUB
        if not (usual and self.run.resumes_with("walkers")):
            return False
        probe = first_probes(space, base, target.device)[0]
        units = base.scale if base else torch.ones_like(probe)
        return space.dim > LARGE or is_hierarchical(target, probe, units)

    def _large(
        self,
        target: TargetEnergy,
        base: Model | None,
        walkers: Walkers,
        origin: Model | None,
        region: Tensor | None,
        random: Random,
    ) -> Explored | None:
        """`None` leaves the target to tempering, which may cross what these chains could not."""
        modes = ModeSearch(target, origin, self.run, random).modes(walkers)
        could_temper = target.space.dim <= TEMPERABLE and not self.run.budget.capped
        if not modes or (could_temper and not all(x.mode.mixed for x in modes.heavy)):
            return None
        return Explored(
            as_references(modes, target, base, region, len(walkers.points), random),
            learners=[partial(learnt_modes, modes)],
        )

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

    def _relabellings(self, target: TargetEnergy, basins: Basins, random: Random) -> Tensor | None:
        usual = self._is_one_stage and self._has_mixture and not self.as_given
        if not (usual and self.run.resumes_with("labels")):
            return None
        return self.run.step("labels", partial(find_relabellings, target, basins), random)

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
                self._is_one_stage and self.tempering == TemperingOptions(),
                self.run,
                random,
            )

        return self.run.step("mixture", work, random)

    def _effort(self, mixture: MixtureFit | None, thorough: bool, goes_on: bool) -> Effort:
        options = self.tempering
        if options.ladder is not None or options.references != TemperingOptions.references:
            return FULL
        if is_plain(self.setting.evaluator, self.training, self.stages):
            return FULL
        if thorough:
            return EVERY_RUNG._replace(longest=THOROUGH * ANY_SHAPE.longest)
        if self.stages.ladder is not None:
            return EVERY_RUNG
        if goes_on:
            return SEVERAL_NORMALS
        if mixture and mixture.cess > GOOD_MIXTURE and not self.run.budget.capped:
            return ONE_NORMAL if mixture.is_plain and mixture.basins == 1 else SEVERAL_NORMALS
        spare = mixture and mixture.needs_no_flow
        return ANY_SHAPE._replace(ends_at=LAST_CALLS) if spare else ANY_SHAPE


def _walkers_among(rows: Tensor, target: TargetEnergy, run: Run, random: Random) -> Walkers:
    points = checked_rows(rows, target)
    cover = cover_of(points[None], target)
    starts = points[spread_out(points, cover, WALKERS, random)]
    return Search(target, Walking(), 1, run, random, no_tick).walkers_at(starts, cover)[0]


def _together(*samples: Sample | None) -> Sample | None:
    parts = [sample for sample in samples if sample]
    return Sample.joined(*parts) if parts else None
