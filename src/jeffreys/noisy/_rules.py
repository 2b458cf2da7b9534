"""Algorithm 1 on estimates of the energy: SGLD or SVRG between stages, and surrogate weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from torch import Tensor

from ..core._problem import ENSEMBLE, TUNING_STEPS, Problem, StageRules
from ..diagnostics._report import StageReport
from ..diagnostics._weights import NOTABLE_LOG_Z
from ..explore._options import ANCHORS
from ..flows._options import TrainingOptions
from ..learners._flow import SplineFlow
from ..learners._task import Task
from ..moves._tuned import TunedMove
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path, State, Tempered
from ..smc._options import StageOptions
from ..smc._stage import Stage, WeightRule
from ._estimates import FiniteSumEnergy, estimated, estimates_of
from ._evaluators import NoisyEvaluator
from ._problem import NoisyProblem
from ._resgld import ReSGLD, refuse_move
from ._sgld import SGLD, SGLDLeg
from ._surrogate import Audit, Surrogate, audit, fit_surrogate

FEWEST_PARTICLES = 2**12  # the next flow would learn fewer by heart
CHEAP_SAVING = 32  # an exact energy that costs more mini-batches than this gets fewer particles
UNTESTED_CAUTION = 0.5  # of the step: nothing corrects such a leg's bias, which goes as its square
TESTED_POINTS, TESTED_LEGS = 256, 8  # a tested leg has a real acceptance to tune on
SURROGATE_STEP_SHARE = 2  # of max_steps, so that a short run gets a short surrogate too
FLOW = SplineFlow(NoisyProblem)


class NoisyRules(StageRules):
    @classmethod
    def check(cls, evaluator: Evaluator, options: StageOptions) -> None:
        refuse_move(options.move)
        needs_terms = options.weights not in (None, "surrogate") or options.rejuvenation == "svrg"
        if needs_terms and isinstance(evaluator, NoisyEvaluator):
            raise ValueError(
                "a NoisyPotential has no exact energy, so weights must be 'surrogate' and "
                "rejuvenation 'sgld'"
            )

    @property
    def _summed(self) -> bool:
        return isinstance(self.path.target, FiniteSumEnergy)

    @property
    def _exact_weights(self) -> bool:
        return self._summed and self.plan.stages.weights in (None, "exact")

    def size(self, wanted: int = ENSEMBLE) -> int:
        expense = estimates_of(self.path.target).saving / CHEAP_SAVING if self._exact_weights else 1
        return max(FEWEST_PARTICLES, round(wanted / max(1, expense)))

    def training_path(self) -> Path:
        return estimated(self.path)

    def stage_move(self, probes: Tensor, density: Tempered, tempering: TunedMove) -> TunedMove:
        """A leg, with a step that suits its own anchors."""
        svrg, random = self._summed and self.plan.stages.rejuvenation != "sgld", self.random
        leg = SGLDLeg(ANCHORS if svrg else 0, self._exact_weights)
        noisy = leg.anchored(probes, density, random)[0]
        single = TunedMove(SGLD(), tempering.tuning)
        tuning = single.warmed_up(noisy.path.state(probes), noisy, random, TUNING_STEPS)[0].tuning
        move = TunedMove(leg, tuning)
        if not leg.tested:
            return move.with_step(UNTESTED_CAUTION * tuning.step)
        return move.warmed_up(
            leg.init(probes[:, :TESTED_POINTS], density), density, random, TESTED_LEGS
        )[0]

    def gap_meter(self, probes: Tensor) -> Callable[[State], Tensor]:
        if self._exact_weights:
            return super().gap_meter(probes)
        sharp = Path(self.path.base, estimates_of(self.path.target).sharpened(probes[0]))
        return lambda state: sharp.state(state.points, gradient=False).gap

    def weight_rule(self, task: Task) -> WeightRule | None:
        if self._exact_weights:
            return None
        problem, flow, start, t = FLOW.problem(task), task.candidate.flow, task.start, task.end
        ends = problem.held_out.source, problem.held_out.target
        if self._summed:
            ends = self.path.at(start), self.path.at(t)
        seen = problem
        if self.plan.stages.weights == "full-surrogate":
            seen = replace(problem, source=ends[0], target=ends[1])
        steps = SURROGATE_STEP_SHARE * (self.plan.training.max_steps or TrainingOptions.max_steps)
        with task.run.bar(f"surrogate (t = {start:.3g} to {t:.3g})", "steps") as tick:
            surrogate = fit_surrogate(seen, flow, steps, self.random, tick)
        surrogate.audit = audit(surrogate, problem, flow, ends, self._summed)
        return cast(WeightRule, surrogate)

    def audited(
        self, rows: tuple[StageReport, ...], stages: Sequence[Stage]
    ) -> tuple[tuple[StageReport, ...], list[str]]:
        if self._exact_weights:
            return rows, []
        audits = [cast(Audit, cast(Surrogate, stage.weight_rule).audit) for stage in stages]
        rows = tuple(
            replace(row, true_cess=each.true_cess, surrogate_error=each.error)
            for row, each in zip(rows, audits, strict=True)
        )
        return rows, audit_warnings(audits)


def audit_warnings(audits: Sequence[Audit]) -> list[str]:
    found = [text for k, each in enumerate(audits, start=1) for text in each.warnings(f"Stage {k}")]
    if not found and abs(shift := sum(each.shift for each in audits)) > NOTABLE_LOG_Z:
        found.append(
            f"The stages' surrogate log-weights are off by enough to move log Z by {shift:+.2g} in "
            "all, which the errors do not show. Use exact weights if there are any."
        )
    return found


NOISY = Problem(ReSGLD, stage_flow=FLOW, rules=NoisyRules, exact=False, has_mixture=False)
