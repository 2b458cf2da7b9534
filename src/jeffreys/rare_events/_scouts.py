"""Wide draws hit parts of an event that the levels have lost, or do not lead to."""

from .._run.random import Random
from ..potentials._path import State
from ._biased import Biased, chain_by_chain
from ._charts import Chart
from ._model_move import ModelMove

NARROWEST, WIDEST = 1.2, 8.0  # of the target's width; an event at 8 sigma is then a common one
SCOUT_TURNS = 72  # enough to come in from the widest, in a hundred dimensions


def wide_hits(event: Biased, chart: Chart, draws: int, random: Random) -> State:
    """Those that are in the event, from the narrowest, each on a rung of its own."""
    widths = NARROWEST * (WIDEST / NARROWEST) ** random.uniform(draws).sort().values
    points = chart.forward(widths[:, None] * random.normal(draws, len(chart.mean)))[0]
    state = event.evaluate(points.nan_to_num(0, 0, 0)[:, None])
    hits = event.energy(state)[:, 0].isfinite()
    return state.map(lambda x: x[hits])


def scout(hits: State, event: Biased, chart: Chart, count: int, random: Random) -> State | None:
    """Some hits walk in toward where their own parts are most likely. Return their later states."""
    rows = random.permutation(min(len(hits.points), 4 * count))[:count]
    if not len(rows):
        return None
    state, move, visited = hits.map(lambda x: x[rows]), ModelMove(chart.standard()).tuned(), []
    move = move.with_step(move.tuning.step.expand(len(rows), 1))
    for _ in range(SCOUT_TURNS):
        state, info = move(state, event, random)
        move = move.adapted(info, rate=1.0)
        visited.append(state)
    return chain_by_chain(visited[SCOUT_TURNS // 2 :: 3])
