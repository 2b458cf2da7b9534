"""Fresh draws through the frozen stages. The particles that trained them would flatter them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..diagnostics._outliers import Outliers
from ..diagnostics._report import StageReport
from ..ensemble._ensemble import Ensemble, as_ensemble
from ..ensemble._estimate import Estimate
from ..potentials._path import Path
from ..training._start import Trained
from ._averaged import model_kind
from ._replay import replay
from ._stage import Stage


@record("validation")
class Validation(NamedTuple):
    rows: tuple[StageReport, ...]
    log_z: Estimate
    flow_only_ess: float
    pareto_k: float
    warnings: tuple[str, ...]
    outliers: Outliers | None = None  # if it has better references than tempering's


def validate(
    path: Path,
    stages: Sequence[Stage],
    trained: Sequence[Trained],
    draws: int,
    run: Run,
    random: Random,
) -> tuple[Validation, Ensemble]:
    """Its warnings are left to the caller."""

    def drawn(flow_only: bool) -> tuple[Ensemble, Tensor]:
        own = path.within(run, random)
        points, measured = replay(own, stages, draws, flow_only, random, run.processes)
        return as_ensemble(points, path.target.evaluator.space.layout), measured

    full, measured = drawn(flow_only=False)
    flow_only = drawn(flow_only=True)[0] if len(stages) > 1 or stages[0].bridge else full
    rows = tuple(
        StageReport(
            t=stage.t,
            flow=model_kind(stage.source, stage.flow),
            theta=each.theta,
            steps=each.steps,
            skipped_steps=each.skipped_steps,
            cess=cess,
            reference_cess=each.score.reference_cess,
            ess=ess,
            resampled=resampled,
            moves=stage.moves,
            annealing_steps=len(stage.bridge),
            acceptance=acceptance if stage.moves else None,
        )
        for stage, each, (cess, ess, resampled, acceptance) in zip(
            stages, trained, measured.tolist(), strict=True
        )
    )
    return Validation(rows, full.log_z, flow_only.ess, full.pareto_k, ()), full


def stage_warnings(rows: Sequence[StageReport], trained: Sequence[Trained]) -> Iterator[str]:
    for number, (row, each) in enumerate(zip(rows, trained, strict=True), start=1):
        if row.annealing_steps:
            continue  # its flow is known to be poor, and the draws do not rest on it
        # A point that stays weightless can have a huge increment, which lowers only the CESS.
        fresh = max(row.cess, row.ess) if row.true_cess is None else row.true_cess
        yield from each.score._replace(cess=fresh).warnings(f"Stage {number}")
