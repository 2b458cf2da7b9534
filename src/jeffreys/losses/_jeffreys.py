"""The reverse and forward Kullback-Leibler divergences, and their sum: the Jeffreys divergence."""

import itertools
from collections.abc import Callable
from typing import Any, cast

import torch
from nflows.transforms import Transform
from torch import Tensor
from torch.distributions import Distribution

from .._run.arguments import Numbers, Points, as_float64, positive_number, real_number
from ..ensemble._weights import log_weight
from ..potentials._bases import Base
from ..potentials._evaluator import EnergyFunction, check_result
from ._terms import lambdas, renyi_mean, score_function_reverse

AnyEnergy = EnergyFunction | Base | Distribution


def reverse_kl(
    flow: Transform,
    source_points: Points,
    source: AnyEnergy,
    target: AnyEnergy,
    *,
    alpha: float = 1.0,
    score_function: bool = False,
) -> Tensor:
    """The mean of r = U_1(F(x)) - U_0(x) - log det F'(x) over draws x of the source.

    With normalised energies this is KL(q || p), from the flow's density q to the target p, and
    otherwise it is lower by log(Z_1 / Z_0). It needs no samples of the target, and it makes the
    flow accurate where it draws, but it does not notice a mode that the flow has dropped.

    Args:
        flow: an nflows `Transform` whose `forward` maps the source to the target.
        source_points: `(n, dim)` draws of the source.
        source, target: U_0 and U_1. Each is a function from `(n, dim)` to `(n,)`, a `Potential`,
            a base, or a torch distribution.
        alpha: gives the Renyi divergence of this order, log E[exp((alpha - 1) r)] / (alpha - 1).
        score_function: hold the draws fixed and differentiate their log-density instead, as `fit`
            does. The value is the same. This is also done for a target with no gradient.

    Examples:
        >>> import jeffreys as jf
        >>> source, target = jf.Gaussian(0, 1), jf.Gaussian(1, 1)  # their divergence is 1/2
        >>> x = source.sample(10_000, seed=0)
        >>> round(reverse_kl(jf.flows.SplineFlow(1), x, source, target).item(), 1)
        0.5
    """
    alpha, x = positive_number("alpha", alpha), _as_input("source_points", source_points)
    y, log_det = _through(flow, flow.forward, x)
    energies = _energies("target", target, y.detach() if score_function else y)
    if score_function or _lacks_gradient(energies, y):
        log_w = _pulled_log_weights(flow, y.detach(), source, energies.detach())
        return score_function_reverse(log_w, alpha)
    return renyi_mean(-log_weight(_energies("source", source, x), energies, log_det), alpha)


def forward_kl(
    flow: Transform,
    references: Points,
    source: AnyEnergy,
    target: AnyEnergy,
    *,
    alpha: float = 1.0,
    log_weights: Numbers | None = None,
) -> Tensor:
    """The mean of s = U_0(F^-1(y)) - U_1(y) - log det (F^-1)'(y) over samples y of the target.

    With normalised energies this is KL(p || q), and otherwise it is higher by log(Z_1 / Z_0). It
    makes the flow cover every mode that the references show, but also copy their errors.

    Args:
        references: `(m, dim)` samples of the target.
        log_weights: `(m,)`, if they are weighted. They need not be normalised.
        flow, source, target, alpha: as in `reverse_kl`.

    Examples:
        >>> import jeffreys as jf
        >>> source, target = jf.Gaussian(0, 1), jf.Gaussian(1, 1)
        >>> y = target.sample(10_000, seed=0)
        >>> round(forward_kl(jf.flows.SplineFlow(1), y, source, target).item(), 1)
        0.5
    """
    alpha, y = positive_number("alpha", alpha), _as_input("references", references)
    log_w = _pulled_log_weights(flow, y, source, _energies("target", target, y))
    return renyi_mean(log_w, alpha, _as_log_weights(log_weights, y))


def jeffreys(
    flow: Transform,
    source_points: Points,
    references: Points,
    source: AnyEnergy,
    target: AnyEnergy,
    *,
    theta: float = 0.5,
    alpha: float = 1.0,
    log_weights: Numbers | None = None,
    score_function: bool = False,
) -> Tensor:
    """lambda_0 x `reverse_kl` + lambda_1 x `forward_kl`: accurate, and covering every mode.

    The weights are the paper's: lambda_0 = theta tr Cov(source_points), and
    lambda_1 = (1 - theta) tr Cov(references). So theta = 1 leaves only the reverse term, and
    theta = 0 only the forward one. The other arguments are those of the two terms.

    Examples:
        >>> import torch
        >>> import jeffreys as jf
        >>> source, target, flow = jf.Gaussian(0, 1), jf.Gaussian(1, 1), jf.flows.SplineFlow(1)
        >>> x, y = source.sample(10_000, seed=0), target.sample(10_000, seed=1)
        >>> optimiser = torch.optim.Adam(flow.parameters(), lr=0.01)
        >>> before = jeffreys(flow, x, y, source, target)
        >>> before.backward()
        >>> optimiser.step()
        >>> round(before.item(), 1), bool(jeffreys(flow, x, y, source, target) < before)
        (0.5, True)
    """
    theta = real_number("theta", theta, 0, 1)
    x = _as_input("source_points", source_points)
    y = _as_input("references", references)
    variances = _total_variance(x, None), _total_variance(y, _as_log_weights(log_weights, y))
    on_reverse, on_forward = lambdas(theta, *variances)
    loss = x.new_zeros((), dtype=torch.float64)
    if theta > 0:
        reverse = reverse_kl(flow, x, source, target, alpha=alpha, score_function=score_function)
        loss = loss + on_reverse * reverse
    if theta < 1:
        forward = forward_kl(flow, y, source, target, alpha=alpha, log_weights=log_weights)
        loss = loss + on_forward * forward
    return loss


def _pulled_log_weights(flow: Transform, y: Tensor, source: AnyEnergy, energies: Tensor) -> Tensor:
    x, inverse_log_det = _through(flow, flow.inverse, y)
    source_energies = _energies("source", source, x)
    if _lacks_gradient(source_energies, x):
        raise ValueError(
            "the source's energy has no gradient, which training through the inverse needs"
        )
    return log_weight(source_energies, energies, -inverse_log_det)


def _energies(name: str, energy: AnyEnergy, points: Tensor) -> Tensor:
    n = len(points)
    if isinstance(energy, Distribution):  # a batch of distributions stands for their product
        return -energy.log_prob(points).reshape(n, -1).sum(1).double()
    if not (isinstance(energy, Base) or callable(energy)):
        raise TypeError(
            f"{name} must be a function, a potential or a base, got {type(energy).__name__}"
        )
    values = -energy.log_prob(points) if isinstance(energy, Base) else energy(points)
    check_result(name, values, [(n,), (n, 1)], f"points of shape {tuple(points.shape)}")
    return values.reshape(n).double()


def _lacks_gradient(energies: Tensor, points: Tensor) -> bool:
    """A flat energy has no graph either, and needs none."""
    if energies.requires_grad or not points.requires_grad:
        return False
    return len(energies[energies.isfinite()].unique()) > 1


def _as_input(name: str, values: Points) -> Tensor:
    floating = isinstance(values, Tensor) and values.is_floating_point()
    points = cast(Tensor, values) if floating else as_float64(name, values)
    if points.ndim != 2 or not len(points):
        raise ValueError(f"{name} must have shape (n, dim), got {tuple(points.shape)}")
    return points


def _through(
    flow: Transform, direction: Callable[..., Any], points: Tensor
) -> tuple[Tensor, Tensor]:
    """The flow works in its own dtype, and the energies get that of the points."""
    held = (x for x in itertools.chain(flow.parameters(), flow.buffers()) if x.is_floating_point())
    outputs, log_det = direction(points.to(next(held, points).dtype))
    return outputs.to(points.dtype), log_det


def _as_log_weights(values: Numbers | None, references: Tensor) -> Tensor | None:
    if values is None:
        return None
    log_weights = as_float64("log_weights", values).to(references.device)
    if log_weights.shape != references.shape[:1]:
        wanted = f"({len(references)},)"
        raise ValueError(f"log_weights must have shape {wanted}, got {tuple(log_weights.shape)}")
    return log_weights


def _total_variance(points: Tensor, log_weights: Tensor | None) -> Tensor:
    """The trace of the covariance."""
    points = points.detach().double()
    shares = (torch.zeros_like(points[:, 0]) if log_weights is None else log_weights).softmax(0)
    return (shares @ (points - shares @ points).square()).sum()
