"""References for the polymer: first from the classical ones, then from a generator."""

from dataclasses import replace

import torch
from torch import Tensor

from .._estimate import Estimate
from .._generator import BoltzmannGenerator
from .._job import Job
from .._moves.langevin import tuned
from .._moves.mala import Pcn
from .._options import TemperingOptions
from .._potentials.energy import TargetEnergy
from .._random import Random
from .._stages import Particles, advance, rejuvenate, resample
from .._tempering.references import References, Rungs
from .._tempering.sampler import temper
from .._tempering.search import SCOUTS, Search
from .._weights import log_mean_exp
from ._polymer import RingPolymer, System

BATCHES, BATCH_SIZE = 16, 4096
LEAST_MOVES = 8  # to part the copies that resampling makes
TUNED_POINTS, TUNING_MOVES = 1024, 32
DOUBT = 0.05  # of a variance; several standard errors


def from_classical(
    classical: References,
    polymer: RingPolymer,
    options: TemperingOptions,
    job: Job,
) -> References:
    """Classical references become centroids, and replica exchange lets the paths spread.

    Left as they are, they would hold no path that tunnels, and no well that only zero-point
    energy makes likely.
    """
    system, start = polymer.system, classical._path
    device = start.target.device
    random, base = job.random("polymer"), system.base(polymer.beads, start.base)
    pool = torch.cat(classical._points[1:]).flatten(0, 1)
    centroids = pool[random.integers(len(pool), SCOUTS)]
    seeds = torch.cat([centroids, centroids.new_zeros(SCOUTS, polymer.dim - pool.shape[1])], 1)
    target = TargetEnergy(polymer, polymer._domain, device, start.target.dtype)
    found = Search(base, seeds, torch.stack(seeds.aminmax(dim=0)), settled=True)
    references = temper(target, found, options, job, random)
    before, after = classical.report, references.report
    references.report = replace(
        after,
        searched=before.searched,
        warnings=tuple(dict.fromkeys(before.warnings + after.warnings)),
    )
    return references


def from_generator(generator: BoltzmannGenerator, system: System, job: Job) -> References:
    """Each stage's output, resampled and moved, with the pCN moves that lifting needs."""
    random = job.random("output")
    rungs, move = job.step("output", lambda: _output(generator, system, random), random)
    return References(generator._path, rungs, move, generator.report.tempering)


def _output(generator: BoltzmannGenerator, system: System, random: Random) -> tuple[Rungs, Pcn]:
    path = generator._path
    particles = Particles.from_base(path, BATCHES, BATCH_SIZE, random)
    outputs, moves = [particles], []
    for stage in generator._stages:
        particles = advance(particles, replace(stage, moves=0, resample_below=0), path, random)[0]
        particles = resample(particles, torch.inf, random)[0]
        mixing = replace(stage, moves=max(stage.moves, LEAST_MOVES))
        particles = rejuvenate(particles, mixing, path, random)[0]
        path.target.check()
        outputs.append(particles)

        points = particles.points.flatten(0, 1)
        beads, t = points.shape[1] // system.potential.dim, points.new_full((1, 1), stage.t)
        widths = system.widths(beads, _stiffness(points, system, beads))
        few = path.state(points[random.integers(len(points), 1, TUNED_POINTS)])
        move = Pcn(torch.ones_like(t), widths[None, None])
        moves.append(tuned(move, few, t, path, random, TUNING_MOVES)[0])

    ladder, points = generator.ladder, torch.stack([output.points for output in outputs])
    gaps = [
        (output.energies - path.base.value(output.points)) / t if t else path.state(points[0]).gap
        for t, output in zip(ladder, outputs, strict=True)
    ]
    totals = [output.log_weights[:, 0] for output in outputs]
    log_z = [Estimate(float(log_mean_exp(x)), float(x.std()) / BATCHES**0.5) for x in totals]
    move = Pcn(torch.cat([m.step for m in moves]), torch.cat([m.factor for m in moves]))
    return Rungs(ladder, list(points), gaps, log_z), move


def _stiffness(points: Tensor, system: System, beads: int) -> Tensor:
    """What beta V adds to a mode's precision, beyond its spring.

    Low modes understate it, since they span the wells, and in high ones the spring drowns it. So
    each coordinate takes the mode that gives the most beyond doubt.
    """
    precisions = 1 / points.var(0).view(beads, -1)
    excess = precisions - system.springs(beads, points.device)
    return excess.gather(0, (excess - DOUBT * precisions).argmax(0, keepdim=True))[0]
