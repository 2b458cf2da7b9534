"""One fit from start to end: its seed, its cost, its team, its bars and its checkpoint."""

import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar, cast

import torch
from torch import Tensor

from ._arguments import whole_number
from ._cost import Budget, Meter
from ._options import FlowFactory
from ._potentials.energy import TargetEnergy
from ._potentials.ledger import Ledger
from ._potentials.potential import Potential
from ._progress import Tick, progress_bar
from ._random import Random
from ._storage.checkpoint import Checkpoint, Finished, described
from ._team import SOLO, assembled

Result = TypeVar("Result")


class Job:
    def __init__(
        self,
        potential: Potential,
        device: torch.device,
        seed: int | None,
        progress: bool,
        max_calls: int | None = None,
    ) -> None:
        self.meter = Meter(potential)
        self.budget = Budget(self.meter, potential, max_calls)
        self.team = SOLO
        self._potential, self._device = potential, device
        self._progress, self._max_calls = progress, max_calls
        self._given_seed = seed if seed is None else whole_number("seed", seed, low=0)
        self._seed = secrets.randbits(63) if self._given_seed is None else self._given_seed
        self._checkpoint: Checkpoint | None = None
        self._ledger: Ledger | None = None

    @contextmanager
    def running(
        self,
        file: str | os.PathLike[str] | None = None,
        flow: FlowFactory | None = None,
        **arguments: object,
    ) -> Iterator[None]:
        """Hold the potential to the cap. Keep a checkpoint, which only these arguments resume."""
        potential = self._potential
        arguments = {"seed": self._given_seed, "max_calls": self._max_calls, **arguments}
        call = described(potential, arguments)
        with assembled(potential, self._device, repr(call), flow) as self.team:
            if file is not None and self.team.leads:
                self._checkpoint = Checkpoint(file, call, self._seed, flow)
                self._seed = self._checkpoint.seed
            self._seed = self.team.agree(self._seed)
            potential._call_limit = potential.calls + (self._max_calls or math.inf)
            try:
                yield
            finally:
                del potential._call_limit

    def random(self, purpose: str) -> Random:
        return Random(self._seed, purpose, self._device)

    def bar(self, title: str, unit: str) -> AbstractContextManager[Tick]:
        shown = self._progress and self.team.leads
        return progress_bar(title, unit, lambda: self.meter.read().calls, shown)

    @contextmanager
    def recording(self, target: TargetEnergy) -> Iterator[None]:
        """If calls are dear, the steps within this keep the points that they evaluate."""
        if self.budget.thrifty:
            self._ledger = target.ledger = Ledger()
        try:
            yield
        finally:
            self._ledger = target.ledger = None

    def step(
        self, name: str, work: Callable[[], Result], random: Random, again: bool = False
    ) -> Result:
        """Do some work, or recall it from the checkpoint. Its result must be its only effect.

        A resumed fit runs the same code from the start, and so meets the same steps in the same
        order. With `again`, the result takes the place of the last step's.
        """
        checkpoint, ledger = self._checkpoint, self._ledger
        finished = self.team.agree(checkpoint.recall(name, self._device) if checkpoint else None)
        if finished is None:
            with ledger.opened(again) if ledger else nullcontext():
                result = work()
            evaluated = ledger.last_page() if ledger else None
            finished = self.team.agree(Finished(result, random.state, self.meter.read(), evaluated))
            if checkpoint:
                checkpoint.keep(name, finished, again)
        elif ledger:
            ledger.add_page(finished.evaluated)
        random.state = finished.random_state
        self.meter.set(finished.spent)
        return cast(Result, finished.result)

    def recognise(self, name: str, target: TargetEnergy, points: Tensor) -> None:
        """Refuse a checkpoint or a process whose potential has other energies at these points."""
        self.team.recognise(target, points)
        if self._checkpoint:
            spent = self.meter.read()
            with self.team.apart():
                self._checkpoint.recognise(name, target, points)
            self.meter.set(spent)  # so that the plan is the same with or without one
