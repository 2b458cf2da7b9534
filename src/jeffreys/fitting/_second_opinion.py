"""log Z by annealing from the base. It uses no walker, no reference and no model.

Missing mass can only lower an estimate of Z. So if this one is the higher, the models miss some.
"""

import math
from contextlib import suppress
from typing import NamedTuple

from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..ensemble._estimate import Estimate
from ..models._sample import MAX_SCORED, Sample
from ..moves._tuned import choose_move
from ..potentials._path import Path
from ..smc._annealing import Annealing, TooFarError

SHARE, LEAST_CALLS = 0.15, 6000  # of the calls so far. It need only show a large loss
BUDGET_SHARE = 0.04  # at most, since under a cap the calls are better spent on the answer
BATCHES, SIZES = 16, (8, 64)  # errors from so many are good to 18%; the range of their size
STEP_CESS = 0.6  # long steps, since the moves are what costs
USUAL_CALLS = 100  # of each particle: about twenty rungs of five moves
SHOWN = 128  # particles of each rung, which challenge the models


@record("second opinion")
class Opinion(NamedTuple):
    log_z: Estimate
    seen: Sample  # with the target's energies


def second_opinion(path: Path, effort: int, run: Run, random: Random) -> Opinion | None:
    """`None` if a budget cannot afford it, or if no draw of the base reaches the target."""
    wanted = effort * max(LEAST_CALLS, round(SHARE * run.meter.calls))
    calls = min(run.budget.count(wanted, BUDGET_SHARE), run.budget.left() / 4)
    each = USUAL_CALLS * (1 if path.target.differentiable else max(1, path.target.space.dim / 3))
    size = int(min(max(calls / each / BATCHES, SIZES[0]), effort * SIZES[1])) * BATCHES
    if calls < size * USUAL_CALLS / 4:
        return None
    move, most = choose_move(None, path.target), math.ceil(calls / size / 16)
    plan = Annealing(move, STEP_CESS, 1.0, 1, most, size, 2 * calls, batches=BATCHES)
    seen = []
    with suppress(TooFarError), path.target.forgiving(), run.bar("second opinion", "rungs") as tick:
        for _, particles in plan.pilot(path, random):
            assert particles.state
            own = particles._replace(energies=particles.state.target_energy).sample
            seen.append(own.thinned(SHOWN))
            tick(1)
        return Opinion(particles.log_z, Sample.joined(*seen).thinned(MAX_SCORED).joined(own))
    return None
