"""References for the polymer: first from the classical ones, then from a generator."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..core._saved import Distilled
from ..explore._basins import Basins
from ..explore._options import TemperingOptions
from ..explore._references import ReferenceSet, Rungs
from ..explore._tempering import Tempering
from ..explore._walkers import Walking
from ..moves._mala import MALA
from ..moves._move import Tuning
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..smc._stage import advance
from ..smc._step import Particles
from ._polymer import RingPolymer, System

BATCHES, BATCH_SIZE = 16, 4096  # errors good to 18%; enough to train a flow on
OUTPUT_SHARE = 0.3  # of a budget
SEEDS = 512  # classical references that the chains start from
LEAST_MOVES = 8  # to part the copies that resampling makes
TUNED_POINTS, TUNING_MOVES = 1024, 32  # there is only one step size to find
DOUBT = 0.05  # of a variance; several standard errors


@dataclass(frozen=True)
class QuantumWalking(Walking):
    """Zero-point energy can lift the deepest well above one that is classically empty."""

    system: System

    def lift(self, widths: Tensor) -> float:
        quanta = (self.system.beta / self.system.mass.to(widths)).sqrt() / widths  # beta omega
        return float(quanta.nan_to_num(0, 0).sum()) / 2


def classical_tempering(system: System, *arguments: Any) -> Tempering:
    tempering = Tempering(*arguments)
    tempering.walking = QuantumWalking(system)
    return tempering


def from_classical(
    classical: ReferenceSet, polymer: RingPolymer, options: TemperingOptions, run: Run
) -> ReferenceSet:
    """Classical references become centroids, and replica exchange lets the paths spread.

    Left as they are, they would hold no path that tunnels, and no well that only zero-point
    energy makes likely.
    """
    system, start = polymer.system, classical.path
    device = start.target.device
    random, base = run.random("polymer"), system.base(polymer.beads, start.base)
    pool = torch.cat(classical.rungs.points[1:]).flatten(0, 1)
    centroids = pool[random.integers(len(pool), SEEDS)]
    seeds = torch.cat([centroids, centroids.new_zeros(SEEDS, polymer.space.dim - pool.shape[1])], 1)
    target = TargetEnergy(polymer.within(run), polymer.space, device, start.target.dtype)
    basins = Basins(None, seeds, torch.stack(seeds.aminmax(dim=0)), settled=True)
    found = Tempering(target, options, run, random).references(
        base, basins, name="polymer tempering"
    )
    before, after = classical.report, found.report
    warnings = tuple(dict.fromkeys(before.warnings + after.warnings))
    return replace(
        found,
        report=replace(
            after, searched=before.searched, screened=before.screened, warnings=warnings
        ),
    )


def from_generator(generator: Distilled, system: System, run: Run) -> ReferenceSet:
    """Each stage's output, resampled and moved, with the pCN moves that lifting needs."""
    random = run.random("output")
    rungs, tuning = run.once("output", lambda: _output(generator, system, random), random)
    return ReferenceSet(generator.path, rungs, TunedMove(PCN(), tuning), generator.report.tempering)


def _output(generator: Distilled, system: System, random: Random) -> tuple[Rungs, Tuning]:
    path = generator.path
    budget, stages = path.target.evaluator.run.budget, generator.stages
    each = sum(2 + max(x.moves, LEAST_MOVES) * x.move.move.calls for x in stages) + 1
    size = budget.count(BATCH_SIZE, OUTPUT_SHARE, BATCHES * each, least=4)
    tuned = budget.count(TUNED_POINTS, OUTPUT_SHARE / 4, (TUNING_MOVES + 1) * len(stages))
    particles = Particles.of(path.base.sample(random, BATCHES, size))
    outputs, tunings, start = [particles], [], 0.0
    for stage in generator.stages:
        mixing = replace(stage, moves=max(stage.moves, LEAST_MOVES), resample_below=math.inf)
        particles, start = advance(particles, mixing, path, start, random)[0], stage.t
        path.target.check()
        outputs.append(particles)

        points = particles.points.flatten(0, 1)
        beads, density = points.shape[1] // system.dim, path.rungs(stage.t)
        widths = system.widths(beads, _stiffness(points, system, beads))
        few = path.state(points[random.integers(len(points), 1, tuned)])
        move = TunedMove(PCN(), Tuning(torch.ones_like(density.t), widths[None, None]))
        tunings.append(move.warmed_up(few, density, random, TUNING_MOVES)[0].tuning)

    ladder = (0.0, *(stage.t for stage in generator.stages))
    points = torch.stack([output.points for output in outputs])
    gaps = [
        (output.energies - path.base.value(output.points)) / t if t else path.state(points[0]).gap
        for t, output in zip(ladder, outputs, strict=True)
    ]
    log_z = [output.log_z for output in outputs]
    return Rungs(ladder, list(points), gaps, log_z), Tuning(
        *map(torch.cat, zip(*tunings, strict=True))
    )


def _stiffness(points: Tensor, system: System, beads: int) -> Tensor:
    """What beta V adds to a mode's precision, beyond its spring.

    Low modes understate it, since they span the wells, and in high ones the spring drowns it. So
    each coordinate takes the mode that gives the most beyond doubt.
    """
    precisions = 1 / points.var(0).view(beads, -1)
    excess = precisions - system.springs(beads, points.device)
    return excess.gather(0, (excess - DOUBT * precisions).argmax(0, keepdim=True))[0]


@record("pcn")
@dataclass(frozen=True)
class PCN(MALA):
    """Preconditioned Crank-Nicolson Langevin.

    It keeps a Gaussian with the factor's widths exactly invariant. So coordinates that are nearly
    such a Gaussian cost no acceptance, however many there are.
    """

    def _lengths(self, step: Tensor) -> tuple[Tensor, Tensor]:
        half = (step / 2).clamp(max=0.5)  # longer ones would meet the limit on the drift
        return 2 * half / (1 + half.square()), half
