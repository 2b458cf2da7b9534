"""Messages between the processes of a `torch.distributed` job."""

import atexit
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor

PATIENCE = timedelta(days=1)  # an energy may be slow, and a dead process shows at once anyway
FAILED = -1
ALONE = "A call that only some of the processes make belongs inside `with jeffreys.alone():`."


def in_a_job() -> bool:
    if not dist.is_available():
        return False
    if dist.is_initialized():
        return dist.get_world_size() > 1
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ


class Channel:
    """Every message starts with the same small exchange, in which a process can report a failure.

    So wherever the others are waiting, they hear of it.
    """

    def __init__(self) -> None:
        if not dist.is_initialized():
            nccl = torch.cuda.is_available() and dist.is_nccl_available()  # Windows has none
            dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=PATIENCE)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._group = _cpu_group(dist.group.WORLD)
        self._broken = False

    def exchange(self, subject: str, tree: Any, tensors: dict[str, Tensor]) -> list[Any]:
        """Each process's JSON and tensors, or `None` where it gave `None`."""
        data = b"" if tree is None else _packed(tree, tensors)
        messages = self._exchange(zlib.crc32(subject.encode()), data)
        return [_unpacked(message) if message else None for message in messages]

    def average(self, values: Tensor) -> Tensor:
        self._exchange(len(values), b"")
        direct = values.is_cuda and "cuda:nccl" in dist.get_backend_config()
        total = values if direct else values.cpu()
        with self._watching():
            dist.all_reduce(total, group=None if direct else self._group)
        return total.to(values.device) / self.size

    def report(self, error: BaseException) -> None:
        if not self._broken:
            self._send(FAILED, f"{type(error).__name__}: {error}".encode())

    def _exchange(self, subject: int, data: bytes) -> list[bytes]:
        subjects, messages = self._send(subject, data)
        self._broken = set(subjects) != {subject}
        if FAILED in subjects:
            rank = subjects.index(FAILED)
            raise RuntimeError(f"process {rank} failed with {messages[rank].decode()}")
        if self._broken:
            raise RuntimeError(f"the processes made different calls, or gave other seeds. {ALONE}")
        return messages

    def _send(self, subject: int, data: bytes) -> tuple[list[int], list[bytes]]:
        own = torch.tensor([subject, len(data)], device="cpu")
        headers, messages = [torch.empty_like(own) for _ in range(self.size)], []
        with self._watching():
            dist.all_gather(headers, own, self._group)
            subjects, lengths = torch.stack(headers).T.tolist()
            for rank, length in enumerate(lengths):
                buffer = bytearray(data if rank == self.rank else length)
                if length:
                    dist.broadcast(torch.frombuffer(buffer, dtype=torch.uint8), rank, self._group)
                messages.append(bytes(buffer))
        return subjects, messages

    @contextmanager
    def _watching(self) -> Iterator[None]:
        self._broken = True
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"another process has died or ended. Any checkpoint is whole. {ALONE}"
            ) from error
        self._broken = False


@cache
def _cpu_group(world: Any) -> Any:
    """Our own group: the user's may have no CPU backend. A new `world` needs a new one."""
    return dist.new_group(timeout=PATIENCE, backend="gloo")


def _packed(tree: Any, tensors: dict[str, Tensor]) -> bytes:
    body = safetensors.torch.save({name: x.contiguous() for name, x in tensors.items()})
    return json.dumps(tree).encode() + b"\n" + body


def _unpacked(message: bytes) -> tuple[Any, dict[str, Tensor]]:
    text, _, body = message.partition(b"\n")
    return json.loads(text), safetensors.torch.load(body)
