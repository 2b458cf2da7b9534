"""From a learnt model to a frozen stage: its moves and, if no model fits, its annealing."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._plan import ANNEALING, MOVES
from ..diagnostics._score import MISSED_WEIGHT, NOTABLE_MISS
from ..learners._defend import BROAD_SHARE
from ..learners._task import Task
from ..models._composed import carried
from ..models._external import External
from ..models._mixture import Mixture
from ..models._model import MAX_SCORED, Normal, Sample, widening
from ..moves._local import LEAPFROGS, local_move
from ..moves._tuned import TunedMove
from ..potentials._path import Path, Tempered
from ..smc._annealing import DECORRELATED, PILOT, Annealing, correlation
from ..smc._stage import Stage, calls_per_draw, through
from ..smc._step import Particles
from ._checks import Fitted
from ._problem import ENSEMBLE, StageRules

PROBE_SHARE = 16  # times fewer points than the ensemble's will do to tune a move
MAX_MOVES = 48  # if these do not decorrelate, barriers are why
REVERSED = 128  # references that are annealed backward: enough to show a few percent of the mass
STEP_CESS, RESAMPLE_BELOW = 0.8, 0.5  # as in most SMC; the result is not sensitive to either
MOST_CALLS = 64  # on a rung. If those do not decorrelate it, barriers are why, and more do not help
FEWEST_PILOT = 32  # fewer particles cannot show a shape
SHAPED_PILOT = 128  # particles, where a map has seen to the shape already
LEFT_SHARE = 0.6  # of the calls under a cap; the validation needs the rest
FEWEST_MOVES = 8  # of the pilot in all. With fewer, annealing gains nothing on plain weights
OUTERMOST = 0.999  # the quantile of the references' radii, so that one stray does not decide
# Annealing leaves the draws of a batch alike along slow directions. Where chains needed long
# trajectories, this many of those make the draws nearly independent.
FINAL_MOVES = 12
# A flow's gradient makes a move ten times as slow on a cheap energy. Below this CESS, it saves only
# about two thirds of the moves.
WORTH_ITS_GRADIENT = 0.1


def frozen(task: Task, path: Path, rules: StageRules, near: TunedMove, log_z: float) -> Fitted:
    """`near` is tempering's move at the stage's end, and `log_z` an estimate at its start."""
    plan, lesson, candidate, t = task.plan, task.lesson, task.candidate, task.end
    size = rules.size(MAX_SCORED if plan.any_model else ENSEMBLE) // PROBE_SHARE
    probes = lesson.references.points[task.random.integers(len(lesson.references.points), 1, size)]
    density = Path(task.source, task.target).rungs(1) if lesson.coordinates else path.rungs(t)
    is_tuned = lesson.of_modes and lesson.chains and not plan.stages.move
    move = (
        lesson.chains.move
        if is_tuned and lesson.chains
        else rules.stage_move(probes, density, near)
    )
    moves = plan.stages.moves
    if moves is None:
        moves = 0 if t == 1 else _moves_to_decorrelate(move, probes, density, rules)
    stage = Stage(
        t=t,
        flow=candidate.flow.requires_grad_(False),
        move=move,
        moves=moves,
        resample_below=0.0 if t == 1 else plan.stages.resample_below,
        weight_rule=rules.weight_rule(task),
        source=candidate.source,
        defence=candidate.defence,
        log_z=log_z if candidate.defence else 0.0,
        quasi_random=plan.any_model and plan.frugal,
        coordinates=lesson.coordinates,
    )
    # No defence will mend what the modes of a large target miss.
    is_poor = plan.is_poor(candidate.score) or (lesson.of_modes and candidate.score.misses)
    if isinstance(stage.source, External):
        # A user's own density stays the flow-only one, so any defence serves only the annealing.
        if stage.defence and stage.defence.share > BROAD_SHARE + NOTABLE_MISS:
            stage, is_poor = replace(stage, restart=candidate.model(task.before)), True
        stage = replace(stage, defence=None)
    held_out, missed = task.held_out(candidate), 0.0
    if lesson.emulation:
        stage = replace(stage, annealing=lesson.emulation.rungs, stand_in=lesson.emulation.stand_in)
    elif is_poor and not plan.plain:
        with plan.budget.until(ANNEALING.ends_at):
            stage = _annealed(stage, task)
            missed = _missed_by_annealing(stage, task, held_out) if stage.annealing else 0.0
    stage = stage if stage.annealing else replace(stage, restart=None)
    held_out = held_out.thinned(MAX_SCORED)
    held_out = carried(stage.coordinates.forward, held_out) if stage.coordinates else held_out
    return Fitted(stage, replace(candidate, held_out=held_out, log_weights=None), missed)


def _moves_to_decorrelate(
    move: TunedMove, points: Tensor, density: Tempered, rules: StageRules
) -> int:
    """Until U - U_0, which sets the next stage's weights, has forgotten where it started."""
    # Each move is made now, and once more in the validation.
    plan, calls = rules.plan, move.move.calls
    each = 2 * rules.size() * plan.stage_count * calls
    most = plan.budget.length(max(1, MAX_MOVES // calls), MOVES.share, each)
    state, gaps = move.move.init(points, density), rules.gap_meter(points)
    first = gaps(state)
    for moves in range(1, most):
        state = move(state, density, rules.random)[0]
        if correlation(first, gaps(state)) <= DECORRELATED:
            return moves
    return most


def _annealed(stage: Stage, task: Task) -> Stage:
    """Anneal from normals over the references, or else from the stage's own model.

    Either is wider than the target. Particles that must spread out reach the ends of a curved
    valley too rarely for their errors to show it.
    """
    plan, lesson, given = task.plan, task.lesson, task.plan.stages.move
    move = local_move(given, task.target)
    size = plan.count(SHAPED_PILOT if lesson.of_modes else PILOT, ANNEALING, least=FEWEST_PILOT)
    calls = LEFT_SHARE * plan.budget.left() * (task.end - task.start)
    if calls < FEWEST_MOVES * size * move.calls:
        return stage
    annealing = Annealing(
        move, STEP_CESS, RESAMPLE_BELOW, 1, MOST_CALLS, size, calls, given is None
    )
    if lesson.chains and plan.stages.moves is None:
        if lesson.of_modes:
            stage = replace(stage, move=lesson.chains.move, moves=1)
        elif lesson.chains.move.move.calls > LEAPFROGS:
            stage = replace(stage, move=lesson.chains.move, moves=FINAL_MOVES)
    is_far = task.candidate.score.two_way_cess < WORTH_ITS_GRADIENT
    # Normals will do where calls are cheap, and the search has seen to the basins.
    is_cheap = task.tempered.seeds is not None and plan.any_model
    is_cheap &= not (plan.frugal or task.target.space.has_angles)
    if is_cheap and (is_far or (stage.source and stage.source.is_slow)):
        stage = replace(stage, restart=_cover(task))
    elif isinstance(source := stage.source or task.before, Normal):
        stage = replace(stage, source=Normal.like(source, widening(len(source.mean))))
    path, rungs = Path(stage.restart or stage.arrival(task.before), task.target), []
    with task.run.bar("annealing", "rungs") as tick:
        for rung, _ in annealing.pilot(path, task.random):
            rungs.append(rung)
            tick(1)
    last = rungs[-1]._replace(resample_below=0.0)  # the stage itself sees to that
    stage = replace(stage, annealing=(*rungs[:-1], last))
    if lesson.of_modes and stage.moves:  # the annealing and the chain then cost about the same
        stage = replace(
            stage, chain_length=calls_per_draw([stage]) // (stage.moves * stage.move.move.calls)
        )
    return stage


def _cover(task: Task) -> Mixture:
    """One normal over all the references, and those of the basins.

    They are widened until a typical draw lies as far out as the outermost references.
    """
    points, fit = task.lesson.references.points, task.lesson.mixture
    normals = Mixture.over(points, task.target.space.periodic)
    log_density = normals.log_parts(torch.cat([normals.means, points]), tails=False)[0]
    squares = 2 * (log_density[0] - log_density[1:])
    normals = normals.joined(fit.mixture, 0.5) if fit else normals
    stretch = math.sqrt(squares.quantile(OUTERMOST) / len(normals.mean))
    return normals.widened(stretch)


def _missed_by_annealing(stage: Stage, task: Task, held_out: Sample) -> float:
    """The share of the references that its draws all but never reach.

    Taken backward through the rungs, a reference gets the weight that it would have had as a draw.
    """
    each = 2 * calls_per_draw([stage]) * stage.chain_length
    if (count := int(min(REVERSED, task.plan.budget.left() / 2 / each))) < REVERSED // 8:
        return 0.0
    path = Path(stage.restart or stage.arrival(task.before), task.target)
    points, energies = held_out.thinned(count)
    rungs = [x._replace(resample_below=0.0) for x in reversed(stage.annealing)]
    particles = Particles.of(Sample(points[None], energies[None]))
    *_, particles = through(
        [*rungs, rungs[-1]._replace(t=0.0, moves=0)], particles, path, task.random
    )
    log_weights = -particles.log_weights[0]
    low, middle = log_weights.clamp(max=1e300).quantile(log_weights.new_tensor([0.16, 0.5]))
    limit = middle + 5 * (middle - low) + math.log(MISSED_WEIGHT)
    return float((log_weights > limit).double().mean())
