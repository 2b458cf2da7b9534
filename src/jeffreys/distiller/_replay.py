"""Fresh draws through frozen stages, a chunk at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._run.processes import ONE_PROCESS, Processes, joined
from .._run.progress import Tick, no_tick
from .._run.random import Random
from .._run.runtime import chunk_size
from ..ensemble._draws import Draws
from ..ensemble._ensemble import INDEPENDENT_BATCHES
from ..ensemble._weights import log_weight
from ..flows._transport import in_chunks
from ..potentials._path import Path
from ..potentials._symmetries import any_copy
from ._stage import Particles, Stage, StageInfo, advance, starting_at_source
from ._stratified import stratified

MIN_BATCHES = 64  # an error bar from this many is itself good to 9%
MAX_BATCH_SIZE = 4096  # bounds the working memory; larger ones resample no better


def replay(
    path: Path,
    stages: Sequence[Stage],
    n: int,
    flow_only: bool,
    random: Random,
    processes: Processes = ONE_PROCESS,
    tick: Tick = no_tick,
) -> tuple[Draws, Tensor]:
    """Return the draws, and each stage's mean `StageInfo` as a row."""
    target, device = path.target, path.target.device
    at_target = bool(stages) and stages[-1].t == 1
    independent = flow_only or not any(
        stage.resample_below or stage.bridge or stage.stratified for stage in stages
    )
    batches = min(
        n, max(INDEPENDENT_BATCHES if independent else MIN_BATCHES, math.ceil(n / MAX_BATCH_SIZE))
    )

    def work(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        first, last = (k * (n // batches) + min(k, n % batches) for k in (part.start, part.stop))
        own, dim, done = last - first, len(target.space.names), 0
        points = torch.empty(own, *target.space.layout.shape, dtype=target.dtype, device=device)
        log_weights = torch.empty(own, dtype=torch.float64, device=device)
        measured = log_weights.new_zeros(len(stages), len(StageInfo._fields))
        for count, size in _chunks(own, part.stop - part.start, chunk_size(device, dim)):
            particles, infos = draw_batches(path, stages, count, size, flow_only, random)
            measured += infos * (count * size / n)
            rows = slice(done, done := done + count * size)
            points[rows] = target.user_points(particles.points.flatten(0, 1))
            if at_target and not flow_only:  # flow-only draws must keep the density `log_prob`
                points[rows] = any_copy(target, points[rows], random)
            log_weights[rows] = particles.log_weights.flatten()
            tick(count * size * processes.size)
        return points, log_weights, measured

    points, log_weights, measured = zip(*processes.share(batches, work, random), strict=True)
    draws = Draws(joined(points), joined(log_weights), batches, caveat_of(stages, flow_only))
    return draws, torch.stack(measured).sum(0)


def draw_batches(
    path: Path, stages: Sequence[Stage], count: int, size: int, flow_only: bool, random: Random
) -> tuple[Particles, Tensor]:
    path = starting_at_source(path, stages)
    if stages and stages[0].stratified and not flow_only:
        points = stratified(path.base, count, size, random)
        particles = Particles(points, path.base.value(points), points.new_zeros(count, size))
    else:
        particles = Particles.from_base(path, count, size, random)
    infos = particles.energies.new_zeros(len(stages), len(StageInfo._fields))
    if flow_only:
        particles = _through_flows(particles, stages, path, random)
    else:
        for index, stage in enumerate(stages):
            particles, info = advance(particles, stage, path, random)
            infos[index] = torch.stack(info)
    path.target.check()
    return particles, infos


def caveat_of(stages: Sequence[Stage], flow_only: bool) -> str:
    moved = not flow_only and any(stage.moves for stage in stages)
    return next((stage.weight_rule.caveat(moved) for stage in stages if stage.weight_rule), "")


def _through_flows(
    particles: Particles, stages: Sequence[Stage], path: Path, random: Random
) -> Particles:
    """The energies between the stages cancel, unless another rule gives the weights."""
    if not stages or stages[0].weight_rule:
        for stage in stages:
            unmoved = replace(stage, moves=0, resample_below=0)
            particles = advance(particles, unmoved, path, random)[0]
        return particles
    points, total = particles.points, torch.zeros_like(particles.energies)
    for stage in stages:
        points, log_det = in_chunks(stage.forward, points)
        total = total + log_det
    energies = path.at(stages[-1].t).value(points)
    return Particles(points, energies, log_weight(particles.energies, energies, total))


def _chunks(n: int, batches: int, limit: int) -> Iterator[tuple[int, int]]:
    """(batches, size) of each chunk. The longer batches come first, as `Draws` expects."""
    shorter, longer_count = divmod(n, batches)
    for count, size in ((longer_count, shorter + 1), (batches - longer_count, shorter)):
        together = max(1, limit // size)
        for start in range(0, count, together):
            yield min(together, count - start), size
