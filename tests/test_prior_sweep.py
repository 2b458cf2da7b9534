"""Every continuous distribution of SciPy and torch is either right as a prior, or refused by name.

No fit is needed. The density that the samplers see, in free coordinates, is integrated on a grid of
our own, and compared with the distribution's own cumulative function and with our draws.
"""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import rng
from scipy import stats
from scipy.stats._distr_params import distcont
from torch import distributions as D

import jeffreys as jf

DRAWS, CELLS = 4000, 60
DRAW_TOLERANCE = math.sqrt(math.log(2e6) / (2 * DRAWS))  # by the DKW inequality, once in a million
# Each density or draw of these is itself a slow quadrature or root search.
TOO_SLOW = {"levy_stable", "studentized_range", "gausshyper", "ksone", "kstwo", "rel_breitwigner"}
ORDINARY = [(name, shapes) for name, shapes in distcont if name not in TOO_SLOW]

pytestmark = pytest.mark.slow


def real(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def check(prior, cdf, may_refuse):
    try:
        base = jf.Posterior(lambda x: 0 * x[:, 0], {"it": prior})._base
    except ValueError as error:
        assert may_refuse, error  # noqa: PT017
        assert "prior['it']" in str(error)  # noqa: PT017
        return
    draws = base.draw(rng(), DRAWS)[:, 0].sort().values
    ranks = torch.arange(100, DRAWS - 99, 100)
    edges = draws[ranks]
    # Midpoints that crowd toward each stretch's ends, where a pole or a jump is likeliest.
    marks = (1 - torch.linspace(0, math.pi, CELLS + 1).double().cos()) / 2
    grid = torch.lerp(edges[:-1, None], edges[1:, None], marks)
    middles = (grid[:, 1:] + grid[:, :-1]) / 2
    masses = ((-base.value(middles[..., None])).exp() * grid.diff()).sum(1).cumsum(0)
    assert (masses - (ranks[1:] - ranks[0]) / DRAWS).abs().max() < 2 * DRAW_TOLERANCE
    box = base.prior.box
    x = box(edges[:, None])[0][:, 0]
    resolved = (x - box.low).minimum(box.high - x) > (1e-10 * x.abs()).clamp(min=1e-250)
    resolved &= x.abs() < 1e250
    if resolved.sum() > 1:
        expected = torch.as_tensor(cdf(x[resolved]))
        found = torch.cat([masses.new_zeros(1), masses])[resolved]
        gaps = (expected + found if x[0] > x[-1] else expected - found)[~expected.isnan()]
        assert not len(gaps) or gaps.max() - gaps.min() < 3e-3


def check_scipy(frozen, may_refuse):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check(frozen, lambda x: frozen.cdf(x.numpy()), may_refuse)


@pytest.mark.parametrize(("name", "shapes"), ORDINARY, ids=[name for name, _ in ORDINARY])
@pytest.mark.parametrize(("loc", "scale"), [(0, 1), (3e40, 1e40), (0, 1e-40)])
def test_scipy_with_ordinary_shapes_in_any_units(name, shapes, loc, scale):
    check_scipy(getattr(stats, name)(*shapes, loc=loc, scale=scale), may_refuse=False)


@pytest.mark.parametrize(("name", "shapes"), [each for each in ORDINARY if each[1]], ids=str)
@pytest.mark.parametrize("factor", [0.003, 40])
def test_scipy_with_extreme_shapes(name, shapes, factor):
    check_scipy(getattr(stats, name)(*(factor * np.array(shapes))), may_refuse=True)


def torch_distributions(a, b):
    normal, pair = D.Normal(0 * a, b), torch.stack([a, 2 * a])
    return [
        *(
            kind(a, b)
            for kind in (D.Beta, D.Cauchy, D.FisherSnedecor, D.Gamma, D.Gumbel, D.InverseGamma)
        ),
        *(kind(a, b) for kind in (D.Kumaraswamy, D.Laplace, D.LogNormal, D.Normal, D.Pareto)),
        *(kind(a, b) for kind in (D.StudentT, D.VonMises, D.Weibull)),
        *(kind(a) for kind in (D.Chi2, D.Exponential, D.HalfCauchy, D.HalfNormal)),
        D.ContinuousBernoulli(logits=a),
        D.GeneralizedPareto(a, b, a),
        D.GeneralizedPareto(a, b, -a),
        D.RelaxedBernoulli(a, logits=b),
        D.Uniform(a, a + b),
        D.TransformedDistribution(D.Exponential(a), D.AffineTransform(b, -b)),
        D.TransformedDistribution(D.Gamma(a, b), D.PowerTransform(0 * a - 1)),
        D.TransformedDistribution(D.Beta(a, b), [D.AffineTransform(a, b), D.ExpTransform()]),
        D.TransformedDistribution(normal, D.SigmoidTransform()),
        D.TransformedDistribution(normal, D.TanhTransform()),
        D.TransformedDistribution(D.Gamma(a, b), D.ExpTransform().inv),
        D.MixtureSameFamily(D.Categorical(pair), D.Uniform(pair, pair + b)),
        D.MixtureSameFamily(D.Categorical(pair), D.Pareto(pair, b)),
    ]


@pytest.mark.parametrize("index", range(len(torch_distributions(*real(1, 1)))))
@pytest.mark.parametrize(
    "parameters", [(1.5, 2), (0.001, 0.001), (0.01, 300), (300, 0.01)], ids=str
)
def test_torch(index, parameters, monkeypatch):
    # Some cdfs are wrong where they should refuse, once torch.compile has switched this off.
    monkeypatch.setattr(D.Distribution, "_validate_args", True)
    distribution = torch_distributions(*real(*parameters))[index]

    def cdf(x):
        try:
            return distribution.cdf(x)
        except (NotImplementedError, RuntimeError, ValueError):
            return x * math.nan

    check(distribution, cdf, may_refuse=parameters != (1.5, 2))
