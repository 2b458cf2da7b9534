import copy
import math
import random

import numpy as np
import pytest
import torch
from helpers import TWO_MODES, assert_agrees, bowl, quick_fit

import jeffreys as jf
from jeffreys.targets._grid import Grid

BOX = [(-30, 30), (-15, 15)]


@pytest.fixture(params=["one_stage", "three_stages"])
def generator(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("flow_only", [False, True])
def test_estimates_are_right(generator, flow_only):
    ensemble = generator.sample(100_000, seed=1, flow_only=flow_only)
    assert_agrees(ensemble.log_z, 0, 0.005)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.005)
    assert_agrees(ensemble.expectation(TWO_MODES.observables), TWO_MODES.observable_means, 0.005)


@pytest.mark.parametrize("flow_only", [False, True])
@pytest.mark.parametrize("stage", [0, 1, 2])
def test_sampling_stops_at_any_stage(three_stages, stage, flow_only):
    exact = Grid(three_stages._path.at(three_stages.ladder[stage]).value, BOX, 400)
    ensemble = three_stages.sample(50_000, seed=1, stage=stage, flow_only=flow_only)
    assert_agrees(ensemble.log_z, exact.log_z, 0.005)
    assert_agrees(ensemble.expectation(torch.sin), exact.mean(torch.sin), 0.01)


def test_log_prob_is_the_normalised_density_of_flow_only_draws(generator):
    ensemble = generator.sample(20_000, seed=1, flow_only=True)
    expected = -TWO_MODES(ensemble.points) - ensemble.log_weights
    calls = TWO_MODES.calls
    torch.testing.assert_close(generator.log_prob(ensemble.points), expected, atol=2e-3, rtol=0)
    assert Grid(lambda x: -generator.log_prob(x), [(-9, 9), (-5, 6)], 400).log_z == pytest.approx(
        0, abs=2e-3
    )
    assert (generator.log_prob([[1e300, 0], [math.inf, 0]]) == -math.inf).all()
    assert TWO_MODES.calls == calls


def test_flow_only_costs_one_call_a_draw(generator):
    calls = TWO_MODES.calls
    generator.sample(1234, flow_only=True)
    assert TWO_MODES.calls - calls == 1234


@pytest.mark.parametrize("n", [1, 63, 1e3, np.int32(1025), 20_011])
def test_any_whole_number_of_draws(generator, n):
    ensemble = generator.sample(n, seed=0)
    assert ensemble.points.shape == (int(n), 2)
    assert ensemble.log_weights.dtype == torch.float64
    assert not ensemble.points.requires_grad


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 2.5}, "n must be a whole"),
        ({"n": 1e13}, "the limit on this device is"),
        ({"n": 5, "stage": 2}, "stage must be between 0 and 1"),
        ({"n": 5, "resample_below": 2}, "resample_below"),
        ({"n": 5, "flow_only": True, "moves": 3}, "flow_only"),
    ],
)
def test_bad_arguments_are_named(one_stage, arguments, message):
    with pytest.raises(ValueError, match=message):
        one_stage.sample(**arguments)


def test_moves_change_the_points_and_keep_the_weights(one_stage):
    still, moved = (one_stage.sample(4096, seed=0, moves=moves) for moves in (0, 5))
    assert torch.equal(still.log_weights, moved.log_weights)
    assert (still.points != moved.points).double().mean() > 0.9


def test_a_seed_fixes_the_result_whatever_the_ambient_state(one_stage):
    def global_states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    expected = one_stage.sample(1000, seed=5)
    torch.rand(3)
    before = global_states()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            training = jf.TrainingOptions(max_steps=150, layers=1)
            again = quick_fit(TWO_MODES, training=training).sample(1000, seed=5)
    finally:
        torch.set_default_dtype(torch.float32)
    assert global_states() == before
    assert torch.equal(again.points, expected.points)
    assert not torch.equal(one_stage.sample(1000, seed=6).points, expected.points)


def test_the_report_has_a_row_for_each_stage(three_stages):
    report = three_stages.report
    assert [stage.t for stage in report.stages] == [0.03, 0.2, 1]
    assert [stage.moves > 0 for stage in report.stages] == [True, True, False]
    assert report.stages[0].cess == pytest.approx(report.stages[0].ess)
    assert report.calls > report.tempering.calls
    assert str(report).splitlines()[3].split()[:2] == ["3", "1"]
    assert report._repr_html_().count("<tr>") == 4


def test_names_stay_text_and_bars_can_be_switched_off(capsys):
    potential = jf.Potential(bowl, 1, names=["<b>é</b>"])
    assert "&lt;b&gt;é&lt;/b&gt;" in quick_fit(potential, steps=1).report._repr_html_()
    assert capsys.readouterr() == ("", "")
    calls = potential.calls
    generator = jf.fit(potential, seed=0, training=jf.TrainingOptions(max_steps=1, layers=1))
    bars = capsys.readouterr().err
    assert all(word in bars for word in ("tempering", "stage 1", "CESS", "energy calls"))
    assert generator.report.calls == potential.calls - calls


def test_a_generator_moves_between_devices():
    generator = quick_fit(bowl, 1, steps=1).to("meta")
    stage = generator._stages[0]
    held = [*stage.flow.buffers(), *stage.flow.parameters(), stage.move.tuning.factor]
    assert all(
        x.is_meta for x in (*held, generator._path.base.mean, generator._path.target.space.low)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one_stage", {}),
        ("three_stages", {"flow_only": True}),
        ("three_stages", {"resample_below": 0}),
        ("three_stages", {"resample_below": 1}),
        ("three_stages", {"resample_below": 1, "moves": 0}),
        ("plain_smc", {}),
    ],
)
def test_errors_are_true(request, name, options):
    generator, scores = copy.copy(request.getfixturevalue(name)), []
    generator._outliers = None  # their allowance only widens the errors, and has its own test
    for seed in range(50):
        ensemble = generator.sample(20_000, seed=seed, **options)
        weight = ensemble.expectation(lambda x: TWO_MODES.modes(x)[:, 0])
        scores.append(
            [ensemble.log_z.value / ensemble.log_z.error, (weight.value - 0.3) / weight.error]
        )
    rms = torch.tensor(scores).square().mean(0).sqrt()
    assert ((rms > 0.7) & (rms < 1.4)).all(), rms


@pytest.fixture
def plain_smc():
    return quick_fit(TWO_MODES, steps=0)
