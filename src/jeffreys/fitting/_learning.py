"""The one learning loop: learn a model, weigh it, let every point challenge it, and go on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..diagnostics._score import score_weights
from ..ensemble._weights import effective_fraction, log_mean_exp, truncated, weightless_if_lost
from ..learning._challenge import challenge
from ..learning._start import Trained
from ..learning._trainer import MIN_GAIN
from ..models._composed import Patched
from ..models._mixture import Mixture
from ..models._sample import Sample
from ..potentials._energy import TargetEnergy
from ._task import Learner, Task

NOISE = 0.6  # of what a model lacks, which a few heavy weights decide
HOPELESS_CESS = 0.02  # of a model's own draws. Below it they give no Z to challenge it by


def learn(task: Task, learners: Sequence[Learner]) -> tuple[Task, Trained] | None:
    """Try ever richer learners until a model will do. Return the best, with the task it met."""
    best: tuple[Task, Trained] | None = None
    for learner in learners:
        task, trained = learner(task)
        if trained is None:
            continue
        trained, draws = task.run.step(
            "challenge", partial(_challenged, task, trained), task.random
        )
        if best is None or trained.score.cost < best[1].score.cost:
            best = task, trained
        score = trained.score
        if score.two_way_cess >= passable(task.training.enough_cess) and not score.misses:
            break
        # The next learner starts from all that this one has shown, each part by its weight.
        task = replace(task, problem=task.problem.with_references(draws), best=best[1])
    return best


def passable(enough_cess: float) -> float:
    """The least CESS that is enough within its noise. One more learner doubles a fit's cost."""
    return enough_cess - min(2 * MIN_GAIN, NOISE * (1 - enough_cess))


def _challenged(task: Task, trained: Trained) -> tuple[Trained, Sample]:
    """The model with a patch for what it neglects, and a fresh score. Return its draws too."""
    model, judges = task.model(trained), task.judges(trained)
    target, random = task.target, task.random
    own = model.sample(random, int(min(task.problem.scored, max(2, task.run.budget.left() / 8))))
    energies = _energies(target, own.points)
    log_weights = truncated(weightless_if_lost(own.energies - energies))
    if effective_fraction(log_weights) > HOPELESS_CESS and not task.large:
        seen = task.seen.joined(judges, Sample(own.points, energies))
        log_z = log_mean_exp(log_weights)
        if task.start and task.run.budget.limited:  # the model's own density then costs a call
            seen = seen.thinned(task.problem.scored)
        broad = Mixture.over(task.problem.references.points, target.space.periodic)
        broad = broad.joined(task.mixture.mixture, 0.5) if task.mixture and trained.steps else broad
        found = challenge(model, float(log_z), seen, target, broad, task.run.budget, random)
        patch = trained.patch.joined(found.patch) if trained.patch else found.patch
        trained = replace(trained, patch=patch, settled=found.settled)
        if found.patch:
            own, replaced = (model := Patched(model, found.patch)).mixed_into(own, random)
            if replaced.any():
                energies[replaced] = _energies(target, own.points[replaced])
    target.check()
    log_weights = weightless_if_lost(own.energies - energies)
    score = score_weights(log_weights, model.value(judges.points) - judges.energies)
    draws = Sample(own.points, energies).resampled(log_weights, random)
    return replace(trained, score=score, judges=judges, drawn=None), draws


def _energies(target: TargetEnergy, points: Tensor) -> Tensor:
    """A flow may overflow far out. The user's energy never sees such a point."""
    return target.value(points.nan_to_num(0, 0, 0)).where(points.isfinite().all(1), torch.inf)
