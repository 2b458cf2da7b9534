"""A flow before training, and the record of one after it."""

import copy
from dataclasses import dataclass

from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._score import UNSCORED, Score
from ..flows._transport import Transport
from ..models._composed import Patch
from ..models._model import Model
from ..models._sample import Sample
from ._options import TrainingOptions
from ._problem import Problem

BOLD_RATE, GENTLE_RATE = 1e-2, 3e-3  # a fresh flow has far to go; a good start must survive
FEW_CHAINS = 32  # those of a rough tempering run


@record("trained flow")
@dataclass(frozen=True)
class Trained:
    """A learner's model: a flow, which may be the identity, from the stage's source or its own."""

    flow: Transport
    score: Score
    theta: float | None = None  # None if no step improved on the start
    steps: int = 0
    skipped_steps: int = 0
    drawn: Tensor | None = None  # the log-weights that it was scored on
    judges: Sample | None = None  # references that it never saw, if not the held-out ones
    source: Model | None = None
    patch: Patch | None = None
    settled: bool = True  # whether all that challenged it was weighed


def untrained(source: Model, judges: Sample | None = None) -> Trained:
    """A model with no flow, not yet scored."""
    flow = Transport(source.periodic.tolist()).to(source.mean.device)
    return Trained(flow, UNSCORED, judges=judges, source=source)


def identity(problem: Problem) -> Trained:
    flow = Transport(problem.space.circles).to(problem.space.periodic.device)
    return Trained(flow, problem.score(flow))


def uncorrelated(start: Trained, problem: Problem) -> Trained:
    """The same start with no regressions in its whitening, if that is far better.

    With more coordinates than tempering had chains, chance correlations can pass the whitening's
    own check, since both halves of the references descend from those chains.
    """
    if problem.space.dim <= FEW_CHAINS or not (problem.from_base and start.flow.layers):
        return start
    flow, sides = copy.deepcopy(start.flow), (problem.sources, problem.references)
    sources, references = (side.split()[0].points for side in sides)
    flow.match(sources, references, flared=True, regress=False)
    score = problem.score(flow)
    return Trained(flow, score) if 2 * score.cost < start.score.cost else start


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
