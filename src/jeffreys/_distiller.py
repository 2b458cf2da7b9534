"""Algorithm 1: turn tempering's references into a chain of flows."""

import time
from dataclasses import replace

import torch

from ._arguments import check_instance
from ._ensemble import systematic_indices
from ._generator import BoltzmannGenerator
from ._moves.mala import Mala
from ._options import StageOptions, TrainingOptions
from ._progress import no_tick, progress_bar
from ._replay import replay
from ._report import Report, StageReport, announce
from ._runtime import Random, plain_autograd
from ._stages import Particles, Stage, advance, rejuvenate
from ._tempering.references import References
from ._training.problem import Problem, Sample
from ._training.trainer import Trained, identity, train

PARTICLES = 2**15
BASE_DRAWS = 2**17  # they cost no energy call
TRIAL_DRAWS = 2**15
POOR_MISS = 0.01
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE, TRY_AGAIN_BELOW = 0.7, 0.75
MAX_MOVES, PROBES, DECORRELATED = 24, 2048, 0.4
DISAGREEMENT, NOTABLE_LOG_Z = 3.5, 0.05  # standard errors; absolute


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

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> BoltzmannGenerator:
        run = _Run(self._references, self._training, self._options, seed, progress)
        if self._options.ladder is None:
            run.choose_stages()
        else:
            run.follow(torch.as_tensor(self._options.ladder, dtype=torch.float64).tolist())
        report, tempering = run.measure(), self._references.report
        announce(report.warnings[len(tempering.warnings) :])
        return BoltzmannGenerator(run.path, run.stages, report)


class _Run:
    def __init__(
        self,
        references: References,
        training: TrainingOptions,
        options: StageOptions,
        seed: int | None,
        progress: bool,
    ) -> None:
        self.references, self.training, self.options = references, training, options
        self.path, self.progress = references._path, progress
        self.random = Random(seed, "distiller", self.path.target.device)
        self.started, self.calls_before = time.perf_counter(), self.path.target.potential.calls
        self.stages: list[Stage] = []
        self.trained: list[Trained] = []
        self.particles = Particles.from_base(self.path, 1, PARTICLES, self.random)
        draws = self.path.base.draw(self.random, BASE_DRAWS)
        self.sources = self.base_draws = Sample(draws, self.path.base.value(draws))
        self.direct: dict[float, Trained] = {}  # flows from the base, by where they end

    def calls(self) -> int:
        return self.references.report.calls + self.path.target.potential.calls - self.calls_before

    def choose_stages(self) -> None:
        """Rungs are equally hard to cross, so a stage's length is counted in rungs."""
        ladder, training = self.references.ladder, self.training
        rung, stride = 0, len(ladder) - 1
        while rung < len(ladder) - 1:
            stride = min(stride, len(ladder) - 1 - rung)
            trained = self._train(ladder[rung + stride], training)
            if self._is_poor(trained) and stride > 1:
                stride //= 2
                steps = round(SPLIT_STEP_SHARE * self.training.max_steps)
                training = replace(
                    training, max_steps=steps, enough_cess=min(training.enough_cess, 0.9)
                )
                continue
            rung += stride
            self._accept(ladder[rung], trained)
            if trained.score.two_way_cess > LENGTHEN_ABOVE:
                stride += (stride + 1) // 2

    def follow(self, ladder: list[float]) -> None:
        for t in ladder[1:]:
            self._accept(t, self._train(t, self.training))

    def _is_poor(self, trained: Trained) -> bool:
        return (
            trained.score.two_way_cess < self.options.min_cess or trained.score.missed > POOR_MISS
        )

    def _train(self, t: float, training: TrainingOptions) -> Trained:
        """The best flow from the last stage to t, or the identity if that does as well."""
        start = self.stages[-1].t if self.stages else 0.0
        problem = self._problem(start, t)
        best, steps, skipped = identity(problem), 0, 0
        if training.max_steps == 0 or (start and best.score.two_way_cess >= training.enough_cess):
            return best
        routes = [self._train_between]
        # Stages of our own choosing begin where flows from the base have already failed.
        if start and self.options.ladder is not None:
            routes.insert(0 if self.stages[-1].flow.undone else 1, self._train_through_base)
        for route in routes:
            trained = route(problem, start, t, training)
            steps, skipped = steps + trained.steps, skipped + trained.skipped_steps
            # Past the base, a flow that moves an undeclared wall leaves a strip unreachable.
            leaves_gap = start and problem.pull(trained.flow, problem.references).isposinf().any()
            if not leaves_gap and trained.score.cost < best.score.cost:
                best = trained
            if best.score.two_way_cess >= TRY_AGAIN_BELOW:
                break
        return replace(best, steps=steps, skipped_steps=skipped)

    def _problem(self, start: float, t: float) -> Problem:
        references = Sample(*self.references._at(t, self.random)[:2])
        sources, ends = (
            self.sources if start else self.base_draws,
            (self.path.at(start), self.path.at(t)),
        )
        return Problem(self.path.target.chart, *ends, sources, references, from_base=not start)

    def _train_between(
        self, problem: Problem, start: float, t: float, training: TrainingOptions
    ) -> Trained:
        title = f"stage {len(self.stages) + 1} (t = {start:.3g} to {t:.3g})"
        with progress_bar(title, "steps", self.calls, self.progress) as tick:
            trained = train(problem, training, self.random, tick)
        if not start:
            self.direct[t] = trained
        return trained

    def _train_through_base(
        self, problem: Problem, start: float, t: float, training: TrainingOptions
    ) -> Trained:
        """Go back to the base and out again: a thin valley is easier to learn than to narrow.

        A fixed theta is meant for neighbouring rungs. From the base, its variance scaling would
        leave almost pure reverse KL, so these flows choose their own.
        """
        training = replace(training, theta=None)
        new = [
            self._train_between(self._problem(0, end), 0, end, training)
            for end in (start, t)
            if end not in self.direct
        ]
        flow = self.direct[t].flow.after_undoing(self.direct[start].flow)
        steps, skipped = sum(each.steps for each in new), sum(each.skipped_steps for each in new)
        return Trained(flow, problem.score(flow), self.direct[t].theta, steps, skipped)

    def _accept(self, t: float, trained: Trained) -> None:
        path, random, moves = self.path, self.random, self.options.moves
        points, _, move = self.references._at(t, random)
        if moves is None:
            moves = 0 if t == 1 else self._moves_to_decorrelate(points, t, move)
        threshold = 0.0 if t == 1 else self.options.resample_below
        stage = Stage(t, trained.flow.requires_grad_(False), move, moves, threshold)
        self.stages.append(stage)
        self.trained.append(trained)
        if t < 1:
            self.particles = advance(self.particles, stage, path, random)[0]
            points, energies, log_weights = self.particles
            rows = systematic_indices(log_weights[0], PARTICLES, random)
            copies = Particles(points[:, rows], energies[:, rows], torch.zeros_like(log_weights))
            copies = rejuvenate(copies, stage, path, random)[0]
            self.sources = Sample(copies.points[0], copies.energies[0])
            path.target.check()

    def _moves_to_decorrelate(self, points: torch.Tensor, t: float, move: Mala) -> int:
        """Until U - U_0, which sets the next stage's weights, has forgotten where it started."""
        state = self.path.state(points[self.random.integers(len(points), 1, PROBES)])
        first, level = state.gap, points.new_full((1, 1), t)
        for moves in range(1, MAX_MOVES):
            state = move(state, level, self.path, self.random)[0]
            if not torch.cat([first, state.gap]).corrcoef()[0, 1] > DECORRELATED:
                return moves
        return MAX_MOVES

    def measure(self) -> Report:
        """Report on fresh draws: the particles that trained the flows would flatter them."""
        trial, measured = replay(self.path, self.stages, TRIAL_DRAWS, False, self.random, no_tick)
        independent = trial
        if len(self.stages) > 1:
            independent = replay(self.path, self.stages, TRIAL_DRAWS, True, self.random, no_tick)[0]
        tempering, rows = self.references.report, []
        warnings = list(tempering.warnings)
        for stage, trained, info in zip(self.stages, self.trained, measured.tolist(), strict=True):
            cess, ess, resampled, acceptance = info
            rows.append(
                StageReport(
                    t=stage.t,
                    flow=stage.flow.kind,
                    theta=trained.theta,
                    steps=trained.steps,
                    skipped_steps=trained.skipped_steps,
                    cess=cess,
                    reference_cess=trained.score.reference_cess,
                    ess=ess,
                    resampled=resampled,
                    moves=stage.moves,
                    acceptance=acceptance if stage.moves else None,
                )
            )
            warnings += trained.score._replace(cess=cess).warnings(f"Stage {len(rows)}")
        error = (trial.log_z.error**2 + tempering.log_z.error**2) ** 0.5
        if abs(trial.log_z.value - tempering.log_z.value) > max(
            DISAGREEMENT * error, NOTABLE_LOG_Z
        ):
            warnings.append(
                f"Tempering gives log Z = {tempering.log_z} and the flows give {trial.log_z}. One "
                "of them misses mass or has not settled. Raise references or max_scans."
            )
        return Report(
            stages=tuple(rows),
            tempering=tempering,
            log_z=trial.log_z,
            flow_only_ess=independent.ess,
            calls=self.calls(),
            seconds=tempering.seconds + time.perf_counter() - self.started,
            warnings=tuple(warnings),
        )
