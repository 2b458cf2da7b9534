"""The second of `fit`'s steps, on its own."""

from .._plan import Plan
from .._problems import problem_of
from .._run.arguments import check_instance
from .._run.budget import Cost
from .._run.printing import announce
from .._run.runtime import plain_autograd
from ..core._algorithm import Distillation
from ..core._exploration import Explored
from ..explore._references import References, unwrapped
from ..flows._options import TrainingOptions
from ..potentials._setting import start_run
from ..smc._options import StageOptions
from ._generator import BoltzmannGenerator


class Distiller:
    """Train, push, reweight, resample and rejuvenate, stage by stage.

    Chained flows multiply their errors, so unless you give a ladder there is one flow for the
    whole way. If that is poor, draws are annealed from it to the target.

    Args:
        references: the result of `ParallelTempering.run`.
        training: a `TrainingOptions`.
        stages: a `StageOptions`.
    """

    def __init__(
        self,
        references: References,
        *,
        training: TrainingOptions | None = None,
        stages: StageOptions | None = None,
    ) -> None:
        self._training, self._options = training or TrainingOptions(), stages or StageOptions()
        check_instance("references", references, References)
        check_instance("training", self._training, TrainingOptions)
        check_instance("stages", self._options, StageOptions)
        self._references = unwrapped(references)
        self._evaluator = self._references.path.target.evaluator
        self._problem = problem_of(self._evaluator)
        self._problem.rules.check(self._evaluator, self._options)

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> BoltzmannGenerator:
        """Train the stages, and return their generator."""
        references, training, options = self._references, self._training, self._options
        before = references.report
        run = start_run(self._evaluator, references.path.target.device, seed, progress)
        run.meter.set(Cost(before.calls, before.terms, before.seconds, before.nan_energies))
        call = {"references": before.log_z.value, "training": training, "stages": options}
        move, space = options.move or references.move.move, references.path.target.space
        with run.running(call, None, {"flow": training.flow, "move": move, "space": space}):
            run.recognise(
                "references", references.path.target.within(run), references.rungs.points[-1][0]
            )
            plan = Plan(run, training, options, exact=self._problem.exact)
            explored = Explored(self._problem, references)
            distilled = Distillation(plan, explored, run.random("distiller")).distilled()
        announce(text for text in distilled.report.warnings if text not in before.warnings)
        return BoltzmannGenerator(*distilled)
