"""Rounds of training, each longer than the last, until the flow will do or has stalled."""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from .._run.progress import Tick
from .._run.random import Random
from .._run.run import Run, checkpointed
from .._storage.codec import record
from ..diagnostics._score import score_weights
from ..ensemble._weights import systematic_indices, truncated
from ..flows._transport import Transport
from ..losses._terms import VARIANCE_WEIGHT, JeffreysLoss, reverse_share
from ..models._sample import MAX_SCORED, Sample
from ..moves._local import LEAPFROGS
from ._loop import BLOCK, Loop, Renewal
from ._options import TrainingOptions
from ._problem import Problem
from ._replay_buffer import ReplayBuffer
from ._start import BOLD_RATE, GENTLE_RATE, Trained, first_flows, identity, uncorrelated

FIRST_ROUND = 250  # steps; fewer do not get past the optimiser's warm-up
REVERSE_SHARE = 0.3  # of an automatic loss. More drops modes, and less copies the references' bias
DRAWS_PER_DIM, LEAST_DRAWS = 8, 48  # fresh, a step; a larger flow learns old ones by heart
SCORING_MOVES, SCORING_SHARE = 8, 0.01  # the later half have left the points that it was trained on
FEWEST_DRAWS = 64  # in one call, to keep a pool busy
USUAL_STEPS = 1500  # six short rounds, over which a budget is spread
MOVES, HARD_MOVES, HARD = 1, 3, 0.3  # of the chains in a block; more short ones below this CESS
FEWEST_SEEN = 1024  # references to judge by; a miss of 0.3% is then three of them
MIN_GAIN = 0.015  # in log CESS: about the noise of its estimate
LONG = 1400  # steps. By then, more draws are cheaper than a slightly better flow
DEEPEN_BELOW, MAX_LAYERS = 0.85, 3  # a layer slows every draw, so only a poor flow gets one
HOPELESS_GAP = 100.0  # in log w, from draws to references. Later rounds only halve it
HOPELESS_CESS = 0.05  # a flow below this is left to annealing, once its cost stops halving


@record("training progress")
class TrainingProgress(NamedTuple):
    best: Trained
    buffer: ReplayBuffer
    rate: float
    length: int = FIRST_ROUND
    stalls: int = 0
    over: bool = False


def train(
    problem: Problem,
    options: TrainingOptions,
    run: Run,
    random: Random,
    tick: Tick,
    warm_start: Transport | None = None,
    calls: float = math.inf,
) -> Trained:
    """The best flow on held-out data, out of all that the rounds produce within these calls."""
    if options.max_steps == 0:
        return identity(problem)
    trainer = _Trainer(problem, options, run, random, tick, calls)
    progress = trainer.start(warm_start)
    while not progress.over:
        progress = trainer.round(progress)
    return progress.best


@dataclass
class _Trainer:
    problem: Problem
    options: TrainingOptions
    run: Run
    random: Random
    tick: Tick
    calls: float

    def __post_init__(self) -> None:
        self._last_call, walk = self.run.budget.spent + self.calls, self.problem.walk
        self._move_calls = len(walk[2]) * walk[0].move.calls if walk else 0
        self._scoring_moves = self.run.budget.count(
            SCORING_MOVES, SCORING_SHARE, max(1, self._move_calls)
        )

    @checkpointed("training")
    def start(self, warm_start: Transport | None) -> TrainingProgress:
        problem, options = self.problem, self.options
        flows = first_flows(problem, options, self.random)
        flows += [copy.deepcopy(warm_start).requires_grad_()] if warm_start else []
        best = min((Trained(x, problem.score(x)) for x in flows), key=lambda x: x.score.cost)
        best = best if warm_start else uncorrelated(best, problem)
        rate = GENTLE_RATE if options.flow else BOLD_RATE
        if warm_start or not problem.from_base:
            # A step that is long beside the modes' widths wrecks a good start.
            crowding = max(1, problem.space.dim / 4)
            rate = GENTLE_RATE * math.sqrt(min(1, best.score.cost + MIN_GAIN) / crowding)
        frozen = not any(parameter.requires_grad for parameter in best.flow.parameters())
        return TrainingProgress(
            best,
            ReplayBuffer.start(problem, self.random),
            options.learning_rate or rate,
            over=frozen,
        )

    @checkpointed("training", again=True)
    def round(self, before: TrainingProgress) -> TrainingProgress:
        """The first always runs: it is cheap, and it shapes the tails that a CESS hardly sees."""
        best, options, problem = before.best, self.options, self.problem
        steps = min(before.length, options.max_steps - best.steps)
        flow = copy.deepcopy(best.flow)
        rate = before.rate
        if restart := self._outgrown(before):
            flow = restart
        elif self._too_shallow(before):
            flow.deepen(self.random)
        elif not self.run.budget.limited:
            rate *= min(1, steps / max(1, best.steps))  # a short round must not undo a long one
        loss, theta = self._loss(before)
        loop = Loop(options, self.run, self.random, self.tick, best.steps)
        renewal = self._renewal(before, steps)
        buffer, skipped = loop.round(flow, problem, loss, steps, rate, before.buffer, renewal)
        if skipped > steps / 2 and (before.stalls or skipped == steps):
            raise FloatingPointError(
                f"the loss or its gradient was not finite in {skipped} of {steps} training steps. "
                "Lower learning_rate, or check the custom flow."
            )
        if problem.walk:
            buffer, drawn, seen = self._fresh_evidence(flow, buffer)
            new = Trained(flow, score_weights(drawn, problem.pull(flow, seen)), theta, drawn=drawn)
            if best.drawn is not None:  # an early flow may have scored well on a part of the target
                best = replace(best, score=score_weights(best.drawn, problem.pull(best.flow, seen)))
        else:
            new = Trained(flow, problem.score(flow), theta)
        gain = best.score.cost - new.score.cost
        kept = replace(
            new if gain > 0 else best,
            steps=best.steps + steps,
            skipped_steps=best.skipped_steps + skipped,
        )
        kept = replace(kept, judges=seen) if problem.walk else kept
        self.tick(0, f"CESS {kept.score.two_way_cess:.1%}")
        # A poor flow that gains nothing gets one more try, with gentler steps.
        stalled = gain < MIN_GAIN and not self._exploring(kept)
        after = TrainingProgress(
            kept,
            buffer,
            before.rate / (3 if stalled else 1),
            self._next_length(kept),
            before.stalls + stalled,
        )
        return after._replace(over=self._is_over(after, gain))

    def _fresh_evidence(
        self, flow: Transport, buffer: ReplayBuffer
    ) -> tuple[ReplayBuffer, Tensor, Sample]:
        """The log-weights of new draws, and references to judge by. None has been trained on yet.

        Chains that go on have forgotten any false start, and they stay where the flow fails.
        """
        problem, random, moves = self.problem, self.random, self._scoring_moves
        assert problem.walk
        buffer = buffer.renewed(flow, problem, problem.scored, 0, random).walked(
            problem, moves, random
        )
        self.problem.target.check()
        chains = buffer.references.rows(slice(-len(problem.walk[2]) * math.ceil(moves / 2), None))
        latest = buffer.draws.rows(slice(-problem.scored, None))
        log_weights = -latest.energies - buffer.log_q[-problem.scored :]
        count = max(len(chains.points), FEWEST_SEEN)
        seen = chains.joined(latest.rows(systematic_indices(truncated(log_weights), count, random)))
        return buffer, buffer.latest_log_weights(problem.scored), seen

    def _outgrown(self, progress: TrainingProgress) -> Transport | None:
        """A new start, if the points found since the last one lie beyond its knots."""
        if not (self.problem.walk and progress.best.steps):
            return None
        seen = progress.buffer.for_forward_term(MAX_SCORED, True, self.random)
        if progress.best.flow.spans(seen.points):
            return None
        return first_flows(replace(self.problem, references=seen), self.options, self.random)[0]

    def _is_over(self, progress: TrainingProgress, gain: float) -> bool:
        best, cess = progress.best, progress.best.score.two_way_cess
        if best.steps >= self.options.max_steps or self._calls_left() < FEWEST_DRAWS:
            return True
        if self._exploring(best):  # few references hide a missing tail, so it takes more to be sure
            lacking = 1 - min(best.score.cess, best.score.reference_cess)
            return best.steps > FIRST_ROUND and lacking < (1 - self.options.enough_cess) / 2
        if cess >= self.options.enough_cess and not best.score.misses:
            return True
        if best.score.gap > HOPELESS_GAP:
            return True
        slight = 2 * (1 - self.options.enough_cess)
        if best.steps >= LONG and (cess < HOPELESS_CESS or min(gain, 1 - cess) < slight):
            return True
        if best.steps > 2 * FIRST_ROUND and cess < HOPELESS_CESS and gain < best.score.cost:
            return True
        return progress.stalls > (cess < DEEPEN_BELOW)

    def _next_length(self, best: Trained) -> int:
        """What a flow lacks falls as 1 / steps, so one that is nearly there needs few more."""
        lacking = (1 - best.score.two_way_cess) / max(1 - self.options.enough_cess, MIN_GAIN)
        if self._exploring(best):
            return FIRST_ROUND
        return round(best.steps * min(max(1.5 * (lacking - 1), 0.5), 1.5))

    def _exploring(self, best: Trained) -> bool:
        """Under a budget the first references are poor, and each round's draws find new ground."""
        return self.run.budget.limited and best.steps < USUAL_STEPS

    def _too_shallow(self, progress: TrainingProgress) -> bool:
        best, free = progress.best, self.options.layers is None
        poor = best.score.two_way_cess < DEEPEN_BELOW and best.steps > 2 * FIRST_ROUND
        return (
            free and poor and not self._exploring(best) and 0 < len(best.flow.layers) < MAX_LAYERS
        )

    def _loss(self, progress: TrainingProgress) -> tuple[JeffreysLoss, float]:
        """And its theta. From a poor start, the reverse term would rather drop a region."""
        options, problem, best = self.options, self.problem, progress.best
        variances, theta = problem.variances(), options.theta
        if theta is not None:
            first = (
                0 < theta < 1
                and problem.from_base
                and not best.steps
                and options.max_steps > 2 * FIRST_ROUND
            )
            return JeffreysLoss(
                0.0 if first else reverse_share(theta, *variances), options.alpha
            ), theta
        share = REVERSE_SHARE if problem.reweighable or best.score.two_way_cess > HARD else 0.0
        return JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT), reverse_share(
            share, *variances[::-1]
        )

    def _calls_left(self) -> float:
        """Those that the next score needs are set aside."""
        scoring = len(self.problem.held_out.sources.points) + self._scoring_moves * self._move_calls
        return self._last_call - self.run.budget.spent - scoring

    def _renewal(self, progress: TrainingProgress, steps: int) -> Renewal:
        """Under a budget there are fewer renewals, rather than smaller ones."""
        planned = max(steps, min(USUAL_STEPS, self.options.max_steps) - progress.best.steps)
        affordable = 0.9 * self._calls_left() * steps / planned
        slow = self.problem.walk and self.problem.walk[0].move.calls > LEAPFROGS
        moves = MOVES if slow or progress.best.score.two_way_cess > HARD else HARD_MOVES
        walk = self.problem.walk
        draws = BLOCK * min(
            max(DRAWS_PER_DIM * self.problem.space.dim, LEAST_DRAWS), self.problem.most_draws
        )
        blocks = math.ceil(steps / BLOCK)
        each = len(walk[2]) * (1 + moves * walk[0].move.calls) if walk else 0
        if affordable >= blocks * (draws + each):
            return Renewal(draws, moves)
        each = len(walk[2]) * (1 + walk[0].move.calls) if walk else 0
        renewals = max(1, min(blocks, int(affordable / (3 * each + FEWEST_DRAWS))))
        moves = int(affordable > 2 * each)
        return Renewal(
            max(1, int(affordable / renewals - each * moves)),
            moves,
            BLOCK * math.ceil(blocks / renewals),
        )
