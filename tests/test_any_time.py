"""A fit can be looked at, given more calls or time, and drawn from until the draws will do."""

import math
import time

import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, unbounded
from scipy import stats

import jeffreys as jf
from jeffreys._run import budget

pytestmark = pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
QUIET = {"seed": 0, "progress": False}


def banana(x):
    return bowl(x[:, :1]) + bowl(3 * (x[:, 1:] - x[:, :1] ** 2))


BANANA_LOG_Z = 2 * LOG_SQRT_TAU - math.log(3)


def watched(energy, last_call=math.inf):
    """A potential that is interrupted after so many calls, and the points that it has had."""
    seen = []

    def watching(x):
        if sum(map(len, seen)) > last_call:
            raise KeyboardInterrupt
        seen.append(x.detach().clone())
        return energy(x)

    return jf.Potential(watching, 2), seen


def repeats(first, second):
    first, second = (set(map(tuple, torch.cat(x).tolist())) for x in (first, second))
    return len(first & second)


@pytest.mark.parametrize("last_call", [math.inf, 3000], ids=["finished", "interrupted"])
def test_a_larger_cap_goes_on_from_the_checkpoint(last_call, tmp_path):
    options = QUIET | {"checkpoint": tmp_path / "file"}
    potential, first = watched(banana, last_call)
    try:
        jf.fit(potential, max_calls=6000, **options)
    except KeyboardInterrupt:
        assert last_call < math.inf
    potential, second = watched(banana)
    generator = jf.fit(potential, max_calls=60_000, **options)
    assert 6000 < generator.report.calls <= 60_000
    # Probes are repeated, and the points that chains start from, and a round that was broken off.
    assert repeats(first, second) <= potential.calls * (0.005 if last_call == math.inf else 0.015)
    assert potential.calls <= generator.report.calls - min(last_call, 6000) / 2
    assert generator.report.flow_only_ess > 0.8
    assert_agrees(generator.sample(50_000, seed=1).log_z, BANANA_LOG_Z, 0.01)

    potential, _ = watched(banana)
    assert jf.fit(potential, max_calls=60_000, **options).report == generator.report
    assert jf.load(tmp_path / "file", potential).report == generator.report
    assert potential.calls < 100


def test_a_fit_that_was_stopped_and_extended_is_the_one_that_was_only_extended(tmp_path):
    def extended(name, last_call):
        options = QUIET | {"checkpoint": tmp_path / name}
        jf.fit(watched(TWO_MODES.energy)[0], max_calls=4000, **options)
        try:
            jf.fit(watched(TWO_MODES.energy, last_call)[0], max_calls=30_000, **options)
        except KeyboardInterrupt:
            assert last_call < math.inf
        generator = jf.fit(watched(TWO_MODES.energy)[0], max_calls=30_000, **options)
        return generator.report.calls, generator.sample(50, seed=0).log_weights.tolist()

    assert extended("broken", 9000) == extended("whole", math.inf)


@pytest.mark.parametrize("share", [0.1, 0.8, 0.97])
def test_an_unfinished_checkpoint_opens_as_the_best_generator_so_far(share, tmp_path):
    total = jf.fit(TWO_MODES.energy, 2, **QUIET).report.calls
    with pytest.raises(KeyboardInterrupt):
        jf.fit(watched(TWO_MODES.energy, share * total)[0], checkpoint=tmp_path / "file", **QUIET)
    before, (potential, _) = (tmp_path / "file").read_bytes(), watched(TWO_MODES.energy)
    with pytest.warns(jf.SamplingWarning, match="unfinished"):
        generator = jf.load(tmp_path / "file", potential)
    assert potential.calls < 100
    assert not generator.report.finished
    assert generator.report.log_z.error == math.inf
    assert "unfinished" in str(generator.report)
    ensemble = generator.sample(50_000, seed=1, moves=1)
    assert generator.report.log_z.bound == ensemble.log_z.bound == 1
    assert_agrees(unbounded(ensemble, TWO_MODES.log_z), TWO_MODES.log_z, 0.02)
    assert (tmp_path / "file").read_bytes() == before
    with pytest.raises(ValueError, match="another potential"):
        jf.load(tmp_path / "file", banana)


def test_a_checkpoint_with_no_model_says_so(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        jf.fit(watched(banana, 200)[0], checkpoint=tmp_path / "file", **QUIET)
    with pytest.raises(ValueError, match="no generator yet"):
        jf.load(tmp_path / "file", banana)


class Clock:
    """Only the energy takes time, so nothing here depends on the machine's speed."""

    def __init__(self, monkeypatch, batch, point):
        self.now, self.batch, self.point = 0.0, batch, point
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)

    def slowed(self, energy):
        def slow(x):
            self.now += self.batch + self.point * len(x)
            return energy(x)

        return slow


@pytest.mark.parametrize(("batch", "point"), [(0.0, 1e-3), (0.02, 1e-6), (0.01, 2e-4)])
@pytest.mark.parametrize("has_gradient", [True, False])
def test_max_time_is_kept_and_more_of_it_goes_on(monkeypatch, tmp_path, batch, point, has_gradient):
    clock = Clock(monkeypatch, batch, point)
    energy = clock.slowed(lambda x: TWO_MODES.energy(x if has_gradient else x.detach()))
    first = jf.fit(energy, 2, max_time=10, checkpoint=tmp_path / "file", **QUIET)
    assert clock.now <= 12.5
    second = jf.fit(energy, 2, max_time=60, checkpoint=tmp_path / "file", **QUIET)
    assert clock.now <= 75
    assert second.report.calls > first.report.calls
    assert_agrees(second.sample(20_000, seed=1).log_z, TWO_MODES.log_z, 0.01)


def test_too_little_time_for_the_least_fit_is_refused_at_once(monkeypatch):
    clock = Clock(monkeypatch, 0.0, 1.0)
    with pytest.raises(ValueError, match=f"{budget.least_calls(2):,} calls, or about"):
        jf.fit(clock.slowed(bowl), 2, max_time=100, **QUIET)
    assert clock.now < 25


@pytest.mark.parametrize("max_time", [0, -1, math.nan, "a minute"])
def test_a_bad_max_time_is_named(max_time):
    with pytest.raises((TypeError, ValueError), match="max_time"):
        jf.fit(bowl, 2, max_time=max_time)


def test_the_progress_line_shows_log_z_and_the_cess(capsys):
    jf.fit(lambda x: bowl(x), 1, seed=0)
    assert "log Z 0.9" in (shown := capsys.readouterr().err)
    assert "at a CESS of 9" in shown


class TestDrawingToAnEss:
    @pytest.fixture(scope="class")
    def rough(self):
        options = {"stages": jf.StageOptions(ladder=[1], plain=True), "base": jf.Gaussian(0, 2)}
        return jf.fit(bowl, 2, training=jf.TrainingOptions(max_steps=0), **options, **QUIET)

    @pytest.mark.parametrize("ess", [1, 2000, 150_000])
    def test_it_draws_enough_and_wastes_none(self, rough, ess):
        before = rough.potential.calls
        ensemble = rough.sample(ess=ess, seed=1)
        assert ess <= ensemble.ess * len(ensemble) <= 1.2 * ess + 64
        assert rough.potential.calls - before == len(ensemble)
        assert_agrees(ensemble.log_z, 2 * LOG_SQRT_TAU, 0.3)

    def test_copies_that_resampling_makes_do_not_count(self):
        stages = jf.StageOptions(ladder=[0.5, 1], moves=0, resample_below=1, plain=True)
        options = {"training": jf.TrainingOptions(max_steps=0), "base": jf.Gaussian(0, 10)}
        ensemble = jf.fit(bowl, 2, stages=stages, **options, **QUIET).sample(ess=1000, seed=1)
        assert ensemble.ess * len(ensemble) > 5000
        same = jf.Ensemble(ensemble.points, ensemble.log_weights, ensemble.names, batches=64)
        assert (same.expectation(lambda x: x).error < 1.3 / 1000**0.5).all()

    def test_bad_requests(self, rough):
        for options, message in (
            ({}, "either n"),
            ({"n": 10, "ess": 10}, "not both"),
            ({"ess": 0}, "ess"),
            ({"ess": 10, "pooled": True}, "pass n"),
            ({"ess": 5000, "max_calls": 5000}, "max_calls is 5,000"),
        ):
            with pytest.raises((TypeError, ValueError), match=message):
                rough.sample(**options)


class TestTransport:
    @pytest.fixture(scope="class")
    def ladder(self):
        potential = jf.Potential(
            lambda x: 2 * x[:, 0] + 4 * (x[:, 1] - 1) ** 2, 2, bounds={0: (0, None)}
        )
        options = {
            "training": jf.TrainingOptions(max_steps=100),
            "stages": jf.StageOptions(ladder=[0.3, 1]),
        }
        return jf.fit(potential, **options, **QUIET)

    def test_the_maps_in_turn_make_the_flow_only_density(self, ladder):
        x = ladder.sample(20_000, stage=0, seed=1).points
        log_q = ladder.log_prob(x, stage=0)
        for stage in (1, 2):
            y, log_det = (carry := ladder.transport(stage=stage))(x)
            back, back_log_det = carry.inverse(y)
            assert (back - x).abs().quantile(0.99) < 1e-3
            assert (log_det + back_log_det).abs().quantile(0.99) < 1e-3
            x, log_q = y, log_q - log_det
        assert (ladder.log_prob(x) - log_q).abs().median() < 0.02  # a defence has a small share
        assert stats.kstest(x[:, 0], stats.expon(scale=0.5).cdf).statistic < 0.05

    def test_its_log_det_is_that_of_its_jacobian(self, ladder):
        x, carry = torch.tensor([[0.7, 0.4]], dtype=torch.float64), ladder.transport(stage=2)
        jacobian = torch.autograd.functional.jacobian(lambda x: carry(x)[0], x)[0, :, 0]
        assert float(carry(x)[1]) == pytest.approx(float(jacobian.logdet()), abs=1e-3)

    def test_what_has_no_map_is_refused(self, ladder):
        for attempt, message in (
            (lambda: ladder.transport(stage=0), "stage"),
            (lambda: ladder.transport(stage=3), "stage"),
            (lambda: ladder.transport(1)(torch.ones(4, 3)), r"shape \(n, 2\)"),
            (lambda: ladder.transport(1)(-torch.ones(4, 2)), "outside the bounds"),
            (lambda: jf.fit(bowl, 1, **QUIET).transport(stage=1), "no map.*mixture"),
        ):
            with pytest.raises(ValueError, match=message):
                attempt()
