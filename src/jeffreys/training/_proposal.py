"""The flow that proposes jumps in tempering. The generator's training goes on from it."""

import copy
from collections.abc import Callable

from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run
from ..flows._transport import Transport, WarmStart
from ..losses._terms import VARIANCE_WEIGHT, JeffreysLoss, tamed
from ..potentials._path import Path
from ._loop import Loop, Stored
from ._options import TrainingOptions
from ._problem import Problem, Sample
from ._reuse import REVERSE_SHARE
from ._start import BOLD_RATE, starting_point

LEAST_STEPS, MOST_STEPS_SHARE = 300, 1 / 3
BASE_DRAWS = 2**14
MANY_DIM, MANY_DIM_SHARE = 48, 0.7


def proposal_trainer(options: TrainingOptions, run: Run) -> Callable[..., WarmStart] | None:
    """A proposal suits only a fit whose flow and loss are automatic."""
    most = int(MOST_STEPS_SHARE * options.max_steps)
    if options.flow or options.theta is not None or not most:
        return None

    def train_proposal(
        path: Path,
        seen: tuple[Tensor, Tensor],
        warm_start: WarmStart | None,
        random: Random,
        tick: Tick,
    ) -> WarmStart:
        draws, references = path.base.draw(random, BASE_DRAWS), Sample(*seen)
        sources = Sample(draws, path.base.value(draws))
        problem = Problem(path.target.space, path.base, path.target, sources, references, True)
        start = starting_point(warm_start.flow if warm_start else None, problem, options, random)
        spent = warm_start.steps if warm_start else 0
        steps = min(max(LEAST_STEPS, spent), most - spent)

        # In many dimensions a flow can learn the references by heart, but not its own fresh draws.
        share, stored = MANY_DIM_SHARE * (path.target.space.dim >= MANY_DIM), None
        if evaluated := run.evaluations.evaluated():
            known = Sample(*evaluated)
            share, stored = REVERSE_SHARE, Stored.near(references.split()[0], known)
        flow, loss = copy.deepcopy(start), JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT)
        rate, loop = options.learning_rate or BOLD_RATE, Loop(options, run.processes, random, tick)
        loop.run(flow, problem, loss, steps, rate, stored)

        def unevenness(candidate: Transport) -> float:
            """What sets the jumps' acceptance. The mean would reward the references' own bias."""
            return float(tamed(problem.pull(candidate, problem.held_out.references)).var())

        return WarmStart(min(start, flow, key=unevenness), spent + steps)

    return train_proposal
