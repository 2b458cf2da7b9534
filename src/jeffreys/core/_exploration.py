"""All that comes before Algorithm 1: the modes, a first model of them, and the references."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._plan import LARGE, Plan
from .._run.printing import no_tick
from .._run.random import Random
from ..explore._basins import Basins
from ..explore._bfgs import slope_calls
from ..explore._given import adopt, checked_rows, cover_of
from ..explore._references import ReferenceSet
from ..explore._screening import spread_out
from ..explore._search import WALKERS, Search
from ..explore._walkers import Walkers, Walking
from ..learners._earlier import Earlier, Hints
from ..learners._mixture import MixtureFit
from ..learners._mode import FIRST_LEAPFROGS, ROUNDS, round_calls
from ..learners._modes import MOST_MODES, ModeSearch
from ..learners._normals import fit_normals
from ..learners._structure import GREAT_HUB, HUB, most_children
from ..learners._task import Candidate
from ..learners._usual import given, mixture_in_place_of_a_map
from ..models._model import MAX_SCORED, Model, Normal, Sample
from ..potentials._energy import TargetEnergy, first_probes
from ..potentials._transformed import Differenced
from ._draft import Drafts, of_walkers
from ._large import LearntModes, as_references, learnt
from ._problem import Problem

FAIR_MIXTURE = 0.5  # a CESS above which the search has explained the target's shape
FAIR_MAP = 1.0  # the variance of log-weights at which they are worth a third of their number
HIERARCHY_ROUNDS = 4  # that a cap must afford: its map is exact after two or three
MOST_WALKERS = 128  # that challenge each mode of a large target


class Explored(NamedTuple):
    """What Algorithm 1 starts from.

    Attributes:
        problem: as the search has refined it.
        is_warm: whether learning goes on from the earlier model.
    """

    problem: Problem
    references: ReferenceSet
    mixture: MixtureFit | None = None
    basins: Basins | None = None
    is_warm: bool = False


@dataclass(frozen=True)
class Exploration:
    problem: Problem
    plan: Plan
    target: TargetEnergy
    base: Model | None
    random: Random
    earlier: Earlier | None

    def searched(self, known: Basins | None) -> Explored:
        """`known` is what the same fit found within smaller limits."""
        plan, run, random, problem = self.plan, self.plan.run, self.random, self.problem
        if problem.own_model and plan.may_learn_modes(0):
            work = partial(problem.own_model, self.target, plan, random)
            if isinstance(model := run.once("own model", work, random), LearntModes):
                return self._of_modes(model, model.basins)._replace(basins=None)
            if model:
                return self._of_model(model)
        tempering = problem.tempering(self.target, plan.tempering, run, random)
        hints, effort = self._hints(), plan.search_effort(bool(self.earlier and not known))
        search = partial(tempering.search, self.base, effort, hints and hints.points)
        if most_basins := run.once("size", self._most_basins, random):
            known = leads = search(known, self._shown, most_basins)
            if modes := self._modes(lambda: _few_walkers(leads, random)):
                return self._of_modes(modes, leads)
        with run.archive.recording(problem.exact):
            basins = search(known, self._shown)
        if plan.any_model and not (self.earlier and self.earlier.is_external):
            problem = problem.refined(self.target, basins, random) or problem
        is_warm = bool(hints and hints.is_warm and problem.has_mixture and not plan.thorough)
        mixture = self._mixture(problem.has_mixture and not is_warm, lambda: basins, basins.seen)
        length = plan.tempering_effort(
            _doubt(mixture, is_warm), bool(mixture and mixture.needs_no_flow)
        )
        with run.archive.recording(problem.exact and plan.frugal):
            references = tempering.references(
                self.base or cast(Model, basins.cover), basins, length
            )
        return Explored(problem, references, mixture, basins, bool(hints and hints.is_warm))

    def given(self, samples: dict[float, Tensor]) -> Explored:
        """Walkers start from rows of every kind, so that five can stand for most of the mass."""
        plan, run, random, target = self.plan, self.plan.run, self.random, self.target
        search = Search(target, Walking(), 1, run, random, no_tick)

        def walkers() -> Walkers:
            points = checked_rows(samples[1], target)
            cover = cover_of(points[None], target)
            return search.walkers_at(points[spread_out(points, cover, WALKERS, random)], cover)

        if run.once("size", self._most_basins, random) and (modes := self._modes(walkers)):
            return self._of_modes(modes, None)
        is_rough = plan.any_model and plan.training.theta is None
        references = adopt(samples, target, self.base, run, random, is_rough)
        seen = Sample(*references.rungs.coldest(references.path.base))

        def basins() -> Basins:
            rows = target.space.inverse(samples[1].to(run.device))[0]
            cover = Normal.over(seen.points, target.space.periodic)
            return search.basins_of(torch.cat([seen.points, rows]), cover)

        mixture, hints = self._mixture(self.problem.has_mixture, basins, seen), self._hints()
        return Explored(self.problem, references, mixture, None, bool(hints and hints.is_warm))

    def _of_model(self, model: Model) -> Explored:
        learners = [partial(given, Candidate.of(model))]
        problem = replace(self.problem, learners=learners, has_mixture=False)
        draws = self.target.user_points(model.draw(self.random, MAX_SCORED))
        found = replace(self, problem=problem, earlier=None).given({1: draws.double()})
        report = replace(found.references.report, own_model=True)
        return found._replace(references=replace(found.references, report=report))

    def _hints(self) -> Hints | None:
        if not self.earlier:
            return None
        work = partial(self.earlier.hints, self.target, self.plan, self.random)
        return self.plan.run.once("hints", work, self.random)

    def _shown(self, listed: Callable[[], Basins]) -> None:
        if self.problem.exact and not self.earlier:
            self.plan.run.state.so_far = partial(of_walkers, self.target, self.base, listed)

    def _mixture(
        self, is_wanted: bool, find_basins: Callable[[], Basins], seen: Sample | None
    ) -> MixtureFit | None:
        """It sifts the archive too: a point that it explains has no more to say."""
        plan, archive, random = self.plan, self.plan.run.archive, self.random

        def work() -> MixtureFit | None:
            if not (self.problem.exact and seen):
                return None
            fit, known = None, seen.joined(Sample(*rows)) if (rows := archive.rows()) else seen
            if is_wanted:
                basins = plan.run.once("basins", find_basins, random)
                drafts = Drafts.of_search(self.target, self.base, basins)
                show = (lambda _: None) if self.earlier else drafts.show_mixture
                known = known.joined(basins.seen) if basins.seen else known
                with plan.run.spending(plan.before_tempering):
                    fit = fit_normals(self.target, basins, known, plan, random, show)
            kept = fit.seen if fit and fit.seen else seen.thinned(4 * MAX_SCORED)
            archive.keep_only(*(known.joined(kept) if plan.frugal else kept))
            return fit and fit._replace(seen=None)

        return plan.run.once("mixture", work, random)

    def _modes(self, find_walkers: Callable[[], Walkers | None]) -> LearntModes | None:
        """`None` leaves the target to tempering, which may cross what these chains could not."""
        plan, run, target, random = self.plan, self.plan.run, self.target, self.random

        def work() -> LearntModes | None:
            if not (walkers := run.once("walkers", find_walkers, random)):
                return None
            smooth = _with_gradient(target, walkers.scales.median(0).values)
            with run.spending(run.budget.at(slope_calls(target))):
                modes = ModeSearch(smooth, run, random).modes(walkers)
            if not modes or (plan.could_temper(target.space.dim) and not modes.have_mixed):
                return None
            if not target.differentiable and max(x.mode.cost for x in modes.heavy) > FAIR_MAP:
                return None  # annealing would have to mend it, and that needs a gradient
            return learnt(modes, target, random)

        return run.once("modes", work, random)

    def _most_basins(self) -> int:
        """That are worth searching for, if the modes are learnt one at a time, and else 0.

        That suits a large target with a gradient, and a hierarchy. Screening would lead walkers
        deep into the neck of a great one, so there the first pass is the only one.
        """
        target, space, base = self.target, self.target.space, self.base
        is_smooth = not space.has_angles
        if space.steps:
            is_smooth &= target.differentiable and not self.plan.could_temper(space.dim)
        is_ours = self.problem.has_mixture and not (self.earlier and self.earlier.is_external)
        each = round_calls(space.dim, FIRST_LEAPFROGS) * slope_calls(target)
        is_free = self.plan.may_learn_modes(HIERARCHY_ROUNDS * each)
        if not (is_smooth and is_ours and is_free and space.dim > HUB):
            return 0
        probe = first_probes(space, base, target.device)[0]
        units = base.scale if base else torch.ones_like(probe)
        if (children := most_children(_with_gradient(target, units), probe, units)) >= GREAT_HUB:
            return 1
        if children >= max(HUB, space.dim - 2):  # a mean and a scale, and nothing else
            return MOST_MODES + 1
        is_large = target.differentiable and space.dim > LARGE
        return MOST_MODES + 1 if is_large and self.plan.may_learn_modes(ROUNDS * each) else 0

    def _of_modes(self, modes: LearntModes, basins: Basins | None) -> Explored:
        references = as_references(modes, self.target, self.base, basins, self.random)
        problem = replace(
            self.problem,
            learners=[lambda task: modes.lesson or task.lesson, mixture_in_place_of_a_map],
        )
        return Explored(problem, references, None, basins)


def _with_gradient(target: TargetEnergy, widths: Tensor) -> TargetEnergy:
    return target if target.differentiable else Differenced(target, widths)


def _few_walkers(basins: Basins, random: Random) -> Walkers | None:
    """The best, and others from all the basins alike."""
    if not (walkers := basins.walkers) or len(walkers.points) <= MOST_WALKERS:
        return walkers
    best = walkers.free_energies.argmin()[None]
    return walkers.rows(torch.cat([best, basins.rows_by_basin(random, MOST_WALKERS)]).unique())


def _doubt(mixture: MixtureFit | None, is_warm: bool) -> float:
    """How much the search has left unexplained."""
    if not (mixture and mixture.cess > FAIR_MIXTURE):
        return 1 / 2 if is_warm else 1
    return 1 / 8 if mixture.is_plain and mixture.basins == 1 else 1 / 2
