"""Try ever richer learners, defend and weigh what each offers, and stop when one will do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..diagnostics._score import score_weights
from ..diagnostics._weights import falls_short
from ..ensemble._weights import effective_fraction, truncated, weightless_if_lost
from ..models._composed import DefensiveMixture
from ..models._mixture import Mixture
from ..models._model import Model, Sample
from ..potentials._energy import TargetEnergy
from ._defend import Defended, defend
from ._mixture import GOOD, log_z_of
from ._task import Candidate, Learner, Lesson, Task

HOPELESS_CESS = 0.02  # of a model's own draws. Below it they give no Z to challenge it by


def distil(task: Task, learners: Sequence[Learner]) -> Lesson:
    """That of the learner whose candidate is the best, if any has offered one."""
    best = task.lesson
    for number, learner in enumerate(learners):
        work = partial(_weighed_offer, task, learner)
        task = task.knowing(task.run.once(f"learner {number}", work, task.random))
        if (candidate := task.lesson.candidate) is None:
            continue
        # A model that lacks a mode may fit the rest the better for it, so mass counts first.
        if task.best and _has_less_mass(candidate, task.best):
            continue
        if (
            not task.best
            or _has_less_mass(task.best, candidate)
            or candidate.score.cost < task.best.score.cost
        ):
            best, task = task.lesson, replace(task, best=candidate)
        if task.plan.is_enough(candidate.score):
            break
    return best


def _has_less_mass(candidate: Candidate, other: Candidate) -> bool:
    return bool(candidate.log_z and falls_short(candidate.log_z, other.log_z))


def _weighed_offer(task: Task, learner: Learner) -> Lesson:
    """The next learner starts from all that this one has shown, each part by its weight."""
    task = task.knowing(learner(task.knowing(task.lesson.offering(None))))
    if (candidate := task.lesson.candidate) is None or task.plan.plain:
        return task.lesson
    target, random, held_out = task.target, task.random, task.held_out(candidate)
    model = candidate.model(task.before)
    own = model.sample(random, int(min(task.plan.weighed, max(2, task.run.budget.left() / 8))))
    draws = Sample(own.points, _energies(target, own.points))
    defence, settled = _defended(task, candidate, model, draws, own.energies)
    if defence:
        model = DefensiveMixture(model, defence)
        own, replaced = model.mixed_into(own, random)
        draws = Sample(own.points, draws.energies.clone())
        if replaced.any():
            draws.energies[replaced] = _energies(target, own.points[replaced])
    target.check()
    log_weights = weightless_if_lost(own.energies - draws.energies)
    candidate = replace(
        candidate,
        defence=candidate.defence.joined(defence) if candidate.defence else defence,
        settled=settled,
        score=score_weights(log_weights, model.value(held_out.points) - held_out.energies),
        held_out=held_out,
        log_weights=None,
        log_z=log_z_of(log_weights),
    )
    task.show_if_best(candidate)
    return task.lesson.with_references(draws.resampled(log_weights, random)).offering(candidate)


def _defended(
    task: Task, candidate: Candidate, model: Model, draws: Sample, own_energies: Tensor
) -> Defended:
    log_weights, lesson = weightless_if_lost(own_energies - draws.energies), task.lesson
    cess = float(effective_fraction(truncated(log_weights)))
    if cess <= HOPELESS_CESS or lesson.of_modes:
        return Defended(None)
    seen = task.seen.joined(task.held_out(candidate), draws)
    seen = seen.thinned(task.plan.challengers(len(seen.points)))
    if task.start and task.plan.frugal:  # the model's own density then costs a call
        seen = seen.thinned(task.plan.weighed)
    broad = Mixture.over(lesson.references.points, task.target.space.periodic)
    if lesson.mixture and candidate.steps:
        broad = broad.joined(lesson.mixture.mixture, 0.5)
    # The points that a poor mixture explains worst show only its own faults.
    is_close = cess > GOOD and not lesson.coordinates
    normals = candidate.source if is_close and isinstance(candidate.source, Mixture) else None
    log_z = log_z_of(log_weights).value
    return defend(model, log_z, seen, task.target, task.random, broad=broad, normals=normals)


def _energies(target: TargetEnergy, points: Tensor) -> Tensor:
    """A flow may overflow far out. The user's energy never sees such a point."""
    return target.value(points.nan_to_num(0, 0, 0)).where(points.isfinite().all(1), torch.inf)
