"""The checks that every route ends at, on fresh draws through the frozen stages."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from .._run.budget import Budget
from .._storage.codec import record
from ..diagnostics._outliers import Outliers, find_outliers
from ..diagnostics._report import StageReport
from ..diagnostics._score import MISSED_WEIGHT, Score
from ..diagnostics._weights import NOT_CONVERGED, UNWEIGHED, disagreements, weight_warnings
from ..ensemble._ensemble import as_ensemble
from ..ensemble._estimate import Estimate
from ..learning._refinement import MixtureFit
from ..learning._start import Trained
from ..models._composed import carried
from ..models._model import Model
from ..models._sample import MAX_SCORED, Sample
from ..potentials._path import Path
from ..smc._replay import FEWEST_BATCHES, LEAST_SIZE, are_resampled, replay
from ..smc._stage import Stage, calls_per_draw, flow_model, through
from ..smc._step import Particles
from ..tempering._references import ReferenceSet
from ._rules import PARTICLES, StageRules
from ._task import Task

VALIDATION_CALLS, VALIDATION_SHARE = 5e5, 0.5  # so that costly draws do not dwarf the fit itself
CHAINED = 256  # draws of a stage whose annealing is meant to be shared by many
UNKNOWN = 0.5  # an error of log Z that rests on two or three batches
CONVERGED = 0.4  # a CESS. Below it, one capped fit in three misses a tail that its error omits
REVERSED = 128  # references that are annealed backward: enough to show a few percent of the mass


@record("validation")
class Validation(NamedTuple):
    rows: tuple[StageReport, ...]
    log_z: Estimate
    flow_only_ess: float
    pareto_k: float
    warnings: tuple[str, ...]
    outliers: Outliers | None = None
    second_opinion: Estimate | None = None


def validate(
    rules: StageRules, stages: Sequence[Stage], learnt: Sequence[tuple[Task, Trained]]
) -> Validation:
    run, random, layout = rules.run, rules.random, rules.path.target.evaluator.space.layout
    path, each = rules.path.within(run, random), calls_per_draw(stages) + 1
    affordable = min(VALIDATION_SHARE * run.budget.planned, run.budget.left()) / each
    wanted = max(VALIDATION_CALLS / each, FEWEST_BATCHES * LEAST_SIZE)
    wanted = CHAINED if stages[-1].chain > 1 else wanted
    affordable /= stages[-1].chain  # so few draws are each annealed
    size = rules.size(MAX_SCORED if len(stages) == 1 else PARTICLES)
    n = max(2, int(min(size, wanted, affordable)))

    draws, measured = replay(path, stages, n, False, random, most_drawn=n)
    full = flow_only = as_ensemble(draws, layout)
    if len(stages) > 1 or stages[0].annealing:
        flow_only = as_ensemble(replay(path, stages, n, True, random)[0], layout)
    models = [trained for _, trained in learnt]
    rows = tuple(map(partial(_row, path.base), stages, models, measured.tolist()))
    rows, audit_warnings = rules.audited(rows, stages)

    warnings: list[str] = []
    for number, (row, stage, (task, trained)) in enumerate(
        zip(rows, stages, learnt, strict=True), 1
    ):
        # A point that stays weightless can have a huge increment, which lowers only the CESS.
        fresh = max(row.cess, row.ess) if row.true_cess is None else row.true_cess
        score = trained.score._replace(cess=fresh)
        if stage.annealing:  # its model is known to be poor, and the draws do not rest on it
            score = Score(1.0, 1.0, _missed_by_annealing(stage, task, trained), 0.0)
        warnings += score.warnings(f"Stage {number}")
        if not (trained.settled or stage.annealing):
            warnings.append(UNWEIGHED)
    # A cap may leave batches so small that they are uneven by chance.
    judged = are_resampled(stages, False) and n >= FEWEST_BATCHES * LEAST_SIZE
    warnings = [*(warnings or weight_warnings(full, draws, False, judged)), *audit_warnings]
    outliers = _outliers(path, stages, *learnt[-1]) if rules.exact else None
    found = rows, full.log_z, flow_only.ess, full.pareto_k
    return Validation(*found, tuple(dict.fromkeys(warnings)), outliers)


def concluded(
    found: Validation,
    opinion: Estimate | None,
    references: ReferenceSet,
    mixture: MixtureFit | None,
    budget: Budget,
) -> Validation:
    """With what the other estimates of log Z, and the cap, have to say."""
    opinions = {"The second opinion": opinion, "A mixture of normals": mixture and mixture.log_z}
    warnings = (*found.warnings, *disagreements(found.log_z, opinions))
    last = found.rows[-1]
    poor = min(last.cess, last.reference_cess) < CONVERGED or found.log_z.error > UNKNOWN
    if budget.capped and (warnings or poor or references.cut_short):
        warnings = (NOT_CONVERGED, *warnings)
    return found._replace(warnings=warnings, second_opinion=opinion)


def _row(base: Model, stage: Stage, trained: Trained, measured: list[float]) -> StageReport:
    cess, ess, resampled, acceptance = measured
    return StageReport(
        t=stage.t,
        flow=getattr(stage.coordinates, "kind", None) or stage.arrival(base).kind,
        theta=trained.theta,
        steps=trained.steps,
        skipped_steps=trained.skipped_steps,
        cess=cess,
        reference_cess=trained.score.reference_cess,
        ess=ess,
        resampled=resampled,
        moves=stage.moves,
        annealing_steps=len(stage.annealing),
        acceptance=acceptance if stage.moves else None,
    )


def _outliers(path: Path, stages: Sequence[Stage], task: Task, trained: Trained) -> Outliers:
    judges = task.judges(trained).thinned(MAX_SCORED)
    judges = carried(task.coordinates.forward, judges) if task.coordinates else judges
    log_weights = flow_model(path.base, stages).value(judges.points) - judges.energies
    return find_outliers(path.target, judges.points, log_weights)


def _missed_by_annealing(stage: Stage, task: Task, trained: Trained) -> float:
    """The share of the references that its draws all but never reach.

    Taken backward through the rungs, a reference gets the weight that it would have had as a draw.
    """
    each = 2 * calls_per_draw([stage]) * stage.chain
    if (count := int(min(REVERSED, task.run.budget.left() / each))) < REVERSED // 8:
        return 0.0
    path = Path(stage.restart or stage.arrival(task.before), task.target)
    points, energies = task.judges(trained).thinned(count)
    rungs = [x._replace(resample_below=0.0) for x in reversed(stage.annealing)]
    particles = Particles.of(Sample(points[None], energies[None]))
    *_, particles = through(
        [*rungs, rungs[-1]._replace(t=0.0, moves=0)], particles, path, task.random
    )
    log_weights = -particles.log_weights[0]
    low, middle = log_weights.clamp(max=1e300).quantile(log_weights.new_tensor([0.16, 0.5]))
    return float(
        (log_weights > middle + 5 * (middle - low) + math.log(MISSED_WEIGHT)).double().mean()
    )
