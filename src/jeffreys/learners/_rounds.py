"""The loop in which every learner improves its model, and the one rule that ends it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._plan import Part
from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record

STALL = 0.2  # of the cost. A round that gains less has stalled
LEAST_GAIN = 0.015  # of cost: about the noise of its estimate


class Judged(Protocol):
    @property
    def cost(self) -> float:
        """-log CESS, or the variance of the log-weights, which is that if they are normal."""


class Round(NamedTuple):
    """What a learner has made in one round.

    Attributes:
        memory: anything that its next round needs.
        rival: the best so far, if the points that judged the result have judged that again.
        conclusive: whether those points are good enough to end the learning.
    """

    result: Judged
    memory: Any = None
    rival: Judged | None = None
    conclusive: bool = True


class Stopping(NamedTuple):
    """When to stop.

    Attributes:
        goal: a cost that is enough.
        patience: stalls in a row that end it. One does, below a `fair` cost.
    """

    part: Part
    rounds: float
    goal: float
    patience: int = 1
    fair: float = 0.0


@record("learning progress")
class Progress(NamedTuple):
    best: Any
    latest: Any
    memory: Any
    rounds: int = 0
    stalls: int = 0
    is_over: bool = False

    def after(self, new: Round, rule: Stopping) -> "Progress":
        rival = new.rival or self.best
        gain = rival.cost - new.result.cost
        best = new.result if gain > 0 else rival
        stalled = new.conclusive and gain < max(STALL * rival.cost, LEAST_GAIN)
        stalls = self.stalls + 1 if stalled else 0
        is_enough = new.conclusive and best.cost <= rule.goal
        is_stuck = stalls >= (1 if best.cost < rule.fair else rule.patience)
        is_over = is_enough or is_stuck or self.rounds + 1 >= rule.rounds
        return Progress(best, new.result, new.memory, self.rounds + 1, stalls, is_over)


def learn(
    name: str,
    start: Callable[[], Round],
    improve: Callable[[Progress], Round | None],
    rule: Stopping,
    run: Run,
    random: Random,
    show: Callable[[Any], None] = lambda _: None,
) -> Progress:
    """`improve` gives `None` if it has nothing worth trying. `show` gets each best result."""

    def first() -> Progress:
        result, memory, _, conclusive = start()
        return Progress(result, result, memory, is_over=conclusive and result.cost <= rule.goal)

    def round(before: Progress) -> Progress:
        new = None
        if run.budget.left(rule.part.ends_at) >= 0:
            with run.budget.until(rule.part.ends_at):
                new = improve(before)
        after = before.after(new, rule) if new else before._replace(is_over=True)
        show(after.best)
        return after

    return run.iterate(name, first, round, random)
