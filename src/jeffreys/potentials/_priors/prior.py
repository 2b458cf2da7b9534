"""A prior in any of its spellings, as a product of checked factors."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._run.arguments import real_number
from ..._run.random import Random
from ...spaces._box import Box
from ...spaces._declaration import declare_box
from ...spaces._images import WithFixed
from ...spaces._space import Space
from ...spaces._variables import Layout, Variable
from .._bases import Gaussian, Uniform
from .factor import Factor
from .scipy_factor import fused, scipy_factor
from .torch_factor import TorchFactor


class Prior:
    """It works on the CPU, wherever the points are.

    Attributes:
        box: the support of the parameters that vary.
        space: the same, with any fixed parameters in their columns.
    """

    def __init__(self, prior: Any, names: Sequence[str] | None, label: str = "prior") -> None:
        entries = _entries(prior, label)
        parts = [_factor(name, each) for name, each in entries.items()]
        self.factors = [part for part in parts if isinstance(part, Factor)]
        if not self.factors:
            raise ValueError(f"{label} is empty" if not parts else f"{label} fixes every parameter")
        sizes = [part.size if isinstance(part, Factor) else 1 for part in parts]
        if names is None and isinstance(prior, Mapping):
            names = [
                key if size == 1 else f"{key}[{index}]"
                for key, size in zip(prior, sizes, strict=True)
                for index in range(size)
            ]
        names = declare_box(sum(sizes), names=names).names
        starts = itertools.accumulate(sizes, initial=0)
        fixed = {k: part for k, part in zip(starts, parts, strict=False) if isinstance(part, float)}
        low, high = (
            torch.cat([getattr(f, side) for f in self.factors]).tolist() for side in ("low", "high")
        )
        periodic = [factor.periodic for factor in self.factors for _ in range(factor.size)]
        self.box = Box(
            [name for k, name in enumerate(names) if k not in fixed], low, high, periodic
        )
        self.space: Space = WithFixed(self.box, names, fixed) if fixed else self.box
        if isinstance(prior, Mapping):
            shapes = (part.shape if isinstance(part, Factor) else () for part in parts)
            variables = tuple(map(Variable, map(str, prior), shapes))
            self.space.layout = Layout(names, variables, shaped=False)
        self._fused = fused(self.factors) if any(f.family for f in self.factors) else self.factors

    def draw(self, n: int, random: Random) -> Tensor:
        seeds = random.integers(2**62, len(self._fused)).tolist()
        return torch.cat([f.draw(n, seed) for f, seed in zip(self._fused, seeds, strict=True)], 1)

    def log_prob(self, points: Tensor) -> Tensor:
        """At points of `box`."""
        columns = points.double().cpu().split([factor.size for factor in self._fused], 1)
        parts = [factor.log_densities(x) for factor, x in zip(self._fused, columns, strict=True)]
        total = torch.cat(parts, 1).sum(1).to(points.device)
        # A density can overflow at a pole, or far out; no mass is there.
        return torch.where(total < torch.inf, total, -torch.inf)


def _entries(prior: Any, label: str) -> dict[str, Any]:
    if isinstance(prior, Mapping):
        return {f"{label}[{key!r}]": each for key, each in prior.items()}
    if _is_list(prior) and not _is_pair(prior):
        return {f"{label}[{index}]": each for index, each in enumerate(prior)}
    return {label: prior}


def _is_list(value: Any) -> bool:
    arrays = isinstance(value, np.ndarray | Tensor) and value.ndim > 0
    return arrays or (isinstance(value, Sequence) and not isinstance(value, str))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (
        isinstance(value, np.ndarray | Tensor) and not value.ndim
    )


def _is_pair(value: Any) -> bool:
    return _is_list(value) and len(value) == 2 and all(x is None or _is_number(x) for x in value)


def _factor(label: str, given: Any) -> Factor | float:
    if _is_number(given):
        return real_number(label, given)
    if _is_pair(given):
        if not all(x is not None and math.isfinite(x) for x in given) or given[0] >= given[1]:
            raise ValueError(
                f"{label} is uniform on (low, high), which must be finite and rising; got {given}"
            )
        given = Uniform(float(given[0]), float(given[1]))
    if isinstance(given, Uniform):
        given = torch.distributions.Uniform(given.low, given.high)
    if isinstance(given, Gaussian):
        given = torch.distributions.Normal(given.mean, given.scale)
    factor = (
        TorchFactor(label, given) if isinstance(given, Distribution) else scipy_factor(label, given)
    )
    if factor is None:
        raise TypeError(
            f"{label} must be a torch or SciPy distribution, a pair (low, high), or a number to "
            f"fix it at; got {type(given).__name__}"
        )
    if not (factor.low < factor.high).all():
        raise ValueError(
            f"{label} has no width: its support is {factor.low.tolist()} to {factor.high.tolist()}"
        )
    return factor
