"""What keeps a run apart from its caller: private random streams and a fixed autograd mode."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ._arguments import whole_number

WIDE = 16  # coordinates; wider points come fewer at a time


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

    @property
    def state(self) -> Tensor:
        return self._generator.get_state()

    @state.setter
    def state(self, state: Tensor) -> None:
        self._generator.set_state(state.cpu())

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(
            shape, generator=self._generator, dtype=torch.float64, device=self.device
        )

    def noise(self, *shape: int) -> Tensor:
        """Normal numbers of float32 resolution: ample for a move, and much quicker to draw."""
        return torch.randn(
            shape, generator=self._generator, dtype=torch.float32, device=self.device
        ).double()

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self._generator, device=self.device)

    def permutation(self, n: int) -> Tensor:
        return torch.randperm(n, generator=self._generator, device=self.device)

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's CPU generator for code that takes no other, and restore it afterwards."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self.integers(2**62, 1)))
            yield


@contextmanager
def plain_autograd() -> Iterator[None]:
    """Leave any inference mode and record no graph; code that needs gradients asks for them."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def chunk_size(device: torch.device, dim: int = 1) -> int:
    """How many points to work on at once: enough to fill the device, few enough to stay level."""
    rows = 2**14 if device.type == "cpu" else 2**18
    return max(1, rows * WIDE // max(WIDE, dim))
