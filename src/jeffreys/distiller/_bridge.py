"""The way out when no flow fits: anneal each draw the rest of the way to the target."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from .._run.random import Random
from .._run.run import Run
from ..moves._local import local_move
from ..moves._move import Move
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._mixture import Mixture
from ..potentials._path import Path
from ..training._problem import Sample
from ..training._store import widening
from ._annealing import PILOT, Annealing
from ._stage import Stage, bridge_path, starting_at_source

STEP_CESS, RESAMPLE_BELOW = 0.8, 0.5  # as in most SMC; the result is not sensitive to either
MOST_CALLS = 64  # on a rung. If those do not decorrelate it, barriers are why, and more do not help
PILOT_SHARE, FEWEST_PILOT = 0.002, 32  # of a budget; fewer particles cannot show a shape
LEFT_SHARE = 0.6  # of the calls under a cap; the validation needs the rest
FEWEST_MOVES = 8  # of the pilot in all. With fewer, annealing gains nothing on plain weights
SUSPECT = 7.0  # standard deviations above the median energy; one basin reaches about 5
OUTERMOST = 0.999  # the quantile of the references' radii, so that one stray does not decide


class Cover(NamedTuple):
    """What normals must cover, for annealing to start from them."""

    references: Sample
    basins: Mixture | None

    def normals(self) -> Mixture | None:
        """One over all the references, and those of the basins.

        They are widened until a typical draw lies as far out as the outermost references.
        """
        points, basins = self.references.points, self.basins
        mean, dim = points.mean(0), points.shape[1]
        root, singular = torch.linalg.cholesky_ex(torch.atleast_2d(points.T.cov()))
        parts = [] if singular else [(mean.new_zeros(1), mean[None], root[None])]
        if basins:
            parts.append((basins.log_shares, basins.means, basins.roots))
        if not parts:
            return None
        log_shares, means, roots = map(torch.cat, zip(*parts, strict=True))
        squares = Mixture(log_shares[:1], means[:1], roots[:1]).squared_radii(points)[0]
        return Mixture(log_shares, means, roots * math.sqrt(squares.quantile(OUTERMOST) / dim))


def with_bridge(
    stage: Stage, path: Path, cover: Cover | None, given: Move | None, run: Run, random: Random
) -> Stage:
    """Anneal from normals over `cover`, or else from the stage's own flow.

    Either is wider than the target. Particles that must spread out reach the ends of a curved
    valley too rarely for their errors to show it.
    """
    path, move = starting_at_source(path, [stage]), local_move(given, path.target)
    size = run.budget.count(PILOT, PILOT_SHARE, least=FEWEST_PILOT)
    calls = LEFT_SHARE * run.budget.left()
    if calls < FEWEST_MOVES * size * move.calls:
        return stage
    plan = Annealing(move, STEP_CESS, RESAMPLE_BELOW, 1, MOST_CALLS, size, calls, given is None)
    with run.bar("annealing", "rungs") as tick:
        start = cover and _trimmed(cover, path.target, plan, random).normals()
        if not start and type(base := path.base) is BaseEnergy:
            wider = BaseEnergy(base.mean, widening(len(base.mean)) * base.scale, base.periodic)
            stage, path = replace(stage, source=wider), Path(wider, path.target)
        onward = Path(start, path.target) if start else bridge_path(path, stage.flow)
        rungs = [rung.stage for rung in plan.rungs(onward, random)]
        tick(len(rungs))
    rungs[0] = replace(rungs[0], source=start)
    return replace(stage, bridge=(*rungs[:-1], replace(rungs[-1], resample_below=0.0)))


def _trimmed(cover: Cover, target: TargetEnergy, plan: Annealing, random: Random) -> Cover:
    """Without the chains that are trapped in false minima, which would spoil the normals.

    A basin that is high and yet matters must be wide, and so a trial run would end in it too.
    """
    energies = cover.references.energies
    low, middle = energies.quantile(energies.new_tensor([0.16, 0.5]))
    limit = middle + SUSPECT * (middle - low)
    if (energies > limit).double().mean() < 1 - OUTERMOST or not (normals := cover.normals()):
        return cover
    trial = replace(plan, size=plan.size // 2).rungs(Path(normals, target), random)[-1]
    kept = energies <= limit.clamp(min=trial.highest + float(middle - low))
    return cover._replace(references=cover.references.rows(kept))
