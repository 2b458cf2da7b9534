"""What a molecule asks of training: its stiff coordinates learnt from forces, before the rest.

At fixed torsions they have one mode, so the reverse KL cannot drop any. It needs no references,
only torsions, and those of warm rungs make it as good in a rare basin as in a common one.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import CPU_BATCH, PARTICLES, TRAINING, Plan
from .._run.printing import Tick, no_tick
from .._run.random import Random
from .._storage.codec import record
from ..core._problem import Problem
from ..ensemble._weights import log_mean_exp
from ..flows._options import TrainingOptions
from ..flows._transport import Transport
from ..learners._chains import rejuvenated
from ..learners._flow import SplineFlow, from_unit_normals
from ..learners._flow_problem import FlowProblem
from ..learners._optimiser import flattened, gradient_of, minimise
from ..learners._rounds import Progress, Round, Stopping, learn
from ..learners._task import Lesson, Task
from ..learners._training import BOLD_RATE, FIRST_ROUND, GENTLE_RATE
from ..models._model import Sample
from ..potentials._energy import Energy
from ._torsion_flow import BINS, HIDDEN, TorsionTransport

BATCH, LEAST_BATCH = 256, 16  # at 128, alanine dipeptide keeps twice the variance in equal time
SHARE, PLANNED_STEPS = 0.4, 750  # of what a budget has left; the two rounds that it is spread over
JITTER = 0.08  # radians, so that the references' torsions cannot be learnt by heart
CLASH = 2.0  # times the median misfit of the forces. A clash pulls no harder
REPEATS, MOST_VARIANCE = 4, 1.0  # draws at each torsion, to measure the fit; that of a clash
DEEPEST = 8.0  # kT. A basin with 1% of the warm points is then kept down to a mass of 3e-6
RARE_DRAWS = 2**14  # enough to show a basin that has 0.1% of the warm points
WARM_RUNGS = 1.0, 0.6, 0.3  # at the last, a basin that lies 10 kT up holds 5% of the points


class TorsionFlow(SplineFlow):
    def __call__(self, task: Task) -> Lesson:
        if not (own := from_unit_normals(task := rejuvenated(task))):
            return super().__call__(task)
        plan, run, random, space = own.plan, own.run, own.random, own.target.space
        problem, torsions = SplineFlow(TorsionProblem).problem(own), sum(space.circles)
        assert isinstance(problem, TorsionProblem)
        warm = torch.cat([own.tempered.at(t, random)[0][:, :torsions] for t in WARM_RUNGS])
        with run.bar("bonds and angles", "steps") as tick:
            flow = FirstFlow(problem.target, warm, plan, random, tick).fitted(space.dim - torsions)
        work = partial(problem.rare_draws, flow, plan.count(RARE_DRAWS, PARTICLES))
        problem = replace(problem, start=flow, rare=run.once("rare draws", work, random))
        plan = plan.training_with(learning_rate=plan.training.learning_rate or GENTLE_RATE)
        return self.trained(replace(own, plan=plan), problem)


MOLECULE = Problem(learners=[TorsionFlow()], has_mixture=False)


@dataclass(frozen=True)
class TorsionProblem(FlowProblem):
    start: Transport | None = None

    def first_flows(self, options: TrainingOptions, random: Random) -> list[Transport]:
        assert self.start
        return [self.start]

    def rare_draws(self, flow: Transport, count: int) -> Sample:
        """Points to remind a flow of basins so rare that no reference lies there. No clashes."""
        drawn, log_w = self.push(flow, self.sources.rows(slice(count)))
        return drawn.rows(log_w >= log_mean_exp(log_w) - DEEPEST)


@record("stiff fit")
class StiffFit(NamedTuple):
    flow: TorsionTransport
    cost: float  # the variance of log w at fixed torsions


@dataclass
class FirstFlow:
    """Fits a flow whose stiff part is finished, and whose torsions are those of `warm` points."""

    target: Energy
    warm: Tensor  # (n, torsions)
    plan: Plan
    random: Random
    tick: Tick

    def __post_init__(self) -> None:
        budget, self.options = self.plan.budget, self.plan.training
        calls = SHARE * min(budget.planned, budget.left())
        self._batch = int(max(LEAST_BATCH, min(BATCH, calls / PLANNED_STEPS)))
        self._most = int(max(1, min(self.options.max_steps, calls / self._batch)))
        self._measured = self._batch * (1 if budget.limited else 4)  # torsions, after each round

    def fitted(self, lines: int) -> TorsionTransport:
        rule = Stopping(TRAINING, math.inf, self.plan.goal)
        start, run = partial(self._start, lines), self.plan.run
        flow: TorsionTransport = learn(
            "stiff", start, self._improve, rule, run, self.random
        ).best.flow
        flow.requires_grad_().stiff.requires_grad_(False)
        return flow

    def _start(self, lines: int) -> Round:
        """The torsions' splines are too broad on purpose: training finds it easy to narrow them."""
        sizes = self.options.bins or BINS, self.options.hidden or HIDDEN
        flow = TorsionTransport(self.warm.shape[1], lines, *sizes).randomise(self.random)
        if splines := flow.splines:

            @torch.enable_grad()
            def gradient(parameters: list[Tensor]) -> Tensor:
                return gradient_of(
                    -splines.inverse(self._torsions(CPU_BATCH))[1].mean(), parameters
                )

            minimise(splines.parameters(), gradient, FIRST_ROUND, BOLD_RATE, no_tick)
        return Round(StiffFit(flow, 2 * MOST_VARIANCE), self._most, conclusive=False)

    def _improve(self, progress: Progress) -> Round | None:
        """The memory is the steps that are left."""
        if not (left := progress.memory):
            return None
        steps = FIRST_ROUND * 2**progress.rounds
        # A short last round would undo the long one before it, so the two are joined.
        steps = steps if left >= 3 * steps else left
        flow, rate = copy.deepcopy(progress.best.flow), self.options.learning_rate or BOLD_RATE
        parameters = flow.stiff.requires_grad_().parameters()
        minimise(parameters, partial(self._gradient, flow), steps, rate, self.tick)
        variance = self._variance(flow)
        self.target.check()
        self.tick(0, f"variance {variance:.3f}")
        return Round(StiffFit(flow, variance), left - steps)

    def _gradient(self, flow: TorsionTransport, parameters: list[Tensor]) -> Tensor:
        """The path gradient of the reverse KL (Roeder et al., 2017). It vanishes at the optimum."""
        stiff, torsions = flow.stiff, self._torsions(self._batch)
        with torch.enable_grad():
            given = stiff.given(torsions)
            lines = stiff.forward(self._normals(flow, len(torsions)), given)[0]
            held = lines.detach().requires_grad_()
            origins, log_det = stiff.inverse(held, tuple(each.detach() for each in given))
            (score,) = torch.autograd.grad(log_det.sum() - origins.square().sum() / 2, held)
        gradient = self.target.value_and_gradient(torch.cat([torsions, lines], 1).double())[1]
        misfit = (gradient[:, flow.torsions :].float() + score).nan_to_num(0, 0, 0)
        norms = misfit.norm(dim=1, keepdim=True).clamp(min=1e-12)
        misfit *= (CLASH * norms.median(0).values / norms).clamp(max=1) / len(lines)
        return flattened(torch.autograd.grad(lines, parameters, misfit, materialize_grads=True))

    def _variance(self, flow: TorsionTransport) -> float:
        torsions = self._torsions(self._measured).repeat_interleave(REPEATS, 0)
        origins = self._normals(flow, len(torsions))
        lines, log_det = flow.stiff.forward(origins, flow.stiff.given(torsions))
        energies = self.target.value(torch.cat([torsions, lines], 1).double())
        log_w = (origins.square().sum(1) / 2 + log_det - energies).view(-1, REPEATS)
        return float(log_w.var(1).nan_to_num(torch.inf).clamp(max=MOST_VARIANCE).mean())

    def _torsions(self, count: int) -> Tensor:
        chosen = self.warm[self.random.integers(len(self.warm), count)]
        return (chosen + JITTER * self.random.normal(*chosen.shape)).float()

    def _normals(self, flow: TorsionTransport, count: int) -> Tensor:
        return self.random.normal(count, len(flow.periodic) - flow.torsions).float()
