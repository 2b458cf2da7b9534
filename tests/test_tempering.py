import math

import pytest
import torch
from helpers import LOG_SQRT_TAU, SHORT, TWO_MODES, assert_agrees, bowl, rng
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.explore._ladder import TARGET_REJECTION, respace
from jeffreys.moves._move import fit_factor


def temper(potential, dim=None, seed=0, options=SHORT, **keywords):
    sampler = jf.ParallelTempering(potential, dim, options=options, **keywords)
    return sampler.run(seed=seed, progress=False)


@pytest.fixture(scope="module")
def six_modes():
    return temper(jf.targets.Mixture3D(), options=None)


def test_tempering_alone_gives_mode_weights_and_log_z(six_modes):
    target, ensemble = jf.targets.Mixture3D(), six_modes.ensemble()
    assert_agrees(ensemble.expectation(target.modes), target.mode_weights, 0.01)
    assert_agrees(ensemble.expectation(target.observables), target.observable_means, 0.01)
    assert_agrees(six_modes.log_z, 0, 0.03)
    assert ensemble.log_z == six_modes.log_z
    assert six_modes.points.shape == (len(six_modes.ladder), 32_768, 3)


def test_the_ladder_and_the_steps_adapt(six_modes):
    report = six_modes.report
    assert all(abs(1 - rate - TARGET_REJECTION) < 0.15 for rate in report.swap_rates)
    assert all(0.45 < rate < 0.75 for rate in report.acceptance[1:])
    assert report.round_trips > report.chains
    assert all(low < -6 < 6 < high for low, high in report.searched.values())
    assert "round trips" in str(report)
    assert "Searched: x0 in [" in str(report)


def test_every_rung_of_a_fixed_ladder_is_right():
    options = jf.TemperingOptions(ladder=[0.1, 0.4, 1])
    references = temper(lambda x: 9 * bowl(x), 1, base=jf.Gaussian(0, 1), options=options)
    assert references.ladder == (0, 0.1, 0.4, 1)
    for rung, t in enumerate(references.ladder):
        ensemble, precision = references.ensemble(rung), 1 + 8 * t
        assert_agrees(ensemble.expectation(lambda x: x[:, 0] ** 2), 1 / precision, 0.02)
        assert_agrees(ensemble.log_z, t * LOG_SQRT_TAU - 0.5 * math.log(precision), 0.01)

    between = references._found.at(0.7, rng())[0]
    assert between.var() == pytest.approx(1 / 6.6, rel=0.06)


def test_round_trips_are_counted_exactly_when_every_swap_succeeds():
    options = jf.TemperingOptions(ladder=[0.3, 0.6, 1], chains=8, references=2048, max_scans=256)
    report = temper(bowl, 1, base=jf.Gaussian(0, 1), options=options).report
    assert report.round_trips == 8 * 256 // 2


@pytest.mark.parametrize(
    ("means", "scales"),
    [([[0, 0], [150, -80]], [1, 1]), ([[-5] * 4, [5] * 4], [1, 0.1])],
    ids=["remote", "narrow beside wide"],
)
def test_the_search_finds_a_hidden_mode(means, scales):
    covariances = torch.tensor(scales)[:, None, None] ** 2 * torch.eye(len(means[0]))
    target = jf.targets.GaussianMixture(means, covariances)
    with pytest.warns(jf.SamplingWarning):  # far too short a run to mix
        references = temper(target, options=jf.TemperingOptions(references=1024, max_scans=32))
    assert (references.ensemble().expectation(target.modes).value > 0).all()
    base = references._found.path.base
    assert ((torch.tensor(means) - base.mean).abs() <= 1.1 * base.scale).all()


def test_a_uniform_base_warns_only_if_it_cuts_the_target():
    assert_agrees(temper(bowl, 1, base=jf.Uniform(-8, 8)).log_z, LOG_SQRT_TAU, 0.03)
    with pytest.warns(jf.SamplingWarning, match="cuts the target off at 'x0' = -1"):
        temper(bowl, 1, base=jf.Uniform(-1, 8))


def test_the_preconditioner_has_the_shape_of_the_modes():
    covariance = torch.tensor([[1.0, 0.99e-3], [0.99e-3, 1e-6]], dtype=torch.float64)
    points = rng().normal(1, 20_000, 2) @ torch.linalg.cholesky(covariance).T
    factor = fit_factor(points, points @ covariance.inverse(), torch.ones(2))[0]
    torch.testing.assert_close(2 * factor @ factor.T, covariance, rtol=0.05, atol=0)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=30))
def test_a_respaced_ladder_rises_from_0_to_1(rejection):
    ladder = torch.linspace(0, 1, len(rejection) + 1, dtype=torch.float64) ** 3
    spaced, nearest = respace(ladder, torch.tensor(rejection))
    assert (spaced[0], spaced[-1]) == (0, 1)
    assert (spaced.diff() > 0).all()
    assert 1 <= nearest.min() <= nearest.max() == len(rejection)


@pytest.mark.slow
def test_tempering_errors_are_true():
    scores = []
    for seed in range(40):
        ensemble = temper(TWO_MODES, seed=seed).ensemble()
        weight = ensemble.expectation(lambda x: TWO_MODES.modes(x)[:, 0])
        scores.append(
            [ensemble.log_z.value / ensemble.log_z.error, (weight.value - 0.3) / weight.error]
        )
    rms = torch.tensor(scores).square().mean(0).sqrt()
    assert ((rms > 0.65) & (rms < 1.4)).all(), rms


@pytest.mark.slow
def test_a_fit_tempers_briefly_and_still_weighs_every_mode():
    target = jf.targets.ManyWell(8)
    alone = jf.ParallelTempering(target).run(seed=0, progress=False).report
    generator = jf.fit(target, seed=0, progress=False)
    assert generator.report.tempering.calls < 0.6 * alone.calls
    masses = generator.sample(100_000, seed=1).expectation(target.modes)
    assert_agrees(masses, target.mode_weights, 0.002)
