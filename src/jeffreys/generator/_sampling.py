"""One call of `sample`: its choices checked, and its draws made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._run.arguments import check_memory, real_number, whole_number
from .._run.run import Run
from ..diagnostics._outliers import Outliers
from ..diagnostics._report import Report
from ..diagnostics._weights import weight_warnings
from ..ensemble._draws import Draws
from ..ensemble._ensemble import Ensemble
from ..potentials._path import Path
from ..smc._replay import are_resampled, replay, replay_calls
from ..smc._stage import Stage, without_last_resampling
from ._pooling import pool
from ._rare import scouts


@dataclass(frozen=True)
class Sampling:
    """The keywords of `BoltzmannGenerator.sample`."""

    seed: int | None = None
    flow_only: bool = False
    pooled: bool = False
    stage: int | None = None
    resample_below: float | None = None
    moves: int | None = None
    progress: bool = False
    max_calls: int | None = None
    batches: int | None = None  # for the library's own use

    def draws(
        self,
        n: int,
        path: Path,
        fitted: Sequence[Stage],
        report: Report,
        outliers: Outliers | None = None,
    ) -> Draws:
        n, stages, target = whole_number("n", n), self._stages(fitted), path.target
        check_memory("n", n, 8 * (target.space.dim + 3), target.device)
        self._check_cost(n, fitted)
        run = Run(target.evaluator.potential, target.device, self.seed, self.progress)
        call = {"n": n, "choices": replace(self, progress=False), "generator": report.log_z.value}
        with run.running(call), run.bar("sampling", "draws", n) as tick:
            random = run.random("sample")
            path = path.within(run, random)
            if self.pooled:
                return pool(path, stages, n, random, run.processes, tick)
            draws = replay(
                path, stages, n, self.flow_only, random, run.processes, tick, batches=self.batches
            )[0]
        draws = replace(draws, scouts=partial(scouts, path, fitted))
        unmoved = self.flow_only or not any(
            each.moves or each.resample_below or each.annealing for each in stages
        )
        if not unmoved or len(stages) < len(fitted):
            return draws
        if self.flow_only or len(stages) == 1:
            draws = replace(draws, usual_variance=1 / max(report.flow_only_ess, 1e-9) - 1)
        return replace(draws, unreached=outliers.beyond(draws.log_weights)) if outliers else draws

    def calls(self, n: int, fitted: Sequence[Stage]) -> int:
        """The most that `n` draws can take."""
        stages = self._stages(fitted)
        return replay_calls(stages, n, self.flow_only, self.batches) if stages else n

    def _check_cost(self, n: int, fitted: Sequence[Stage]) -> None:
        if self.max_calls is None:
            return
        cap, calls = whole_number("max_calls", self.max_calls), self.calls(n, fitted)
        if self.pooled:
            raise ValueError("pooled=True places its rungs as it goes, so it takes no max_calls")
        if calls > cap:
            advice = " or pass flow_only=True for one call a draw," * (n <= cap)
            raise ValueError(
                f"{n:,} draws would take {calls:,} energy calls, but max_calls is {cap:,}. "
                f"Draw fewer,{advice} or raise max_calls."
            )

    def warnings(self, ensemble: Ensemble, draws: Draws, fitted: Sequence[Stage]) -> Iterator[str]:
        stages = self._stages(fitted)
        chained = self.flow_only and len(stages) > 1
        resampled = are_resampled(stages, self.flow_only)
        return weight_warnings(ensemble, draws, chained, resampled or self.pooled)

    def _stages(self, fitted: Sequence[Stage]) -> list[Stage]:
        stages = first_stages(fitted, self.stage)
        if self.flow_only and (self.resample_below or self.moves):
            raise ValueError("flow_only=True leaves no room for resample_below or moves")
        if self.pooled and (self.flow_only or len(stages) < len(fitted)):
            raise ValueError("pooled=True goes with neither flow_only nor stage")
        if self.resample_below is not None:
            threshold = real_number("resample_below", self.resample_below, 0, 1)
            stages = [_changed(each, resample_below=threshold) for each in stages]
        if self.moves is not None:
            moves = whole_number("moves", self.moves, low=0)
            stages = [_changed(each, moves=moves) for each in stages]
        # Resampling at the end would only add noise, and hide the ESS.
        stages[-1:] = map(without_last_resampling, stages[-1:])
        return stages


def first_stages(stages: Sequence[Stage], count: int | None) -> list[Stage]:
    return list(stages if count is None else stages[: whole_number("stage", count, 0, len(stages))])


def _changed(stage: Stage, **choices: Any) -> Stage:
    """They hold for each rung of its annealing too."""
    return replace(
        stage, annealing=tuple(x._replace(**choices) for x in stage.annealing), **choices
    )
