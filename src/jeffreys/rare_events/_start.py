"""What a generator hands to a rare-event calculation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from .._run.random import Random
from ..diagnostics._report import Report
from ..ensemble._estimate import Estimate
from ..ensemble._weights import systematic_indices
from ..flows._transport import Transport
from ..models._mixture import Mixture
from ..models._model import Model, Normal
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._setting import start_run
from ..smc._replay import draw_batches
from ..smc._stage import Coordinates, Stage, calls_per_draw, known_basins
from ..smc._step import Particles

FIRST_CALLS = 2e6  # of the energy, for the first draws: 2,000 even if each is annealed
FIRST_BATCHES, FIRST_SIZES = 64, (32, 512)  # the larger gives a good generator's Z to 0.2%


@dataclass(frozen=True)
class Start:
    """The target, and a way to draw from it.

    Attributes:
        draw: gives so many batches of so many weighted points.
        calls: of the energy, for each draw.
        flow: a normal, and the flow that carries it close to the target, if there is such a pair.
        coordinates: if there is such a map, the target and its points are on its input side.
        basins: normals for the basins that the fit knows, however faint, with equal shares.
        converged: whether the fit has.
    """

    target: TargetEnergy
    random: Random
    draw: Callable[[int, int], Particles]
    calls: int
    flow: tuple[Model, Transport] | None
    coordinates: Coordinates | None
    basins: Mixture | None = None
    converged: bool = True

    def first_draws(self) -> tuple[Tensor, Estimate]:
        """Free points of equal weight, batch by batch, and the target's log Z."""
        least, most = FIRST_SIZES
        calls = min(FIRST_CALLS, self.target.evaluator.run.budget.planned / 10)
        size = int(min(max(calls / self.calls / FIRST_BATCHES, least), most))
        points, _, log_weights, _ = drawn = self.draw(FIRST_BATCHES, size)
        rows = systematic_indices(log_weights.flatten(), log_weights.numel(), self.random)
        return points.flatten(0, 1)[rows], drawn.log_z


def start_from(
    path: Path, stages: Sequence[Stage], report: Report, seed: int | None, progress: bool
) -> Start:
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
    known = first.coordinates, known_basins(stages), not report.log_z.bound
    return Start(path.target, random, draw, calls, flow, *known)
