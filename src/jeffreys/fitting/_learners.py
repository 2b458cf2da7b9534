"""The learners for a space with no structure of its own, from the cheapest to the richest."""

from dataclasses import replace
from functools import partial

from .._run.progress import no_tick
from ..flows._triangular import TriangularMap
from ..learning._mixture_fit import fit_mixture
from ..learning._options import TrainingOptions
from ..learning._refinement import GOOD, ROUNDS, MixtureFit, refine_mixture
from ..learning._start import Trained, untrained
from ..models._composed import Pushed, carried
from ..models._mixture import Mixture
from ..models._model import Normal
from ..models._sample import MAX_SCORED, Sample
from ..potentials._path import Path
from ..potentials._transformed import Reparametrised
from ..search._search import Search
from ..search._walkers import Walking
from ._chains import LocalChains
from ._learning import passable
from ._reparametrisation import reparametrise
from ._stage_flows import TRAINING_ENDS_AT
from ._task import Task

# Steps, if a model lacks under this many times what it may. Long training would gain a few points.
SHORT_TRAINING, NEARLY = 600, 4
LEAST_TRAINING = 0.06  # of a cap; less is spent on scoring the flow


def earlier_model(task: Task) -> tuple[Task, Trained | None]:
    """That of `start=`, or of `from_model`."""
    if not (task.earlier and (trained := task.earlier.trained)) or task.has_wishes:
        return task, None
    if coordinates := task.earlier.coordinates:
        trained = untrained(Pushed(task.model(trained), coordinates))
    return task, replace(trained, judges=task.problem.references.thinned(MAX_SCORED))


def earlier_start(task: Task) -> tuple[Task, Trained | None]:
    """Forget a poor one. Go on behind a good one's map, and refit any mixture that it has there."""
    beaten = task.mixture and task.best and task.mixture.cess > task.best.score.cess
    earlier = task.earlier if _goes_on(task) and not beaten else None
    if not (earlier and earlier.trained and earlier.coordinates):
        return replace(task, earlier=earlier), None
    references = carried(earlier.coordinates.inverse, task.problem.references)
    there = replace(_behind(task, earlier.coordinates, references), best=task.best)
    there = replace(there, earlier=earlier._replace(coordinates=None))
    source = earlier.trained.source
    return with_mixture(there, source) if isinstance(source, Mixture) else there, None


def plain_mixture(task: Task) -> tuple[Task, Trained | None]:
    """With a normal or two for each basin, tempering's few references can vouch for it."""
    fit = task.mixture
    close = fit and fit.is_plain and fit.cess > passable(task.training.enough_cess)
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
    close = fit and fit.basins == 1 and fit.cess > passable(task.training.enough_cess)
    path, short = Path(Normal.like(task.before), task.target), bool(close) or _goes_on(task)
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
    if task.has_wishes or task.coordinates or _goes_on(task) or not task.problem.walk:
        return task, None
    chains = LocalChains(task.run.budget, task.random)
    work = partial(
        reparametrise, task.target, task.problem.references, task.problem.walk[2], chains
    )
    if (found := task.run.step("reparametrisation", work, task.random)) is None:
        return task, None
    there = _behind(task, found.map, found.references)
    walk = found.move, there.path.rungs(1), chains.ends(found.references, task.problem.walk[2])
    there = replace(there, problem=replace(there.problem, walk=walk))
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


def late_mixture(task: Task) -> tuple[Task, Trained | None]:
    """The search found too many basins for a normal each. A poor flow may show that few matter."""
    poor = task.best and task.best.score.two_way_cess < task.options.min_cess
    if task.mixture or task.has_wishes or task.run.budget.capped or not poor:
        return task, None
    target, run, random = task.target, task.run, task.random
    seen = task.seen.joined(references := task.problem.references.thinned(MAX_SCORED))

    def work() -> MixtureFit | None:
        origin = Normal.over(references.points, target.space.periodic)
        search = Search(target, Walking(), 1, run, random, no_tick)
        basins = search.basins_of(references.points, origin)
        return fit_mixture(target, basins, seen, task.training.enough_cess, False, run, random)

    # Annealing would start from any mixture of the task's, so a poor one is not handed on.
    return task, any_mixture(replace(task, mixture=run.step("mixture", work, random)))[1]


def with_mixture(task: Task, first: Mixture) -> Task:
    enough, budget = task.training.enough_cess, task.run.budget
    rounds = 2 if budget.capped else ROUNDS  # enough to see whether it will do, or a flow is needed
    work = partial(refine_mixture, task.target, first, enough, budget, task.random, rounds)
    return replace(task, mixture=task.run.step("mixture", work, task.random))


def _goes_on(task: Task) -> bool:
    """From the earlier model, since it has scored well here."""
    return bool(task.earlier and task.best and task.earlier.is_good_start(task.best.score.cess))


def _behind(task: Task, coordinates: TriangularMap, references: Sample) -> Task:
    """The task on the input side of a map, where these references lie."""
    seen = task.seen.joined(task.problem.references.thinned(MAX_SCORED))
    target, seen = Reparametrised(task.target, coordinates), carried(coordinates.inverse, seen)
    return replace(task.moved_to(target, references, seen), coordinates=coordinates)


def _affords_training(task: Task) -> bool:
    return task.run.budget.left(TRAINING_ENDS_AT - LEAST_TRAINING) >= 0


def _mixture(task: Task) -> Trained | None:
    """It was fitted to none of the references, so all of them can judge it."""
    if task.has_wishes or not task.mixture:
        return None
    return untrained(task.mixture.mixture, task.problem.references.thinned(4 * MAX_SCORED))


USUAL = (
    earlier_model,
    earlier_start,
    plain_mixture,
    longer_chains,
    any_mixture,
    new_coordinates,
    spline_flow,
    better_mixture,
    late_mixture,
)
