"""The way out when no proposal fits an event: independent batches step through frozen levels."""

import math
from collections.abc import Sequence

import torch

from .._run.printing import Tick
from ..smc._replay import FEWEST_BATCHES, LEAST_SIZE
from ..smc._step import follow, resample
from ._adaptation import Drawn
from ._biased import Biased, Level, scores_of
from ._start import Start

SIZE = 256  # of a batch, so that about fifty of its points pass each level


def affordable_size(rungs: Sequence[Level], calls: float) -> int:
    """Of each batch, or 0 if these calls are too few."""
    size = int(min(SIZE, calls / FEWEST_BATCHES / (1 + sum(len(rung.moves) for rung in rungs))))
    return size * (size >= LEAST_SIZE)


def step_through(
    rungs: Sequence[Level], size: int, start: Start, density: Biased, tick: Tick
) -> Drawn:
    """The points that fail a level stand for the slice of scores below it."""
    chains, scores, weights = density.particles(start.draw(FEWEST_BATCHES, size)), [], []
    for rung, later in zip(rungs, follow(chains, rungs, start.random), strict=True):
        assert chains.state
        scores.append(own := scores_of(chains.state))
        weights.append(chains.log_weights.where(rung.density.bias(own) > 0, -torch.inf))
        chains = later
        density.target.check()
        tick(1, "stepping through the levels")
    points, _, log_weights, state = resample(chains, math.inf, start.random)[0]
    assert state
    all_scores = torch.cat([*scores, scores_of(state)], 1).flatten()
    all_weights = torch.cat([*weights, log_weights], 1).flatten() + math.log(len(rungs) + 1)
    rows = torch.arange(len(all_scores), device=points.device).view(FEWEST_BATCHES, -1, size)[:, -1]
    alive = log_weights.isfinite()
    event = state.points[alive], state.target_energy[alive], rows[alive]
    return Drawn(all_scores, all_weights, *event, FEWEST_BATCHES)
