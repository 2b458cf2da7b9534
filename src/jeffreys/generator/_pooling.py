"""Draws from every rung, weighted as one sample of the target: multistate reweighting.

A basin that is rare at t = 1 is common when hot. Half of the draws come from the generator, and
half are annealed from the base and recorded at every rung. The balance heuristic then
gives each point to the rungs in proportion to how often they visit it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._run.printing import Tick, announce
from .._run.processes import Processes
from .._run.random import Random
from .._run.runtime import chunk_size
from ..diagnostics._weights import pooling_disagreement
from ..ensemble._draws import Draws
from ..ensemble._ensemble import Ensemble, as_ensemble
from ..ensemble._weights import log_mean_exp
from ..moves._tuned import choose_move
from ..potentials._path import Path
from ..potentials._symmetries import any_copy
from ..smc._annealing import Annealing
from ..smc._replay import BATCHES, MAX_BATCH_SIZE, caveat_of, draw_batches
from ..smc._stage import Stage, through
from ..smc._step import Particles

STEP_CESS = 0.95  # rungs are close, so that each rare region has one at which it is common
MOVES, GRADIENT_FREE_MOVES = 4, 12  # a random walk needs about three times as many
RESAMPLE_BELOW = 0.1  # low, since points trapped in a rare basin have little weight and much to say


def pool(
    path: Path, stages: Sequence[Stage], n: int, random: Random, processes: Processes, tick: Tick
) -> Draws:
    """At least `n` points. The rungs are fixed beforehand, so each batch is unbiased for Z."""
    path.target.evaluator.check_supports("pooling")
    target, moves = path.target, MOVES if path.target.differentiable else GRADIENT_FREE_MOVES
    plan = Annealing(choose_move(None, target), STEP_CESS, RESAMPLE_BELOW, moves, moves)
    pilot = [(rung, particles.log_z.value) for rung, particles in plan.pilot(path, random)]
    rungs, rung_log_z = zip(*pilot, strict=True)
    batches = max(BATCHES, math.ceil(n / (2 * MAX_BATCH_SIZE)))
    size = math.ceil(n / batches)
    each = size // (2 * len(rungs))
    if not each:
        least = 2 * batches * len(rungs)
        raise ValueError(f"n must be at least {least:,} to pool {len(rungs)} rungs, got {n:,}")
    own = size - each * len(rungs)
    counts = [own, *[each] * len(rungs)]
    ladder = path.base.mean.new_tensor([1.0, *(rung.t for rung in rungs)])
    log_z = ladder.new_tensor([rung_log_z[-1], *rung_log_z])
    log_rates = ladder.new_tensor(counts).log() - log_z

    def shared(particles: Particles, gaps: Tensor, index: int) -> Tensor:
        visits = (log_rates + (1 - ladder) * gaps[..., None]).logsumexp(-1)
        log_weights = particles.log_weights - log_z[index] - visits + math.log(size)
        return torch.where(gaps.isfinite(), log_weights, -torch.inf)

    dim, shape = len(target.space.names), target.space.layout.shape
    together = max(1, chunk_size(target.device, dim) // own)
    points = torch.empty(batches, size, *shape, dtype=target.dtype, device=target.device)
    (log_weights, energies), own_totals = (
        ladder.new_empty(2, batches, size),
        ladder.new_empty(batches),
    )

    def record(particles: Particles, index: int, first: int) -> None:
        start = sum(counts[:index])
        place = slice(first, first + len(particles.points)), slice(start, start + counts[index])
        own, log_det = target.placed(particles.points)
        base = path.base.value(particles.points)
        gaps = (particles.energies - base) / ladder[index]
        points[place], energies[place] = any_copy(target, own, random), base + gaps + log_det
        log_weights[place] = shared(particles, gaps, index)
        tick(particles.energies.numel())

    for first in range(0, batches, together):
        drawn = draw_batches(path, stages, min(together, batches - first), own, False, random)[0]
        own_totals[first : first + together] = log_mean_exp(drawn.log_weights)
        record(drawn, 0, first)
    for first in range(0, batches, together := together * len(rungs)):
        drawn = Particles.of(path.base.sample(random, min(together, batches - first), each))
        for index, annealed in enumerate(through(rungs, drawn, path, random), start=1):
            record(annealed, index, first)
        target.check()

    points, log_weights, energies, own_totals = processes.lead(
        lambda: (points, log_weights, energies, own_totals)
    )
    draws = Draws(points.flatten(0, 1), log_weights.flatten(), batches, caveat_of(stages, False))
    if target.evaluator.kind is None:
        draws = replace(draws, energies=energies.flatten(), space=target.space)
    names = target.space.names
    estimates = as_ensemble(draws, names).log_z, Ensemble(points[:, 0], own_totals, names).log_z
    announce(doubts := list(pooling_disagreement(*estimates)))
    return replace(draws, converged=not doubts)
