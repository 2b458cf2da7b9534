"""One fit from start to end: its seed, its cost, its progress bars and its checkpoint."""

import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar, cast

import torch
from torch import Tensor

from ._arguments import whole_number
from ._cost import Budget, Meter
from ._options import FlowFactory
from ._potentials.energy import TargetEnergy
from ._potentials.potential import Potential
from ._progress import Tick, progress_bar
from ._runtime import Random
from ._storage.checkpoint import Checkpoint, Finished

Result = TypeVar("Result")


class Job:
    def __init__(
        self, potential: Potential, seed: int | None, progress: bool, max_calls: int | None = None
    ) -> None:
        self.meter = Meter(potential)
        self.budget = Budget(self.meter, potential, max_calls)
        self._potential, self._progress, self._max_calls = potential, progress, max_calls
        self._given_seed = seed if seed is None else whole_number("seed", seed, low=0)
        self._seed = secrets.randbits(63) if self._given_seed is None else self._given_seed
        self._checkpoint: Checkpoint | None = None

    @contextmanager
    def running(
        self, file: str | os.PathLike[str] | None, flow: FlowFactory | None, **arguments: object
    ) -> Iterator[None]:
        """Hold the potential to the cap. Keep a checkpoint, which only these arguments resume."""
        potential = self._potential
        if file is not None:
            arguments = {"seed": self._given_seed, "max_calls": self._max_calls, **arguments}
            self._checkpoint = Checkpoint(file, potential, arguments, self._seed, flow)
            self._seed = self._checkpoint.seed
        potential._call_limit = potential.calls + (self._max_calls or math.inf)
        try:
            yield
        finally:
            del potential._call_limit

    def random(self, purpose: str, device: torch.device) -> Random:
        return Random(self._seed, purpose, device)

    def bar(self, title: str, unit: str) -> AbstractContextManager[Tick]:
        return progress_bar(title, unit, lambda: self.meter.read().calls, self._progress)

    def step(
        self, name: str, work: Callable[[], Result], random: Random, again: bool = False
    ) -> Result:
        """Do some work, or recall it from the checkpoint. Its result must be its only effect.

        A resumed fit runs the same code from the start, and so meets the same steps in the same
        order. With `again`, the result takes the place of the last step's.
        """
        checkpoint = self._checkpoint
        if checkpoint is None:
            return work()
        if finished := checkpoint.recall(name, random.device):
            random.state = finished.random_state
            self.meter.set(finished.spent)
            return cast(Result, finished.result)
        result = work()
        checkpoint.keep(name, Finished(result, random.state, self.meter.read()), again)
        return result

    def recognise(self, name: str, target: TargetEnergy, points: Tensor) -> None:
        """Refuse a checkpoint whose potential had other energies at these points."""
        if self._checkpoint:
            spent = self.meter.read()
            self._checkpoint.recognise(name, target, points)
            self.meter.set(spent)  # so that the plan is the same with or without one
