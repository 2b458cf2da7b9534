"""A network that stands in for a stage's log-weight."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .._run.random import Random
from .._storage.codec import record
from ..potentials._path import Path
from ._estimates import estimated
from ._sgld import UNADJUSTED

HIDDEN, DEPTH, FREQUENCIES = 64, 3, (1.0, 2.0, 4.0)  # small, since every draw calls it


NOTABLE_ERROR, NOTABLE_SHIFT = 0.25, 0.02  # rms in log w, which costs 6% of the ESS; 2% of a weight


@record("audit")
class Audit(NamedTuple):
    """A surrogate beside the true weights, on points that it was not fitted to."""

    true_cess: float
    error: float  # the rms error of a log-weight, where the mass is
    shift: float  # what it adds to log Z

    def warnings(self, subject: str) -> Iterator[str]:
        if self.error > NOTABLE_ERROR or abs(self.shift) > NOTABLE_SHIFT:
            yield (
                f"{subject}'s surrogate log-weights are off by {self.error:.2g} (rms), which moves "
                f"log Z by {self.shift:+.2g}. Neither the ESS nor the errors show this. Use exact "
                "weights if there are any, or an energy with less noise."
            )


@record("surrogate")
class Surrogate(nn.Module):
    """log w = phi(x) - psi(y) + log J, where y = F(x).

    y is a function of x, so phi and psi cannot be told apart, and one network serves. It sees x,
    y and log J and starts out constant, which is right for a perfect flow.
    """

    mean: Tensor
    scale: Tensor
    level: Tensor
    ceiling: Tensor
    audit: Audit | None = None

    def __init__(self, dim: int) -> None:
        super().__init__()
        inputs = 2 * dim + 1
        widths = [inputs * (1 + 2 * len(FREQUENCIES)), *[HIDDEN] * DEPTH, 1]
        self.weights = nn.ParameterList(
            torch.zeros(before, after, dtype=torch.float32) for before, after in pairwise(widths)
        )
        self.biases = nn.ParameterList(torch.zeros(w, dtype=torch.float32) for w in widths[1:])
        self.register_buffer("mean", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(inputs, dtype=torch.float64))
        self.register_buffer("level", torch.zeros((), dtype=torch.float64))
        # A network can extrapolate wildly, and one wild weight would swamp all the rest.
        self.register_buffer("ceiling", torch.full((), torch.inf, dtype=torch.float64))

    def to_fields(self) -> dict[str, Any]:
        return {"weights": dict(self.state_dict()), "audit": self.audit}

    @classmethod
    def from_fields(cls, weights: dict[str, Tensor], audit: Audit | None = None) -> Self:
        surrogate = cls(len(weights["mean"]) // 2).requires_grad_(False)
        surrogate.load_state_dict(weights)
        surrogate.audit = audit
        return surrogate

    def weigh(
        self, sources: Tensor, points: Tensor, log_det: Tensor, path: Path, t: float
    ) -> tuple[Tensor, Tensor]:
        energies = estimated(path).at(t).value(points)  # one estimate is enough to show a wall
        learned = self(self.inputs(sources, points, log_det))
        return energies, torch.where(energies.isfinite(), learned, -torch.inf)

    def caveat(self, moved: bool) -> str:
        return f"surrogate weights and {UNADJUSTED}" if moved else "surrogate weights"

    @staticmethod
    def inputs(sources: Tensor, points: Tensor, log_det: Tensor) -> Tensor:
        return torch.cat([sources, points, log_det[..., None]], -1)

    def start(self, inputs: Tensor, level: Tensor, random: Random) -> None:
        spread = inputs.std(0)
        self.mean, self.scale, self.level = inputs.mean(0), spread.where(spread > 0, 1), level
        for weight in list(self.weights)[:-1]:
            weight.copy_(random.normal(*weight.shape) / len(weight) ** 0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        standard = ((inputs - self.mean) / self.scale).float()
        waves = [wave(f * standard) / f for f in FREQUENCIES for wave in (torch.sin, torch.cos)]
        (first, *middle, last) = zip(self.weights, self.biases, strict=True)
        hidden = silu(torch.cat([standard, *waves], -1) @ first[0] + first[1])
        for weight, bias in middle:
            hidden = hidden + silu(hidden @ weight + bias)
        return (self.level + (hidden @ last[0] + last[1])[..., 0].double()).minimum(self.ceiling)
