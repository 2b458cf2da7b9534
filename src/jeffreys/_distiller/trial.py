"""A trial run of the frozen stages. The particles that trained the flows would flatter them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._ensemble import Estimate
from .._potentials.path import Path
from .._progress import no_tick
from .._replay import replay
from .._report import StageReport
from .._runtime import Random
from .._stages import Stage
from .._training.trainer import Trained

DRAWS = 2**15
DISAGREEMENT, NOTABLE_LOG_Z = 3.5, 0.05  # standard errors; absolute


class Trial(NamedTuple):
    rows: tuple[StageReport, ...]
    log_z: Estimate
    flow_only_ess: float

    def warnings(self, trained: Sequence[Trained], tempering_log_z: Estimate) -> Iterator[str]:
        for number, (row, each) in enumerate(zip(self.rows, trained, strict=True), start=1):
            yield from each.score._replace(cess=row.cess).warnings(f"Stage {number}")
        allowed = DISAGREEMENT * math.hypot(self.log_z.error, tempering_log_z.error)
        if abs(self.log_z.value - tempering_log_z.value) > max(allowed, NOTABLE_LOG_Z):
            yield (
                f"Tempering gives log Z = {tempering_log_z} and the flows give {self.log_z}. One "
                "of them misses mass or has not settled. Raise references or max_scans."
            )


def run_trial(
    path: Path, stages: Sequence[Stage], trained: Sequence[Trained], random: Random
) -> Trial:
    full, measured = replay(path, stages, DRAWS, False, random, no_tick)
    flow_only = replay(path, stages, DRAWS, True, random, no_tick)[0] if len(stages) > 1 else full
    rows = tuple(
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
        )
        for stage, each, (cess, ess, resampled, acceptance) in zip(
            stages, trained, measured.tolist(), strict=True
        )
    )
    return Trial(rows, full.log_z, flow_only.ess)
