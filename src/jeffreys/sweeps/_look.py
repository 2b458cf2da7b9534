"""A brief look at a new potential, for mass that some draws of another do not reach.

No statistic of the draws can show that. Walkers find other basins, and chains that set out from the
draws find what lies past a wall that has moved, or down a slope that has become a plain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.printing import no_tick
from .._run.random import Random
from ..diagnostics._score import MISSED_WEIGHT, UNEXPLAINED
from ..diagnostics._weights import Outliers
from ..ensemble._draws import Draws, Unreached
from ..ensemble._weights import log_mean_exp, systematic_indices
from ..explore._search import Search
from ..explore._walkers import Walking
from ..models._model import Model, Normal
from ..moves._local import run_chains
from ..moves._tuned import TunedMove, choose_move
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..spaces._space import LOG_SQRT_TAU

LogReach = Callable[[Tensor], Tensor]  # at the user's points: minus the log-density of the draws

FAINT = 7.0  # in log mass, below which a basin does not count
WALKERS = 32  # a basin that holds a tenth of their starts is met 29 times in 30
CHAINS, MOVES, SHARE = 64, (16, 256), 0.05  # the range of each one's calls; of the draws' own


class Look(NamedTuple):
    """What it has found.

    Attributes:
        strays: points of mass that the draws all but never reach.
        unreached: lesser ones, which an error can allow for.
        resolution: a share of the mass that the chains were too few to show.
    """

    strays: Tensor
    unreached: Unreached
    resolution: float


def look(
    target: TargetEnergy,
    base: Model | None,
    draws: Draws,
    log_reach: LogReach,
    hints: Tensor | None,
    random: Random,
) -> Look:
    """`draws` are weighted to the target, and `hints` are free points for more walkers."""
    log_z = float(log_mean_exp(draws.log_weights))
    heaviest = math.exp(draws.log_weights.max() - log_z)
    above = min(max(heaviest, UNEXPLAINED), MISSED_WEIGHT)
    far = stray_walkers(target, base, log_reach, log_z, random, WALKERS, hints, above)
    points, log_weights = _weighed(target, *_chains(target, draws, random), log_reach)
    order, shares = (
        log_weights.argsort(descending=True),
        torch.full_like(log_weights, 1 / len(points)),
    )
    unreached = Outliers(points[order], log_weights[order], shares).beyond(draws.log_weights)
    near = points[log_weights - log_z > math.log(MISSED_WEIGHT)]
    return Look(torch.cat([far, near]), unreached, 1 / len(points))


def stray_walkers(
    target: TargetEnergy,
    base: Model | None,
    log_reach: LogReach,
    log_z: float,
    random: Random,
    count: int,
    hints: Tensor | None = None,
    above: float = MISSED_WEIGHT,
) -> Tensor:
    """Those in a basin with mass, at which a draw would weigh so many times the mean."""
    search = Search(target, Walking(), 1, target.evaluator.run, random, no_tick)
    walkers, dim = search.walkers(base, count, hints), target.space.dim
    log_masses = dim * (0.5 + LOG_SQRT_TAU) - walkers.free_energies - log_z
    # A walker's scales misjudge each width a little.
    walkers = walkers.rows(log_masses > -FAINT - dim**0.5)
    if not len(walkers.points):
        return target.user_points(walkers.points)
    points, log_weights = _weighed(target, walkers.points, walkers.energies, log_reach)
    return points[log_weights - log_z > math.log(above)]


def _weighed(
    target: TargetEnergy, free: Tensor, energies: Tensor, log_reach: LogReach
) -> tuple[Tensor, Tensor]:
    """The user's points, and the log-weights that they would have as draws."""
    points, log_det = target.placed(free)
    return points, log_reach(points) - energies - log_det


def _chains(target: TargetEnergy, draws: Draws, random: Random) -> tuple[Tensor, Tensor]:
    rows = draws.points[systematic_indices(draws.log_weights, CHAINS, random)]
    starts = target.space.inverse(rows.flatten(1).double())[0]
    density = Path(Normal.over(starts, target.space.periodic), target).rungs(1)
    move, calls = choose_move(None, target), round(SHARE * len(draws.points) / CHAINS)
    with target.forgiving():
        first = TunedMove.fitted(move, move.init(starts[None], density), density, random)
        calls = min(max(calls, MOVES[0]), MOVES[1])
        seen = run_chains(first, starts[None], density, calls, random)[1]
    return seen.points[0], seen.target_energy[0]
