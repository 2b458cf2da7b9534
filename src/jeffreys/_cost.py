"""What a run has spent since it began."""

import time

from ._potentials.noisy import FiniteSum
from ._potentials.potential import Potential


class Meter:
    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self._calls, self._terms = potential.calls, self._terms_so_far()
        self._started = time.perf_counter()

    def calls(self) -> int:
        return self._potential.calls - self._calls

    def terms(self) -> int:
        """0, unless the potential is a finite sum."""
        return self._terms_so_far() - self._terms

    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def _terms_so_far(self) -> int:
        return self._potential.terms_evaluated if isinstance(self._potential, FiniteSum) else 0
