"""A run owns all that changes during one call, so that a potential only describes its problem."""

import math
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

from .archive import Archive
from .arguments import CPU, whole_number
from .budget import Budget, Limits, Meter
from .options import described
from .printing import Tick, progress_bar
from .processes import ONE_PROCESS, joined_processes
from .random import Random
from .state import Entry, FitState

PROBES, FEW_PROBES = 16, 4  # points by which a checkpoint, and a process, knows its potential
DEVICE_WIDTH, DEVICE_BATCH = 16, 1024  # times a CPU's points; the fewest that keep a GPU busy


class Recognisable(Protocol):
    """An energy that can show that it is the one which gave some earlier values."""

    def measure(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def check_same(
        self, owner: object, points: Tensor, energies: Tensor, errors: Tensor
    ) -> None: ...


class Ending(Protocol):
    """What passes from one round of a loop to the next."""

    @property
    def is_over(self) -> bool: ...


Result = TypeVar("Result")
Progress = TypeVar("Progress", bound=Ending)


class Run:
    """The seed, the count of calls, the budget, and the state with its file.

    Args:
        potential: the one whose public counters the calls are added to.

    Attributes:
        status: what each progress bar says of the fit as a whole.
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
        self.processes = ONE_PROCESS
        self.status = ""
        self.ways: dict[str, dict[str, None]] = {}  # in which each inner loop has run, in order
        self.replays: dict[Any, Any] | None = None  # of energies, while a GPU's call may make any
        self._given_seed = seed if seed is None else whole_number("seed", seed, low=0)
        self.state = FitState(
            {}, secrets.randbits(63) if seed is None else cast(int, self._given_seed)
        )
        self._file: str | os.PathLike[str] | None = None
        self._scope = ""  # the names of the steps that are under way
        self._known_by: dict[str, tuple[Recognisable, Tensor]] = {}

    @property
    def is_wide(self) -> bool:
        """Whether the device takes many points in the time of one, and a wait for it is dear."""
        return self.device.type != "cpu"

    def widened(self, points: int) -> int:
        """The points of a batch on this device, where a CPU's has so many."""
        return max(DEVICE_WIDTH * points, DEVICE_BATCH) if self.is_wide else points

    @property
    def archive(self) -> Archive:
        return self.state.archive

    @contextmanager
    def running(
        self,
        arguments: Mapping[str, object],
        file: str | os.PathLike[str] | None = None,
        supplied: Mapping[str, Any] | None = None,
        resumable: bool = False,
        limits: Limits | None = None,
    ) -> Iterator[None]:
        """Join any other processes, and go on from the file if these arguments made it.

        A `resumable` call that was given no file writes one if it is interrupted.
        """
        call, supplied = described({**arguments, "seed": self._given_seed}), supplied or {}
        state = self.state = FitState(call, self.state.seed, [limits] if limits else [])
        shared = joined_processes(self.meter, self.device, repr((call, limits)), supplied)
        try:
            with shared as self.processes:
                if file is not None and self.processes.leads:
                    state = self.state = state.resumed_from(file, self.device, supplied)
                    self._file = file
                state.seed, state.limits = self.processes.lead(lambda: (state.seed, state.limits))
                self.replays = {} if self.is_wide else None
                yield
        except KeyboardInterrupt as interrupt:
            if resumable and file is None and state.entries and self.processes is ONE_PROCESS:
                path = self._rescued()
                interrupt.add_note(f"To go on from here, repeat the call with checkpoint={path!r}.")
            raise
        finally:
            self.processes, self._file, self._known_by = ONE_PROCESS, None, {}
            self.state, self.replays = FitState({}, state.seed), None

    @contextmanager
    def spending(self, budget: Budget) -> Iterator[None]:
        """Another budget, for this block."""
        before, self.budget = self.budget, budget
        try:
            yield
        finally:
            self.budget = before

    def random(self, purpose: str) -> Random:
        return Random(self.state.seed, self._scope + purpose, self.device)

    def bar(self, title: str, unit: str, expected: float = 0) -> AbstractContextManager[Tick]:
        def spent() -> str:
            return f"{self.status}{self.meter.calls:,} energy calls"

        return progress_bar(title, unit, spent, self._progress and self.processes.leads, expected)

    def once(self, name: str, work: Callable[[], Result], random: Random) -> Result:
        """The state's result of this name, which `work` finds if there is none yet.

        Its result, and what it adds to the archive, must be its only effects. `random` is seeded by
        the name, before and after, so a fit that skips the step draws what an unbroken one does.
        """
        key = self._scope + name
        is_new = self.processes.leads and key not in self.state.entries

        def entry() -> Entry:
            if is_new:
                self._keep(key, self._done(key, work, random))
            return self.state.entries[key]

        result, spent, _ = self.processes.lead(entry)
        if not is_new:
            self.meter.set(spent)
        random.seed(self.state.seed, f"after {key}")
        return cast(Result, result)

    def iterate(
        self,
        name: str,
        first: Callable[[], Progress],
        round: Callable[[Progress], Progress],
        random: Random,
    ) -> Progress:
        """As `once`, for a loop. The state is saved after each round."""

        def loop() -> Progress:
            key = f"{self._scope}latest"
            if key in self.state.entries:
                self.meter.set(self.state.entries[key].spent)
            else:
                self._keep(key, self._done(f"{key}/start", first, random))
            while not (before := self.state.entries[key]).result.is_over:
                after = self._done(f"{key}/{before.rounds}", partial(round, before.result), random)
                self._keep(key, after._replace(rounds=before.rounds + 1))
            return cast(Progress, before.result)

        return self.once(name, loop, random)

    def recognise(self, name: str, energy: Recognisable, points: Tensor) -> None:
        """Refuse a checkpoint or a process whose potential has other energies at these points."""
        points, spent = points[:: max(1, len(points) // PROBES)][:PROBES], self.meter.read()

        def check_checkpoint() -> None:
            for probes in () if self._known_by else self.state.probes.values():
                energy.check_same(self._file, *probes)
            self._known_by[name] = energy, points
            if self._file:
                self._measure_probes()

        with self.archive.recording(False):
            if (size := self.processes.size) > 1 and not self._scope:
                energy.measure(points[:1])  # which tells the processes what energy to serve
                first = self.processes.alone(
                    lambda: (few := points[:FEW_PROBES], *energy.measure(few))
                )
                self.processes.share(size, lambda _: energy.check_same("process 0", *first))
            self.processes.alone(check_checkpoint)
        self.meter.calls, self.meter.terms = spent[:2]  # so the plan is the same without the checks

    def _done(self, key: str, work: Callable[[], Any], random: Random) -> Entry:
        outer, self._scope = self._scope, f"{key}/"
        random.seed(self.state.seed, key)
        try:
            return Entry(work(), self.meter.read())
        finally:
            self._scope = outer

    def _keep(self, key: str, entry: Entry) -> None:
        self.state.keep(key, entry)
        if self._file:
            self.state.save(self._file)

    def _measure_probes(self) -> None:
        for name, (energy, points) in self._known_by.items():
            if name not in self.state.probes:
                self.state.probes[name] = points, *energy.measure(points)

    def _rescued(self) -> str:
        handle, path = tempfile.mkstemp(".safetensors", "jeffreys-interrupted-")
        os.close(handle)
        self.meter.limit = math.inf
        self._measure_probes()
        self.state.save(path)
        return path
