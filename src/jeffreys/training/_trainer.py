"""Rounds of training: the choice of start, theta and depth, and when to stop."""

import copy
import math
from dataclasses import replace

from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run
from ..diagnostics._score import Score
from ..ensemble._weights import effective_fraction
from ..flows._transport import Transport, WarmStart
from ..losses._terms import VARIANCE_WEIGHT, JeffreysLoss, reverse_share
from ._loop import Loop
from ._options import TrainingOptions
from ._problem import Problem
from ._start import BOLD_RATE, GENTLE_RATE, Trained, first_flows, identity, outgrown

FIRST_ROUND, TRIAL, TRIALS_BELOW = 300, 120, 0.9
SHARES = (0.0, 0.3, 0.7)  # of the reverse term, tried in turn while the next is better
MIN_GAIN = 0.015  # in log CESS, for a round as long as all before it
LONG, USABLE, LATE_GAIN = 2000, 0.4, 0.25  # by then, more draws are cheaper than a better flow
DEEPEN_BELOW, MAX_LAYERS = 0.85, 3
HOPELESS_CESS = 0.05
REDRAWN, FLATTERED = 2**15, 0.8


def train(
    problem: Problem,
    options: TrainingOptions,
    run: Run,
    random: Random,
    tick: Tick,
    warm_start: WarmStart | None = None,
) -> Trained:
    """The best flow on held-out data, out of all that the rounds produce."""
    if options.max_steps == 0:
        return identity(problem)
    return _Trainer(problem, options, run, random, tick, warm_start).train()


class _Trainer:
    def __init__(
        self,
        problem: Problem,
        options: TrainingOptions,
        run: Run,
        random: Random,
        tick: Tick,
        warm_start: WarmStart | None,
    ) -> None:
        self.problem, self.options, self.random, self.tick = problem, options, random, tick
        self.run, self.variances = run, problem.variances()
        self.loop = Loop(options, run.processes, random, tick)
        self.steps = self.earlier_steps = warm_start.steps if warm_start else 0
        self.skipped = self.diverged_rounds = 0
        self.best = run.step("start", lambda: self._start(warm_start), random)
        refining = warm_start and not warm_start.steps
        self.rate = options.learning_rate or self._first_rate(problem.from_base and not refining)

    def train(self) -> Trained:
        options, length = self.options, FIRST_ROUND
        share = 0.0 if options.theta is None else reverse_share(options.theta, *self.variances)
        if 0 < share < 1 and self.problem.from_base:
            # Left to a poor start, the reverse term drops a region sooner than it learns it.
            self._keep_better(
                self._round(self.best, 0.0, min(length, options.max_steps // 3), False)
            )
        failures = 0
        while self._unfinished():
            before = self.best
            deepen = length > 2 * FIRST_ROUND and self._too_shallow()
            self._keep_better(self._round(before, share, length, deepen))
            if options.theta is None and length == FIRST_ROUND and self._worth_trials():
                share = self._choose_share()
            gain = before.score.cost - self.best.score.cost
            usable = self.best.score.two_way_cess > USABLE
            if usable and self.steps >= LONG and gain < LATE_GAIN:
                break
            if gain < MIN_GAIN:
                failures += 1
                if failures > 1 or self.best.score.two_way_cess > DEEPEN_BELOW:
                    break
                self.rate /= 3  # a poor flow gets one more try, with gentler steps
            if deepen and self.best.score.two_way_cess < HOPELESS_CESS:
                break
            length *= 2
            self._add_references()
        return Trained(self.best.flow, self.best.score, self.best.theta, self.steps, self.skipped)

    def _start(self, warm_start: WarmStart | None) -> Trained:
        flows = first_flows(self.problem, self.options, self.random)
        if warm_start and (
            not warm_start.steps or not outgrown(warm_start.flow, self.problem.references)
        ):
            flows.append(copy.deepcopy(warm_start.flow).requires_grad_())
        starts = [Trained(flow, self.problem.score(flow)) for flow in flows]
        return min(starts, key=lambda start: start.score.cost)

    def _first_rate(self, far: bool) -> float:
        """Between two rungs, a step that is long beside the modes' widths wrecks a good start.

        So the rate shrinks with the distance left to go, and with the number of weights.
        """
        if far:
            return GENTLE_RATE if self.options.flow else BOLD_RATE
        crowding = max(1, self.problem.space.dim / 4)
        return GENTLE_RATE * math.sqrt(min(1, self.best.score.cost + MIN_GAIN) / crowding)

    def _unfinished(self) -> bool:
        trainable = any(parameter.requires_grad for parameter in self.best.flow.parameters())
        # The first round always runs: it is cheap, and it shapes the tails that a CESS hardly sees.
        enough = self.best.score.two_way_cess >= self.options.enough_cess
        wanting = self.steps == self.earlier_steps or not enough
        return trainable and wanting and self.steps < self.options.max_steps

    def _add_references(self) -> None:
        """Reweighted draws have the right mode weights, and reach where chains are slow to go.

        A flow that seems finished gets them only if they show that its held-out score flatters it.
        """
        problem, random, best = self.problem, self.random, self.best
        usable = problem.from_base and problem.reweighable and self.options.theta is None
        if not (usable and best.score.cess > HOPELESS_CESS and self.steps < self.options.max_steps):
            return
        sources = problem.sources.split()[0]
        sources = sources.rows(random.permutation(len(sources.points))[:REDRAWN])
        drawn, log_weights = self.run.step(
            "draws", lambda: problem.push(best.flow, sources), random
        )
        if self._unfinished() or effective_fraction(log_weights) < FLATTERED * best.score.cess:
            self.problem = problem.with_references(drawn.resampled(log_weights, random))
            score = self.run.step("score", lambda: self.problem.score(best.flow), random)
            self.best = replace(best, score=score)

    def _too_shallow(self) -> bool:
        flow = self.best.flow
        free = (
            self.options.layers is None and flow.kind == "spline" and len(flow.layers) < MAX_LAYERS
        )
        return free and self.best.score.two_way_cess < DEEPEN_BELOW

    def _worth_trials(self) -> bool:
        """Without true weights, luck decides between hopeless flows, and may drop modes."""
        cess = self.best.score.two_way_cess
        return cess < TRIALS_BELOW and (self.problem.reweighable or cess >= HOPELESS_CESS)

    def _choose_share(self) -> float:
        """Short trials from the same weights, judged by held-out CESS."""
        start, chosen, lowest = self.best, 0.0, math.inf
        for share in SHARES:
            if not self._unfinished():
                break
            trial = self._round(start, share, TRIAL, deepen=False)
            self._keep_better(trial)
            if trial.score.cost >= lowest:
                break
            chosen, lowest = share, trial.score.cost
        return chosen

    def _round(self, start: Trained, share: float, length: int, deepen: bool) -> Trained:
        options, problem, random = self.options, self.problem, self.random
        steps = min(length, options.max_steps - self.steps)
        loss = JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT if options.theta is None else 0.0)

        def work() -> tuple[Transport, int, Score]:
            flow = copy.deepcopy(start.flow)
            if deepen:
                flow.deepen(random)
            skipped = self.loop.run(flow, problem, loss, steps, self.rate)
            return flow, skipped, problem.score(flow)

        flow, skipped, score = self.run.step("training", work, random)
        self.steps, self.skipped = self.steps + steps, self.skipped + skipped
        self.diverged_rounds += skipped > steps / 2
        if self.diverged_rounds > 1 or self.skipped == self.steps - self.earlier_steps > 0:
            raise FloatingPointError(
                f"the loss or its gradient was not finite in {self.skipped} of {self.steps} "
                "training steps. Lower learning_rate, or check the custom flow."
            )
        theta = (
            reverse_share(share, *self.variances[::-1]) if options.theta is None else options.theta
        )
        return Trained(flow, score, theta)

    def _keep_better(self, candidate: Trained) -> None:
        if candidate.score.cost < self.best.score.cost:
            self.best = candidate
        self.tick(0, f"CESS {self.best.score.two_way_cess:.1%}")
