"""log Z by annealing from the base. It uses no walker, no reference and no model.

Missing mass can only lower an estimate of Z. So if this one is the higher, the models miss some.
"""

import math
from contextlib import suppress

from .._plan import SECOND_OPINION, Plan
from .._run.random import Random
from ..ensemble._estimate import Estimate
from ..models._sample import MAX_SCORED, Sample
from ..moves._tuned import choose_move
from ..potentials._path import Path
from ..smc._annealing import Annealing, TooFarError

SHARE, LEAST_CALLS = 0.15, 6000  # of the calls so far. It need only show a large loss
BATCHES, SIZES = 16, (8, 64)  # errors from so many are good to 18%; the range of their size
STEP_CESS = 0.6  # long steps, since the moves are what costs
USUAL_CALLS = 100  # of each particle: about twenty rungs of five moves
SHOWN = 128  # particles of each rung, which challenge the models


def second_opinion(path: Path, plan: Plan, random: Random) -> Estimate | None:
    """`None` if a budget cannot afford it, or if no draw of the base reaches the target.

    Its points go into the archive, so that the models must find any mass that it has found.
    """
    run, budget = plan.run, plan.budget
    wanted = max(LEAST_CALLS, round(SHARE * budget.spent))
    calls = min(plan.count(wanted, SECOND_OPINION), budget.left() / 4)
    each = USUAL_CALLS * (1 if path.target.differentiable else max(1, path.target.space.dim / 3))
    size = int(min(max(calls / each / BATCHES, SIZES[0]), SIZES[1])) * BATCHES
    if calls < size * USUAL_CALLS / 4:
        return None
    move, most = choose_move(None, path.target), math.ceil(calls / size / 16)
    if run.is_wide and not plan.frugal:
        calls, size = calls * run.widened(size) / size, run.widened(size)
    annealing = Annealing(move, STEP_CESS, 1.0, 1, most, size, 2 * calls, batches=BATCHES)
    seen = []
    with (
        budget.until(SECOND_OPINION.ends_at),
        suppress(TooFarError),
        path.target.forgiving(),
        run.bar("second opinion", "rungs") as tick,
    ):
        for _, particles in annealing.pilot(path, random):
            assert particles.state
            own = particles._replace(energies=particles.state.target_energy).sample
            seen.append(own.thinned(SHOWN))
            tick(1)
        run.archive.add(*Sample.joined(*seen).thinned(MAX_SCORED).joined(own))
        return particles.log_z
    return None
