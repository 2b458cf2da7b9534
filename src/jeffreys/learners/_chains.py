"""Chains at the target. Tempering's cold rung is small, and these go on from it more cheaply."""

import torch
from torch import Tensor

from .._plan import CHAINS, Plan
from .._run.random import Random
from ..models._model import HELD_OUT_SHARE, Normal, Sample
from ..moves._local import local_move, run_until_mixed
from ..moves._tuned import TunedMove
from ..potentials._path import Path
from ._task import Chains, Lesson, Task

COUNT, FEWEST, USUAL_CALLS = 256, 16, 25  # fewer cannot show a shape; of each, under a budget
CALLS, SHORT = 400, 0.3  # of each; the share of those where a model fits, so that they start well
MIXING_CALLS = 60  # of each at most, for each coordinate, if they mix slowly
SEEDED_EVERY = 4  # chains; more would skew the weights of the modes in the first references


def rejuvenated(task: Task, short: bool = False) -> Task:
    """With more references, from chains that can go on. They are run once for all the learners."""
    lesson, plan = task.lesson, task.plan
    # The paper's loss goes with the paper's references.
    if lesson.chains or (plan.training.theta is not None and not task.target.space.symmetries):
        return task

    def work() -> Lesson:
        # Walkers and tempering's chains stay in a neck or a far tail, however little mass that
        # has. So weighted draws take their place if they can, and they only challenge the models.
        fit, own = lesson.mixture, lesson
        if fit and fit.cess > plan.stages.min_cess:
            own = lesson._replace(references=fit.references, seeds=None)
        is_close = bool(fit and fit.basins == 1 and fit.cess > plan.passable)
        path, starts = Path(Normal.like(task.source), task.target), _starts(own, plan)
        references, chains = walk(path, starts, short or is_close, plan, task.random)
        return own.with_references(references)._replace(chains=chains)

    return task.knowing(task.run.once("chains", work, task.random))


def walk(
    path: Path, starts: Tensor, short: bool, plan: Plan, random: Random
) -> tuple[Sample, Chains]:
    """The references, chain after chain, and the chains at their ends."""
    move, density = local_move(None, path.target), path.rungs(1)
    part = SHORT if short or len(starts) > COUNT else 1  # more chains need fewer steps
    calls, most = (
        plan.budget.length(wanted, part * CHAINS.share, len(starts))
        for wanted in (round(part * CALLS), MIXING_CALLS * starts.shape[1])
    )
    first = TunedMove.fitted(move, move.init(starts[None], density), density, random)
    first = first.with_step(first.tuning.step / 2)
    tuned, seen = run_until_mixed(first, starts[None], density, calls, most, random)
    path.target.check()
    ends = seen.points[0].unflatten(0, (len(starts), -1))[:, -1]
    return Sample(seen.points[0], seen.target_energy[0]), Chains(tuned, ends.contiguous())


def _starts(lesson: Lesson, plan: Plan) -> Tensor:
    """A multiple of eight, so that whole chains are held out. Some are the search's walkers."""
    points = lesson.references.points
    count = plan.width(COUNT, CHAINS, USUAL_CALLS, FEWEST) // 8 * 8
    starts = points[torch.arange(count, device=points.device) * len(points) // count]
    if lesson.seeds is not None:  # in case tempering has lost a basin
        seeded = starts[: round((1 - HELD_OUT_SHARE) * count) : SEEDED_EVERY]
        seeded[: len(lesson.seeds)] = lesson.seeds[: len(seeded)]
    return starts
