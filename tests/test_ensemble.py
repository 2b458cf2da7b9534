import math
import pickle
from multiprocessing.reduction import ForkingPickler
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import assert_agrees, rng
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.diagnostics._weights import Outliers
from jeffreys.ensemble._weights import (
    conditional_fraction,
    effective_fraction,
    heaviest,
    systematic_indices,
)

log_weight_lists = st.lists(st.floats(-30, 30) | st.just(-math.inf), max_size=30).map(
    lambda values: torch.tensor([*values, 0.0], dtype=torch.float64).flip(0)
)


def tilted(n=100_000):
    """Draws of N(0, 1) weighted by exp(x): the target is N(1, 1), and Z = exp(1/2)."""
    points = rng().normal(n, 1)
    return jf.Ensemble(points, points[:, 0].clone(), ["x"])


def test_estimates_and_errors_match_closed_forms():
    ensemble = tilted()
    n, mean = len(ensemble), ensemble.expectation(lambda x: x[:, 0])
    assert_agrees(ensemble.log_z, 0.5, 0.01)
    assert_agrees(mean, 1, 0.01)
    assert ensemble.log_z.error == pytest.approx(math.sqrt((math.e - 1) / n), rel=0.12)
    assert mean.error == pytest.approx(math.sqrt(2 * math.e / n), rel=0.2)
    assert ensemble.ess == pytest.approx(1 / math.e, rel=0.1)
    assert ensemble.weights.sum() == pytest.approx(1)


@given(st.integers(2, 40), st.integers(0, 200))
def test_errors_come_from_the_spread_between_batches(batches, extra):
    points, log_weights = rng().normal(batches + extra, 1), rng(1).normal(batches + extra)
    estimate = jf.Ensemble(points, log_weights, ["x"], batches=batches).expectation(
        lambda x: x[:, 0]
    )
    terms = log_weights.softmax(0) * (points[:, 0] - estimate.value)
    sums = torch.stack([part.sum() for part in terms.tensor_split(batches)])
    assert estimate.error == pytest.approx(float(sums.std()) * math.sqrt(batches))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[:, 0] > 1,
        lambda x: (x[:, 0] > 1).long(),
        lambda x: (x > 1).half().expand(-1, 3),
        lambda x: np.asarray(x)[:, 0] > 1,
    ],
)
def test_f_may_return_any_dtype(f):
    assert_agrees(tilted().expectation(f), 0.5, 0.01)


def test_f_may_be_complex():
    estimate = tilted().expectation(lambda x: (1j * x[:, 0]).exp())
    assert abs(estimate.value - np.exp(1j - 0.5)) < 4 * estimate.error < 0.05


def test_f_need_not_be_defined_where_the_weight_is_zero():
    points = torch.tensor([[-1.0], [4.0], [16.0]])
    ensemble = jf.Ensemble(points, torch.tensor([-math.inf, 0, 0]).double(), ["x"])
    assert ensemble.expectation(lambda x: x.sqrt()[:, 0]).value == 3


@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda x: x.sum(), r"shape \(50,\) or \(50, k\), got \(\)"), (torch.log, "not finite at")],
)
def test_a_bad_f_is_refused(f, message):
    with pytest.raises(ValueError, match=message):
        tilted(50).expectation(f)


def test_a_region_with_only_a_few_weightless_draws_is_not_seen():
    points, log_weights = rng().uniform(5000, 1), torch.zeros(5000, dtype=torch.float64)
    points[:9, 0], log_weights[:9] = 1.5, -20.0 - 2 * torch.arange(9)
    points[9::20, 0], log_weights[9::20] = 2.5, -30  # as light, but many enough to be trusted
    ensemble = jf.Ensemble(points, log_weights, ["x"])
    free = ensemble.free_energy_profile(0, bins=3, limits=(0, 3)).free_energy
    assert free.seen.tolist() == [True, False, True]
    assert_agrees(free[2], 30 + math.log(4741 / 250), 0.1)
    events = ensemble.expectation(lambda x: x.floor() == torch.arange(3))
    assert events.seen.tolist() == [True, False, True]
    assert events.error[1] > 1 / 5000
    small = ensemble.expectation(lambda x: 1e-20 * (x == points[10]))  # no probability
    assert small.value == pytest.approx(1e-20 / 4741, rel=1e-6, abs=0)


def test_powers_of_estimates_carry_their_errors():
    mean = tilted().expectation(lambda x: -x[:, 0])
    for found, same in ((mean**2, mean * mean), ((mean**2).sqrt(), -mean), (abs(mean), -mean)):
        assert (found - same).value == pytest.approx(0, abs=1e-12)
        assert (found - same).error == pytest.approx(0, abs=1e-12)
    assert f"{tilted().expectation(lambda x: x ** torch.arange(2)):.1f}".endswith("1.0 +/- 0.0]")


def test_arviz_is_not_quietly_given_more_draws_than_they_are_worth():
    with pytest.warns(jf.SamplingWarning, match="5,000 draws are worth only"):
        tilted(500).to_arviz(5000, seed=0)


def test_one_point_has_an_infinite_error():
    assert tilted(1).log_z.error == tilted(1).expectation(lambda x: x[:, 0]).error == math.inf


def test_resampled_points_are_shuffled_and_follow_the_target():
    points = tilted().resample(20_000, seed=0)
    assert points.shape == (20_000, 1)
    assert points[:2000].mean() == pytest.approx(1, abs=0.1)
    assert torch.equal(points, tilted().resample(2e4, seed=0))


@given(log_weight_lists, st.integers(1, 200), st.integers(0, 100))
def test_systematic_resampling_is_within_one_copy(log_weights, n, seed):
    copies = systematic_indices(log_weights, n, rng(seed)).bincount(minlength=len(log_weights))
    assert ((copies - n * log_weights.softmax(0)).abs() < 1 + 1e-9).all()
    assert not copies[log_weights.isinf()].any()


@given(log_weight_lists, st.floats(-1e6, 1e6))
def test_ess_ignores_an_offset_and_is_the_cess_after_equal_weights(log_weights, offset):
    ess = float(effective_fraction(log_weights))
    assert 1 / len(log_weights) - 1e-12 <= ess <= 1 + 1e-12
    equal = torch.zeros_like(log_weights)
    assert float(conditional_fraction(equal, log_weights + offset)) == pytest.approx(ess)


def test_cess_uses_the_earlier_weights():
    earlier, step = torch.tensor([0.75, 0.25]).log(), torch.tensor([1.0, 3.0]).log()
    assert float(conditional_fraction(earlier, step)) == pytest.approx(1.5**2 / 3)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.70213, 0.00456, "0.7021 +/- 0.0046"),
        (1.2346e-10, 2.1e-12, "1.235e-10 +/- 2.1e-12"),
        (1.0, 0.0, "1 +/- 0"),
        (torch.tensor([1.0, 2]), torch.tensor([0.5, 30]), "[1.00 +/- 0.50, 2 +/- 30]"),
    ],
)
def test_an_estimate_prints_to_the_digits_that_it_knows(value, error, text):
    assert str(jf.Estimate(value, error)) == text


def test_an_unreached_reference_counts_for_no_more_than_the_draws_allow():
    n, shares = 10_000, torch.full((4,), 0.02, dtype=torch.float64)
    ensemble = jf.Ensemble(torch.zeros(n, 1), torch.full((n,), 7.0, dtype=torch.float64), ["x"])
    outliers = Outliers(
        torch.zeros(4, 1), 7 + shares.new_tensor([torch.inf, 4, 2, 0.5]).log(), shares
    )
    assert outliers.beyond(ensemble.log_weights).shares.tolist() == pytest.approx(
        [0.02, 3 * (4 - 1) / n, 0]  # the draws stand for one part in four of the second
    )


def test_diagnostics_do_not_depend_on_how_the_weights_are_split(monkeypatch):
    def diagnostics():
        ensemble = jf.Ensemble(points, points[:, 0], ["x"])
        return ensemble.ess, ensemble.pareto_k

    points = rng().normal(5000, 1)
    whole = diagnostics()
    monkeypatch.setattr("jeffreys.ensemble._weights.AT_ONCE", 37)
    assert diagnostics() == pytest.approx(whole, rel=1e-12)


@given(log_weight_lists, st.integers(1, 40), st.integers(1, 9))
def test_the_heaviest_rows_are_found_part_by_part(log_weights, count, at_once):
    with patch("jeffreys.ensemble._weights.AT_ONCE", at_once):
        rows = heaviest(log_weights, count)
    assert len(rows.unique()) == len(rows)
    assert torch.equal(log_weights[rows], log_weights.sort(descending=True).values[:count])


def test_an_estimate_leaves_a_worker_whole_and_needs_no_shared_memory():
    ensemble = jf.Ensemble(points := rng().normal(500, 1), points[:, 0], ["x"])
    mean = ensemble.expectation(lambda x: x[:, 0])
    message = bytes(ForkingPickler.dumps(mean))
    assert b"torch" not in message
    received = pickle.loads(message)
    assert received == mean
    assert (received - mean).error == 0
    assert (received + mean).error == pytest.approx(2 * mean.error)


def test_numpy_takes_an_ensemble_for_one_object():
    ensemble = jf.Ensemble(torch.zeros(5, 1), torch.zeros(5, dtype=torch.float64), ["a"])
    assert np.array([ensemble, ensemble])[1] is ensemble
