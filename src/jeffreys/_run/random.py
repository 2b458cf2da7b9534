"""Private random streams. A replayed step is handed fresh draws of them, in the same order."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .arguments import whole_number
from .tape import beforehand


class Random:
    """A stream of random numbers on one device. It never touches torch's or NumPy's global state.

    `purpose` is mixed into the seed, so `fit(seed=0)` and `sample(seed=0)` share no draws.

    Attributes:
        dtype: of `uniform` and `noise`, which moves draw.
    """

    def __init__(self, seed: int | None, purpose: str, device: torch.device) -> None:
        self.device, self.dtype = device, torch.float64
        self._generator = torch.Generator("cpu" if device.type == "meta" else device)
        self.seed(seed, purpose)

    def seed(self, seed: int | None, purpose: str) -> None:
        """Start again, in place, since an energy that draws as it goes may hold this stream."""
        entropy = None if seed is None else whole_number("seed", seed, low=0)
        sequence = np.random.SeedSequence(entropy, spawn_key=[zlib.crc32(purpose.encode())])
        self._generator.manual_seed(int(sequence.generate_state(1, np.uint64)[0]))
        self._seeds = np.random.default_rng(sequence)

    def seeds(self, count: int) -> list[int]:
        """For other generators. They are made on the host, so nothing waits for the device."""
        return cast(list[int], self._seeds.integers(2**62, size=count).tolist())

    def normal(self, *shape: int) -> Tensor:
        return self._draw("normal", shape, torch.float64)

    def noise(self, *shape: int) -> Tensor:
        """Normal numbers of float32 resolution: ample for a move, and much quicker to draw."""
        return self._draw("normal", shape, torch.float32).to(self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw("uniform", shape, self.dtype)

    def integers(self, high: int, *shape: int) -> Tensor:
        return self._draw("integers", shape, torch.long, high)

    def permutation(self, n: int) -> Tensor:
        return self._draw("permutation", (n,), torch.long)

    @contextmanager
    def branch(self, number: int) -> Iterator[None]:
        """Draw from one of many independent branches, and then return to the trunk."""
        (seed,), trunk, seeds = self.seeds(1), self._generator.get_state(), self._seeds
        self.seed(seed, f"branch {number}")
        try:
            yield
        finally:
            self._generator.set_state(trunk)
            self._seeds = seeds

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's CPU generator for code that takes no other, and restore it afterwards."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(*self.seeds(1))
            yield

    @contextmanager
    def in_precision(self, dtype: torch.dtype) -> Iterator[None]:
        before, self.dtype = self.dtype, dtype
        try:
            yield
        finally:
            self.dtype = before

    @beforehand
    def _draw(self, kind: str, shape: Sequence[int], dtype: torch.dtype, high: int = 0) -> Tensor:
        generator, device = self._generator, self.device
        if kind == "integers":
            return torch.randint(high, shape, generator=generator, device=device)
        if kind == "permutation":
            return torch.randperm(shape[0], generator=generator, device=device)
        draw = torch.randn if kind == "normal" else torch.rand
        return draw(shape, generator=generator, dtype=dtype, device=device)
