"""Private random streams, which compiled code can draw from too."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .arguments import whole_number

_STREAMS: "WeakValueDictionary[int, Random]" = WeakValueDictionary()


class Random:
    """A stream of random numbers on one device. It never touches torch's or NumPy's global state.

    `purpose` is mixed into the seed, so `fit(seed=0)` and `sample(seed=0)` share no draws.
    """

    def __init__(self, seed: int | None, purpose: str, device: torch.device) -> None:
        entropy = None if seed is None else whole_number("seed", seed, low=0)
        sequence = np.random.SeedSequence(entropy, spawn_key=[zlib.crc32(purpose.encode())])
        self.device = device
        self._generator = torch.Generator("cpu" if device.type == "meta" else device)
        self._generator.manual_seed(int(sequence.generate_state(1, np.uint64)[0]))
        self._handle, _STREAMS[id(self)] = torch.tensor(id(self), device="cpu"), self

    @property
    def state(self) -> Tensor:
        return self._generator.get_state()

    @state.setter
    def state(self, state: Tensor) -> None:
        if len(state) != len(self.state):
            raise ValueError(
                f"this random state was not made on a {self.device.type} device. A checkpoint "
                "resumes only on its own kind of device, and all processes must use one kind."
            )
        self._generator.set_state(state.cpu())

    def normal(self, *shape: int) -> Tensor:
        return self._draw("normal", shape, torch.float64)

    def noise(self, *shape: int) -> Tensor:
        """Normal numbers of float32 resolution: ample for a move, and much quicker to draw."""
        return self._draw("normal", shape, torch.float32).double()

    def uniform(self, *shape: int) -> Tensor:
        return self._draw("uniform", shape, torch.float64)

    def integers(self, high: int, *shape: int) -> Tensor:
        return self._draw("integers", shape, torch.long, high)

    def permutation(self, n: int) -> Tensor:
        return self._draw("permutation", (n,), torch.long)

    @contextmanager
    def branch(self, number: int) -> Iterator[None]:
        """Draw from one of many independent branches, and then return to the trunk."""
        seed, trunk = int(self.integers(2**62, 1)), self.state
        self.state = Random(seed, f"branch {number}", self.device).state
        try:
            yield
        finally:
            self.state = trunk

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's CPU generator for code that takes no other, and restore it afterwards."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self.integers(2**62, 1)))
            yield

    def _draw(self, kind: str, shape: Sequence[int], dtype: torch.dtype, high: int = 0) -> Tensor:
        if torch.compiler.is_compiling():
            return _traced_draw(self._handle, kind, shape, dtype, high, self.device)
        return self.generate(kind, shape, dtype, high)

    def generate(self, kind: str, shape: Sequence[int], dtype: torch.dtype, high: int) -> Tensor:
        generator, device = self._generator, self.device
        if kind == "integers":
            return torch.randint(high, shape, generator=generator, device=device)
        if kind == "permutation":
            return torch.randperm(shape[0], generator=generator, device=device)
        draw = torch.randn if kind == "normal" else torch.rand
        return draw(shape, generator=generator, dtype=dtype, device=device)


@torch.library.custom_op("jeffreys::draw", mutates_args=["handle"])
def _traced_draw(
    handle: Tensor,
    kind: str,
    shape: Sequence[int],
    dtype: torch.dtype,
    high: int,
    device: torch.device,
) -> Tensor:
    """A graph cannot hold a generator. Claiming to change the handle keeps draws in order."""
    return _STREAMS[int(handle)].generate(kind, shape, dtype, high)


_traced_draw.register_fake(
    lambda handle, kind, shape, dtype, high, device: torch.empty(shape, dtype=dtype, device=device)
)
