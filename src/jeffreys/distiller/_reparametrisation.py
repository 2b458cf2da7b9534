"""New coordinates for a target with funnels, bends or heavy tails, in which it is nearly normal.

References stop short of a funnel's neck. A triangular map that is fitted to them extrapolates the
scales, so that chains in its coordinates go on into the neck, and the next fit sees all of it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..flows._transport import in_chunks
from ..flows._triangular import TriangularMap
from ..losses._terms import tamed
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..tempering._references import ReferenceSet, Rungs
from ..training._mixture_fit import one_normal
from ..training._problem import Sample
from ..training._triangular_fit import fit_triangular_map
from ._chains import LocalChains

FITTED, FITTED_NUMBERS = 4096, 2**18  # points, and their coordinates in all; more only cost time
FEWEST, FEWEST_PER_DIM = 200, 4  # points, below which a fit would mostly be noise
WORTHWHILE = 0.6  # of the variance of log w. A map that leaves more is not worth its slower calls
WORTH_A_REFIT = 0.8  # the same share; a fit to the same points again gains about this by chance
REFITS = 5  # each goes several times deeper into a neck than the last
JUMPS = 8  # offers to each chain, so that most get a good one even at a CESS of 20%


class Reparametrised(TargetEnergy):
    """A target as a function of a triangular map's inputs."""

    def __init__(self, target: TargetEnergy, coordinates: TriangularMap) -> None:
        self.target, self.coordinates = target, coordinates
        self.evaluator, self.space, self.faults = target.evaluator, target.space, target.faults
        self.device, self.dtype = target.device, target.dtype
        self.differentiable = target.differentiable

    def within(self, run: Run, random: Random | None = None) -> "Reparametrised":
        return Reparametrised(self.target.within(run, random), self.coordinates)

    def user_points(self, points: Tensor) -> Tensor:
        return self.target.user_points(self._mapped(points)[0])

    def value(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            mapped, log_det = self._mapped(points)
        return self.target.value(mapped) - log_det

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self.differentiable:
            return self.value(points), torch.zeros_like(points)
        with torch.enable_grad():
            mapped, log_det = self._mapped(inputs := points.detach().requires_grad_())
        energies, forces = self.target.value_and_gradient(mapped.detach())
        (gradient,) = torch.autograd.grad(
            (mapped, log_det), inputs, (forces, -energies.isfinite().double())
        )
        return energies - log_det.detach(), gradient.nan_to_num(0, 0, 0)

    def check(self) -> None:
        self.target.check()

    def has_mass_at(self, points: Tensor, energies: Tensor) -> None:
        self.target.has_mass_at(*pushed(self.coordinates, Sample(points, energies)))

    def _mapped(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return in_chunks(self.coordinates.forward, points)


def pulled_back(coordinates: TriangularMap, sample: Sample) -> Sample:
    points, log_det = in_chunks(coordinates.inverse, sample.points)
    return Sample(points, sample.energies + log_det)


def pushed(coordinates: TriangularMap, sample: Sample) -> Sample:
    points, log_det = in_chunks(coordinates.forward, sample.points)
    return Sample(points, sample.energies + log_det)


def normal_over(points: Tensor, periodic: Tensor) -> BaseEnergy:
    return BaseEnergy(points.mean(0), points.std(0), periodic)


@record("reparametrisation")
class Reparametrisation(NamedTuple):
    """A map, with chains that ran in its coordinates, and their move."""

    map: TriangularMap
    references: Sample
    move: TunedMove

    def applied_to(self, old: ReferenceSet, target: TargetEnergy) -> ReferenceSet:
        points, energies = self.references
        base = normal_over(points, target.space.periodic)
        gaps = energies - base.value(points)
        return replace(
            old,
            path=Path(base, Reparametrised(target, self.map)),
            rungs=Rungs((0.0, 1.0), [points[None]] * 2, [gaps[None]] * 2, []),
            move=self.move,
            evaluated=old.evaluated and pulled_back(self.map, Sample(*old.evaluated)),
        )


def reparametrise(
    target: TargetEnergy, references: Sample, starts: Tensor, chains: LocalChains
) -> Reparametrisation | None:
    """Fit a map and run chains behind it, in turns. `None` if no map is worthwhile."""
    found, periodic = None, target.space.periodic
    if periodic.all():
        return None
    rows = min(FITTED, max(FITTED // 4, FITTED_NUMBERS // len(periodic)))
    for _ in range(REFITS):
        before = _misfit(found.references if found else references, periodic)
        points = references.points.unique_consecutive(dim=0)  # a stuck chain shows no scale
        if len(points) < FEWEST_PER_DIM * len(periodic) + FEWEST:
            break
        coordinates = fit_triangular_map(points[:: math.ceil(len(points) / rows)], periodic)
        inputs = pulled_back(coordinates, references)
        if not _misfit(inputs, periodic) < (WORTH_A_REFIT if found else WORTHWHILE) * before:
            break
        path = Path(normal_over(inputs.points, periodic), Reparametrised(target, coordinates))
        offers = path.base if target.space.has_angles else one_normal(inputs.points)
        starts = _jumped(Path(offers, path.target), coordinates.inverse(starts)[0], chains.random)
        found = Reparametrisation(coordinates, *chains.run(path, starts, short=True))
        references = pushed(coordinates, found.references)
        starts = chains.ends(references)
    return found


def _jumped(path: Path, points: Tensor, random: Random) -> Tensor:
    """Independence Metropolis from the base. Chains leave a neck or a tail that has little mass."""
    state = path.state(points, gradient=False)
    for _ in range(JUMPS):
        offered = path.state(path.base.draw(random, len(points)), gradient=False)
        state = state.replaced(random.uniform(len(points)).log() < state.gap - offered.gap, offered)
    return state.points


def _misfit(sample: Sample, periodic: Tensor) -> float:
    """The variance of the log-weights that the best normal would give these points."""
    lines = sample.points[:, ~periodic]
    lines = (lines - lines.mean(0)) / lines.std(0)
    root, singular = torch.linalg.cholesky_ex(lines.T @ lines / len(lines))
    squares = torch.linalg.solve_triangular(root, lines.T, upper=False).square().sum(0)
    variance = tamed(squares / 2 - sample.energies).var()
    return math.inf if singular or not squares.isfinite().all() else float(variance)
