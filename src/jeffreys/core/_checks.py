"""The checks that every route ends at: fresh draws of the frozen stages, and a second opinion."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from nflows.transforms import InverseNotAvailable

from .._plan import CHECKS, SECOND_OPINION, Plan
from .._run.budget import Budget
from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._report import StageReport
from ..diagnostics._score import Score
from ..diagnostics._weights import (
    NOT_CONVERGED,
    UNWEIGHED,
    Outliers,
    disagreements,
    find_outliers,
    neglected_rows,
    weight_warnings,
)
from ..ensemble._ensemble import as_ensemble
from ..ensemble._estimate import Estimate, lower_bound
from ..explore._references import ReferenceSet
from ..learners._mixture import MixtureFit
from ..learners._task import Candidate
from ..models._model import MAX_SCORED, Model, Sample
from ..moves._tuned import choose_move
from ..potentials._path import Path
from ..smc._annealing import Annealing, TooFarError
from ..smc._replay import FEWEST_BATCHES, LEAST_SIZE, are_resampled, replay
from ..smc._stage import Stage, calls_per_draw, flow_model
from ._problem import ENSEMBLE, StageRules

SHARE, LEAST_CALLS = 0.15, 6000  # of the calls so far. It need only show a large loss
BATCHES, SIZES = 16, (8, 64)  # errors from so many are good to 18%; the range of their size
STEP_CESS = 0.6  # long steps, since the moves are what costs
USUAL_CALLS = 100  # of each particle: about twenty rungs of five moves
SHOWN = 128  # particles of each rung, which challenge the models
VALIDATION_CALLS = 5e5  # so that costly draws do not dwarf the fit itself
LEAST_TIME = 0.08  # of `max_time`, since no generator goes unchecked
CHAINED = 256  # draws of a stage whose annealing is meant to be shared by many
UNKNOWN = 0.5  # an error of log Z that rests on two or three batches
CONVERGED = 0.4  # a CESS. Below it, one capped fit in three misses a tail that its error omits


def second_opinion(path: Path, plan: Plan, random: Random) -> Estimate | None:
    """log Z by annealing from the base, with no walker, no reference and no model.

    Missing mass can only lower an estimate of Z, so if this one is the higher, the models miss
    some. Its points go into the archive, so that they must find any mass that it has found. It is
    `None` if a budget cannot afford it, or if no draw of the base reaches the target.
    """
    run, budget = plan.run, plan.budget
    wanted = max(LEAST_CALLS, round(SHARE * budget.spent))
    calls = min(plan.count(wanted, SECOND_OPINION), budget.left() / 4)
    each = USUAL_CALLS * (1 if path.target.differentiable else max(1, path.target.space.dim / 3))
    size = int(min(max(calls / each / BATCHES, SIZES[0]), SIZES[1])) * BATCHES
    if calls < size * USUAL_CALLS / 4:
        return None
    move, most = choose_move(None, path.target), math.ceil(calls / size / 16)
    if run.is_wide and not plan.frugal:
        calls, size = calls * run.widened(size) / size, run.widened(size)
    annealing = Annealing(move, STEP_CESS, 1.0, 1, most, size, 2 * calls, batches=BATCHES)
    seen = []
    with (
        budget.until(SECOND_OPINION.ends_at),
        suppress(TooFarError),
        path.target.forgiving(),
        run.bar("second opinion", "rungs") as tick,
    ):
        for _, particles in annealing.pilot(path, random):
            assert particles.state
            own = particles._replace(energies=particles.state.target_energy).sample
            seen.append(own.thinned(SHOWN))
            tick(1)
        run.archive.add(*Sample.joined(*seen).thinned(MAX_SCORED).joined(own))
        return particles.log_z
    return None


@record("fitted stage")
class Fitted(NamedTuple):
    """A stage, and the candidate that it froze, whose references are in free coordinates.

    Attributes:
        missed: the share of those that its annealing all but never reaches.
    """

    stage: Stage
    candidate: Candidate
    missed: float


@record("validation")
class Validation(NamedTuple):
    rows: tuple[StageReport, ...]
    log_z: Estimate
    flow_only_ess: float
    pareto_k: float
    warnings: tuple[str, ...]
    outliers: Outliers | None = None
    second_opinion: Estimate | None = None
    converged: bool = True


def validate(rules: StageRules, fitted: Sequence[Fitted]) -> Validation:
    run, random, layout = rules.plan.run, rules.random, rules.path.target.evaluator.space.layout
    stages, run.budget = [each.stage for each in fitted], run.budget.with_time_for(LEAST_TIME)
    path, each = rules.path.within(run, random), calls_per_draw(stages) + 1
    affordable = min(CHECKS.share * run.budget.planned, run.budget.left()) / each
    wanted = max(VALIDATION_CALLS / each, FEWEST_BATCHES * LEAST_SIZE)
    wanted = CHAINED if stages[-1].chain_length > 1 else wanted
    affordable /= stages[-1].chain_length  # so few draws are each annealed
    size = rules.size(MAX_SCORED if len(stages) == 1 else ENSEMBLE)
    n = max(2, int(min(size, wanted, affordable)))

    draws, measured = replay(path, stages, n, False, random, most_drawn=n)
    full = flow_only = as_ensemble(draws, layout)
    if len(stages) > 1 or stages[0].annealing:
        flow_only = as_ensemble(replay(path, stages, n, True, random)[0], layout)
    rows = tuple(map(partial(_row, path.base), fitted, measured.tolist()))
    rows, audit_warnings = rules.audited(rows, stages)

    warnings: list[str] = []
    for number, (row, (stage, candidate, missed)) in enumerate(zip(rows, fitted, strict=True), 1):
        # A point that stays weightless can have a huge increment, which lowers only the CESS.
        fresh = max(row.cess, row.ess) if row.true_cess is None else row.true_cess
        score = candidate.score._replace(cess=fresh)
        if stage.annealing:  # its model is known to be poor, and the draws do not rest on it
            score = Score(1.0, 1.0, missed, 0.0)
        warnings += score.warnings(f"Stage {number}")
        if not (candidate.settled or stage.annealing):
            warnings.append(UNWEIGHED)
    # A cap may leave batches so small that they are uneven by chance.
    judged = are_resampled(stages, False) and n >= FEWEST_BATCHES * LEAST_SIZE
    warnings = warnings or list(weight_warnings(full, draws, False, judged))
    if rules.plan.may_go_on and len(heavy := neglected_rows(draws)):  # for the next attempt
        with suppress(InverseNotAvailable):  # a prior transform has no inverse
            points = path.target.space.inverse(draws.points[heavy].flatten(1).double())[0]
            run.archive.add(points, path.target.value(points))
    outliers = _outliers(path, stages, fitted[-1].candidate) if rules.plan.exact else None
    found = rows, full.log_z, flow_only.ess, full.pareto_k
    said = tuple(dict.fromkeys([*warnings, *audit_warnings]))
    return Validation(*found, said, outliers, converged=not warnings)


def concluded(
    found: Validation,
    opinion: Estimate | None,
    references: ReferenceSet,
    mixture: MixtureFit | None,
    budget: Budget,
) -> Validation:
    """With what other estimates of log Z, and the cap, have to say. Any doubt leaves a bound."""
    opinions = {"The second opinion": opinion, "A mixture of normals": mixture and mixture.log_z}
    doubts = tuple(disagreements(found.log_z, opinions))
    warnings, converged = (*found.warnings, *doubts), found.converged and not doubts
    last = found.rows[-1]
    cess = last.cess if last.reference_cess is None else min(last.cess, last.reference_cess)
    poor = cess < CONVERGED or found.log_z.error > UNKNOWN
    if budget.capped and (warnings or poor or references.cut_short):
        warnings, converged = (NOT_CONVERGED.format(limit=budget.name), *warnings), False
    converged = converged and references.converged
    log_z = found.log_z if converged else lower_bound(found.log_z)
    return found._replace(
        log_z=log_z, warnings=warnings, second_opinion=opinion, converged=converged
    )


def _row(base: Model, fitted: Fitted, measured: list[float]) -> StageReport:
    (stage, candidate, _), (cess, ess, resampled, acceptance) = fitted, measured
    return StageReport(
        t=stage.t,
        flow=stage.kind(base),
        theta=candidate.theta,
        steps=candidate.steps,
        skipped_steps=candidate.skipped_steps,
        cess=cess,
        reference_cess=None if stage.stand_in else candidate.score.reference_cess,
        ess=ess,
        resampled=resampled,
        moves=stage.moves,
        annealing_steps=len(stage.annealing),
        acceptance=acceptance if stage.moves else None,
    )


def _outliers(path: Path, stages: Sequence[Stage], last: Candidate) -> Outliers:
    assert last.held_out
    points, energies = last.held_out
    return find_outliers(
        path.target, points, flow_model(path.base, stages).value(points) - energies
    )
