"""A flow before training, and the record of one after it."""

import copy
from dataclasses import dataclass

from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._score import Score
from ..flows._transport import Transport
from ._options import TrainingOptions
from ._problem import Problem

BOLD_RATE, GENTLE_RATE = 1e-2, 3e-3  # a fresh flow has far to go; a good start must survive


@record("trained flow")
@dataclass(frozen=True)
class Trained:
    flow: Transport
    score: Score
    theta: float | None = None  # None if no step improved on the start
    steps: int = 0
    skipped_steps: int = 0
    drawn: Tensor | None = None  # the log-weights that it was scored on


def identity(problem: Problem) -> Trained:
    flow = Transport(problem.space.circles).to(problem.space.periodic.device)
    return Trained(flow, problem.score(flow))


def first_flows(problem: Problem, options: TrainingOptions, random: Random) -> list[Transport]:
    """The map that matches moments and quantiles, and the identity."""
    if own := problem.own_flow(options, random):
        return [own]
    if options.flow:
        flow = Transport.custom(problem.space.circles, options.flow, random)
    else:
        # To move modes that already exist, each coordinate must see all the others.
        layers = options.layers or (1 if problem.from_base else 2)
        sizes = {"layers": layers, "bins": options.bins, "hidden": options.hidden}
        flow = Transport.spline(problem.space.circles, random, **sizes)
    sources, references = problem.sources.split()[0], problem.references.split()[0]
    flows = [copy.deepcopy(flow), flow]
    for start, points in zip(flows, (sources.points, references.points), strict=True):
        start.match(points, references.points, flared=problem.from_base)
    return flows
