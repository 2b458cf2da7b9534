"""Algorithm 1: turn tempering's references into a chain of flows."""

import time
from contextlib import AbstractContextManager
from dataclasses import replace

import torch

from .._arguments import check_instance
from .._ensemble import systematic_indices
from .._generator import BoltzmannGenerator
from .._moves.mala import Mala
from .._options import StageOptions, TrainingOptions
from .._progress import Tick, progress_bar
from .._report import Report, announce
from .._runtime import Random, plain_autograd
from .._stages import Particles, Stage, advance, rejuvenate
from .._tempering.references import References
from .._training.problem import Sample
from .._training.trainer import Trained
from .stage_flows import StageFlows
from .trial import run_trial

PARTICLES = 2**15
BASE_DRAWS = 2**17  # they cost no energy call
POOR_MISS = 0.01
SPLIT_STEP_SHARE = 0.25  # of max_steps, for each flow once the whole way has proved too long
LENGTHEN_ABOVE = 0.7
MAX_MOVES, PROBES, DECORRELATED = 96, 2048, 0.4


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
        self.sources = Sample(draws, self.path.base.value(draws))
        # Stages of our own choosing begin where flows from the base have already failed.
        may_detour = options.ladder is not None
        self.flows = StageFlows(references, self.sources, may_detour, self.random, self._bar)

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

    def _bar(self, start: float, end: float) -> AbstractContextManager[Tick]:
        title = f"stage {len(self.stages) + 1} (t = {start:.3g} to {end:.3g})"
        return progress_bar(title, "steps", self.calls, self.progress)

    def _train(self, t: float, training: TrainingOptions) -> Trained:
        return self.flows.best(self.sources, self.stages[-1].t if self.stages else 0.0, t, training)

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
        tempering = self.references.report
        trial = run_trial(self.path, self.stages, self.trained, self.random)
        return Report(
            stages=trial.rows,
            tempering=tempering,
            log_z=trial.log_z,
            flow_only_ess=trial.flow_only_ess,
            calls=self.calls(),
            seconds=tempering.seconds + time.perf_counter() - self.started,
            warnings=(*tempering.warnings, *trial.warnings(self.trained, tempering.log_z)),
        )
