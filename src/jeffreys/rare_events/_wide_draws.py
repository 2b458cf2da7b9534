"""Wide draws hit parts of an event that the levels have lost, or do not lead to."""

import math
from collections.abc import Callable
from itertools import islice
from operator import itemgetter
from typing import cast

import torch
from torch import Tensor

from .._run.random import Random
from ..diagnostics._score import UNEXPLAINED
from ..models._composed import Pushed
from ..moves._tuned import warm_up
from ..potentials._path import State, chain_by_chain
from ._adaptation import AT_ONCE
from ._biased import Biased, Level, scores_of
from ._charts import Chart
from ._moves import ModelMove
from ._subset import Above

NARROWEST, WIDEST = 1.2, 8.0  # of the target's width; an event at 8 sigma is then a common one
SEARCH_TURNS = 72  # enough to come in from the widest, in a hundred dimensions
CLIMBERS, RATCHETS, SWEEP = 32, 24, 3  # each ratchet about halves the mass that is left


def wide_hits(event: Biased, chart: Chart, draws: int, random: Random) -> State:
    """Those that are in the event, from the narrowest, each on a rung of its own."""
    widths = NARROWEST * (WIDEST / NARROWEST) ** random.uniform(draws).sort().values
    points = chart.forward(widths[:, None] * random.normal(draws, len(chart.mean)))[0]
    state = event.evaluate(points.nan_to_num(0, 0, 0)[:, None])
    hits = event.energy(state)[:, 0].isfinite()
    return state.map(lambda x: x[hits])


def local_search(
    hits: State, event: Biased, chart: Chart, count: int, random: Random
) -> State | None:
    """Some hits walk in toward where their own parts are most likely. Return their later states."""
    rows = random.permutation(min(len(hits.points), 4 * count))[:count]
    if not len(rows):
        return None
    state, move = hits.map(lambda x: x[rows]), ModelMove(chart.standard()).tuned()
    move = move.with_step(move.tuning.step.expand(len(rows), 1))
    visited = list(islice(warm_up([move], state, event, random), SEARCH_TURNS))
    return chain_by_chain(visited[SEARCH_TURNS // 2 :: 3])


def hidden_hits(
    event: Biased,
    level: float,
    lower: Level,
    model: Pushed,
    draw: Callable[[int], Tensor],
    draws: int,
    random: Random,
) -> State | None:
    """Points of parts that the score gives no sign of until a point is all but inside.

    Plain draws that pass a low level challenge that level's model, whatever their scores. Those
    that it does not explain then climb, each never letting its own score fall.
    """
    kept: list[State] = []
    for first in range(0, draws, AT_ONCE):
        state = event.evaluate(draw(min(AT_ONCE, draws - first)).nan_to_num(0, 0, 0)[:, None])
        kept.append(state.map(itemgetter(lower.density.energy(state)[:, 0].isfinite())))
    state = State(*map(torch.cat, zip(*kept, strict=True)))
    if not len(state.points):
        return None
    log_weights = model.value(state.points[:, 0]) - state.target_energy[:, 0]
    top = log_weights.topk(min(CLIMBERS, len(log_weights), draws // (4 * RATCHETS * SWEEP)))
    state = state.map(
        itemgetter(top.indices[top.values > log_weights.median() + math.log(UNEXPLAINED)])
    )
    move = ModelMove(cast(Chart, model.bijection).standard()).tuned()
    moves = [move.with_step(move.tuning.step.expand(len(state.points), 1))]
    for _ in range(RATCHETS):
        floors = scores_of(state)[..., 0].clamp(max=level)
        if (floors == level).all():
            break
        density = event.under(Above(floors.nextafter(floors - 1).where(floors < level, level)))
        *_, state = islice(warm_up(moves, state, density, random), SWEEP)
    hits = scores_of(state)[:, 0, 0] > level
    return state.map(itemgetter(hits)) if hits.any() else None
