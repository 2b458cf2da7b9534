"""A number with its standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import CPU
from .._storage.codec import record
from ._influence import Influence, combined, error_of, of_its_own

NO_EVIDENCE = "the evidence is undefined"
SURE, BEYOND_CHANCE = 4, 300.0  # errors; by Markov's inequality, times that Z is seldom overstated


@record("estimate")
@dataclass(frozen=True)
class Estimate:
    """A value and its standard error: floats, or float64 tensors for a vector.

    Arithmetic, `abs`, `sqrt`, `exp` and `log` carry the error along, to first order. Estimates from
    one ensemble share their noise, and that is allowed for. Others are taken to be independent.

    Attributes:
        caveat: the source of a bias that the error leaves out, or the reason why a log Z is no
            evidence. It is empty if there is neither.
        seen: false, for each entry, if no draw fell in its event. A probability is then 0, and
            its error is one over the effective number of draws.
        bound: for each entry, 1 if the value is only a lower bound, and -1 if an upper one. The
            error is then infinite. It is 0 for an estimate.

    Examples:
        >>> print(Estimate(164.69571, 0.00123))
        164.6957 +/- 0.0012
        >>> (Estimate(-3.0, 0.03) - Estimate(-5.0, 0.04)).exp()
        7.39 +/- 0.37
        >>> f"{Estimate(3.0, 0.01) ** 2:.2f}"
        '9.00 +/- 0.06'
    """

    value: Any
    error: Any
    caveat: str = ""
    seen: Any = True
    bound: Any = field(default=0, kw_only=True)

    def __float__(self) -> float:
        return float(self.value)

    def __getstate__(self) -> dict[str, Any]:
        """As arrays, since a tensor cannot be received from a process that has ended."""
        return _with_influence_as(lambda x: x.numpy(force=True), vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_with_influence_as(_as_tensor, state))

    def __getitem__(self, index: Any) -> "Estimate":
        """Some entries of a vector."""
        seen, bound = (_like(x, self.value)[index] for x in (self.seen, self.bound))
        found = estimate_from(self.value[index], self.error[index], self.caveat, seen, bound)
        if "_influence" not in vars(self):
            return found
        places = torch.arange(self.value.numel(), device=CPU).view(self.value.shape)[index]
        parts = influence_of(self).items()
        return influenced(
            found, {key: x.expand(*self.value.shape, -1).flatten(0, -2)[places] for key, x in parts}
        )

    def __add__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (a + b, 1, 1), self, other)

    def __sub__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (a - b, 1, -1), self, other)

    def __rsub__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (b - a, -1, 1), self, other)

    def __mul__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (a * b, b, a), self, other)

    def __truediv__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (a / b, 1 / b, -a / b / b), self, other)

    def __rtruediv__(self, other: Any) -> "Estimate":
        return _applied(lambda a, b: (b / a, -b / a / a, 1 / a), self, other)

    def __neg__(self) -> "Estimate":
        return self * -1

    def __pow__(self, power: float) -> "Estimate":
        if isinstance(power, Estimate):
            return (self.log() * power).exp()
        return _applied(lambda a, b: (a**b, b * a ** (b - 1), 0), self, power)

    def __abs__(self) -> "Estimate":
        return _applied(lambda a: (a.abs(), torch.where(a == 0, 1, a.sgn().conj())), self)

    __radd__, __rmul__ = __add__, __mul__
    __array_priority__ = 100  # so that an array on the left hands over, and does not loop

    def exp(self) -> "Estimate":
        """As for a Bayes factor: `(a.log_z - b.log_z).exp()`."""
        return _applied(lambda a: (a.exp(), a.exp()), self)

    def sqrt(self) -> "Estimate":
        """As for a standard deviation, from a variance."""
        return self**0.5

    def log(self) -> "Estimate":
        """Of a positive estimate."""
        if (_as_tensor(self.value).real < 0).any():
            raise ValueError(f"{self} is negative, so it has no logarithm")
        return _applied(lambda a: (a.log(), 1 / a), self)

    def __format__(self, spec: str) -> str:
        """The same format for the value and its error."""
        notes = ["only a bound: the sampling has not converged"] if is_bound(self) else []
        if self.caveat:
            notes.append("the error leaves out the bias of " * is_biased(self) + self.caveat)
        return as_text(self, spec) + (f" ({'; '.join(notes)})" if notes else "")

    def __repr__(self) -> str:
        return format(self)


def _with_influence_as(convert: Callable[[Any], Any], state: dict[str, Any]) -> dict[str, Any]:
    if "_influence" not in state:
        return dict(state)
    return state | {"_influence": {key: convert(x) for key, x in state["_influence"].items()}}


def influenced(estimate: Estimate, influence: Influence) -> Estimate:
    """It is no field, so files and comparisons leave it out."""
    vars(estimate)["_influence"] = influence
    return estimate


def influence_of(estimate: Estimate) -> Influence:
    if "_influence" not in vars(estimate):
        influenced(
            estimate,
            of_its_own(_as_tensor(estimate.error).expand(_as_tensor(estimate.value).shape)),
        )
    return vars(estimate)["_influence"]


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """Along a new first axis."""
    rows = [
        (
            value := _as_tensor(x.value),
            _as_tensor(x.error),
            _like(x.seen, value),
            _like(x.bound, value),
        )
        for x in estimates
    ]
    value, error, seen, bound = map(torch.stack, zip(*rows, strict=True))
    places = torch.eye(len(value), dtype=torch.float64, device=CPU).view(
        len(value), len(value), *[1] * (value.ndim - 1)
    )
    influence = combined(zip(places, map(influence_of, estimates), strict=True))
    return influenced(estimate_from(value, error, _caveats(estimates), seen, bound), influence)


def _as_tensor(value: Any) -> Tensor:
    tensor = (
        value.detach().cpu()
        if isinstance(value, Tensor)
        else torch.tensor(np.asarray(value), device=CPU)
    )
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _like(flags: Any, value: Tensor) -> Tensor:
    return torch.as_tensor(flags, device=value.device).expand_as(value)


def _caveats(estimates: Sequence[Estimate]) -> str:
    return "; ".join(dict.fromkeys(x.caveat for x in estimates if x.caveat))


def _applied(rule: Callable[..., tuple[Any, ...]], *operands: Any) -> Estimate:
    """`rule` gives a function's value, and then its slope with respect to each operand."""
    try:
        numbers = [_as_tensor(x.value if isinstance(x, Estimate) else x) for x in operands]
    except (TypeError, ValueError):
        return cast(Estimate, NotImplemented)
    value, *slopes = rule(*numbers)
    pairs = [
        (slope, x) for slope, x in zip(slopes, operands, strict=True) if isinstance(x, Estimate)
    ]
    influence = combined(
        (_as_tensor(slope).expand_as(value), influence_of(x)) for slope, x in pairs
    )
    # A function of a probability that was not seen, such as 1 - p, is known to within its error.
    seen = torch.stack([_like(x.seen, value) for _, x in pairs]).all(0)
    seen = seen | ((value != 0) & value.isfinite())
    # Bounds that all push the same way give a bound. Any other operand leaves nothing known.
    sides = torch.stack(
        [_as_tensor(slope).real.sign() * _like(x.bound, value) for slope, x in pairs]
    )
    bound = sides[0].where((sides == sides[0]).all(0), 0).nan_to_num(0).long()
    found = estimate_from(value, error_of(influence), _caveats([x for _, x in pairs]), seen, bound)
    return influenced(found, influence)


def is_bound(estimate: Estimate) -> bool:
    return bool(torch.as_tensor(estimate.bound, device=CPU).any())


def lower_bound(log_z: Estimate) -> Estimate:
    """Exact weights are unbiased for Z, so whatever they miss, they can hardly overshoot."""
    if log_z.bound:
        return log_z
    margin = min(math.log(BEYOND_CHANCE), SURE * log_z.error)
    return Estimate(log_z.value - margin, math.inf, log_z.caveat, bound=1)


def without_error(estimate: Estimate) -> Estimate:
    return replace(estimate, error=estimate.error + math.inf)


def is_biased(estimate: Estimate) -> bool:
    return bool(estimate.caveat) and not estimate.caveat.startswith(NO_EVIDENCE)


def as_evidence(log_z: Estimate, no_evidence: str) -> Estimate:
    """With the reason, if there is one, why this integral is no evidence."""
    if not no_evidence or NO_EVIDENCE in log_z.caveat:
        return log_z
    caveats = log_z.caveat, f"{NO_EVIDENCE}, since {no_evidence}"
    return influenced(replace(log_z, caveat="; ".join(filter(None, caveats))), influence_of(log_z))


def estimate_from(
    value: Tensor,
    error: Tensor,
    caveat: str = "",
    seen: Tensor | bool = True,
    bound: Tensor | int = 0,
) -> Estimate:
    """Plain numbers for a single value, and CPU tensors for a vector."""
    seen, bound = _like(seen, value), _like(bound, value)
    if value.ndim == 0:
        return Estimate(value.item(), error.item(), caveat, seen.item(), bound=bound.item())
    return Estimate(value.cpu(), error.cpu(), caveat, seen.cpu().clone(), bound=bound.cpu().clone())


def as_text(estimate: Estimate, spec: str = "") -> str:
    """The value and the error; by default, to the digits that the error leaves meaningful."""
    if isinstance(estimate.value, Tensor) and estimate.value.ndim:
        return f"[{', '.join(as_text(estimate[k], spec) for k in range(len(estimate.value)))}]"
    if not estimate.seen:
        bound = (
            f" (probability below {3 * estimate.error:.1g})" if estimate.error < math.inf else ""
        )
        return f"not seen{bound}"
    if estimate.bound:
        return f"{'>=' if estimate.bound > 0 else '<='} {estimate.value:{spec or '.6g'}}"
    if spec:
        return f"{estimate.value:{spec}} +/- {estimate.error:{spec}}"
    if not 0 < estimate.error < math.inf:
        return f"{estimate.value:.6g} +/- {estimate.error:g}"
    last_digit = math.floor(math.log10(estimate.error)) - 1
    if -8 <= last_digit <= 4:
        decimals = max(0, -last_digit)
        return f"{estimate.value:.{decimals}f} +/- {estimate.error:.{decimals}f}"
    digits = math.floor(math.log10(max(abs(estimate.value), estimate.error))) - last_digit
    return f"{estimate.value:.{min(digits, 12)}e} +/- {estimate.error:.1e}"
