"""A number with its standard error."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._storage.codec import record

NO_EVIDENCE = "the evidence is undefined"


@record("estimate")
@dataclass(frozen=True)
class Estimate:
    """A value and its standard error: floats, or float64 tensors for a vector.

    Attributes:
        caveat: the source of a bias that the error leaves out, or the reason why a log Z is no
            evidence. It is empty if there is neither.
        seen: false, for each entry, if no draw fell in its event. A probability is then 0, and
            its error is one over the effective number of draws.

    Examples:
        >>> print(Estimate(164.69571, 0.00123))
        164.6957 +/- 0.0012
    """

    value: Any
    error: Any
    caveat: str = ""
    seen: Any = True

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        """Some entries of a vector."""
        seen = torch.as_tensor(self.seen, device=self.value.device).expand_as(self.value)
        return estimate_from(self.value[index], self.error[index], self.caveat, seen[index])

    def __repr__(self) -> str:
        note = "the error leaves out the bias of " * is_biased(self) + self.caveat
        return f"{as_text(self)} ({note})" if note else as_text(self)


def is_biased(estimate: Estimate) -> bool:
    return bool(estimate.caveat) and not estimate.caveat.startswith(NO_EVIDENCE)


def as_evidence(log_z: Estimate, no_evidence: str) -> Estimate:
    """With the reason, if there is one, why this integral is no evidence."""
    if not no_evidence or NO_EVIDENCE in log_z.caveat:
        return log_z
    caveats = log_z.caveat, f"{NO_EVIDENCE}, since {no_evidence}"
    return replace(log_z, caveat="; ".join(filter(None, caveats)))


def estimate_from(
    value: Tensor, error: Tensor, caveat: str = "", seen: Tensor | None = None
) -> Estimate:
    """Plain numbers for a single value, and CPU tensors for a vector."""
    seen = torch.ones_like(value, dtype=torch.bool) if seen is None else seen
    if value.ndim == 0:
        return Estimate(value.item(), error.item(), caveat, seen.item())
    return Estimate(value.cpu(), error.cpu(), caveat, seen.cpu())


def as_text(estimate: Estimate) -> str:
    """The value and the error, to the digits that the error leaves meaningful."""
    if isinstance(estimate.value, Tensor) and estimate.value.ndim:
        return f"[{', '.join(as_text(estimate[index]) for index in range(len(estimate.value)))}]"
    if not estimate.seen:
        bound = (
            f" (probability below {3 * estimate.error:.1g})" if estimate.error < math.inf else ""
        )
        return f"not seen{bound}"
    if not 0 < estimate.error < math.inf:
        return f"{estimate.value:.6g} +/- {estimate.error:g}"
    last_digit = math.floor(math.log10(estimate.error)) - 1
    if -8 <= last_digit <= 4:
        decimals = max(0, -last_digit)
        return f"{estimate.value:.{decimals}f} +/- {estimate.error:.{decimals}f}"
    digits = math.floor(math.log10(max(abs(estimate.value), estimate.error))) - last_digit
    return f"{estimate.value:.{min(digits, 12)}e} +/- {estimate.error:.1e}"
