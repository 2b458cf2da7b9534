"""Algorithm 1: turn tempering's references into a chain of flows."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch

from .._arguments import as_ladder, check_instance
from .._cost import Cost
from .._flows.flow import Draft
from .._flows.surrogate import Surrogate
from .._generator import BoltzmannGenerator
from .._job import Job
from .._options import StageOptions, TrainingOptions
from .._outliers import find_outliers
from .._printing import announce
from .._progress import Tick
from .._report import Report
from .._runtime import plain_autograd
from .._stages import Particles, Stage, advance, rejuvenate, resample
from .._tempering.references import References
from .._training.problem import Problem, Sample
from .._training.start import Trained
from .._training.surrogate_fit import Audit, audit, fit_surrogate
from .necks import neck_warnings
from .rules import Rules, moves_to_decorrelate
from .stage_flows import StageFlows
from .trial import run_trial

PARTICLES, FEWEST_PARTICLES = 2**15, 2**12
CHEAP_SAVING = 32  # an exact energy that costs more mini-batches than this gets fewer particles
BASE_DRAWS = 2**17  # they cost no energy call
POOR_MISS = 0.01
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE = 0.7
PROBE_SHARE = 16
PARTICLE_SHARE, MOVES_SHARE = 0.035, 0.06  # of a budget
SURROGATE_STEP_SHARE = 2  # a short run gets a short surrogate too


class Distiller:
    """Train, push, reweight, resample and rejuvenate, stage by stage.

    Chained flows multiply their errors, so stages are as long as they can be: the first attempt
    is one flow for the whole way, and a poor stage is split.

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
        self._references = references
        self._training, self._options = training or TrainingOptions(), stages or StageOptions()
        check_instance("references", references, References)
        check_instance("training", self._training, TrainingOptions)
        check_instance("stages", self._options, StageOptions)
        Rules.choose(references._path.target.potential, self._options)

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> BoltzmannGenerator:
        before, target = self._references.report, self._references._path.target
        job = Job(target.potential, target.device, seed, progress)
        job.meter.set(Cost(before.calls, before.terms, before.seconds))
        options = {"training": self._training, "stages": self._options}
        with job.running(None, self._training.flow, references=before.log_z.value, **options):
            generator = self._run(job)
        announce(generator.report.warnings[len(before.warnings) :])
        return generator

    def _run(self, job: Job, earlier: Sequence[Stage] = ()) -> BoltzmannGenerator:
        """The flows of `earlier` stages are refined, rather than trained anew."""
        run = _Run(self._references, self._training, self._options, job, earlier)
        if run.ladder:
            run.follow(run.ladder)
        else:
            run.choose_stages()
        outliers = None
        if not run.path.target.noisy:
            outliers = find_outliers(run.path, run.stages, *run.references._at(1, run.random))
        return BoltzmannGenerator(run.path, run.stages, run.measure(), outliers)


class _Run:
    def __init__(
        self,
        references: References,
        training: TrainingOptions,
        options: StageOptions,
        job: Job,
        earlier: Sequence[Stage],
    ) -> None:
        self.references, self.training, self.options, self.job = references, training, options, job
        purpose = "refinement" if earlier else "distiller"
        self.random = job.random(purpose)
        self.path = references._path.seeded(self.random)
        self.rules = Rules.choose(self.path.target.potential, options)
        self.ladder = None if options.ladder is None else as_ladder(options.ladder)
        self.stages: list[Stage] = []
        self.trained: list[Trained] = []
        self.audits: list[Audit | None] = []

        planned = len(self.ladder) - 1 if self.ladder else None
        dearness = self.path.target.saving / CHEAP_SAVING if self.rules.weights == "exact" else 1
        size = max(FEWEST_PARTICLES, round(PARTICLES / max(1, dearness)))
        self.size = job.budget.count(size, PARTICLE_SHARE, (planned or 1) ** 2, 2 * PROBE_SHARE)
        self.particles = Particles.from_base(self.path, 1, self.size, self.random)
        draws = self.path.base.draw(self.random, BASE_DRAWS)
        self.sources = Sample(draws, self.path.base.value(draws))
        spans = pairwise([0.0, *(stage.t for stage in earlier)])
        drafts = {
            ends: Draft(s.flow) for ends, s in zip(spans, earlier, strict=True) if s.flow.layers
        }
        if references._guide:
            drafts[0.0, 1.0] = references._guide
        self.flows = StageFlows(
            references, self.path, self.sources, planned, job, self.random, self._bar, drafts
        )

    def choose_stages(self) -> None:
        """Rungs are equally hard to cross, so a stage's length is counted in rungs."""
        ladder, training = self.references.ladder, self.training
        rung, stride = 0, len(ladder) - 1
        while rung < len(ladder) - 1:
            stride = min(stride, len(ladder) - 1 - rung)
            problem, trained = self._train(ladder[rung + stride], training)
            # Under a cap, the first attempt has spent what a second would need.
            if self._is_poor(trained) and stride > 1 and not self.job.budget.capped:
                stride //= 2
                steps = round(SPLIT_STEP_SHARE * self.training.max_steps)
                training = replace(
                    training, max_steps=steps, enough_cess=min(training.enough_cess, 0.9)
                )
                continue
            rung += stride
            self._accept(ladder[rung], problem, trained)
            if trained.score.two_way_cess > LENGTHEN_ABOVE:
                stride += (stride + 1) // 2

    def follow(self, ladder: Sequence[float]) -> None:
        for t in ladder[1:]:
            self._accept(t, *self._train(t, self.training))

    def _is_poor(self, trained: Trained) -> bool:
        return (
            trained.score.two_way_cess < self.options.min_cess or trained.score.missed > POOR_MISS
        )

    def _bar(self, start: float, end: float) -> AbstractContextManager[Tick]:
        title = f"stage {len(self.stages) + 1} (t = {start:.3g} to {end:.3g})"
        return self.job.bar(title, "steps")

    def _train(self, t: float, training: TrainingOptions) -> tuple[Problem, Trained]:
        problem = self.flows.problem(self.sources, self._start, t)
        return problem, self.flows.best(problem, self._start, t, training)

    @property
    def _start(self) -> float:
        return self.stages[-1].t if self.stages else 0.0

    def _accept(self, t: float, problem: Problem, trained: Trained) -> None:
        work = partial(self._finish_stage, t, problem, trained)
        stage, audited, carried = self.job.step("stage", work, self.random)
        stage.flow.requires_grad_(False)
        self.stages.append(stage)
        self.trained.append(trained)
        self.audits.append(audited)
        self.particles, self.sources = carried or (self.particles, self.sources)

    def _finish_stage(
        self, t: float, problem: Problem, trained: Trained
    ) -> tuple[Stage, Audit | None, tuple[Particles, Sample] | None]:
        """Choose what follows the flow, and carry the particles on to the next stage."""
        path, random, moves = self.path, self.random, self.options.moves
        references = problem.references.points
        probes = references[random.integers(len(references), 1, self.size // PROBE_SHARE)]
        move = self.rules.move(self.references._move_near(t), probes, t, path, random)
        if moves is None:
            moves = 0 if t == 1 else moves_to_decorrelate(move, probes, t, path, random, self._most)
        threshold = 0.0 if t == 1 else self.options.resample_below
        surrogate, audited = self._surrogate(t, problem, trained)
        stage = Stage(t, trained.flow, move, moves, threshold, surrogate)
        if t == 1:
            return stage, audited, None
        particles = advance(self.particles, stage, path, random)[0]
        copies = rejuvenate(resample(particles, torch.inf, random)[0], stage, path, random)[0]
        path.target.check()
        return stage, audited, (particles, Sample(copies.points[0], copies.energies[0]))

    @property
    def _most(self) -> float:
        """Moves that a stage can afford. Each is made twice now, and once more in the trial."""
        stages = len(self.ladder or ()) - 1
        return MOVES_SHARE * self.job.budget.cap / (3 * self.size * max(1, stages))

    def _surrogate(
        self, t: float, problem: Problem, trained: Trained
    ) -> tuple[Surrogate | None, Audit | None]:
        if self.rules.weights == "exact":
            return None, None
        ends = problem.held_out.source, problem.held_out.target
        if self.path.target.shares_noise:
            ends = self.path.exact.at(self._start), self.path.exact.at(t)
        seen = problem
        if self.rules.weights == "full-surrogate":
            seen = replace(problem, source=ends[0], target=ends[1])
        steps = SURROGATE_STEP_SHARE * (self.training.max_steps or TrainingOptions.max_steps)
        with self._bar(self._start, t) as tick:
            tick(0, "surrogate")
            surrogate = fit_surrogate(seen, trained.flow, steps, self.random, tick)
        return surrogate, audit(surrogate, problem, trained.flow, ends)

    def measure(self) -> Report:
        tempering, done = self.references.report, (self.stages, self.trained, self.audits)
        each = sum(1 + stage.moves + bool(stage.moves) for stage in self.stages) + 1
        draws = max(2, int(min(self.size, self.job.budget.left() / each)))
        work = partial(run_trial, self.path, *done, draws, self.job.team, self.random)
        trial = self.job.step("trial", work, self.random)
        points = self.references._at(1, self.random)[0]
        probe = partial(
            neck_warnings,
            self.path,
            self.stages,
            points,
            trial.log_z.value,
            self.job.budget,
            self.random,
        )
        necks = [] if trial.warnings else self.job.step("necks", probe, self.random)
        return Report(
            stages=trial.rows,
            tempering=tempering,
            log_z=trial.log_z,
            flow_only_ess=trial.flow_only_ess,
            pareto_k=trial.pareto_k,
            warnings=(
                *tempering.warnings,
                *trial.warnings,
                *necks,
                *trial.disagreement(tempering.log_z),
            ),
            **self.job.meter.read()._asdict(),
        )
