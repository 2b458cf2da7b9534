"""Training when calls are dear: every evaluated point is kept, and trained on again."""

import copy
import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from .._flows.flow import Flow
from .._job import Job
from .._options import TrainingOptions
from .._progress import Tick
from .._runtime import Random
from .loop import Stored, train_round
from .losses import VARIANCE_WEIGHT, JeffreysLoss, reverse_share
from .problem import Problem, Sample
from .start import BOLD_RATE, GENTLE_RATE, Trained, batch_size, first_flows

ROUNDS, MOST_DRAWS = 6, 16_384
LEAST_STEPS, DRAWS_PER_STEP = 200, 8
REVERSE_SHARE = 0.3
NEAR = 5.0  # how far above the references' energies a hotter point still says something


def train_on_stored(
    problem: Problem,
    hotter: Sample,
    calls: float,
    options: TrainingOptions,
    job: Job,
    random: Random,
    tick: Tick,
) -> Trained:
    """Rounds of training on stored points, each followed by one batch of fresh draws.

    The batch first judges the flow. Then it joins the store: as it is for the reverse term, whose
    gradient is that of a variance and holds on any points, and resampled for the forward term.
    """
    references, hotter = problem.references.split()[0], hotter.split()[0]
    stored = Stored(references, hotter.rows(hotter.energies <= references.energies.max() + NEAR))
    draws = max(1, int(min(calls / ROUNDS, MOST_DRAWS)))
    steps = min(max(LEAST_STEPS, draws // DRAWS_PER_STEP), math.ceil(options.max_steps / ROUNDS))
    share, theta, variances = REVERSE_SHARE, options.theta, problem.variances()
    if theta is None:
        loss = JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT)
        theta = reverse_share(share, *variances[::-1])
    else:
        loss = JeffreysLoss(reverse_share(theta, *variances), options.alpha)
    rate = options.learning_rate or (GENTLE_RATE if options.flow else BOLD_RATE)

    def one_round(start: Flow, stored: Stored) -> tuple[Trained, Sample, Tensor]:
        flow, size = copy.deepcopy(start), batch_size(options, random)
        skipped = train_round(flow, problem, loss, steps, size, rate, random, tick, stored)
        sources = problem.sources.rows(random.integers(len(problem.sources.points), draws))
        drawn, log_weights = problem.push(flow, sources)
        trained = Trained(flow, problem.judge(flow, log_weights), theta, steps, skipped)
        return trained, drawn, log_weights

    flow = first_flows(problem, options, random)[0]
    rounds: list[Trained] = []
    while len(rounds) < ROUNDS:
        trained, drawn, log_weights = job.step("reuse", partial(one_round, flow, stored), random)
        rounds.append(trained)
        tick(0, f"CESS {trained.score.two_way_cess:.1%}")
        if trained.score.two_way_cess >= options.enough_cess:
            break
        if trained.score.cess:
            references = stored.references.joined(drawn.resampled(log_weights, random))
            flow, stored = trained.flow, Stored(references, stored.draws.joined(drawn))
    best = min(rounds, key=lambda each: each.score.cost)
    skipped = sum(each.skipped_steps for each in rounds)
    return replace(best, steps=steps * len(rounds), skipped_steps=skipped)
