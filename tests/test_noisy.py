"""Finite sums and noisy energies: their estimates, their moves, and whole fits."""

import math

import pytest
import torch
from helpers import (
    CPU,
    LOG_SQRT_TAU,
    assert_agrees,
    bowl,
    make_path,
    mean_of,
    quick_fit,
    rng,
    tuned,
)
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.noisy import _sgld as sgld
from jeffreys.noisy._estimates import anchored, estimated
from jeffreys.noisy._resgld import CorrectedSwaps
from jeffreys.noisy._rules import audit_warnings
from jeffreys.noisy._surrogate import Audit
from jeffreys.targets._grid import Grid

DATA = torch.randn(400, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ONE = torch.ones(1, 1, dtype=torch.float64)


def two_wells(x, index):
    """The data see only the square of x0, and the prior prefers one sign."""
    misfit = (x[:, :1] ** 2 - 1 - DATA[index, 0]) ** 2 + (x[:, 1:] - DATA[index, 1]) ** 2
    return 20 * misfit + 0.5 * x[:, :1]


def shifted_bowls(x, index):
    """Their mean is a unit normal's energy, plus a constant."""
    return 0.5 * (x[:, None] - (DATA - DATA.mean(0))[index]).square().sum(2)


def finite_sum(terms=two_wells, **options):
    return jf.FiniteSum(terms, 2, **{"size": len(DATA), "batch_size": 10} | options)


def noisy_path(potential):
    return make_path(potential, jf.Gaussian(0, 1))


def noisy_bowl(level):
    noise = torch.Generator().manual_seed(0)
    return lambda x: bowl(x) + level * (1 + x[:, 0]) * torch.randn(len(x), generator=noise)


@given(st.integers(1, 400), st.integers(1, 700))
def test_the_full_energy_is_the_mean_of_the_terms(size, n):
    potential, x = finite_sum(size=size, batch_size=1), rng().normal(n, 2)
    torch.testing.assert_close(potential(x), two_wells(x, torch.arange(size)).mean(1))
    assert potential.terms_evaluated == n * size


def test_estimates_are_unbiased_and_anchors_shrink_their_noise():
    plain = noisy_path(finite_sum())
    points = 1 + 0.05 * rng().normal(4, 2)
    truth = torch.column_stack(plain.target.value_and_gradient(points))
    for path, max_error in (
        (estimated(plain), 2.0),
        (anchored(plain, points.mean(0, keepdim=True)), 0.2),
    ):
        draws = [torch.column_stack(path.target.value_and_gradient(points)) for _ in range(400)]
        assert_agrees(mean_of(torch.stack(draws)), truth, max_error)


def variance_after_legs(tested, anchors=0):
    path, random = noisy_path(finite_sum(shifted_bowls, batch_size=4)), rng()
    leg = tuned(sgld.SGLDLeg(anchors, tested), 1.2 * ONE, torch.ones(1, 1, 2).double())
    start = state = leg.move.init(random.normal(1, 20_000, 2), path.rungs(1))
    for _ in range(4):
        state = leg(state, path.rungs(1), random)[0]
    assert (state.points != start.points).double().mean() > 0.5
    return mean_of(state.points[0].square().mean(1))


@pytest.mark.parametrize("anchors", [0, 16])
def test_a_tested_leg_keeps_exact_draws_exact(anchors):
    assert_agrees(variance_after_legs(True, anchors), 1, 0.01)


def test_the_same_leg_without_its_test_heats_them():
    assert variance_after_legs(False).value > 1.1


@pytest.mark.parametrize("level", [0.0, 3.0, 10.0])
def test_the_tuned_step_keeps_the_heat_small(level):
    path, random = noisy_path(jf.NoisyPotential(noisy_bowl(level), 1)), rng()
    move, density = tuned(sgld.SGLD(), 5 * ONE, ONE[None]), path.rungs(1)
    tuning = move.warmed_up(path.state(random.normal(1, 1000, 1)), density, random, 100)[0].tuning
    state = path.state(random.normal(1, 20_000, 1))
    state = sgld.SGLD(round(3 / float(tuning.step) ** 2)).step(state, density, tuning, random)[0]
    assert 1 < state.points.var() < 1 + 2 * sgld.TOLERATED_HEAT


def test_corrected_swaps_keep_detailed_balance_under_normal_noise():
    noise = 1.5 * rng().normal(400_000)

    def log_ratio(variance):
        up, down = (
            CorrectedSwaps(variance)
            .log_ratio(torch.stack([0 * noise, noise + gap]), torch.ones(()))
            .clamp(max=0)
            .exp()
            .mean()
            for gap in (0.8, -0.8)
        )
        return float((up / down).log())

    assert log_ratio(1.5**2) == pytest.approx(0.8, abs=0.01)
    assert log_ratio(0.0) < 0.6


@pytest.mark.slow
def test_defaults_agree_with_quadrature():
    potential = finite_sum()
    exact = Grid(potential.energy, [(-2, 2), (-1.5, 1.5)], 300)
    before = potential.terms_evaluated
    generator = jf.fit(potential, seed=0, progress=False)
    report = generator.report
    assert report.terms == potential.terms_evaluated - before < 0.2 * len(DATA) * report.calls
    assert f"{report.terms:,} terms" in " ".join(str(report).split())
    assert "unadjusted moves" in str(report.tempering.log_z)
    ensemble = generator.sample(50_000, seed=1)
    assert not ensemble.log_z.caveat
    assert_agrees(ensemble.log_z, exact.log_z, 0.003)
    assert_agrees(ensemble.expectation(lambda x: x), exact.mean(lambda x: x), 0.006)


@pytest.mark.slow
@pytest.mark.parametrize("rejuvenation", ["svrg", "sgld"])
def test_stages_with_walls_stay_exact_and_survive_saving(rejuvenation, tmp_path):
    potential = finite_sum(shifted_bowls, size=40, batch_size=4, bounds={0: (0, None)})
    stages = jf.StageOptions(ladder=[0.3, 1], rejuvenation=rejuvenation, moves=2)
    generator = quick_fit(potential, steps=30, stages=stages)
    generator.save(tmp_path / "sum")
    ensemble = generator.sample(20_000, seed=1)
    again = jf.load(tmp_path / "sum", potential).sample(20_000, seed=1)
    assert torch.equal(again.points, ensemble.points)
    exact = Grid(potential.energy, [(0, 7), (-7, 7)], 400)
    assert_agrees(ensemble.log_z, exact.log_z, 0.01)
    assert_agrees(ensemble.expectation(torch.square), exact.mean(torch.square), 0.03)
    with pytest.raises(ValueError, match="fitted to a FiniteSum"):
        jf.load(tmp_path / "sum", potential.energy)


@pytest.mark.slow
def test_a_noisy_potential_gets_a_surrogate_and_says_so(tmp_path):
    generator = quick_fit(jf.NoisyPotential(noisy_bowl(1.0), 1))
    generator.save(tmp_path / "noisy")
    ensemble = jf.load(tmp_path / "noisy", noisy_bowl(1.0)).sample(50_000, seed=1)
    assert "leaves out the bias of surrogate weights" in str(ensemble.expectation(torch.square))
    # Weights from single estimates would be 1.5 too high in log Z, or infinitely so.
    assert ensemble.log_z.value == pytest.approx(LOG_SQRT_TAU, abs=0.03)
    assert "true CESS" in str(generator.report)


def test_surrogate_errors_that_add_up_are_warned_of():
    assert not audit_warnings(3 * [Audit(0.9, 0.05, 0.01)])
    (warning,) = audit_warnings(3 * [Audit(0.9, 0.05, 0.019)])  # each is too small for its own
    assert "+0.057 in all" in warning


@pytest.mark.slow
def test_a_pooled_sample_keeps_the_surrogate_s_caveat():
    stages = jf.StageOptions(ladder=[1], weights="full-surrogate")
    generator = quick_fit(finite_sum(shifted_bowls), stages=stages)
    assert "surrogate" in generator.sample(10_000, seed=0, pooled=True).log_z.caveat


@pytest.mark.slow
def test_the_audit_catches_a_surrogate_that_its_ess_flatters(monkeypatch):
    monkeypatch.setattr("jeffreys.noisy._surrogate.RATE", 0.0)
    stages = jf.StageOptions(ladder=[1], weights="surrogate")
    with pytest.warns(jf.SamplingWarning) as caught:
        report = quick_fit(jf.targets.NoisyMixture(), steps=5, stages=stages).report
    assert any("surrogate log-weights are off" in str(each.message) for each in caught)
    assert report.stages[0].cess > 0.99 > 0.8 > report.stages[0].true_cess
    assert not list(Audit(0.9, 0.05, 0.001).warnings("Stage 1"))


def nan_term(x, index):
    return torch.where(index == 17, math.nan, shifted_bowls(x, index))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: finite_sum(batch_size=401), "batch_size is 401, but the data have only"),
        (lambda: finite_sum(lambda x, index: two_wells(x, index).mean(1)), "must return shape"),
        (lambda: finite_sum(lambda x, index: two_wells(x, index).T), "must return shape"),
        (lambda: finite_sum(nan_term), "term 17 is nan"),
        (lambda: finite_sum(lambda x, index: -shifted_bowls(x, index)), "chains diverge"),
        (lambda: finite_sum(lambda x, index: two_wells(x.detach(), index)), "autograd cannot"),
    ],
)
def test_bad_sums_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(make())


def test_rules_that_need_what_the_energy_lacks_are_refused():
    noisy = jf.NoisyPotential(noisy_bowl(1.0), 1)
    with pytest.raises(ValueError, match="no exact energy"):
        jf.fit(noisy, stages=jf.StageOptions(weights="exact"), device=CPU)
    with pytest.raises(ValueError, match="needs the exact energy"):
        jf.fit(noisy, tempering=jf.TemperingOptions(swaps="exact"))
    with pytest.raises(ValueError, match="are for a NoisyPotential"):
        jf.fit(bowl, 1, stages=jf.StageOptions(weights="surrogate"))


@pytest.mark.slow
def test_heavy_noise_leaves_every_mode_its_weight():
    """A mini-batch's noise is many kT here, so luck must not decide between poor flows."""
    target = jf.targets.NoisyMixture()
    ensemble = jf.fit(target, seed=0, progress=False).sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.004)
    assert_agrees(ensemble.expectation(target.mixture.modes), target.mixture.mode_weights, 0.004)
