"""Fresh draws through frozen stages, a chunk at a time."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._run.printing import Tick, no_tick
from .._run.processes import ONE_PROCESS, Processes
from .._run.random import Random
from .._run.runtime import chunk_size, joined
from ..ensemble._draws import Draws
from ..ensemble._ensemble import INDEPENDENT_BATCHES
from ..potentials._path import Path
from ..potentials._symmetries import any_copy
from ._stage import Stage, advance, calls_per_draw, flow_model
from ._step import Particles, StepInfo, smc_step

BATCHES, FEWEST_BATCHES = 64, 32  # an error bar from so many is itself good to 9%, and to 13%
LEAST_SIZE = 32  # of a batch that resamples. In a smaller one the total has too long a tail
MAX_BATCH_SIZE = 4096  # bounds the working memory; larger ones resample no better


def replay(
    path: Path,
    stages: Sequence[Stage],
    n: int,
    flow_only: bool,
    random: Random,
    processes: Processes = ONE_PROCESS,
    tick: Tick = no_tick,
    most_drawn: int = sys.maxsize,
    batches: int | None = None,
) -> tuple[Draws, Tensor]:
    """Return the draws, and each stage's mean `StepInfo` as a row.

    A few draws that resample are taken from larger batches, of up to `most_drawn` points in all.
    """
    target, device = path.target, path.target.device
    at_target = bool(stages) and stages[-1].t == 1
    (batches, least), chain = (
        _batches(stages, n, flow_only, most_drawn, batches),
        _chain(stages, flow_only),
    )

    def work(part: slice) -> tuple[Tensor, ...]:
        first, last = (k * (n // batches) + min(k, n % batches) for k in (part.start, part.stop))
        own, dim, done = last - first, len(target.space.names), 0
        points = torch.empty(own, *target.space.layout.shape, dtype=target.dtype, device=device)
        log_weights, energies = torch.empty(2, own, dtype=torch.float64, device=device)
        measured = log_weights.new_zeros(len(stages), len(StepInfo._fields))
        for count, size in _chunks(own, part.stop - part.start, chunk_size(device, dim) * chain):
            particles, infos = draw_batches(
                path, stages, count, max(size, least), flow_only, random
            )
            particles = particles.thinned(size, random)
            measured += infos * (count * size / n)
            rows = slice(done, done := done + count * size)
            points[rows], log_det = target.placed(particles.points.flatten(0, 1))
            energies[rows] = particles.energies.flatten() + log_det
            if at_target and not flow_only:  # flow-only draws must keep the density `log_prob`
                points[rows] = any_copy(target, points[rows], random)
            log_weights[rows] = particles.log_weights.flatten()
            tick(count * size * processes.size)
        return points, log_weights, energies, measured

    points, log_weights, energies, measured = zip(
        *processes.share(batches, work, random), strict=True
    )
    draws = Draws(joined(points), joined(log_weights), batches, caveat_of(stages, flow_only))
    if target.evaluator.kind is None:  # the energies are then exact
        draws = replace(draws, energies=joined(energies), space=target.space)
    return draws, torch.stack(measured).sum(0)


def replay_calls(stages: Sequence[Stage], n: int, flow_only: bool, batches: int | None) -> int:
    """The most that `replay` can take."""
    if flow_only:
        return n * (len(stages) if stages and stages[0].weight_rule else 1)
    batches, least = _batches(stages, n, flow_only, sys.maxsize, batches)
    size, chain = max(least, math.ceil(n / batches)), _chain(stages, flow_only)
    if chain == 1:
        return (n if least == 1 else batches * size) * calls_per_draw(stages)
    starts, link = _starts(size, chain), stages[0].moves * stages[0].move.move.calls
    each = calls_per_draw([replace(stages[0], chain_length=1)]) + link * (
        math.ceil(size / starts) - 1
    )
    return batches * starts * each


def _batches(
    stages: Sequence[Stage], n: int, flow_only: bool, most_drawn: int, batches: int | None
) -> tuple[int, int]:
    """Their number, and the least size in which they are drawn."""
    resampled = are_resampled(stages, flow_only)
    related = resampled or (not flow_only and any(stage.quasi_random for stage in stages))
    usual = max(FEWEST_BATCHES, min(BATCHES, n // (LEAST_SIZE * _chain(stages, flow_only))))
    batches = batches or min(
        n, max(usual if related else INDEPENDENT_BATCHES, math.ceil(n / MAX_BATCH_SIZE))
    )
    return batches, min(LEAST_SIZE, most_drawn // (batches + 1)) if resampled else 1


def _chain(stages: Sequence[Stage], flow_only: bool) -> int:
    return stages[0].chain_length if stages and stages[0].moves and not flow_only else 1


def _starts(size: int, chain: int) -> int:
    """The particles that a batch of draws starts from."""
    return max(min(size, LEAST_SIZE), math.ceil(size / chain))


def draw_batches(
    path: Path, stages: Sequence[Stage], count: int, size: int, flow_only: bool, random: Random
) -> tuple[Particles, Tensor]:
    """The particles after the last stage, and each stage's `StepInfo` as a row."""
    infos = path.base.mean.new_zeros(len(stages), len(StepInfo._fields))
    if flow_only and stages and not stages[0].weight_rule:  # the energies between stages cancel
        particles = Particles.of(flow_model(path.base, stages).sample(random, count, size))
        energies = path.at(stages[-1].t).value(particles.points)
        particles = smc_step(particles, energies, 0, None, random)[0]
    else:
        source, start = (stages[0].source if stages else None) or path.base, 0.0
        draw = source.quasi_random if stages and stages[0].quasi_random else source.sample
        particles = Particles.of(draw(random, count, _starts(size, _chain(stages, flow_only))))
        for index, stage in enumerate(stages):
            taken = replace(stage, moves=0, resample_below=0) if flow_only else stage
            particles, info = advance(particles, taken, path, start, random, size)
            infos[index], start = torch.stack(info), stage.t
    path.target.check()
    return particles, infos


def are_resampled(stages: Sequence[Stage], flow_only: bool) -> bool:
    """Whether the draws of a batch descend from common ancestors."""
    return not flow_only and any(stage.resample_below or stage.annealing for stage in stages)


def caveat_of(stages: Sequence[Stage], flow_only: bool) -> str:
    moved = not flow_only and any(stage.moves for stage in stages)
    return next((stage.weight_rule.caveat(moved) for stage in stages if stage.weight_rule), "")


def _chunks(n: int, batches: int, limit: int) -> Iterator[tuple[int, int]]:
    """(batches, size) of each chunk. The longer batches come first, as `Draws` expects."""
    shorter, longer_count = divmod(n, batches)
    for count, size in ((longer_count, shorter + 1), (batches - longer_count, shorter)):
        together = max(1, limit // size)
        for start in range(0, count, together):
            yield min(together, count - start), size
