"""The flow that guides tempering. It is the first draft of the generator's, so nothing is lost."""

import copy

from torch import Tensor

from .._flows.flow import Draft, Flow
from .._job import Job
from .._options import StageOptions, TrainingOptions
from .._potentials.path import Path
from .._potentials.potential import Potential
from .._progress import Tick
from .._random import Random
from .._tempering.jumps import Teacher
from .loop import Loop, Stored
from .losses import VARIANCE_WEIGHT, JeffreysLoss, tamed
from .problem import Problem, Sample
from .reuse import REVERSE_SHARE
from .start import BOLD_RATE, starting_point

LEAST_STEPS, MOST_STEPS_SHARE = 300, 1 / 3
BASE_DRAWS = 2**14
MANY_DIM, MANY_DIM_SHARE = 48, 0.7


def teacher(
    potential: Potential, options: TrainingOptions, stages: StageOptions, job: Job
) -> Teacher | None:
    """A guide suits only a fit that will try one automatic flow for the whole way."""
    most = int(MOST_STEPS_SHARE * options.max_steps)
    automatic = options.flow is None and options.theta is None and stages.ladder in (None, (0, 1))
    if potential._noisy or not automatic or not most:
        return None

    def teach(
        path: Path, seen: tuple[Tensor, Tensor], draft: Draft | None, random: Random, tick: Tick
    ) -> Draft:
        draws, references = path.base.draw(random, BASE_DRAWS), Sample(*seen)
        sources = Sample(draws, path.base.value(draws))
        problem = Problem(path.target.chart, path.base, path.target, sources, references, True)
        start = starting_point(draft.flow if draft else None, problem, options, random)
        spent = draft.steps if draft else 0
        steps = min(max(LEAST_STEPS, spent), most - spent)

        # In many dimensions a flow can learn the references by heart, but not its own fresh draws.
        share, stored = MANY_DIM_SHARE * (potential.dim >= MANY_DIM), None
        if ledger := path.target.ledger:
            known = Sample(*ledger.evaluated())
            share, stored = REVERSE_SHARE, Stored.near(references.split()[0], known)
        flow, loss = copy.deepcopy(start), JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT)
        rate, loop = options.learning_rate or BOLD_RATE, Loop(options, job.team, random, tick)
        loop.run(flow, problem, loss, steps, rate, stored)

        def unevenness(candidate: Flow) -> float:
            """What sets the jumps' acceptance. The mean would reward the references' own bias."""
            return float(tamed(problem.pull(candidate, problem.held_out.references)).var())

        return Draft(min(start, flow, key=unevenness), spent + steps)

    return teach
