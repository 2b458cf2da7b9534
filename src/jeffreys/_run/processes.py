"""The processes that share one call. Under `torchrun` there are several, and otherwise one.

All of them run the same code on the same random stream, and so decide alike. Heavy work is split:
whole loops by `share`, and any other call of the energy by its rows. Where rounding could set them
apart, the first process's values hold.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._storage.codec import decode, encode
from .budget import Meter
from .channel import Channel, in_a_job
from .random import Random
from .runtime import with_gradient

Result = TypeVar("Result")
PROBES = 4  # points; another potential differs at nearly every one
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
    """A single process, for which sharing costs nothing."""

    size, leads = 1, True

    def share(self, count: int, work: Callable[[slice], Result], random: Random) -> list[Result]:
        """Split `count` things, and return each part's result. Each has its own random branch."""
        return [work(slice(0, count))]

    def agree(self, value: Result) -> Result:
        """The first process's value."""
        return value

    def average(self, values: Tensor) -> Tensor:
        return values

    def spread(self, energy: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """The energies of the points, with each process evaluating some of the rows."""
        return energy(points)

    def check_agreement(
        self, points: Tensor, measure: Callable[[Tensor], Any], check: Callable[..., None]
    ) -> None:
        """Refuse to go on unless each process passes `check` on what the first one measures."""

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within this, a process calls the energy on all of its own points."""
        yield


ONE_PROCESS = Processes()


def joined(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    """The parts of a share as one tensor. A single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


@contextmanager
def joined_processes(
    meter: Meter, device: torch.device, call: str, supplied: Mapping[str, Any]
) -> Iterator[Processes]:
    """Those that share one public call. `call` describes it, and must be the same in all."""
    if _alone.get() or not in_a_job():
        yield ONE_PROCESS
        return
    channel = Channel()
    try:
        channel.exchange(call, None, {})
        with alone():  # an energy or an observable may itself use this library
            yield _Distributed(channel, meter, device, supplied)
        channel.exchange("end", None, {})
    except Exception as error:
        channel.report(error)
        raise


class _Distributed(Processes):
    def __init__(
        self, channel: Channel, meter: Meter, device: torch.device, supplied: Mapping[str, Any]
    ) -> None:
        self._channel, self._meter = channel, meter
        self._device, self._supplied = device, supplied
        self._apart = False
        self.size, self.leads = channel.size, channel.rank == 0

    def share(self, count: int, work: Callable[[slice], Result], random: Random) -> list[Result]:
        with random.branch(self._channel.rank):
            return self._gather(count, work)

    def agree(self, value: Result) -> Result:
        (first,) = self._exchange("agree", [value] if self.leads else None)
        return first[0]

    def average(self, values: Tensor) -> Tensor:
        return self._channel.average(values)

    def spread(self, energy: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        if self._apart:
            return energy(points)
        agreed = self.agree(points.detach())

        def work(rows: slice) -> tuple[Tensor, Tensor | None]:
            own = agreed[rows].requires_grad_(points.requires_grad)
            energies, gradient = energy(own), None
            if own.requires_grad and energies.requires_grad:
                (gradient,) = torch.autograd.grad(energies.sum(), own, allow_unused=True)
            return energies.detach(), gradient

        parts = self._gather(len(points), work)
        energies = torch.cat([values for values, _ in parts])
        gradients = [gradient for _, gradient in parts if gradient is not None]
        if len(gradients) < len(parts):
            return energies
        return with_gradient(energies, points, torch.cat(gradients))

    def check_agreement(
        self, points: Tensor, measure: Callable[[Tensor], Any], check: Callable[..., None]
    ) -> None:
        points = self.agree(points[:PROBES])
        with self.apart():
            first = self.agree(measure(points) if self.leads else ())
        self._gather(self.size, lambda _: check("process 0", points, *first))

    @contextmanager
    def apart(self) -> Iterator[None]:
        before, self._apart = self._apart, True
        try:
            yield
        finally:
            self._apart = before

    def _gather(self, count: int, work: Callable[[slice], Result]) -> list[Result]:
        """Each part may spend its share of a cap, and everyone then counts the calls of all."""
        meter, rank = self._meter, self._channel.rank
        start, stop = (math.ceil(count * place / self.size) for place in (rank, rank + 1))
        before, limit, own = meter.read(), meter.limit, None
        if stop > start:
            meter.limit = meter.calls + (limit - meter.calls) * (stop - start) / count + 0.5
            try:
                with self.apart():
                    result = work(slice(start, stop))
            finally:
                meter.limit = limit
            own = result, meter.calls - before.calls, meter.terms - before.terms
        parts = self._exchange("gather", own)
        for _, calls, terms in (part for part in parts if part is not own):
            meter.charge(calls, terms)
        return [result for result, *_ in parts]

    def _exchange(self, subject: str, value: Any) -> list[Any]:
        """The values of the processes that have one."""
        tensors: dict[str, Tensor] = {}
        messages = self._channel.exchange(subject, encode(value, subject, tensors), tensors)
        return [
            value
            if rank == self._channel.rank
            else decode(message[0], message[1], self._device, self._supplied)
            for rank, message in enumerate(messages)
            if message
        ]
