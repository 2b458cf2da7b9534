"""The learners for a space with no structure of its own, from the cheapest to the richest."""

from dataclasses import replace
from functools import partial

from .._run.printing import no_tick
from ..explore._search import Search
from ..explore._walkers import Walking
from ..models._composed import carried
from ..models._mixture import Mixture
from ..models._model import MAX_SCORED, Normal
from ..smc._stage import Stage
from ._chains import rejuvenated
from ._flow import SplineFlow
from ._map import reparametrised
from ._mixture import GOOD, ROUNDS, refine_mixture
from ._normals import fit_normals
from ._task import Candidate, Learner, Lesson, Task

FAR_WORSE = 0.5  # of the best CESS so far


def given(candidate: Candidate | None, task: Task) -> Lesson:
    """A model that was fitted to none of the references, so all of them can judge it."""
    if candidate is None or task.plan.flows_only:
        return task.lesson
    return task.lesson.offering(
        replace(candidate, held_out=task.lesson.references.thinned(MAX_SCORED))
    )


def after_chains(learner: Learner) -> Learner:
    """The same learner, with more references than tempering's."""
    return lambda task: learner(rejuvenated(task))


def mixture(task: Task) -> Lesson:
    """With a normal or two for each basin, tempering's few references can vouch for it."""
    fit, plan = task.lesson.mixture, task.plan
    if not (fit and fit.is_plain and fit.cess > plan.passable) or plan.flows_only:
        task = rejuvenated(task)
    return _offered_mixture(task)


def mixture_behind_a_map(task: Task) -> Lesson:
    """If a triangular map makes the target much more nearly normal."""
    task = rejuvenated(task)
    if task.plan.flows_only or not (there := reparametrised(task)):
        return task.lesson
    first = Mixture.over(there.lesson.references.points, there.source.periodic)
    there = with_mixture(there, first)
    cess = there.lesson.mixture.cess if there.lesson.mixture else 0
    # A map that joins several basins into one hides their shapes from a flow too.
    if task.best and cess < FAR_WORSE * task.best.score.two_way_cess:
        return task.lesson
    return _offered_mixture(there)


def mixture_of_the_references(task: Task) -> Lesson:
    """The search found too many basins for a normal each. A poor flow may show that few matter."""
    plan, lesson, target, random = task.plan, task.lesson, task.target, task.random
    is_poor = task.best and plan.is_poor(task.best.score)
    if lesson.mixture or plan.flows_only or not (is_poor and plan.may_try_again):
        return lesson
    references = lesson.references.thinned(MAX_SCORED)
    search = Search(target, Walking(), 1, task.run, random, no_tick)
    cover = Normal.over(references.points, target.space.periodic)
    basins = task.run.once("basins", partial(search.basins_of, references.points, cover), random)
    fit = fit_normals(target, basins, task.seen.joined(references), plan, random)
    return _offered_mixture(task.knowing(lesson._replace(mixture=fit)))


def mixture_in_place_of_a_map(task: Task) -> Lesson:
    """For a large mode whose heavy tails no map of single coordinates can undo."""
    lesson, periodic = task.lesson, task.target.space.periodic
    if not (task.best and lesson.coordinates and task.plan.could_temper(len(periodic))):
        return lesson
    if task.best.score.two_way_cess > GOOD:
        return lesson
    references = carried(lesson.coordinates.forward, lesson.references)
    if (first := Mixture.fitted(references.points, periodic)).radii is None:
        return lesson
    return _offered_mixture(with_mixture(task.knowing(Lesson(references)), first))


def behind_the_map_of(stage: Stage, task: Task) -> Lesson:
    """An earlier fit's coordinates, with any mixture that it had there fitted again."""
    if stage.coordinates:
        task = task.behind(
            stage.coordinates, carried(stage.coordinates.inverse, task.lesson.references)
        )
        task = with_mixture(task, stage.source) if isinstance(stage.source, Mixture) else task
    return _offered_mixture(rejuvenated(task, short=True))


def with_mixture(task: Task, first: Mixture) -> Task:
    # Two rounds show whether it will do, or a flow needs the calls.
    rounds = ROUNDS if task.plan.may_try_again else 2
    fit = refine_mixture("mixture", task.target, first, task.plan, task.random, rounds)
    return task.knowing(task.lesson._replace(mixture=fit))


def _offered_mixture(task: Task) -> Lesson:
    """To defend a poor one would take the calls that a cap has left for a flow."""
    fit, plan = task.lesson.mixture, task.plan
    least = plan.stages.min_cess if plan.can_train else 0
    if not fit or fit.cess <= least or plan.flows_only:
        return task.lesson
    return task.lesson.offering(Candidate.of(fit.mixture, task.lesson.references))


MIXTURES: tuple[Learner, ...] = mixture, mixture_behind_a_map
USUAL: tuple[Learner, ...] = *MIXTURES, SplineFlow(), mixture_of_the_references
