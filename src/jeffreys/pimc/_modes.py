"""Normal modes of a closed path of N beads, on `(..., N, dim)` tensors.

Bead j is the sum of the modes times 1, sqrt 2 cos(2 pi j / N), sqrt 2 sin(2 pi j / N),
sqrt 2 cos(4 pi j / N) and so on. For even N the last is (-1)^j. So mode 0 is the centroid, and
each mode is the same Fourier coefficient of the path at every N.
"""

import math

import torch
from torch import Tensor


def to_beads(modes: Tensor) -> Tensor:
    count, rows = modes.shape[-2], modes.mT
    zero = torch.zeros_like(rows[..., :1])
    parts = [rows[..., :1], zero, rows[..., 1:] * _spectrum_factors(count, modes)]
    pairs = torch.cat(parts if count % 2 else [*parts, zero], -1).unflatten(-1, (-1, 2))
    return torch.fft.irfft(torch.view_as_complex(pairs.contiguous()), count, norm="forward").mT


def to_modes(beads: Tensor) -> Tensor:
    count = beads.shape[-2]
    parts = torch.view_as_real(torch.fft.rfft(beads.mT, norm="forward")).flatten(-2)
    waves = parts[..., 2 : count + 1] / _spectrum_factors(count, beads)
    return torch.cat([parts[..., :1], waves], -1).mT


def springs(beads: int, beta: float, mass: Tensor) -> Tensor:
    """beta m omega_k^2, `(beads, dim)`: the precision that the springs give each mode."""
    waves = torch.arange(1, beads + 1, dtype=mass.dtype, device=mass.device) // 2
    return (2 * beads * (math.pi * waves / beads).sin()).square()[:, None] * mass / beta


def _spectrum_factors(count: int, like: Tensor) -> Tensor:
    """From modes 1 and up to the real and imaginary parts of the spectrum."""
    index = torch.arange(1, count, device=like.device)
    unpaired = (index == count - 1) & (count % 2 == 0)
    return torch.where(unpaired, 1, (2 * (index % 2) - 1).to(like.dtype) / math.sqrt(2))
