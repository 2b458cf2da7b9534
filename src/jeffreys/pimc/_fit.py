"""From a classical potential to a generator of ring polymers."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from .._parallel_tempering import temper
from .._plan import Plan
from .._run.arguments import Device, Numbers, check_instance, whole_number
from .._run.budget import KEPT_BACK, Budget, least_calls
from .._run.printing import announce
from .._run.run import Run
from .._run.runtime import plain_autograd
from ..core._algorithm import Distillation
from ..core._exploration import Explored
from ..core._problem import Problem, StageRules
from ..core._saved import Distilled
from ..ensemble._estimate import lower_bound
from ..explore._options import TemperingOptions
from ..flows._options import TrainingOptions
from ..learners._earlier import Earlier
from ..learners._flow import SHORT_TRAINING
from ..potentials._bases import Gaussian
from ..potentials._evaluator import EnergyFunction
from ..potentials._potential import Potential, evaluator_of
from ..potentials._setting import Setting
from ..smc._options import StageOptions
from ._generator import PathGenerator
from ._lifting import lifted_report, quanta, stiffness
from ._polymer import Classical, RingPolymer, System
from ._references import classical_tempering, from_classical, from_generator

LACKING_ENERGY, SEVERAL_WELLS = 5.0, 7.0  # kT; the width of the base over that of a well
CLASSICAL_END, FIRST_END = 0.1, 0.7  # of a cap: where the first two of its three runs end
NEARLY = 0.15  # in CESS
LIFTING_LOSS = 0.1  # the share of the ESS below which the modes are too few


@plain_autograd()
def fit(
    potential: Potential | EnergyFunction,
    dim: int | None = None,
    *,
    beta: float,
    mass: Numbers = 1.0,
    modes: int = 8,
    base: Gaussian | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    max_calls: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions | None = None,
    stages: StageOptions | None = None,
) -> PathGenerator:
    """Fit exp(-beta H) for H = sum_i p_i^2 / (2 m_i) + V(x), with hbar = 1.

    The flows are trained on the polymer with `modes` beads, and then refined on their own output.

    Args:
        potential: the classical V, not multiplied by beta. Its coordinates must be unbounded.
        beta: the inverse temperature.
        mass: one number, or one for each coordinate.
        modes: how many of each coordinate's lowest normal modes the flows act on.
        base: a `Gaussian` that covers the classical exp(-beta V). By default a search finds one.
        max_calls: a hard cap on the points at which V is called. A path takes one for each bead.
        dim, seed, device, dtype, progress, checkpoint, tempering, training, stages: as in
            `jeffreys.fit`.
    """
    system = System.declare(evaluator_of(potential, dim), beta, mass)
    modes, stages = whole_number("modes", modes), stages or StageOptions()
    check_instance("base", base or Gaussian(0, 1), Gaussian)
    check_instance("training", training := training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages, StageOptions)
    check_instance("the tempering options", tempering or TemperingOptions(), TemperingOptions)
    StageRules.check(system.evaluator, stages)
    if stages.move:
        raise ValueError(
            "path integrals have their own move between stages, which suits any number of beads"
        )
    setting = Setting.checked(Classical(system), base, device, dtype)
    run = setting.new_run(seed, progress)
    cap = _cap(max_calls, modes, system.dim)
    options = {"tempering": tempering, "training": training, "stages": stages}
    physics = {"beta": system.beta, "mass": system.mass.tolist(), "modes": modes}
    physics |= {} if max_calls is None else {"max_calls": max_calls}
    tempering = tempering or TemperingOptions()
    with run.running(
        setting.facts() | physics | options,
        checkpoint,
        {"flow": training.flow, "move": tempering.move},
        resumable=True,
    ):
        run.budget = _part(run, cap, CLASSICAL_END, 1)
        classical = temper(partial(classical_tempering, system), setting, tempering, run)
        system = replace(system, differentiable=classical.path.target.differentiable)
        run.budget = _part(run, cap, FIRST_END, modes)
        references = from_classical(classical, RingPolymer(system, modes), tempering, run)
        plain = replace(stages, plain=True)  # only a flow can be lifted to more beads
        random, explored = run.random("distiller"), Explored(Problem(), references)
        first = Distillation(Plan(run, training, plain), explored, random).distilled()
        same = replace(plain, ladder=[stage.t for stage in first.stages])
        run.budget = _part(run, cap, 1, modes)
        outputs = from_generator(first, system, run)
        # A flow that is good enough already has little to gain from its own output.
        good = min(row.cess for row in first.report.stages) > training.enough_cess - NEARLY
        more = (
            replace(training, max_steps=min(training.max_steps, SHORT_TRAINING))
            if good
            else training
        )
        explored, earlier = Explored(Problem(), outputs), Earlier.own(first.path.base, first.stages)
        second = Distillation(Plan(run, more, same), explored, random, earlier).distilled(
            "refinement"
        )
    generator = PathGenerator(second.path, second.stages, second.report, first.report)
    # What the first run misses, the second cannot see.
    inherited = (text for text in first.report.warnings if text not in second.report.warnings)
    warnings = (
        *second.report.warnings,
        *(f"In the first run: {text}" for text in inherited),
        *_mode_warnings(generator, second, system, max_calls is None),
    )
    log_z = lower_bound(second.report.log_z) if first.report.log_z.bound else second.report.log_z
    spent = run.meter.read()._asdict()
    generator.report = replace(second.report, log_z=log_z, warnings=warnings, **spent)
    announce(warnings)
    return generator


def _cap(max_calls: int | None, modes: int, dim: int) -> float:
    """Both runs on the polymer need what the least fit of its dimension does."""
    if max_calls is None:
        return math.inf
    least = modes * least_calls(modes * dim) / (1 - FIRST_END)
    return whole_number("max_calls", max_calls, math.ceil(least))


def _part(run: Run, cap: float, ends_at: float, beads: int) -> Budget:
    """The budget of one of the three runs, in its own points."""
    if cap == math.inf:
        return run.budget
    run.meter.limit = cap
    points = (ends_at * cap - run.meter.calls) / beads - KEPT_BACK
    return Budget(run.meter, points, points, run.meter.read(), beads)


def _mode_warnings(
    generator: PathGenerator, fitted: Distilled, system: System, lifts: bool
) -> Iterator[str]:
    half = quanta(fitted.stages[-1], system) / 2
    lacking = float((half - generator.modes * (half / generator.modes).asinh()).sum())
    spans = fitted.path.base.scale[: len(half)] * stiffness(fitted.stages[-1], system).sqrt()
    if lacking > LACKING_ENERGY and spans.max() > SEVERAL_WELLS:
        yield (
            f"{generator.modes} modes are too few for this temperature: they leave out "
            f"{lacking:.0f} kT of zero-point energy, so a softer well that holds the mass may "
            f"be missed. Refit with modes={math.ceil(2 * half.max())}."
        )
    if not lifts:  # that check would call V outside the cap
        return
    trained, lifted = (
        math.prod(stage.cess for stage in report.stages)
        for report in (generator.report, lifted_report(*fitted[:3], generator.beads, seed=0))
    )
    if lifted < LIFTING_LOSS * trained:
        yield (
            f"{generator.modes} modes are too few for this temperature: with {generator.beads} "
            f"beads, only {lifted / trained:.1%} of the ESS is left, and errors may be too "
            f"small. Refit with modes={max(2 * generator.modes, math.ceil(half.max()))}."
        )
