"""The learners for a space with no structure of its own, from the cheapest to the richest."""

from dataclasses import replace
from functools import partial

from ..learning._options import TrainingOptions
from ..learning._refinement import GOOD, ROUNDS, refine_mixture
from ..learning._start import Trained, untrained
from ..learning._trainer import MIN_GAIN
from ..models._composed import carried
from ..models._mixture import Mixture
from ..models._model import Normal
from ..models._sample import MAX_SCORED
from ..potentials._path import Path
from ..potentials._transformed import Reparametrised
from ._chains import LocalChains
from ._reparametrisation import reparametrise
from ._stage_flows import TRAINING_ENDS_AT
from ._task import Task

# Steps, if a model lacks under this many times what it may. Long training would gain a few points.
SHORT_TRAINING, NEARLY = 600, 4
GOOD_START = 0.25  # a CESS at which an earlier flow is better trained on than replaced
LEAST_TRAINING = 0.06  # of a cap; less is spent on scoring the flow


def earlier_model(task: Task) -> tuple[Task, Trained | None]:
    """That of `start=`, or of `from_model`."""
    if task.earlier is None or task.has_wishes:
        return task, None
    return task, replace(task.earlier, judges=task.problem.references.thinned(MAX_SCORED))


def plain_mixture(task: Task) -> tuple[Task, Trained | None]:
    """With a normal or two for each basin, tempering's few references can vouch for it."""
    fit = task.mixture
    close = fit and fit.is_plain and fit.cess > task.training.enough_cess - 2 * MIN_GAIN
    return task, _mixture(task) if close else None


def longer_chains(task: Task) -> tuple[Task, Trained | None]:
    """More references, from chains at the target that go on while a flow is trained."""
    fit, problem, chains = task.mixture, task.problem, LocalChains(task.run.budget, task.random)
    # The paper's loss goes with the paper's references.
    if task.training.theta is not None and not problem.space.symmetries:
        return task, None
    # Walkers and tempering's chains stay in a neck or a far tail, however little mass that has. So
    # weighted draws take their place if they can, and they are left to challenge the models.
    weighted = fit.references if fit and fit.cess > task.options.min_cess else None
    starts = chains.starts(
        (weighted or problem.references).points, None if weighted else task.seeds
    )
    short = bool(fit and fit.basins == 1 and fit.cess > task.training.enough_cess)
    path = Path(Normal.like(task.before), task.target)
    references, move = task.run.step(
        "local chains", partial(chains.run, path, starts, short), task.random
    )
    walk = move, path.rungs(1), chains.ends(references, starts)
    problem = replace(problem, references=weighted or problem.references, walk=walk)
    return replace(task, problem=problem.with_references(references)), None


def any_mixture(task: Task) -> tuple[Task, Trained | None]:
    """To challenge a poor one would take the calls that a cap has left for a flow."""
    least = GOOD if task.run.budget.capped and _affords_training(task) else task.options.min_cess
    worth_weighing = task.mixture and task.mixture.cess > least
    return task, _mixture(task) if worth_weighing else None


def new_coordinates(task: Task) -> tuple[Task, Trained | None]:
    """Behind a triangular map, if one makes the target much more nearly normal. Offer a mixture."""
    goes_on = (
        task.earlier
        and task.earlier.flow.layers
        and task.best
        and task.best.score.cess > GOOD_START
    )
    if task.has_wishes or goes_on or not task.problem.walk:
        return task, None
    chains = LocalChains(task.run.budget, task.random)
    work = partial(
        reparametrise, task.target, task.problem.references, task.problem.walk[2], chains
    )
    if (found := task.run.step("reparametrisation", work, task.random)) is None:
        return task, None
    seen = carried(found.map.inverse, task.seen.joined(task.problem.references.thinned(MAX_SCORED)))
    there = task.moved_to(Reparametrised(task.target, found.map), found.references, seen)
    walk = found.move, there.path.rungs(1), chains.ends(found.references, task.problem.walk[2])
    there = replace(there, problem=replace(there.problem, walk=walk), coordinates=found.map)
    first = Mixture.over(found.references.points, there.path.base.periodic)
    return any_mixture(with_mixture(replace(there, seeds=walk[2]), first))


def spline_flow(task: Task) -> tuple[Task, Trained | None]:
    training, problem = task.training, task.problem
    if task.best and not _affords_training(task):
        return task, None
    lacking = 1 - task.best.score.two_way_cess if task.best else 1
    # A stage of a ladder is followed by resampling and moves, or by annealing if it is poor.
    one_of_several = task.options.ladder is not None and training.theta is None
    if training.max_steps == TrainingOptions.max_steps and (
        one_of_several
        or lacking < NEARLY * (1 - max(training.enough_cess, TrainingOptions.enough_cess))
    ):
        training = replace(training, max_steps=SHORT_TRAINING)
    if task.mixture:
        problem = problem.with_references(task.mixture.references)
    warm_start = task.earlier.flow if task.earlier and not task.has_wishes else None
    trained = task.flows.best(problem, task.start, task.end, training, warm_start)
    return task, replace(trained, patch=task.defence)


def better_mixture(task: Task) -> tuple[Task, Trained | None]:
    """A flow on the last of a cap may fall short of the mixture that was passed over for it."""
    fit, best = task.mixture, task.best
    passed = task.run.budget.capped and best and best.source is None
    return task, _mixture(task) if passed and fit and best and fit.cess > best.score.cess else None


def with_mixture(task: Task, first: Mixture) -> Task:
    enough, budget = task.training.enough_cess, task.run.budget
    rounds = 2 if budget.capped else ROUNDS  # enough to see whether it will do, or a flow is needed
    work = partial(refine_mixture, task.target, first, enough, budget, task.random, rounds)
    return replace(task, mixture=task.run.step("mixture", work, task.random))


def _affords_training(task: Task) -> bool:
    return task.run.budget.left(TRAINING_ENDS_AT - LEAST_TRAINING) >= 0


def _mixture(task: Task) -> Trained | None:
    """It was fitted to none of the references, so all of them can judge it."""
    if task.has_wishes or not task.mixture:
        return None
    return untrained(task.mixture.mixture, task.problem.references.thinned(4 * MAX_SCORED))


USUAL = (
    earlier_model,
    plain_mixture,
    longer_chains,
    any_mixture,
    new_coordinates,
    spline_flow,
    better_mixture,
)
