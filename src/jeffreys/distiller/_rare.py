"""A generator as the start of a rare-event calculation."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from .._run.budget import Budget
from .._run.run import Run
from ..potentials._base_energy import BaseEnergy
from ..potentials._path import Path
from ..rare_events._start import Start
from ..training._problem import Sample
from ._reparametrisation import Reparametrised
from ._replay import draw_batches
from ._stage import Stage, starting_at_source


def start_from(path: Path, stages: Sequence[Stage], seed: int | None, progress: bool) -> Start:
    """Its free coordinates are those that the stage works in, where any funnel is undone."""
    evaluator = path.target.evaluator
    for feature in ("pooling", "rare events"):
        evaluator.check_supports(feature)
    if stages[0].weight_rule:
        raise ValueError('rare events need exact energies; refit with weights="exact"')
    run = Run(evaluator.potential, path.target.device, seed, progress)
    run.budget = Budget.plan(run.meter, evaluator.space.dim, None, evaluator.slow)
    random, first = run.random("rare event"), stages[0]
    path = starting_at_source(path.within(run, random), stages)
    if first.coordinates:
        path = Path(path.base, Reparametrised(path.target, first.coordinates))
        stages = [replace(first, coordinates=None)]

    def draw(batches: int, size: int) -> tuple[Tensor, Tensor]:
        particles = draw_batches(path, stages, batches, size, False, random)[0]
        points = particles.points
        if (space := path.target.space).symmetries:
            sample = Sample(points.flatten(0, 1), particles.energies.flatten())
            points = sample.scrambled(space, random).points.view_as(points)
        return points, particles.log_weights

    whole_way = len(stages) == 1 and not first.bridge and first.flow.kind != "identity"
    flow = (path.base, first.flow) if whole_way and type(path.base) is BaseEnergy else None
    calls = sum(stage.calls for stage in stages)
    return Start(path.target, random, draw, calls, flow, first.coordinates)
