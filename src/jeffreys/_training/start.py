"""A flow before training, and the record of one after it."""

import copy
from dataclasses import dataclass

from .._flows.flow import Architecture, Flow
from .._options import TrainingOptions
from .._random import Random
from .problem import Problem, Sample, Score

BOLD_RATE, GENTLE_RATE = 1e-2, 3e-3
DISTINCT_PER_DIM = 8


@dataclass(frozen=True)
class Trained:
    flow: Flow
    score: Score
    theta: float | None = None  # None if no step improved on the start
    steps: int = 0
    skipped_steps: int = 0


def identity(problem: Problem) -> Trained:
    flow = Flow(problem.chart.domain.periodic, None).to(problem.chart.low.device)
    return Trained(flow, problem.score(flow))


def first_flows(problem: Problem, options: TrainingOptions, random: Random) -> list[Flow]:
    """The map that matches moments and quantiles, and the identity."""
    domain = problem.chart.domain
    flow = Flow(domain.periodic, None if options.flow else Architecture.choose(domain.dim, options))
    flow.to(random.device)
    if options.flow:
        flow.add_custom(options.flow, random)
    else:
        # To move modes that already exist, each coordinate must see all the others.
        for _ in range(options.layers or (1 if problem.from_base else 2)):
            flow.add_couplings(random)
    sources, references = problem.sources.split()[0], problem.references.split()[0]
    flows = [copy.deepcopy(flow), flow]
    for start, points in zip(flows, (sources.points, references.points), strict=True):
        start.match(points, references.points, flared=problem.from_base)
    return flows


def outgrown(flow: Flow, references: Sample) -> bool:
    """Whether enough distinct references lie beyond the flow's knots to be worth a new start."""
    points = references.points
    enough = DISTINCT_PER_DIM * points.shape[1]
    return not flow.spans(points) and len(points.unique(dim=0)) >= enough


def starting_point(
    earlier: Flow | None, problem: Problem, options: TrainingOptions, random: Random
) -> Flow:
    """A copy of the earlier flow, or a new one if the references have outgrown it."""
    if earlier and not outgrown(earlier, problem.references):
        return copy.deepcopy(earlier).requires_grad_()
    return first_flows(problem, options, random)[0]
