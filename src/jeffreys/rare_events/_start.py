"""What a generator hands to a rare-event calculation."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._run.random import Random
from ..ensemble._estimate import Estimate
from ..ensemble._weights import systematic_indices
from ..flows._transport import Transport
from ..models._mixture import Mixture
from ..models._model import Model
from ..potentials._energy import TargetEnergy
from ..smc._stage import Coordinates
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
    """

    target: TargetEnergy
    random: Random
    draw: Callable[[int, int], Particles]
    calls: int
    flow: tuple[Model, Transport] | None
    coordinates: Coordinates | None
    basins: Mixture | None = None

    def first_draws(self) -> tuple[Tensor, Estimate]:
        """Free points of equal weight, batch by batch, and the target's log Z."""
        least, most = FIRST_SIZES
        calls = min(FIRST_CALLS, self.target.evaluator.run.budget.planned / 10)
        size = int(min(max(calls / self.calls / FIRST_BATCHES, least), most))
        points, _, log_weights, _ = drawn = self.draw(FIRST_BATCHES, size)
        rows = systematic_indices(log_weights.flatten(), log_weights.numel(), self.random)
        return points.flatten(0, 1)[rows], drawn.log_z
