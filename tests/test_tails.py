"""Tail probabilities against exact ones, and what is said when there is no answer."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, mean_of, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jeffreys as jf
from jeffreys.rare_events import _tail
from jeffreys.rare_events._biased import Biased
from jeffreys.rare_events._charts import Chart, charts_for
from jeffreys.rare_events._design_points import HalfSpaces
from jeffreys.rare_events._moves import ModelMove, Redraw
from jeffreys.rare_events._score import Score
from jeffreys.rare_events._start import start_from
from jeffreys.rare_events._subset import Above

QUICK = {"seed": 0, "progress": False, "max_calls": 20_000}
above = stats.norm.sf


@cache
def normal(dim):
    return jf.fit(bowl, dim, base=jf.Gaussian(0, 2), seed=0, progress=False)


def first(x):
    return x[:, 0]


def two_parts(x):
    return torch.maximum(x[:, 0] / 5.5, -x[:, 1] / 5.6)


def assert_right(found, exact, share):
    assert_agrees(jf.Estimate(found.value / exact, found.error / exact), 1, share)


def test_one_run_gives_the_probability_the_curve_and_draws_from_both_parts():
    found = normal(3).tail_probability(two_parts, 1, seed=0, progress=False)
    parts = above([5.5, 5.6])
    assert_right(found, parts.sum(), 0.02)

    levels, curve = found.curve
    assert (curve.value[0] > 0.8, levels[-1]) == (True, 1)
    exact = 1 - stats.norm.cdf(5.5 * levels) * stats.norm.cdf(5.6 * levels)
    assert_right(curve, torch.from_numpy(exact), 0.15)

    draws = found.draws
    assert (two_parts(draws.points) > 1).all()
    assert_agrees(draws.expectation(lambda x: x[:, 0] > 5.5), parts[0] / parts.sum(), 0.01)
    assert_agrees(draws.expectation(lambda x: x[:, 2] ** 2), 1, 0.03)
    assert_agrees(draws.log_z, math.log(parts.sum()) + 3 * LOG_SQRT_TAU, 0.02)


def test_each_of_forty_parts_is_found():
    turn = torch.linalg.qr(rng().normal(20, 20)).Q
    options = QUICK | {"max_calls": 150_000}
    found = normal(20).tail_probability(lambda x: (x @ turn).abs().amax(1), 5.5, **options)
    assert_right(found, 40 * above(5.5), 0.02)


@pytest.mark.slow
def test_many_parts_behind_steps_are_right_or_bounded():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.SamplingWarning)
        found = normal(10).tail_probability(
            lambda x: (4 * x.abs().amax(1)).floor(), 23.5, seed=0, progress=False
        )
    if found.warnings:
        assert found.bound == 1
        assert 0.25 < found.value / (20 * above(6)) < 1
    else:
        assert_right(found, 20 * above(6), 0.2)


def test_the_density_of_faces_is_that_of_their_draws():
    axes = torch.tensor([[1, 0, 0], [0.6, 0.8, 0]]).double()
    faces = HalfSpaces(torch.tensor([0.3, 0.7]).double().log(), axes, torch.tensor([2, 3]).double())
    z = faces.draw(rng(), 200_000)
    weights = (faces.value(z) - bowl(z) - 3 * LOG_SQRT_TAU).exp()
    assert_agrees(mean_of(weights * (z[:, 0] > 2)), above(2), 3e-4)


def test_a_part_that_the_score_leads_away_from_is_found():
    def misleading(x):
        a, b = x[:, 0], x[:, 1]
        return torch.maximum((a - 5).where(a > 3.5, a / 10 - 1.85), (b - 2.5).minimum(b / 10 - 0.7))

    found = normal(3).tail_probability(misleading, 0, **QUICK)
    assert_right(found, above(5) + above(7), 0.05)


def test_a_numpy_score_with_steps_keeps_its_cap_and_a_pool_changes_nothing():
    seen = []

    def stairs(x, height):
        seen.append(type(x))
        return int(x.sum() / 3**0.5 // height)

    options = QUICK | {"max_calls": 8000, "args": (0.5,)}
    found = normal(3).tail_probability(stairs, 9.5, numpy=True, **options)
    assert_right(found, above(5), 0.1)
    assert found.calls == len(seen) <= 8000
    assert set(seen) == {np.ndarray}
    with ThreadPoolExecutor(2) as pool:
        assert normal(3).tail_probability(stairs, 9.5, pool=pool, **options) == found


@pytest.mark.slow
def test_a_loaded_posterior_with_bounds_takes_a_score_by_name(tmp_path):
    prior = {"rate": stats.expon(), "share": (0, 1)}
    posterior = jf.Posterior(lambda v: 3 * v["rate"].log() - v["rate"], prior, named=True)
    jf.fit(posterior, seed=0, progress=False).save(tmp_path / "saved")
    found = jf.load(tmp_path / "saved", posterior).tail_probability(
        lambda v: v["rate"] * (v["share"] > 0.5), 15, named=True, **QUICK
    )
    assert_right(found, stats.gamma.sf(30, 4) / 2, 0.06)
    assert_agrees(found.draws.expectation(lambda x: x[:, 1]), 0.75, 0.01)


@pytest.mark.slow
def test_an_event_across_the_seam_of_an_angle():
    ring = jf.Potential(lambda x: -8 * x.cos().sum(1), 1, periodic={0: (-math.pi, math.pi)})
    generator = jf.fit(ring, seed=0, progress=False)
    found = generator.tail_probability(lambda x: x.abs(), 2.8, **QUICK)
    exact = 2 * integrate.quad(stats.vonmises(8).pdf, 2.8, math.pi, epsabs=0)[0]
    assert_right(found, exact, 0.03)


@pytest.mark.slow
def test_stepping_through_the_levels_is_right_too(monkeypatch):
    monkeypatch.setattr(_tail, "POOR", 2)
    found = normal(3).tail_probability(first, 4, **QUICK | {"max_calls": 300_000})
    assert_right(found, above(4), 0.12)
    assert_right(found.curve.probability, torch.from_numpy(above(found.curve.levels)), 0.12)
    assert_agrees(found.draws.expectation(first), stats.truncnorm(4, np.inf).mean(), 0.02)


@pytest.mark.parametrize(
    ("score", "furthest"),
    [(lambda x: x[:, 0].clamp(max=2), 2), (lambda x: 0 * x[:, 0], 0), (lambda x: -bowl(x), 0)],
    ids=["a plateau", "a constant", "a peak"],
)
def test_an_impossible_event_is_not_reached(score, furthest):
    with pytest.warns(jf.SamplingWarning, match="not reached"):
        found = normal(3).tail_probability(score, 3, **QUICK)
    assert (found.seen, found.draws) == (False, None)
    assert math.isnan(found.value)
    assert found.furthest == pytest.approx(furthest, abs=0.01)
    assert "furthest score" in repr(found)


@pytest.mark.parametrize("cap", [1000, 1001, 2500])
@pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
def test_the_least_caps_hold_and_give_no_confident_zero(cap):
    found = normal(3).tail_probability(first, 7, **QUICK | {"max_calls": cap})
    assert found.calls <= cap
    assert found.value != 0
    assert found.warnings


@pytest.mark.parametrize(
    ("score", "options", "error", "said"),
    [
        (lambda x: (2 - x[:, 0]).log(), {}, ValueError, "the score is NaN at x0 = "),
        (lambda x: x, {}, ValueError, r"the score must return shape \(\d+,\)"),
        (lambda x: 1.0, {}, TypeError, "numpy=True"),
        (lambda x: x, {"numpy": True}, (TypeError, ValueError), "one number"),
        (3, {}, TypeError, "score must be a function"),
        (first, {"vectorised": True}, TypeError, "no argument 'vectorised'"),
        (first, {"max_calls": 10}, ValueError, "max_calls"),
        (first, {"level": math.nan}, ValueError, "level"),
    ],
)
def test_bad_input_is_refused_by_name(score, options, error, said):
    with pytest.raises(error, match=said):
        normal(3).tail_probability(score, **QUICK | {"level": 5} | options)


def test_an_unseen_expectation_points_to_the_other_calls():
    found = normal(3).expectation(lambda x: bowl(x - 1) < 1e-8, 2000, seed=0)
    assert not found.seen
    assert "tail_probability" in repr(found)


@given(st.lists(st.booleans(), min_size=1, max_size=4), st.integers(0, 99))
def test_a_chart_is_a_bijection_with_its_jacobian(angles, seed):
    random, dim = rng(seed), len(angles)
    root = 0.2 * random.normal(dim, dim).tril(-1) + 0.5 * torch.eye(dim)
    angles = torch.tensor(angles)
    chart = Chart(0.3 * random.normal(dim), root, angles, angles * random.normal(dim))
    z = random.normal(1, dim)
    points, log_det = chart.forward(z)
    back, log_det_back = chart.inverse(points)
    slopes = torch.autograd.functional.jacobian(lambda x: chart.forward(x)[0], z)[0, :, 0]
    torch.testing.assert_close((back, log_det_back), (z, -log_det))
    torch.testing.assert_close(log_det[0], slopes.slogdet()[1])


@pytest.mark.parametrize("kind", ["model", "redraw"])
def test_the_moves_keep_the_target_within_an_event(one_stage, kind):
    start, exact = (
        start_from(one_stage._path, one_stage._stages, one_stage.report, 0, False),
        TWO_MODES.sample,
    )
    random, points = rng(), exact(40_000, seed=0)
    points, chart = points[points[:, 1] > 0.2], charts_for(start, points)[-1]
    score = Score([lambda x: x[:, 1]], start.target, "the score", math.inf)
    density = Biased(start.target, score, points.std(0), bias=Above(0.2))
    off = 0.7 * points[:500]
    move = Redraw(chart) if kind == "redraw" else ModelMove(chart.model(off, bowl(off), random))
    move, state = move.tuned(), density.evaluate(points[None])
    for _ in range(8):
        state = move(state, density, random)[0]
    assert (state.points[0] != points).any(1).double().mean() > 0.5
    moments = [torch.cat([x, x**2], 1) for x in (state.points[0], points)]
    assert_agrees(mean_of(moments[0] - moments[1]), 0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "score", "level", "exact"),
    [
        (100, lambda x: x.sum(1) / 10, 6, above(6)),
        (20, lambda x: x.square().sum(1), 100, stats.chi2.sf(100, 20)),
        (6, lambda x: -(x - 1).norm(dim=1), -0.05, stats.ncx2.cdf(0.05**2, 6, 6)),
    ],
    ids=["a half-space", "outside a sphere", "a small ball"],
)
def test_far_tails_and_small_regions(dim, score, level, exact):
    assert_right(normal(dim).tail_probability(score, level, seed=1, progress=False), exact, 0.02)


@pytest.mark.slow
def test_the_stated_errors_are_true():
    """The rms of 20 standard normals is outside these limits once in 500 times."""
    runs = [normal(3).tail_probability(two_parts, 1, **QUICK | {"seed": k}) for k in range(20)]
    scores = np.array([(x.value - above([5.5, 5.6]).sum()) / x.error for x in runs])
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.5


@pytest.mark.slow
def test_a_stretched_bond_between_particles():
    """Two particles on a spring are a unit normal apart, in three dimensions."""
    pair = jf.Potential(lambda x: bowl(x[:, 0] - x[:, 1]), space=jf.spaces.Particles(2, 3))
    found = jf.fit(pair, seed=0, progress=False).tail_probability(
        lambda x: np.linalg.norm(x[:, 0] - x[:, 1], axis=1),
        6,
        vectorized=True,
        seed=0,
        progress=False,
    )
    assert_right(found, stats.chi.sf(6, 3), 0.02)
    assert found.draws.points.shape[1:] == (2, 3)
    assert len(jf.plots.marginals(found.draws)) == 6
