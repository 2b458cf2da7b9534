"""A run owns all that changes during one call, so that a potential only describes its problem."""

import math
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar, cast

import torch
from torch import Tensor

from .._storage.checkpoint import Checkpoint
from .._storage.codec import record
from .arguments import CPU, whole_number
from .budget import Budget, Cost, Meter
from .evaluations import Evaluations
from .options import described
from .processes import ONE_PROCESS, joined_processes
from .progress import Tick, progress_bar
from .random import Random

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

PROBES, FEW_PROBES = 16, 4  # points by which a checkpoint, and a process, knows its potential


class Recognisable(Protocol):
    """An energy that can show that it is the one which gave some earlier values."""

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def check_same(
        self, owner: object, points: Tensor, energies: Tensor, errors: Tensor
    ) -> None: ...


@record("finished step")
class Finished(NamedTuple):
    result: Any
    random_state: Tensor
    spent: Cost
    evaluated: list[Tensor]


class Run:
    """The seed, the count of calls, the budget, the evaluated points and the checkpoint.

    Args:
        potential: the one whose public counters the calls are added to.
    """

    def __init__(
        self,
        potential: object,
        device: torch.device = CPU,
        seed: int | None = None,
        progress: bool = False,
    ) -> None:
        self.device, self._progress = device, progress
        self.meter = Meter(potential)
        self.budget = Budget(self.meter)
        self.evaluations = Evaluations()
        self.processes = ONE_PROCESS
        self.ways: dict[str, dict[str, None]] = {}  # in which each inner loop has run, in order
        self._given_seed = seed if seed is None else whole_number("seed", seed, low=0)
        self._seed = secrets.randbits(63) if self._given_seed is None else self._given_seed
        self._checkpoint: Checkpoint | None = None
        self._last_start = (0, 0)
        self._finished: list[tuple[str, Finished]] = []  # with no checkpoint, for an interrupt
        self._known_by: dict[str, tuple[Recognisable, Tensor]] = {}

    @contextmanager
    def running(
        self,
        arguments: Mapping[str, object],
        file: str | os.PathLike[str] | None = None,
        supplied: Mapping[str, Any] | None = None,
        resumable: bool = False,
    ) -> Iterator[None]:
        """Join any other processes, and keep a checkpoint that only these arguments resume.

        A `resumable` call that was given no file writes one if it is interrupted.
        """
        call, supplied = described({**arguments, "seed": self._given_seed}), supplied or {}
        try:
            with joined_processes(self.meter, self.device, repr(call), supplied) as self.processes:
                if file is not None and self.processes.leads:
                    self._checkpoint = Checkpoint(file, call, self._seed, supplied, self.device)
                    self._seed = self._checkpoint.seed
                self._seed = self.processes.lead(lambda: self._seed)
                yield
        except KeyboardInterrupt as interrupt:
            if resumable and file is None and self._finished and self.processes is ONE_PROCESS:
                path = self._rescued(call, supplied)
                interrupt.add_note(f"To go on from here, repeat the call with checkpoint={path!r}.")
            raise
        finally:
            self.processes, self._checkpoint = ONE_PROCESS, None
            self._finished, self._known_by = [], {}

    def _rescued(self, call: dict[str, str], supplied: Mapping[str, Any]) -> str:
        handle, path = tempfile.mkstemp(".safetensors", "jeffreys-interrupted-")
        os.close(handle)
        checkpoint, self.meter.limit = (
            Checkpoint(path, call, self._seed, supplied, self.device),
            math.inf,
        )
        for name, (energy, points) in self._known_by.items():
            checkpoint.probes(name, partial(_probes, energy, points))
        for position, (name, finished) in enumerate(self._finished):
            checkpoint.keep(name, finished, position)
        return path

    def resumes_with(self, name: str) -> bool:
        """Whether a checkpoint, perhaps from an older release, would let this step come next."""
        return self.processes.lead(
            lambda: not self._checkpoint or self._checkpoint.next in (None, name)
        )

    def random(self, purpose: str) -> Random:
        return Random(self._seed, purpose, self.device)

    def bar(self, title: str, unit: str, expected: float = 0) -> AbstractContextManager[Tick]:
        shown = self._progress and self.processes.leads
        return progress_bar(title, unit, lambda: self.meter.calls, shown, expected)

    @contextmanager
    def recording(self, on: bool) -> Iterator[None]:
        """Whether the points that are evaluated within this are kept."""
        before, self.evaluations.recording = self.evaluations.recording, on
        try:
            yield
        finally:
            self.evaluations.recording = before

    def forget_evaluations(self) -> None:
        """Once the steps that needed them are finished."""
        self.evaluations = Evaluations()
        self._finished = [(name, x._replace(evaluated=[])) for name, x in self._finished]
        if self._checkpoint:
            self._checkpoint.clear("evaluated")

    def step(
        self, name: str, work: Callable[[], Result], random: Random, again: bool = False
    ) -> Result:
        """Do some work, or recall it from the checkpoint. Its result must be its only effect.

        A resumed fit runs the same code from the start, and so meets the same steps in the same
        order. A finished step takes the place of any steps within it and, with `again`, of the
        one before it.
        """
        checkpoint = self._checkpoint
        if not again:
            self._last_start = (
                checkpoint.position if checkpoint else len(self._finished),
                self.evaluations.turn_page(),
            )
        position, page = self._last_start

        def recalled_or_done() -> Finished:
            if checkpoint and (kept := checkpoint.recall(name, self.device)):
                return cast(Finished, kept)
            result, evaluated = work(), self.evaluations.pages_from(page)
            done = Finished(result, random.state, self.meter.read(), evaluated)
            if checkpoint:
                checkpoint.keep(name, done, position)
            else:
                self._finished[position:] = [(name, done)]
            return done

        finished = self.processes.lead(recalled_or_done)
        self._last_start = position, page
        self.evaluations.restore(page, finished.evaluated)
        random.state = finished.random_state
        self.meter.set(finished.spent)
        return cast(Result, finished.result)

    def recognise(self, name: str, energy: Recognisable, points: Tensor) -> None:
        """Refuse a checkpoint or a process whose potential has other energies at these points."""
        points, spent = points[:: max(1, len(points) // PROBES)][:PROBES], self.meter.read()

        def check_checkpoint() -> None:
            if not self._checkpoint:
                self._known_by[name] = energy, points
            elif kept := self._checkpoint.probes(name, partial(_probes, energy, points)):
                energy.check_same(self._checkpoint.file, *(x.to(self.device) for x in kept))

        with self.recording(False):
            if (size := self.processes.size) > 1:
                energy.measure(points[:1])  # which tells the processes what energy to serve
                (first,) = self.processes.share(1, lambda _: _probes(energy, points[:FEW_PROBES]))
                self.processes.share(size, lambda _: energy.check_same("process 0", *first))
            self.processes.share(1, lambda _: check_checkpoint())
        self.meter.set(spent)  # so that the plan is the same with or without these checks


def _probes(energy: Recognisable, points: Tensor) -> tuple[Tensor, ...]:
    return points, *energy.measure(points)


def checkpointed(
    name: str, again: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a method a `Run.step`. Its object must have a `run` and a `random`."""

    def decorate(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(method)
        def as_step(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            owner: Any = arguments[0]
            work = partial(method, *arguments, **keywords)
            return cast(Result, owner.run.step(name, work, owner.random, again))

        return as_step

    return decorate
