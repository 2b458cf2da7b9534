"""A flow's rounds of training, each longer than the last."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from .._plan import TRAINING, WEIGHING, Plan
from .._run.printing import Tick
from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._score import score_weights
from ..ensemble._weights import systematic_indices, truncated
from ..flows._transport import Transport
from ..losses._terms import VARIANCE_WEIGHT, JeffreysLoss, reverse_share
from ..models._model import MAX_SCORED
from ..moves._local import LEAPFROGS
from ._flow_problem import FlowProblem
from ._loop import BLOCK, Loop, Renewal
from ._replay_buffer import ReplayBuffer
from ._rounds import LEAST_GAIN, Progress, Round, Stopping, learn
from ._task import Candidate

BOLD_RATE, GENTLE_RATE = 1e-2, 3e-3  # a fresh flow has far to go; a good start must survive
FIRST_ROUND = 250  # steps; fewer do not get past the optimiser's warm-up
SLOWEST_STEP = 0.05  # seconds, until a round has been timed
REVERSE_SHARE = 0.3  # of an automatic loss. More drops modes, and less copies the references' bias
DRAWS_PER_DIM, LEAST_DRAWS = 8, 48  # fresh, a step; a larger flow learns old ones by heart
SCORING_MOVES = 8  # the later half have left the points that it was trained on
FEWEST_DRAWS = 64  # in one call, to keep a pool busy
USUAL_STEPS = 1500  # six short rounds, over which a budget is spread
MOVES, HARD_MOVES, HARD = 1, 3, 0.3  # of the chains in a block; more short ones below this CESS
FEWEST_SEEN = 1024  # references to judge by; a miss of 0.3% is then three of them
LONG = 1400  # steps. By then, more draws are cheaper than a slightly better flow
FAIR, MAX_LAYERS = 0.85, 3  # a layer slows every draw, so only a flow below this CESS gets one
HOPELESS_GAP = 100.0  # in log w, from draws to references. Later rounds only halve it
HOPELESS_CESS = 0.05  # a flow below this is left to annealing, once its cost stops halving


@record("training memory")
class Memory(NamedTuple):
    buffer: ReplayBuffer
    rate: float
    steps: int = 0
    skipped_steps: int = 0
    gain: float = math.inf  # of the last round
    pace: float = 0.0  # the seconds of one of its steps


def identity(problem: FlowProblem) -> Candidate:
    flow = Transport(problem.space.circles).to(problem.space.periodic.device)
    return Candidate(flow, problem.score(flow))


def train(
    name: str,
    problem: FlowProblem,
    plan: Plan,
    random: Random,
    tick: Tick,
    warm_start: Transport | None = None,
    calls: float = math.inf,
    show: Callable[[Candidate], None] = lambda _: None,
    rival: float = math.inf,
) -> Candidate:
    """The best flow on held-out data, out of all that the rounds produce within these calls.

    `rival` is the cost of a fair model that is at hand already.
    """
    if plan.training.max_steps == 0:
        return identity(problem)
    trainer = _Trainer(problem, plan, random, tick, warm_start, calls, rival)
    # Resampling and moves follow a later stage, so there a CESS need only be enough within noise.
    goal = plan.goal if problem.from_base else -math.log(max(plan.passable, 1e-9))
    rule = Stopping(TRAINING, math.inf, goal, patience=2, fair=-math.log(FAIR))
    done = learn(name, trainer.start, trainer.improve, rule, plan.run, random, show)
    best: Candidate = done.best
    return replace(best, steps=done.memory.steps, skipped_steps=done.memory.skipped_steps)


@dataclass
class _Trainer:
    problem: FlowProblem
    plan: Plan
    random: Random
    tick: Tick
    warm_start: Transport | None
    calls: float
    rival: float

    def __post_init__(self) -> None:
        self.options, walk = self.plan.training, self.problem.walk
        self._last_call = self.plan.budget.spent + self.calls
        self._move_calls = len(walk[2]) * walk[0].move.calls if walk else 0
        self._scoring_moves = self.plan.count(SCORING_MOVES, WEIGHING, max(1, self._move_calls))

    def start(self) -> Round:
        """From the base a round always follows, to shape the tails that a CESS hardly sees."""
        problem, options = self.problem, self.options
        flows = problem.first_flows(options, self.random)
        flows += [copy.deepcopy(self.warm_start).requires_grad_()] if self.warm_start else []
        best = min((Candidate(x, problem.score(x)) for x in flows), key=lambda x: x.score.cost)
        rate = GENTLE_RATE if options.flow else BOLD_RATE
        if self.warm_start or not problem.from_base:
            # A step that is long beside the modes' widths wrecks a good start.
            crowding = max(1, problem.space.dim / 4)
            rate = GENTLE_RATE * math.sqrt(min(1, best.score.cost + LEAST_GAIN) / crowding)
        memory = Memory(ReplayBuffer.start(problem), options.learning_rate or rate)
        return Round(best, memory, conclusive=not problem.from_base)

    def improve(self, progress: Progress) -> Round | None:
        best: Candidate = progress.best
        memory: Memory = progress.memory
        if not (steps := self._steps(best, memory)):
            return None
        flow, rate = self._next_flow(best, memory, steps)
        loss, theta = self._loss(best, memory)
        loop = Loop(self.plan, self.random, self.tick, memory.steps)
        renewal, started = self._renewal(best, memory, steps), self.plan.run.meter.seconds
        buffer, skipped = loop.round(flow, self.problem, loss, steps, rate, memory.buffer, renewal)
        if skipped > steps / 2 and (progress.stalls or skipped == steps):
            raise FloatingPointError(
                f"the loss or its gradient was not finite in {skipped} of {steps} training steps. "
                "Lower learning_rate, or check the custom flow."
            )
        buffer, new, best = self._judged(Candidate(flow, theta=theta), best, buffer)
        gain, score = best.cost - new.cost, min(best, new, key=lambda x: x.cost).score
        self.tick(0, f"CESS {score.two_way_cess:.1%}")
        # Few references hide a missing tail, so it then takes more to be sure.
        lacking, total = 1 - min(score.cess, score.reference_cess), memory.steps + steps
        is_sure = total > FIRST_ROUND and lacking < (1 - self.options.enough_cess) / 2
        conclusive = is_sure or not self._is_exploring(total)
        after = Memory(
            buffer,
            memory.rate / (3 if conclusive and gain < LEAST_GAIN else 1),
            total,
            memory.skipped_steps + skipped,
            gain,
            (self.plan.run.meter.seconds - started) / steps,
        )
        return Round(new, after, best, conclusive)

    def _steps(self, best: Candidate, memory: Memory) -> int:
        """Of the next round. What a flow lacks falls as 1 / steps, so a near one needs few more."""
        options, cess, done = self.options, best.score.two_way_cess, memory.steps
        if not any(x.requires_grad for x in best.flow.parameters()):
            return 0
        wanted = FIRST_ROUND
        if done and self._calls_left() < FEWEST_DRAWS:
            return 0
        if done and not self._is_exploring(done):
            slight = 2 * (1 - options.enough_cess)
            is_flat = done >= LONG and min(memory.gain, 1 - cess) < slight
            is_slow = done >= LONG or (done > 2 * FIRST_ROUND and memory.gain < best.score.cost)
            is_hopeless = best.score.gap > HOPELESS_GAP or (cess < HOPELESS_CESS and is_slow)
            # At best, it would take over LONG steps to catch up.
            is_behind = done > 2 * FIRST_ROUND and best.cost * done > LONG * self.rival
            if is_flat or is_hopeless or is_behind:
                return 0
            lacking = (1 - cess) / max(1 - options.enough_cess, LEAST_GAIN)
            wanted = round(done * min(max(1.5 * (lacking - 1), 0.5), 1.5))
            wanted = wanted if done >= FIRST_ROUND else FIRST_ROUND
        seconds = 0.9 * self.plan.budget.seconds_left(TRAINING.ends_at)
        in_time = seconds / memory.pace if memory.pace else max(BLOCK, seconds / SLOWEST_STEP)
        return int(min(wanted, options.max_steps - done, in_time if in_time >= BLOCK else 0))

    def _next_flow(self, best: Candidate, memory: Memory, steps: int) -> tuple[Transport, float]:
        """And its learning rate."""
        problem, flow = self.problem, copy.deepcopy(best.flow)
        if problem.walk and memory.steps:
            seen = memory.buffer.for_forward_term(MAX_SCORED, True, self.random)
            if not flow.spans(seen.points):  # the points found since lie beyond its knots
                outgrown = replace(problem, references=seen)
                return outgrown.first_flows(self.options, self.random)[0], memory.rate
        is_poor = best.score.two_way_cess < FAIR and memory.steps > 2 * FIRST_ROUND
        may_grow = self.options.layers is None and 0 < len(flow.layers) < MAX_LAYERS
        if is_poor and may_grow and not self._is_exploring(memory.steps):
            flow.deepen(self.random)
            return flow, memory.rate
        # A short round must not undo a long one.
        return flow, memory.rate * (1 if self.plan.frugal else min(1, steps / max(1, memory.steps)))

    def _judged(
        self, new: Candidate, best: Candidate, buffer: ReplayBuffer
    ) -> tuple[ReplayBuffer, Candidate, Candidate]:
        """On points that neither has been trained on.

        Chains that go on have forgotten any false start, and they stay where the flow fails. An
        early flow may have scored well on a part of the target, so they judge the best again.
        """
        problem, random, moves = self.problem, self.random, self._scoring_moves
        if not problem.walk:
            return buffer, replace(new, score=problem.score(new.flow)), best
        buffer = buffer.renewed(new.flow, problem, problem.scored, 0, random)
        buffer = buffer.walked(problem, moves, random)
        problem.target.check()
        chains = buffer.references.rows(slice(-len(problem.walk[2]) * math.ceil(moves / 2), None))
        draws, log_weights = buffer.latest(problem.scored)
        count = max(len(chains.points), FEWEST_SEEN)
        seen = chains.joined(draws.rows(systematic_indices(truncated(log_weights), count, random)))

        def scored(candidate: Candidate, log_weights: Tensor | None) -> Candidate:
            score = candidate.score
            if log_weights is not None:
                score = score_weights(log_weights, problem.pull(candidate.flow, seen))
            return replace(candidate, score=score, log_weights=log_weights, held_out=seen)

        return buffer, scored(new, log_weights), scored(best, best.log_weights)

    def _is_exploring(self, steps: int) -> bool:
        """Under a budget the first references are poor, and each round's draws find new ground."""
        return self.plan.frugal and steps < USUAL_STEPS

    def _loss(self, best: Candidate, memory: Memory) -> tuple[JeffreysLoss, float]:
        """And its theta. From a poor start, the reverse term would rather drop a region."""
        options, problem = self.options, self.problem
        variances, theta = problem.variances(), options.theta
        if theta is not None:
            is_first = problem.from_base and not memory.steps
            waits = 0 < theta < 1 and is_first and options.max_steps > 2 * FIRST_ROUND
            share = 0.0 if waits else reverse_share(theta, *variances)
            return JeffreysLoss(share, options.alpha), theta
        share = REVERSE_SHARE if problem.reweighable or best.score.two_way_cess > HARD else 0.0
        loss = JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT)
        return loss, reverse_share(share, *variances[::-1])

    def _calls_left(self) -> float:
        """Those that the next score needs are set aside."""
        scoring = len(self.problem.held_out.sources.points) + self._scoring_moves * self._move_calls
        return self._last_call - self.plan.budget.spent - scoring

    def _renewal(self, best: Candidate, memory: Memory, steps: int) -> Renewal:
        """Under a budget there are fewer renewals, rather than smaller ones."""
        problem, walk = self.problem, self.problem.walk
        planned = max(steps, min(USUAL_STEPS, self.options.max_steps) - memory.steps)
        affordable = 0.9 * self._calls_left() * steps / planned
        slow = walk and walk[0].move.calls > LEAPFROGS
        moves = MOVES if slow or best.score.two_way_cess > HARD else HARD_MOVES
        draws = BLOCK * min(max(DRAWS_PER_DIM * problem.space.dim, LEAST_DRAWS), problem.most_draws)
        blocks = math.ceil(steps / BLOCK)
        each = len(walk[2]) * (1 + moves * walk[0].move.calls) if walk else 0
        if affordable >= blocks * (draws + each):
            return Renewal(draws, moves)
        each = len(walk[2]) * (1 + walk[0].move.calls) if walk else 0
        renewals = max(1, min(blocks, int(affordable / (3 * each + FEWEST_DRAWS))))
        moves = int(affordable > 2 * each)
        draws = max(1, int(affordable / renewals - each * moves))
        return Renewal(draws, moves, BLOCK * math.ceil(blocks / renewals), reuse=True)
