"""The learners for a target that some group of symmetries leaves unchanged."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from .._run.random import Random
from ..core._problem import Problem
from ..explore._basins import Basins
from ..learners._chains import rejuvenated
from ..learners._distil import distil
from ..learners._flow import SplineFlow
from ..learners._task import Candidate, Lesson, Task
from ..learners._usual import USUAL, with_mixture
from ..models._composed import Pushed
from ..models._model import MAX_SCORED, Normal, Sample
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..spaces._custom import CustomSpace
from ..spaces._space import Space
from ..spaces._symmetry import count_copies
from ._averaged import Averaged, Copies
from ._folding import Folded, domain_for
from ._labels import find_relabellings

MOST_COPIES = 120  # beyond 5!, to sum over them takes longer than to anneal a cheap energy
FEW_COPIES = 24  # a flow is paid for at each copy, so with more, a poorer model is the better buy
SCORED_COPIES = 2**18  # references x copies; that leaves 2,000 references for the largest group


def symmetric_problem(space: Space) -> Problem:
    """A normal for each basin would show only the copies that the search met."""
    learner = symmetric_normal if count_copies(space.symmetries) > MOST_COPIES else one_copy
    return Problem(learners=[learner], has_mixture=False)


def relabelled(target: TargetEnergy, basins: Basins, random: Random) -> Problem | None:
    """Interchangeable labels are a symmetry that the user need not declare."""
    work = partial(find_relabellings, target, basins)
    if (orders := target.evaluator.run.once("labels", work, random)) is None:
        return None
    return Problem(learners=[partial(one_copy, orders=orders)], has_mixture=False)


UNDECLARED = Problem(refined=relabelled)


def symmetric_normal(task: Task) -> Lesson:
    """With too many copies to sum, a normal favours none of them, and annealing can start there."""
    task, space = rejuvenated(task), task.target.space
    lesson = task.lesson._replace(references=task.lesson.references.scrambled(space, task.random))
    if task.plan.flows_only:
        return SplineFlow()(task.knowing(lesson))
    normal = Normal.over(points := lesson.references.points, space.periodic)
    # For particles, one scale and one centre for all make it exactly symmetric.
    if space.layout.is_array and not isinstance(space, CustomSpace):
        positions = points.unflatten(1, (-1, space.layout.shape[1]))
        centre = positions.mean((0, 1)) * (len(space.names) == space.dim)
        mean = centre.repeat(positions.shape[1])
        scale = (points - mean).square().mean().sqrt()
        normal = Normal(mean, scale.repeat(space.dim), space.periodic)
    return lesson.offering(Candidate.of(normal))


def one_copy(task: Task, orders: Tensor | None = None) -> Lesson:
    """Learn one copy of the target like any other target, and average over them all."""
    task, space, random = rejuvenated(task), task.target.space, task.random
    copies, (references, seeds, *_) = Copies.of(space, orders), task.lesson
    domain = task.run.once("domain", partial(domain_for, copies, references, random), random)
    folded, few = Folded(task.target, domain, copies), SCORED_COPIES // copies.count
    inner = folded.folded(references, random)
    seeds = None if seeds is None else folded.folded(Sample(seeds, seeds[:, 0]), random).points
    path = Path(Normal.over(inner.points, folded.space.periodic), folded)
    # Averaging mends about half of what a model lacks.
    enough = task.plan.training.enough_cess ** (2 * max(1, copies.count / FEW_COPIES))
    plan, seen = task.plan.training_with(enough_cess=enough), task.seen.thinned(few)
    there = Task(
        plan,
        random,
        path,
        path.base,
        folded.folded(seen, random),
        Lesson(inner, seeds),
        task.tempered,
    )
    lesson = distil(there if folded.space.has_angles else with_mixture(there, domain), USUAL)
    best = there.knowing(lesson).candidate
    model = best.model(path.base)
    model = Pushed(model, lesson.coordinates) if lesson.coordinates else model
    mixed = references.scrambled(copies.space, random)
    outer = Candidate.of(
        Averaged.of(space, model, orders, random), mixed.thinned(min(few, MAX_SCORED))
    )
    outer = replace(outer, theta=best.theta, steps=best.steps, skipped_steps=best.skipped_steps)
    return task.lesson._replace(references=mixed, candidate=outer, most_seen=few // 8)
