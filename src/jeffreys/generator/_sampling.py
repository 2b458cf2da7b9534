"""One call of `sample`: its choices checked, and its draws made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._run.arguments import check_memory, positive_number, real_number, whole_number
from .._run.run import Run
from ..diagnostics._report import Report
from ..diagnostics._weights import Outliers, weight_warnings
from ..ensemble._draws import FEW_DRAWS, Draws, lengthened
from ..ensemble._ensemble import as_ensemble
from ..potentials._path import Path
from ..smc._replay import BATCHES, MAX_BATCH_SIZE, are_resampled, replay, replay_calls
from ..smc._stage import Stage, without_last_resampling
from ._pooling import pool

LEAST_ESS = 0.02  # a fit's own measure of a lower one is mostly noise
MARGIN, MOST_GROWTH = 1.02, 100  # times the draws that seem needed; times the first guess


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
    ess: float | None = None
    batches: int | None = None  # for the library's own use

    def checked(
        self, draws: Draws, fitted: Sequence[Stage], report: Report
    ) -> tuple[Draws, list[str]]:
        """And the warnings. Any doubt of the fit's, or of their own, leaves only a bound."""
        stages, ensemble = self._stages(fitted), as_ensemble(draws, ())
        chained = self.flow_only and len(stages) > 1
        resampled = are_resampled(stages, self.flow_only)
        warnings = list(weight_warnings(ensemble, draws, chained, resampled or self.pooled))
        converged = draws.converged and not warnings and not (stages and report.log_z.bound)
        if self.ess and (worth := self._worth(draws, fitted)) < self.ess:
            cause = "max_calls allows no more" if self.max_calls else "more draws gain too little"
            warnings.append(
                f"The draws are worth only {worth:,.0f} independent points, and {cause}."
            )
        return replace(draws, converged=converged), warnings

    def draws(
        self,
        n: int | None,
        path: Path,
        fitted: Sequence[Stage],
        report: Report,
        outliers: Outliers | None = None,
    ) -> Draws:
        n, stages, target = self._count(n, report), self._stages(fitted), path.target
        check_memory("n", n, 8 * (target.space.dim + 3), target.device)
        self._check_cost(n, fitted)
        run = Run(target.evaluator.potential, target.device, self.seed, self.progress)
        call = {"n": n, "choices": replace(self, progress=False), "generator": report.log_z.value}
        with run.running(call), run.bar("sampling", "draws", n) as tick:
            random = run.random("sample")
            path = path.within(run, random)
            if self.pooled:
                return pool(path, stages, n, random, run.processes, tick)

            def draw(n: int) -> Draws:
                parts = self.flow_only, random, run.processes, tick
                return replay(path, stages, n, *parts, batches=self._batches)[0]

            draws = draw(n) if self.ess is None else self._enough(draw, n, fitted)
        if outliers and len(draws.points) < FEW_DRAWS and len(stages) == len(fitted):
            draws = replace(draws, witnesses=outliers.points)
        unmoved = self.flow_only or not any(
            each.moves or each.resample_below or each.annealing for each in stages
        )
        if not unmoved or len(stages) < len(fitted):
            return draws
        if self.flow_only or len(stages) == 1:
            ess = min(max(report.flow_only_ess, 1e-9), 1)  # rounding may put an exact one above 1
            draws = replace(draws, usual_variance=1 / ess - 1)
        return replace(draws, unreached=outliers.beyond(draws.log_weights)) if outliers else draws

    def calls(self, n: int, fitted: Sequence[Stage]) -> int:
        """The most that `n` draws can take."""
        stages = self._stages(fitted)
        return replay_calls(stages, n, self.flow_only, self._batches) if stages else n

    @property
    def _batches(self) -> int | None:
        return self.batches if self.ess is None else BATCHES

    def _count(self, n: int | None, report: Report) -> int:
        """With `ess`, a first guess."""
        if (n is None) == (self.ess is None):
            raise TypeError("sample takes either n, the number of draws, or ess, and not both")
        if self.ess is None:
            return whole_number("n", n)
        if self.pooled:
            raise ValueError(
                "pooled draws are for rare regions, which an ESS says nothing of; pass n"
            )
        usual = report.flow_only_ess if self.flow_only else report.stages[-1].ess
        return _whole_batches(positive_number("ess", self.ess) / max(usual, LEAST_ESS))

    def _enough(self, draw: Callable[[int], Draws], n: int, fitted: Sequence[Stage]) -> Draws:
        """Each round lengthens the same batches, until they will do or a limit is reached."""
        assert self.ess
        drawn, calls, most = None, self.max_calls or math.inf, MOST_GROWTH * n
        while n and (cost := self.calls(n := min(n, BATCHES * MAX_BATCH_SIZE), fitted)) <= calls:
            drawn, calls = lengthened([drawn, draw(n)]) if drawn else draw(n), calls - cost
            size, worth = len(drawn.points), self._worth(drawn, fitted)
            if worth >= self.ess or size >= most:
                break
            # One heavy weight makes the worth seem small, so no round more than doubles them.
            n = _whole_batches(size * min(1, MARGIN * self.ess / max(worth, 1) - 1))
            if (cost := self.calls(n, fitted)) > calls:
                n = int(n * calls / cost / BATCHES) * BATCHES
        assert drawn
        return drawn

    def _worth(self, draws: Draws, fitted: Sequence[Stage]) -> float:
        """Draws that share ancestors are worth less than their weights say, as their means show."""
        kish = float(1 / draws.weights.square().sum())
        if not are_resampled(self._stages(fitted), self.flow_only):
            return kish
        below = draws.points.flatten(1).median(0).values
        sums, shares = draws.batch_sums(lambda x: (x.flatten(1) <= below).double())
        means = sums.sum(0)
        variances = draws.error(sums - shares[:, None] * means).square()
        return min(kish, float((means * (1 - means)).sum() / variances.sum()))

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


def _whole_batches(n: float) -> int:
    return BATCHES * math.ceil(n / BATCHES)


def first_stages(stages: Sequence[Stage], count: int | None) -> list[Stage]:
    return list(stages if count is None else stages[: whole_number("stage", count, 0, len(stages))])


def _changed(stage: Stage, **choices: Any) -> Stage:
    """They hold for each rung of its annealing too."""
    return replace(
        stage, annealing=tuple(x._replace(**choices) for x in stage.annealing), **choices
    )
