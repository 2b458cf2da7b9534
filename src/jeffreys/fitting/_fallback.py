"""The way out when no model fits: anneal each draw the rest of the way."""

import math
from dataclasses import replace

import torch

from ..diagnostics._score import NOTABLE_MISS
from ..learning._challenge import BROAD_SHARE
from ..learning._start import Trained
from ..models._averaged import Averaged
from ..models._mixture import Mixture
from ..models._model import Normal, widening
from ..models._sample import Sample
from ..moves._local import LEAPFROGS, local_move
from ..potentials._path import Path
from ..smc._annealing import PILOT, Annealing
from ..smc._stage import Stage, calls_per_draw
from ._task import Task

STEP_CESS, RESAMPLE_BELOW = 0.8, 0.5  # as in most SMC; the result is not sensitive to either
MOST_CALLS = 64  # on a rung. If those do not decorrelate it, barriers are why, and more do not help
PILOT_SHARE, FEWEST_PILOT = 0.002, 32  # of a budget; fewer particles cannot show a shape
SHAPED_PILOT = 128  # particles, where a map has seen to the shape already
LEFT_SHARE = 0.6  # of the calls under a cap; the validation needs the rest
FEWEST_MOVES = 8  # of the pilot in all. With fewer, annealing gains nothing on plain weights
SUSPECT = 7.0  # standard deviations above the median energy; one basin reaches about 5
OUTERMOST = 0.999  # the quantile of the references' radii, so that one stray does not decide
# Annealing leaves the draws of a batch alike along slow directions. Where chains needed long
# trajectories, this many of those make the draws nearly independent.
FINAL_MOVES = 12
# A flow's gradient makes a move ten times as slow on a cheap energy. Below this CESS, it saves only
# about two thirds of the moves.
WORTH_ITS_GRADIENT = 0.1


def annealed(stage: Stage, task: Task, trained: Trained) -> Stage:
    """Anneal from normals over the references, or else from the stage's own model.

    Either is wider than the target. Particles that must spread out reach the ends of a curved
    valley too rarely for their errors to show it.
    """
    budget, given, walk = task.run.budget, task.options.move, task.problem.walk
    move = local_move(given, task.target)
    size = budget.count(SHAPED_PILOT if task.large else PILOT, PILOT_SHARE, least=FEWEST_PILOT)
    calls = LEFT_SHARE * budget.left() * (task.end - task.start)
    if calls < FEWEST_MOVES * size * move.calls:
        return stage
    plan = Annealing(move, STEP_CESS, RESAMPLE_BELOW, 1, MOST_CALLS, size, calls, given is None)
    if walk and task.large and task.options.moves is None:
        stage = replace(stage, move=walk[0], moves=1)
    elif walk and walk[0].move.calls > LEAPFROGS and task.options.moves is None:
        stage = replace(stage, move=walk[0], moves=FINAL_MOVES)
    poor = trained.score.two_way_cess < WORTH_ITS_GRADIENT or isinstance(trained.source, Averaged)
    # Normals will do where calls are cheap, and the search has seen to the basins.
    cheap = task.seeds is not None and not (budget.limited or task.problem.space.has_angles)
    if poor and cheap:
        stage = replace(stage, restart=_cover(_trimmed(task, plan), task))
    elif isinstance(source := stage.source or task.before, Normal):
        stage = replace(stage, source=Normal.like(source, widening(len(source.mean))))
    path, rungs = Path(stage.restart or stage.arrival(task.before), task.target), []
    with task.run.bar("annealing", "rungs") as tick:
        for rung, _ in plan.pilot(path, task.random):
            rungs.append(rung)
            tick(1)
    last = rungs[-1]._replace(resample_below=0.0)  # the stage itself sees to that
    stage = replace(stage, annealing=(*rungs[:-1], last))
    if task.large and stage.moves:  # the annealing and the chain then cost about the same
        stage = replace(
            stage, chain=calls_per_draw([stage]) // (stage.moves * stage.move.move.calls)
        )
    return stage


def _cover(references: Sample, task: Task) -> Mixture:
    """One normal over all the references, and those of the basins.

    They are widened until a typical draw lies as far out as the outermost references.
    """
    normals = Mixture.over(references.points, task.problem.space.periodic)
    log_density = normals.log_parts(torch.cat([normals.means, references.points]), tails=False)[0]
    squares = 2 * (log_density[0] - log_density[1:])
    normals = normals.joined(task.mixture.mixture, 0.5) if task.mixture else normals
    stretch = math.sqrt(squares.quantile(OUTERMOST) / len(normals.mean))
    return normals.changed(roots=stretch * normals.roots)


def _trimmed(task: Task, plan: Annealing) -> Sample:
    """The references without the chains that are trapped in false minima.

    A basin that is high and yet matters must be wide, and so a trial run would end in it too.
    """
    references = task.problem.references
    low, middle = (energies := references.energies).quantile(energies.new_tensor([0.16, 0.5]))
    limit = middle + SUSPECT * (middle - low)
    if (energies > limit).double().mean() < 1 - OUTERMOST:
        return references
    path = Path(_cover(references, task), task.target)
    *_, (_, trial) = replace(plan, size=plan.size // 2).pilot(path, task.random)
    return references.rows(energies <= limit.maximum(trial.energies.max() + middle - low))


def as_given(stage: Stage, task: Task, trained: Trained) -> Stage:
    """A user's own density stays the flow-only one, so any patch serves only the annealing."""
    patch, model = stage.patch, task.model(trained)
    stage = replace(stage, patch=None)
    if patch and patch.share > BROAD_SHARE + NOTABLE_MISS:
        return annealed(replace(stage, restart=model), task, trained)
    poor = trained.score.two_way_cess < task.options.min_cess
    return annealed(stage, task, trained) if poor else stage
