"""A prior in any of its spellings, as a product of checked factors."""

import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._run.arguments import real_number
from ..._run.random import Random
from ..._run.runtime import joined
from ...spaces._box import Box
from ...spaces._declaration import declare_box
from ...spaces._images import Block, Embedded
from ...spaces._space import Space
from ...spaces._variables import Layout, Variable
from .._bases import Gaussian, Uniform
from .constrained import ChartFactor, Ordered, OrderStatistics
from .discrete import DiscreteFactor
from .factor import Factor
from .families import TRIED
from .scipy_factor import fused, scipy_factor
from .torch_factor import copied_to, torch_factor


class Prior:
    """It takes points on any device, and evaluates each factor on that factor's own.

    Attributes:
        box: the support of the parameters that vary.
        space: the same in the user's columns, with constrained variables and fixed parameters.
    """

    def __init__(
        self, prior: Any, names: Sequence[str] | None, label: str = "prior", named: bool = False
    ) -> None:
        parts = [_factor(name, each) for name, each in _entries(prior, label).items()]
        # A simplex of one entry has no free coordinate.
        self.factors = [part for part in parts if isinstance(part, Factor) and part.size]
        if not self.factors:
            raise ValueError(f"{label} is empty" if not parts else f"{label} fixes every parameter")
        keys = list(prior) if isinstance(prior, Mapping) else None
        layout = _layout(parts, keys, names, named)
        self.space = _space(parts, keys, layout.names)
        self.box: Box = self.space.box
        self.space.layout = layout
        self.space.steps = sum(x.size for x in self.factors if isinstance(x, DiscreteFactor))
        self._fused = fused(self.factors) if any(f.family for f in self.factors) else self.factors
        self._evaluated = self._fused

    def to(self, device: torch.device) -> Self:
        other = copy.copy(self)
        other._evaluated = [_on(device, factor) for factor in self._fused]  # noqa: SLF001
        return other

    def draw(self, n: int, random: Random) -> Tensor:
        seeds = random.seeds(len(self._fused))
        return torch.cat([f.draw(n, seed) for f, seed in zip(self._fused, seeds, strict=True)], 1)

    def log_prob(self, points: Tensor) -> Tensor:
        """At points of `box`."""
        columns = points.double().split([factor.size for factor in self._evaluated], 1)
        pairs = zip(self._evaluated, columns, strict=True)
        parts = [each.log_densities(x.to(each.low.device)).to(x.device) for each, x in pairs]
        total = joined(parts, 1).sum(1)
        # A density can overflow at a pole, or far out; no mass is there.
        return torch.where(total < torch.inf, total, -torch.inf)


def _on(device: torch.device, factor: Factor) -> Factor:
    """A copy there, if it is seen to work there. One that needs SciPy or the host stays behind."""
    with suppress(Exception):
        if (moved := copied_to(device, factor, {})).agrees_with(factor, factor.draw(TRIED, 0)):
            return cast(Factor, moved)
    return factor


def _layout(
    parts: Sequence[Factor | float],
    keys: list[Any] | None,
    names: Sequence[str] | None,
    named: bool,
) -> Layout:
    if named and keys is None and names is None:
        raise ValueError("named=True needs names: give the prior as a dict")
    variables = list(map(_variable, keys or [""] * len(parts), parts))
    # Version 0.1 knew only columns, so a posterior that it could state keeps their names.
    shaped = named or any(isinstance(part, ChartFactor) for part in parts)
    if names is None and keys:
        flat = [Variable(each.name, (each.size,) * (each.size > 1)) for each in variables]
        names = Layout.of(variables if shaped else flat).names
    names = declare_box(sum(each.size for each in variables), names=names).names
    if keys is None:
        redundant = [k in each.redundant for each in variables for k in range(each.size)]
        variables = [
            Variable(name, (), (0,) * flag) for name, flag in zip(names, redundant, strict=True)
        ]
    return Layout(names, tuple(variables), shaped)


def _variable(key: Any, part: Factor | float) -> Variable:
    if not isinstance(part, Factor):
        return Variable(str(key), (), redundant=(0,))
    if not isinstance(part, ChartFactor):
        return Variable(str(key), part.shape)
    starts = range(0, math.prod(part.shape), part.chart.size)
    return Variable(
        str(key), part.shape, tuple(start + k for start in starts for k in part.chart.redundant)
    )


def _space(parts: Sequence[Factor | float], keys: list[Any] | None, names: Sequence[str]) -> Space:
    labels: list[str] = []
    fixed, blocks, column = {}, [], 0
    for index, part in enumerate(parts):
        own = names[column : column + _variable("", part).size]
        if isinstance(part, ChartFactor):
            blocks.append(Block(part.chart, part.count, len(labels), column))
            whole = keys[index] if keys else f"{own[0]} to {own[-1]}"
            labels += [f"free coordinate {k} of {whole}" for k in range(part.size)]
        elif isinstance(part, Factor):
            labels += own
        else:
            fixed[column] = part
        column += len(own)
    factors = [part for part in parts if isinstance(part, Factor)]
    low, high = torch.cat([torch.stack([each.low, each.high]) for each in factors], 1).tolist()
    box = Box(labels, low, high, [circle for each in factors for circle in each.circles])
    return Embedded(box, names, fixed, blocks) if fixed or blocks else box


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
    if isinstance(given, Ordered):
        return OrderStatistics(label, _factor(label, given.entry), given.size)
    if _is_pair(given):
        if not all(x is not None and math.isfinite(x) for x in given) or given[0] >= given[1]:
            raise ValueError(
                f"{label} is uniform on (low, high), which must be finite and rising; got {given}"
            )
        given = Uniform(float(given[0]), float(given[1]))
    if isinstance(given, Uniform):  # it holds a number as a vector of one
        given = torch.distributions.Uniform(given.low.squeeze(), given.high.squeeze())
    if isinstance(given, Gaussian):
        given = torch.distributions.Normal(given.mean.squeeze(), given.scale.squeeze())
    factor = (
        torch_factor(label, given)
        if isinstance(given, Distribution)
        else scipy_factor(label, given)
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
