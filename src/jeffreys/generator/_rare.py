"""A generator as the start of a rare-event calculation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from torch import Tensor

from .._run.random import Random
from ..models._mixture import Mixture
from ..models._model import Normal
from ..potentials._path import Path
from ..potentials._setting import start_run
from ..rare_events._start import Start
from ..smc._replay import draw_batches
from ..smc._stage import Stage, calls_per_draw
from ..smc._step import Particles

SCOUTS = 2048  # enough for each of the most normals that a mixture has


def start_from(path: Path, stages: Sequence[Stage], seed: int | None, progress: bool) -> Start:
    """Its free coordinates are those that the stage works in, where any funnel is undone."""
    evaluator = path.target.evaluator
    for feature in ("pooling", "rare events"):
        evaluator.check_supports(feature)
    if stages[0].weight_rule:
        raise ValueError('rare events need exact energies; refit with weights="exact"')
    run = start_run(evaluator, path.target.device, seed, progress)
    random, first = run.random("rare event"), stages[0]
    path = path.within(run, random)
    path = Path(first.source or path.base, first.destination(path)) if first.coordinates else path
    stages = [replace(first, coordinates=None), *stages[1:]]

    def draw(batches: int, size: int) -> Particles:
        particles = draw_batches(path, stages, batches, size, False, random)[0]
        points = particles.points
        if (space := path.target.space).symmetries:
            points = particles.sample.scrambled(space, random).points.view_as(points)
        return particles._replace(points=points, state=None)

    whole_way = len(stages) == 1 and not first.annealing and first.flow.kind != "identity"
    source = first.source or path.base
    flow = (source, first.flow) if whole_way and isinstance(source, Normal) else None
    calls = calls_per_draw(stages)
    return Start(path.target, random, draw, calls, flow, first.coordinates, _basins(stages))


def scouts(path: Path, stages: Sequence[Stage]) -> tuple[Tensor, Tensor] | None:
    """Draws of every basin alike, however faint, and the log of the volume that each stands for."""
    if stages[0].coordinates or not (basins := _basins(stages)) or len(basins) == 1:
        return None
    points, energies = basins.sample(Random(0, "scouts", path.target.device), SCOUTS)
    rows, log_det = path.target.placed(points)
    return rows, energies + log_det


def _basins(stages: Sequence[Stage]) -> Mixture | None:
    last = stages[-1]
    models = last.source, last.defence and last.defence.model, last.restart
    parts = [x.changed(log_shares=0 * x.log_shares) for x in models if isinstance(x, Mixture)]
    return reduce(lambda a, b: a.joined(b, len(b) / (len(a) + len(b))), parts) if parts else None
