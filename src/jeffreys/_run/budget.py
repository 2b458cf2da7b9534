"""What a run has spent, and what it may spend."""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from .._storage.codec import record
from .arguments import whole_number
from .tape import beforehand

LEAST_CALLS, LEAST_CALLS_PER_DIM = 2000, 250  # fewer cannot settle even four walkers twice
SLOW_CALLS_PER_DIM = 60_000  # planned for a function of one point, if there is no cap
POOL = 64  # workers, which a budget's batches should keep busy
KEPT_BACK = 64  # calls, for a checkpoint to recognise the potential by


@record("cost")
class Cost(NamedTuple):
    calls: int = 0
    terms: int = 0  # 0, unless the energy is a sum of terms
    seconds: float = 0.0


class Meter:
    """One run's own count. It adds to the potential's public counters too, but never reads them.

    Attributes:
        limit: the count of calls that must not be passed.
    """

    def __init__(self, potential: Any) -> None:
        self._potential, self.limit = potential, math.inf
        self.set(Cost())

    def read(self) -> Cost:
        return Cost(self.calls, self.terms, time.perf_counter() - self._started)

    def set(self, spent: Cost) -> None:
        """Go on counting from here."""
        self.calls, self.terms = spent.calls, spent.terms
        self._started = time.perf_counter() - spent.seconds

    @beforehand
    def charge(self, calls: int = 0, terms: int = 0) -> None:
        if self.calls + calls > self.limit:
            raise ValueError(
                "max_calls is too small for these options. Raise it, or leave the chains, the "
                "ladders and the moves to their defaults."
            )
        self.calls += calls
        self._potential.calls += calls
        if terms:
            self.terms += terms
            self._potential.terms_evaluated += terms


@dataclass(frozen=True)
class Budget:
    """Each part of a fit takes a share of the plan, and never more than is left under the cap.

    Attributes:
        cap: the most calls that the fit may make.
        planned: the calls that its sizes are chosen for. Both are infinite for a cheap energy.
        start, each: the meter's count when it began, and what one of its points adds to that.
    """

    meter: Meter
    cap: float = math.inf
    planned: float = math.inf
    start: int = 0
    each: int = 1

    @classmethod
    def plan(cls, meter: Meter, dim: int, max_calls: int | None, slow: bool) -> Self:
        if max_calls is None:
            return cls(meter, planned=SLOW_CALLS_PER_DIM * max(2, dim) if slow else math.inf)
        meter.limit = whole_number("max_calls", max_calls, LEAST_CALLS + LEAST_CALLS_PER_DIM * dim)
        return cls(meter, meter.limit - KEPT_BACK, meter.limit - KEPT_BACK)

    @property
    def limited(self) -> bool:
        return self.planned < math.inf

    @property
    def capped(self) -> bool:
        return self.cap < math.inf

    @property
    def spent(self) -> float:
        return (self.meter.calls - self.start) / self.each

    def left(self, share: float = 1.0) -> float:
        """Calls that remain until this share of the cap is spent."""
        return share * self.cap - self.spent

    def count(self, wanted: int, share: float, each: float = 1.0, least: int = 1) -> int:
        """How many things, at `each` calls, fit in this share of the plan.

        No part gets over half of what a cap has left, so that the parts after it still have some.
        """
        calls = min(share * self.planned, self.left() / 2)
        return int(max(min(least, wanted), min(wanted, calls / each)))
