"""Fresh draws through frozen stages, a chunk at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ._ensemble import INDEPENDENT_BATCHES, Ensemble
from ._estimate import SURROGATE, UNADJUSTED
from ._flows.flow import in_chunks
from ._potentials.path import Path
from ._progress import Tick, no_tick
from ._random import Random
from ._runtime import chunk_size
from ._stages import Particles, Stage, StageInfo, advance
from ._team import SOLO, Team, joined
from ._weights import log_total

MIN_BATCHES = 64  # an error bar from this many is itself good to 9%
MAX_BATCH_SIZE = 4096
DEGENERATE_ESS = 0.02
HEAVY, NOTABLE_SHARE, NOTABLE_WEIGHT = 0.7, 5e-4, 100  # Pareto k; of all weight; times the mean
UNEVEN_BATCHES, JUDGED_BATCH_SIZE = 0.8, 256  # smaller batches are uneven by chance


def replay(
    path: Path,
    stages: Sequence[Stage],
    n: int,
    flow_only: bool,
    random: Random,
    team: Team = SOLO,
    tick: Tick = no_tick,
) -> tuple[Ensemble, Tensor]:
    """Return the ensemble, and each stage's mean `StageInfo` as a row."""
    path, target, device = path.seeded(random), path.target, path.target.device
    independent = flow_only or not any(stage.resample_below for stage in stages)
    batches = min(
        n, max(INDEPENDENT_BATCHES if independent else MIN_BATCHES, math.ceil(n / MAX_BATCH_SIZE))
    )

    def work(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        first, last = (k * (n // batches) + min(k, n % batches) for k in (part.start, part.stop))
        own, dim, done = last - first, target.potential.dim, 0
        points = torch.empty(own, dim, dtype=target.dtype, device=device)
        log_weights = torch.empty(own, dtype=torch.float64, device=device)
        measured = log_weights.new_zeros(len(stages), len(StageInfo._fields))
        for count, size in _chunks(own, part.stop - part.start, chunk_size(device, dim)):
            particles, infos = draw_batches(path, stages, count, size, flow_only, random)
            measured += infos * (count * size / n)
            rows = slice(done, done := done + count * size)
            points[rows] = target.user_points(particles.points.flatten(0, 1))
            log_weights[rows] = particles.log_weights.flatten()
            tick(count * size * team.size)
        return points, log_weights, measured

    points, log_weights, measured = zip(*team.share(batches, work, random), strict=True)
    names, caveat = target.potential.names, surrogate_caveat(stages, flow_only)
    ensemble = Ensemble(joined(points), joined(log_weights), names, batches=batches, caveat=caveat)
    return ensemble, torch.stack(measured).sum(0)


def draw_batches(
    path: Path, stages: Sequence[Stage], count: int, size: int, flow_only: bool, random: Random
) -> tuple[Particles, Tensor]:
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


def surrogate_caveat(stages: Sequence[Stage], flow_only: bool) -> str:
    if not any(stage.surrogate for stage in stages):
        return ""
    moved = not flow_only and any(stage.moves for stage in stages)
    return f"{SURROGATE} and {UNADJUSTED}" if moved else SURROGATE


def weight_warnings(ensemble: Ensemble, stages: Sequence[Stage], flow_only: bool) -> Iterator[str]:
    if ensemble.ess < DEGENERATE_ESS:
        chained = flow_only and len(stages) > 1
        advice = "Leave flow_only off." if chained else "Refit with shorter stages."
        yield f"The ESS is only {ensemble.ess:.2%}, so errors may be far too small. {advice}"
    elif (
        len(ensemble) >= JUDGED_BATCH_SIZE * ensemble._batches
        and ensemble._batch_ess() < UNEVEN_BATCHES
    ):
        # Resampling resets the ESS, but the batches' totals remember.
        yield (
            "Independent batches of draws disagree widely about Z, so estimates may be off by "
            "more than their errors. Draw more, pass more moves, or refit with fewer stages."
        )
    else:
        yield from heavy_tail_warnings(ensemble)


def heavy_tail_warnings(ensemble: Ensemble) -> Iterator[str]:
    """A heavy tail that starts from next to nothing does no harm, so its height is judged too."""
    share = math.exp(-log_total(ensemble.log_weights, ensemble.log_weights.max()))
    if share > max(NOTABLE_SHARE, NOTABLE_WEIGHT / len(ensemble)) and ensemble.pareto_k > HEAVY:
        yield (
            f"The weights have a heavy tail (Pareto k = {ensemble.pareto_k:.2f}), and one is "
            f"{share * len(ensemble):,.0f} times their mean, so estimates may be off by more than "
            "their errors. Look for a funnel or a heavy tail, and change coordinates to remove it: "
            "write a hierarchical model in its non-centred form."
        )


def _through_flows(
    particles: Particles, stages: Sequence[Stage], path: Path, random: Random
) -> Particles:
    """The energies between the stages cancel, so only the last is evaluated. Surrogates' do not."""
    if not stages or stages[0].surrogate:
        for stage in stages:
            unmoved = replace(stage, moves=0, resample_below=0)
            particles = advance(particles, unmoved, path, random)[0]
        return particles
    points, log_weights = particles.points, particles.energies
    for stage in stages:
        points, log_det = in_chunks(stage.flow.forward, points)
        log_weights = log_weights + log_det
    energies = path.exact.at(stages[-1].t).value(points)
    return Particles(points, energies, log_weights - energies)


def _chunks(n: int, batches: int, limit: int) -> Iterator[tuple[int, int]]:
    """(batches, size) of each chunk. The longer batches come first, as `Ensemble` expects."""
    shorter, longer_count = divmod(n, batches)
    for count, size in ((longer_count, shorter + 1), (batches - longer_count, shorter)):
        together = max(1, limit // size)
        for start in range(0, count, together):
            yield min(together, count - start), size
