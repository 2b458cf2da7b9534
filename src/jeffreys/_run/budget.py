"""What a run has spent, and what it may spend."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from .._storage.codec import record
from .arguments import positive_number, whole_number
from .tape import afterwards, beforehand

LEAST_CALLS, LEAST_CALLS_PER_DIM = 2000, 250  # fewer cannot settle even four walkers twice
POOL = 64  # workers, which a budget's batches should keep busy
KEPT_BACK = 64  # calls, for a checkpoint to recognise the potential by
PLENTY = 2e6  # calls. Time for as many is no reason to be frugal with them


@record("cost")
class Cost(NamedTuple):
    calls: int = 0
    terms: int = 0  # 0, unless the energy is a sum of terms
    seconds: float = 0.0
    nan_energies: int = 0
    walls: int = 0  # points at which a black box raised one of its `walls`


@record("limits")
class Limits(NamedTuple):
    """The user's `max_calls` and `max_time`."""

    calls: float = math.inf
    seconds: float = math.inf

    @classmethod
    def checked(cls, max_calls: int | None, max_time: float | None, least: int) -> "Limits":
        return cls(
            math.inf if max_calls is None else whole_number("max_calls", max_calls, least),
            math.inf if max_time is None else positive_number("max_time", max_time),
        )


@record("pace")
class Pace(NamedTuple):
    """The seconds that a fit takes for each point of a wide batch, and for the narrowest batch."""

    point: float = 0.0
    batch: float = 0.0


NO_LIMITS, NOTHING, UNTIMED = Limits(), Cost(), Pace()


def least_calls(dim: int) -> int:
    return LEAST_CALLS + LEAST_CALLS_PER_DIM * dim


class OutOfTimeError(Exception):
    """`Budget.until` raises and catches it."""


class Meter:
    """One run's own count. It adds to the potential's public counters too, but never reads them.

    Attributes:
        limit: the count of calls that must not be passed.
        deadline: the seconds after which no call starts.
    """

    def __init__(self, potential: Any) -> None:
        self._potential, self.limit, self.deadline = potential, math.inf, math.inf
        self.set(NOTHING)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def read(self) -> Cost:
        return Cost(self.calls, self.terms, self.seconds, int(self._nans), self.walls)

    def set(self, spent: Cost) -> None:
        """Go on counting from here."""
        self.calls, self.terms, self.walls = spent.calls, spent.terms, spent.walls
        self._nans: Tensor | int = spent.nan_energies
        self._started = time.perf_counter() - spent.seconds

    def check_time(self) -> None:
        if self.seconds > self.deadline:
            raise OutOfTimeError

    @afterwards
    def count_nans(self, energies: Tensor) -> None:
        self._nans = self._nans + energies.isnan().sum()

    @beforehand
    def charge(self, calls: int = 0, terms: int = 0) -> None:
        self.check_time()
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
    """Each part of a fit takes a share of the plan, and never more than is left of the limits.

    Attributes:
        cap, seconds: the most that it may spend.
        planned: the calls that sizes are chosen for. It is infinite for a cheap energy.
        start: what the meter read when it began.
        each: what one of its points adds to the meter's calls.
    """

    meter: Meter
    cap: float = math.inf
    planned: float = math.inf
    start: Cost = NOTHING
    each: int = 1
    seconds: float = math.inf
    pace: Pace = UNTIMED

    @classmethod
    def within(
        cls,
        meter: Meter,
        limits: Limits,
        usual: float,
        start: Cost = NOTHING,
        pace: Pace = UNTIMED,
    ) -> Self:
        """What the limits leave after `start`. With no cap, the `usual` calls are planned."""
        cap, seconds = limits.calls - start.calls - KEPT_BACK, limits.seconds - start.seconds
        usual = usual if cap == math.inf else cap
        planned = min(usual, seconds / pace.point) if pace.point else usual
        return cls(meter, cap, planned, start, 1, seconds, pace)

    @property
    def limited(self) -> bool:
        """Whether calls are dear."""
        return self.planned < (math.inf if self.seconds == math.inf else PLENTY)

    @property
    def capped(self) -> bool:
        """Whether a limit of the user's may cut the fit short."""
        return (
            self.cap < math.inf or (self.seconds < math.inf and self.limited) or self.is_late(0.5)
        )

    @property
    def name(self) -> str:
        """Of the limit that binds."""
        return "max_calls" if self.planned == self.cap and not self.is_late(0.5) else "max_time"

    @property
    def spent(self) -> float:
        return (self.meter.calls - self.start.calls) / self.each

    def seconds_left(self, share: float = 1.0) -> float:
        return self.start.seconds + share * self.seconds - self.meter.seconds

    def is_late(self, share: float) -> bool:
        return self.seconds_left(share) < 0

    def left(self, share: float = 1.0) -> float:
        """Calls that remain until this share of either limit is spent."""
        in_time = self.seconds_left(share) / self.pace.point if self.pace.point else math.inf
        return min(share * self.cap - self.spent, in_time)

    def count(self, wanted: int, share: float, each: float = 1.0, least: int = 1) -> int:
        """How many things, at `each` calls, fit in this share of the plan.

        No part gets over half of what is left, so that the parts after it still have some.
        """
        calls = min(share * self.planned, self.left() / 2)
        return int(max(min(least, wanted), min(wanted, calls / each)))

    def length(self, wanted: int, share: float, each: float = 1.0) -> int:
        """As `count`, for batches that come one after another."""
        return int(max(1, min(self.count(wanted, share, each), self.batches(share))))

    def batches(self, share: float) -> float:
        """How many, however narrow, there is time for."""
        seconds = min(share * self.seconds, self.seconds_left() / 2)
        return seconds / self.pace.batch if self.pace.batch else math.inf

    def at(self, calls: int) -> "Budget":
        """The same, counted in points that each take so many calls."""
        cap, planned, pace = self.cap / calls, self.planned / calls, self.pace
        pace = pace._replace(point=calls * pace.point)
        return replace(self, cap=cap, planned=planned, each=calls * self.each, pace=pace)

    def with_time_for(self, share: float) -> "Budget":
        """The same, but with this share of its time left however late it is."""
        lacking = 0 if self.seconds == math.inf else max(0, -self.seconds_left(1 - share))
        return replace(self, seconds=self.seconds + lacking)

    @contextmanager
    def until(self, share: float) -> Iterator[None]:
        """Give up the block, at its next call or step, once this share of the time is up."""
        before = self.meter.deadline
        self.meter.deadline = min(before, self.start.seconds + share * self.seconds)
        try:
            with suppress(OutOfTimeError):
                yield
        finally:
            self.meter.deadline = before
