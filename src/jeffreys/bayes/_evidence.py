"""The evidence, from draws that another sampler has made."""

from typing import Any

from .._fit import fit
from .._run.printing import announce
from .._run.runtime import plain_autograd
from .._tables.samples import as_rows, read_samples
from ..ensemble._estimate import Estimate
from ..generator._generator import sampling_calls
from ..potentials._potential import Potential, evaluator_of
from ._draws import draw_warnings

DRAWS, FEWEST_DRAWS, CALLS = 20_000, 1024, 2e5  # at most and at least; of them all, if annealed


@plain_autograd()
def evidence(
    posterior: Potential, draws: Any, *, seed: int | None = None, max_calls: int | None = None
) -> Estimate:
    """log Z from MCMC draws that you already have, such as a NUTS trace.

    A model is fitted where the draws lie, and its own weighted draws give log Z. So your draws may
    be correlated or biased, but a mode that they never came near is not looked for. It warns if
    they have not mixed, or if they disagree with the weighted draws.

    Args:
        posterior: a `Posterior`, or any other `Potential`.
        draws: in any form that `fit` takes as `references`.
        max_calls: a hard cap on the points that are evaluated.

    Examples:
        >>> import torch
        >>> normal = Potential(lambda x: x.square().sum(1) / 2, 2)
        >>> draws = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
        >>> round(evidence(normal, draws, seed=0).value, 2)  # log(2 pi)
        1.84
    """
    if not isinstance(posterior, Potential):
        raise TypeError(f"posterior must be a Posterior or a Potential, got {posterior!r}")
    space, before = evaluator_of(posterior).space, posterior.calls
    samples = read_samples(as_rows(draws, space.layout), space.names)
    generator = fit(posterior, references=samples, seed=seed, max_calls=max_calls, progress=False)
    n = max(FEWEST_DRAWS, min(DRAWS, int(CALLS / (generator.report.calls_per_draw or 1))))
    while (
        max_calls and n > 1 and sampling_calls(generator, n) > max_calls + before - posterior.calls
    ):
        n //= 2
    ensemble = generator.sample(n, seed=seed) if n >= FEWEST_DRAWS // 8 else None
    announce(draw_warnings(samples[1], space, ensemble))
    # With few draws left, the fit's own last check has had more.
    return ensemble.log_z if ensemble and n >= FEWEST_DRAWS else generator.report.log_z
