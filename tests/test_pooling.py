"""Pooled rungs, free energies, and what is said of events that were never seen."""

import math
import sys

import numpy as np
import pytest
import torch
from helpers import TWO_MODES, assert_agrees, quick_fit, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jeffreys as jf
from jeffreys.diagnostics._weights import heavy_tail_warnings
from jeffreys.ensemble._draws import Unreached


def rare_basin(dim):
    means = [[0.0] * dim, [9.0] + [0.0] * (dim - 1)]
    return jf.targets.GaussianMixture(means, np.array([np.eye(dim) / 4] * 2), [1 - 1e-7, 1e-7])


def normal_ensemble(n=200_000, seed=0):
    """Unit normals, drawn too wide."""
    x = 2 * rng(seed).normal(n, 2)
    return jf.Ensemble(x, -0.375 * x.square().sum(1), ["<b>a</b>", "é"])


@pytest.mark.parametrize("dim", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_basin_of_mass_1e_7_is_weighed_with_a_true_error(dim):
    generator = jf.fit(rare_basin(dim).energy, dim, seed=0, progress=False)
    runs = [generator.expectation(lambda x: x[:, 0] > 5, 200_000, seed=seed) for seed in range(8)]
    for estimate in runs:
        assert_agrees(estimate, 1e-7, 5e-9 if dim == 2 else 3e-8)
    # Eight true errors give a mean square below 4 all but once in 10,000 times.
    assert np.mean([((each.value - 1e-7) / each.error) ** 2 for each in runs]) < 4
    assert abs(np.mean([each.value for each in runs]) / 1e-7 - 1) < 0.1


def test_pooling_several_stages_is_right_in_the_bulk_and_the_tail(three_stages):
    pooled = three_stages.sample(100_000, seed=1, pooled=True)
    assert_agrees(pooled.log_z, 0, 0.01)
    assert_agrees(pooled.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.005)
    tail = 0.7 * stats.norm.sf(7, 3, 0.5**0.5)
    far = pooled.free_energy_difference(lambda x: x[:, 0] < 7, lambda x: x[:, 0] > 7)
    assert_agrees(far, -math.log(tail), 0.3)
    with pytest.raises(ValueError, match="n must be at least"):
        three_stages.expectation(torch.sin, 100)


def test_an_unseen_event_says_so():
    ensemble = normal_ensemble(1000)
    never = ensemble.expectation(lambda x: x[:, 0] > 50)
    assert (never.seen, never.value, never.error > 1e-3) == (False, 0, True)
    assert str(never).startswith("not seen (probability below")
    both = ensemble.expectation(lambda x: x[:, :1] > torch.tensor([-50, 50]))
    assert both.seen.tolist() == [True, False]
    assert both.error.min() > 1e-3
    assert "not seen" in str(both)
    assert (
        str(ensemble.free_energy_difference(lambda x: x[:, 0] > 0, lambda x: x[:, 0] > 50))
        == "not seen"
    )


def test_free_energy_errors_are_true():
    exact = math.log(stats.norm.cdf(0.5) / stats.norm.sf(0))
    regions = (lambda x: x[:, 0] < 0.5), (lambda x: x[:, 0] > 0)  # they overlap
    found = [normal_ensemble(3000, seed).free_energy_difference(*regions) for seed in range(200)]
    assert np.mean([((f.value - exact) / f.error) ** 2 for f in found]) == pytest.approx(1, abs=0.4)


def test_a_profile_along_a_function():
    ensemble = normal_ensemble()
    centres, found = ensemble.free_energy_profile(
        lambda x: x.square().sum(1), bins=10, limits=(0, 20)
    )
    assert_agrees(found, (centres - centres[0]) / 2, 0.02)
    assert ensemble.free_energy_profile("é", bins=4, limits=(0, 80))[1].seen.tolist() == [
        1,
        0,
        0,
        0,
    ]


def test_mass_that_the_draws_never_reach_enters_the_errors():
    ensemble = normal_ensemble()
    unreached = Unreached(torch.full((2, 2), 30.0), torch.full((2,), 0.01).double())
    ensemble = jf.Ensemble(ensemble.points, ensemble.log_weights, "ab", _unreached=unreached)
    assert ensemble.log_z.error == pytest.approx(0.02, rel=0.02)
    assert ensemble.expectation(lambda x: x[:, 0]).error == pytest.approx(0.6, rel=0.02)


@given(st.floats(0.1, 1.2))
def test_pareto_k_recovers_a_tail(k):
    log_weights = -k * rng().uniform(100_000).log()
    ensemble = jf.Ensemble(log_weights[:, None], log_weights, ["x"])
    assert ensemble.pareto_k == pytest.approx(k, abs=4 * (1 + k) / 949**0.5)
    if not 0.6 < k < 0.9:
        assert any(heavy_tail_warnings(ensemble)) == (k > 0.7)


def test_undeclared_noise_is_named():
    noise = torch.Generator().manual_seed(0)
    with pytest.warns(jf.SamplingWarning) as caught:
        quick_fit(lambda x: x[:, 0] ** 2 + 0.3 * torch.randn(len(x), generator=noise), 1, steps=5)
    assert any("NoisyPotential" in str(each.message) for each in caught)


def test_summaries_and_exports_keep_the_names_and_the_weights(monkeypatch):
    ensemble = normal_ensemble()
    assert "&lt;b&gt;a&lt;/b&gt;" in ensemble._repr_html_()
    name, *_, low, _, high = str(ensemble.summary()).splitlines()[1].split()
    assert (name, float(low), float(high)) == pytest.approx(("<b>a</b>", -1.645, 1.645), abs=0.02)
    points, weights = ensemble.to_numpy()
    assert weights @ points**2 == pytest.approx([1, 1], abs=0.02)
    posterior = ensemble.to_arviz(seed=0).posterior
    assert list(posterior) == list(ensemble.names)
    assert float(posterior["é"].std()) == pytest.approx(1, abs=0.02)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        ensemble.to_arviz()
