"""What a run has spent, and what it may spend."""

import math
import time
from typing import NamedTuple

from ._arguments import whole_number
from ._potentials.noisy import FiniteSum
from ._potentials.potential import Potential

LEAST_CALLS, LEAST_CALLS_PER_DIM = 2000, 250
SLOW_CALLS_PER_DIM = 60_000  # planned for a function of one point, if there is no cap
KEPT_BACK = 64  # calls, for a checkpoint to recognise the potential by


class Cost(NamedTuple):
    calls: int = 0
    terms: int = 0  # 0, unless the potential is a finite sum
    seconds: float = 0.0


class Meter:
    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self.set(Cost())

    def read(self) -> Cost:
        return self._beyond(self._origin)

    def set(self, spent: Cost) -> None:
        """Go on counting from here."""
        self._origin = self._beyond(spent)

    def add(self, spent: Cost) -> None:
        """Count on the potential what another process has spent on its copy."""
        self._potential.calls += spent.calls
        if isinstance(self._potential, FiniteSum):
            self._potential.terms_evaluated += spent.terms

    def _beyond(self, cost: Cost) -> Cost:
        potential = self._potential
        terms = potential.terms_evaluated if isinstance(potential, FiniteSum) else 0
        return Cost(
            potential.calls - cost.calls, terms - cost.terms, time.perf_counter() - cost.seconds
        )


class Budget:
    """Each part of a fit takes a share of the plan, and never more than is left under the cap.

    Attributes:
        cap: the most calls that the fit may make.
        planned: the calls that its sizes are chosen for. Both are infinite for a cheap energy.
    """

    def __init__(self, meter: Meter, potential: Potential, max_calls: int | None) -> None:
        self._meter, self.cap, self.planned = meter, math.inf, math.inf
        if max_calls is not None:
            if potential._noisy:
                raise ValueError(
                    "max_calls counts exact energies, but this one is estimated. Limit its cost "
                    "with max_scans and max_steps."
                )
            least = LEAST_CALLS + LEAST_CALLS_PER_DIM * potential.dim
            self.cap = self.planned = whole_number("max_calls", max_calls, least) - KEPT_BACK
        elif potential._black_box and not (potential._black_box.vectorized or potential._noisy):
            self.planned = SLOW_CALLS_PER_DIM * max(2, potential.dim)

    @property
    def thrifty(self) -> bool:
        return self.planned < math.inf

    @property
    def capped(self) -> bool:
        return self.cap < math.inf

    def left(self, share: float = 1.0) -> float:
        """Calls that remain until this share of the cap is spent."""
        return share * self.cap - self._meter.read().calls

    def count(self, wanted: int, share: float, each: float = 1.0, least: int = 1) -> int:
        """How many things, at `each` calls, fit in this share of the plan."""
        return int(max(min(least, wanted), min(wanted, share * self.planned / each)))
