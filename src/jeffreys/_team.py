"""The processes that share one call. Under `torchrun` there are several, and otherwise one.

All of them run the same code on the same random stream, and so decide alike. Heavy work is split:
whole loops by `share`, and any other call of the energy by its rows. Where rounding could set them
apart, the first process's values hold.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._channel import Channel, in_a_job
from ._cost import Meter
from ._options import FlowFactory
from ._potentials.black_box import with_gradient
from ._potentials.energy import TargetEnergy
from ._potentials.potential import Potential
from ._random import Random
from ._storage.codec import decode, encode
from ._storage.identity import check_energies, probe

Result = TypeVar("Result")
PROBES = 4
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


class Team:
    """A team of one, for whom sharing costs nothing."""

    size, leads = 1, True

    def share(self, count: int, work: Callable[[slice], Result], random: Random) -> list[Result]:
        """Split `count` things, and return each part's result. Each has its own random branch."""
        return [work(slice(0, count))]

    def agree(self, value: Result) -> Result:
        """The first process's value."""
        return value

    def average(self, values: Tensor) -> Tensor:
        return values

    def recognise(self, target: TargetEnergy, points: Tensor) -> None:
        """Refuse to go on if the processes' potentials differ."""

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within this, a process calls the energy on all of its own points."""
        yield


SOLO = Team()


def joined(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    """The parts of a share as one tensor. A single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


@contextmanager
def assembled(
    potential: Potential, device: torch.device, call: str, factory: FlowFactory | None = None
) -> Iterator[Team]:
    """The team for one public call. `call` describes it, and must be the same in all processes."""
    if _alone.get() or not in_a_job():
        yield SOLO
        return
    channel = Channel()
    team = _Processes(channel, potential, device, factory)
    try:
        channel.exchange(call, None, {})
        potential._spread = team.evaluate
        with alone():  # an energy or an observable may itself use this library
            yield team
        channel.exchange("end", None, {})
    except Exception as error:
        channel.report(error)
        raise
    finally:
        potential._spread = None


class _Processes(Team):
    def __init__(
        self,
        channel: Channel,
        potential: Potential,
        device: torch.device,
        factory: FlowFactory | None,
    ) -> None:
        self._channel, self._potential = channel, potential
        self._device, self._factory = device, factory
        self.size, self.leads = channel.size, channel.rank == 0

    def share(self, count: int, work: Callable[[slice], Result], random: Random) -> list[Result]:
        with random.branch(self._channel.rank):
            return self._gather(count, work)

    def agree(self, value: Result) -> Result:
        (first,) = self._exchange("agree", [value] if self.leads else None)
        return first[0]

    def average(self, values: Tensor) -> Tensor:
        return self._channel.average(values)

    def recognise(self, target: TargetEnergy, points: Tensor) -> None:
        points = self.agree(points[:PROBES])
        with self.apart():
            first = self.agree(probe(target, points) if self.leads else None)
        assert first is not None
        self._gather(self.size, lambda _: check_energies("process 0", target, points, *first))

    @contextmanager
    def apart(self) -> Iterator[None]:
        spread, self._potential._spread = self._potential._spread, None
        try:
            yield
        finally:
            self._potential._spread = spread

    def evaluate(self, points: Tensor) -> Tensor:
        """The potential's energies, with each process calling it on some of the rows."""
        agreed = self.agree(points.detach())

        def work(rows: slice) -> tuple[Tensor, Tensor | None]:
            own = agreed[rows].requires_grad_(points.requires_grad)
            energies, gradient = self._potential._evaluate(own), None
            if own.requires_grad and energies.requires_grad:
                (gradient,) = torch.autograd.grad(energies.sum(), own, allow_unused=True)
            return energies.detach(), gradient

        parts = self._gather(len(points), work)
        energies = torch.cat([values for values, _ in parts])
        gradients = [gradient for _, gradient in parts if gradient is not None]
        if len(gradients) < len(parts):
            return energies
        return with_gradient(energies, points, torch.cat(gradients))

    def _gather(self, count: int, work: Callable[[slice], Result]) -> list[Result]:
        """Each part may spend its share of a cap, and everyone then counts the calls of all."""
        potential, rank = self._potential, self._channel.rank
        start, stop = (math.ceil(count * place / self.size) for place in (rank, rank + 1))
        meter, limit, own = Meter(potential), potential._call_limit, None
        if stop > start:
            allowed = (limit - potential.calls) * (stop - start) / count
            potential._call_limit = potential.calls + allowed + 0.5
            try:
                with self.apart():
                    own = work(slice(start, stop)), meter.read()
            finally:
                potential._call_limit = limit
        parts = self._exchange("gather", own)
        for _, spent in (part for part in parts if part is not own):
            meter.add(spent)
        return [result for result, _ in parts]

    def _exchange(self, subject: str, value: Any) -> list[Any]:
        """The values of the processes that have one."""
        tensors: dict[str, Tensor] = {}
        messages = self._channel.exchange(subject, encode(value, subject, tensors), tensors)
        return [
            value
            if rank == self._channel.rank
            else decode(message[0], message[1], self._device, self._factory)
            for rank, message in enumerate(messages)
            if message
        ]
