"""A trial run of the frozen stages. The particles that trained the flows would flatter them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._estimate import Estimate
from .._potentials.path import Path
from .._random import Random
from .._replay import heavy_tail_warnings, replay
from .._report import StageReport
from .._stages import Stage
from .._team import Team
from .._training.start import Trained
from .._training.surrogate_fit import Audit

DISAGREEMENT, NOTABLE_LOG_Z = 3.5, 0.05  # standard errors; absolute


class Trial(NamedTuple):
    rows: tuple[StageReport, ...]
    log_z: Estimate
    flow_only_ess: float
    pareto_k: float
    warnings: tuple[str, ...]

    def disagreement(self, tempering_log_z: Estimate) -> Iterator[str]:
        if tempering_log_z.caveat:
            return  # SGLD's small bias at each rung adds up along the ladder
        allowed = DISAGREEMENT * math.hypot(self.log_z.error, tempering_log_z.error)
        # Exact weights are unbiased for Z, so they can fall short but can hardly overshoot.
        if tempering_log_z.value - self.log_z.value > max(allowed, NOTABLE_LOG_Z):
            yield (
                f"Tempering gives log Z = {tempering_log_z} and the flows give {self.log_z}. The "
                "flows miss mass, or tempering has not settled. Raise max_scans or max_calls."
            )


def run_trial(
    path: Path,
    stages: Sequence[Stage],
    trained: Sequence[Trained],
    audits: Sequence[Audit | None],
    draws: int,
    team: Team,
    random: Random,
) -> Trial:
    full, measured = replay(path, stages, draws, False, random, team)
    flow_only = replay(path, stages, draws, True, random, team)[0] if len(stages) > 1 else full
    rows: list[StageReport] = []
    warnings: list[str] = []
    for stage, each, audit, info in zip(stages, trained, audits, measured.tolist(), strict=True):
        cess, ess, resampled, acceptance = info
        rows.append(
            StageReport(
                t=stage.t,
                flow=stage.flow.kind,
                theta=each.theta,
                steps=each.steps,
                skipped_steps=each.skipped_steps,
                cess=cess,
                reference_cess=each.score.reference_cess,
                ess=ess,
                resampled=resampled,
                moves=stage.moves,
                acceptance=acceptance if stage.moves else None,
                true_cess=audit.true_cess if audit else None,
                surrogate_error=audit.error if audit else None,
            )
        )
        subject = f"Stage {len(rows)}"
        # A point that stays weightless can have a huge increment, which lowers only the CESS.
        fresh = audit.true_cess if audit else max(cess, ess)
        warnings += each.score._replace(cess=fresh).warnings(subject)
        warnings += audit.warnings(subject) if audit else ()
    shift = sum(audit.shift for audit in audits if audit)
    if not warnings and abs(shift) > NOTABLE_LOG_Z:
        warnings.append(
            f"The stages' surrogate log-weights are off by enough to move log Z by {shift:+.2g} in "
            "all, which the errors do not show. Use exact weights if there are any."
        )
    if not warnings:
        warnings += heavy_tail_warnings(full)
    return Trial(tuple(rows), full.log_z, flow_only.ess, full.pareto_k, tuple(warnings))
