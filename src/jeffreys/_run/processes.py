"""The processes that share one call. Under `torchrun` there are several, and otherwise one.

The first process does each step of a fit, while the others serve its calls of the energy, and then
all get the step's result. Draws are independent, so each process makes some of them.
"""

import atexit
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from .._storage.codec import decode, encode
from .budget import Meter
from .random import Random
from .runtime import with_gradient

Result = TypeVar("Result")
Energy = Callable[[Tensor], Tensor]

PATIENCE = timedelta(days=1)  # an energy may be slow, and a dead process shows at once anyway
ALONE = "A call that only some of the processes make belongs inside `with jeffreys.alone():`."
_alone = ContextVar("alone", default=False)


@contextmanager
def alone() -> Iterator[None]:
    """Under `torchrun`, let the calls within this block run in this process only.

    Use it for a call that the other processes do not make, or make with another potential or seed.
    """
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


class Processes:
    """A single process, for which sharing costs nothing.

    Attributes:
        spreads: whether a call of the energy now goes to the other processes.
    """

    size, leads, spreads = 1, True, False

    def lead(self, work: Callable[[], Result]) -> Result:
        """The first process does the work, and each gets its result."""
        return work()

    def spread(self, energy: Energy, points: Tensor, identity: object) -> Tensor:
        """Each process evaluates some of the rows. Equal identities mean the same energy."""
        return energy(points)

    def share(
        self, count: int, work: Callable[[slice], Result], random: Random | None = None
    ) -> list[Result]:
        """Split `count` things, and return each part's result. Each has its own random branch."""
        return [work(slice(0, count))]

    def alone(self, work: Callable[[], Result]) -> Result:
        """As `lead`, but the first process makes its own calls of the energy."""
        return self.share(1, lambda _: work())[0]


ONE_PROCESS = Processes()


@contextmanager
def joined_processes(
    meter: Meter, device: torch.device, call: str, supplied: Mapping[str, Any]
) -> Iterator[Processes]:
    """Those that share one public call. `call` describes it, and must be the same in all."""
    if _alone.get() or not _in_a_job():
        yield ONE_PROCESS
        return
    team = _Team(meter, device, supplied)
    try:
        team.exchange(call)
        with alone():  # an energy or an observable may itself use this library
            yield team
        team.exchange("end")
    except Exception as error:
        with suppress(RuntimeError):
            team.exchange("failure", f"{type(error).__name__}: {error}")
        raise


def _leave() -> None:
    """While a group is kept its threads run on, and one that outlives Python aborts the job."""
    _cpu_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


class _Team(Processes):
    def __init__(self, meter: Meter, device: torch.device, supplied: Mapping[str, Any]) -> None:
        if not dist.is_initialized():
            dist.init_process_group("gloo", timeout=PATIENCE)
            atexit.register(_leave)
        self._meter, self._device, self._supplied = meter, device, supplied
        self._group, self._rank = _cpu_group(dist.group.WORLD), dist.get_rank()
        self.size, self.leads, self.spreads = dist.get_world_size(), self._rank == 0, True
        self._leading, self._broken = False, ""
        self._served: Any = None  # the last energy that all have called together
        self._identity: object = None

    def lead(self, work: Callable[[], Result]) -> Result:
        if self._leading or not self.spreads:
            return work()
        if self.leads:
            self._leading = True
            try:
                result = work()
            finally:
                self._leading = False
            return cast(Result, self._tell("result", result)[1])
        while (request := self._tell())[0] != "result":
            with suppress(Exception):  # the first process has heard of it, and decides
                self._evaluate(self._served, *request[1:])
        return cast(Result, request[1])

    def spread(self, energy: Energy, points: Tensor, identity: object) -> Tensor:
        if not self.spreads or (self._leading and identity != self._identity):
            return energy(points)
        self._served, self._identity = energy, identity
        tracked = points.requires_grad and torch.is_grad_enabled()
        parts = self._evaluate(energy, *self._tell("energies", points.detach(), tracked)[1:])
        energies, gradients = zip(*parts, strict=True)
        if any(gradient is None for gradient in gradients):
            return torch.cat(energies)
        return with_gradient(torch.cat(energies), points, torch.cat(gradients))

    def share(
        self, count: int, work: Callable[[slice], Result], random: Random | None = None
    ) -> list[Result]:
        if self._leading or not self.spreads:
            return [work(slice(0, count))]
        with random.branch(self._rank) if random else nullcontext():
            return self._gather(count, work)

    def exchange(self, subject: str, value: Any = None) -> list[Any]:
        """Each process's value. All wait here and nowhere else, so all hear of any failure."""
        tensors: dict[str, Tensor] = {}
        own, messages = (
            (subject, encode(value, "", tensors), tensors),
            [cast(Any, None)] * self.size,
        )
        if not self._broken:
            try:
                dist.all_gather_object(messages, own, self._group)
            except RuntimeError:
                self._broken = (
                    f"another process has died or ended. Any checkpoint is whole. {ALONE}"
                )
            else:
                self._broken = _discord(messages)
        if self._broken:
            raise RuntimeError(self._broken)
        return [
            value if rank == self._rank else decode(tree, held, self._device, self._supplied)
            for rank, (_, tree, held) in enumerate(messages)
        ]

    def _tell(self, *message: Any) -> Any:
        """The first process's message."""
        return self.exchange("tell", message if self.leads else None)[0]

    def _evaluate(self, energy: Energy, points: Tensor, tracked: bool) -> list[Any]:
        def work(rows: slice) -> tuple[Tensor, Tensor | None]:
            with torch.set_grad_enabled(tracked):
                energies, gradient = energy(own := points[rows].requires_grad_(tracked)), None
                if energies.requires_grad:
                    (gradient,) = torch.autograd.grad(energies.sum(), own, allow_unused=True)
            return energies.detach(), gradient

        return self._gather(len(points), work)

    def _gather(self, count: int, work: Callable[[slice], Result]) -> list[Result]:
        """Every process then counts the calls of all, and raises if any part did."""
        start, stop = (math.ceil(count * k / self.size) for k in (self._rank, self._rank + 1))
        meter, before, results, error = self._meter, self._meter.read(), [], None
        self.spreads, limit = False, meter.limit
        meter.limit = (
            meter.calls + (limit - meter.calls) * max(1, stop - start) / max(1, count) + 0.5
        )
        try:
            results = [work(slice(start, stop))] if stop > start else []
        except Exception as raised:
            error = raised
        self.spreads, meter.limit = True, limit
        spent = meter.calls - before.calls, meter.terms - before.terms
        own = (
            results,
            spent,
            meter.walls - before.walls,
            error and f"{type(error).__name__}: {error}",
        )
        parts = self.exchange("gather", own)
        for part in parts:
            if part is not own:
                meter.charge(*part[1])
                meter.walls += part[2]
        if error:
            raise error
        for rank, (*_, failure) in enumerate(parts):
            if failure:
                raise RuntimeError(f"process {rank} failed with {failure}")
        return [result for results, *_ in parts for result in results]


def _discord(messages: list[Any]) -> str:
    for rank, (subject, text, _) in enumerate(messages):
        if subject == "failure":
            return f"process {rank} failed with {text}"
    if len({subject for subject, *_ in messages}) > 1:
        return f"the processes made different calls, or gave other seeds. {ALONE}"
    return ""


def _in_a_job() -> bool:
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size() > 1
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ


@cache
def _cpu_group(world: Any) -> Any:
    """Our own group: the user's may have no CPU backend. A new `world` needs a new one."""
    return dist.new_group(timeout=PATIENCE, backend="gloo")
