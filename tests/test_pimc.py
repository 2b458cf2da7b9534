"""Path integrals against closed forms and transfer matrices."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import SHORT, assert_agrees, bowl, mean_of, rng, tuned
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.models._model import Normal
from jeffreys.pimc._modes import to_beads, to_modes
from jeffreys.pimc._polymer import RingPolymer, System
from jeffreys.pimc._references import PCN
from jeffreys.potentials._energy import TargetEnergy
from jeffreys.potentials._path import Path
from jeffreys.potentials._potential import evaluator_of
from jeffreys.targets import QuantumLine

BETA, MASS = 1.7, 2.5


def lopsided(x):
    return (2 * (x**2 - 1) ** 2 + 0.5 * x)[:, 0]


def exact_line(beads):
    return QuantumLine(lopsided, (-3, 3), beta=BETA, mass=MASS, beads=beads)


def oscillator(beads, beta, mass, omega):
    """The N-bead log Z and variance."""
    springs = (2 * beads / beta * (math.pi * torch.arange(beads).double() / beads).sin()) ** 2
    log_z = -((springs + omega**2).sqrt() * beta / beads).log().sum()
    return float(log_z), float((1 / (beta * mass * (springs + omega**2))).sum())


def quick(potential, dim=1, steps=100, **options):
    options = {"tempering": SHORT, "training": jf.TrainingOptions(max_steps=steps)} | options
    return jf.pimc.fit(potential, dim, seed=0, progress=False, **options)


@pytest.fixture(scope="module")
def two_stages():
    return quick(lopsided, beta=BETA, mass=MASS, modes=4, stages=jf.StageOptions(ladder=[0.3, 1]))


@given(st.integers(1, 33), st.integers(1, 3))
def test_modes_diagonalise_the_action(beads, dim):
    system = System.declare(evaluator_of(bowl, dim), BETA, MASS * (1 + torch.arange(dim)))
    x = rng().normal(3, beads, dim)
    torch.testing.assert_close(to_beads(to_modes(x)), x)
    springs = (system.mass * beads / (2 * BETA) * (x - x.roll(1, 1)) ** 2).sum((1, 2))
    action = springs + BETA * 0.5 * x.square().sum(2).mean(1)
    polymer = RingPolymer(system, beads)
    torch.testing.assert_close(polymer(to_modes(x).flatten(1)), action - polymer.log_measure)


@given(st.integers(2, 6), st.integers(7, 40))
def test_a_low_mode_is_the_same_wave_at_any_count(step, beads):
    modes = torch.zeros(1, beads * step, 1, dtype=torch.float64)
    modes[:, :7] = rng().normal(7, 1)
    torch.testing.assert_close(to_beads(modes)[:, ::step], to_beads(modes[:, :beads]))


@pytest.mark.parametrize("beads", [1, 5, 16])
def test_the_transfer_matrix_matches_the_closed_form(beads):
    def line(beta):
        return QuantumLine(lambda x: 5 * x[:, 0] ** 2, (-4, 4), beta=beta, mass=MASS, beads=beads)

    log_z, variance = oscillator(beads, BETA, MASS, 2.0)
    assert line(BETA).log_z == pytest.approx(log_z)
    assert line(BETA).expectation(torch.square) == pytest.approx(variance)
    slope = (line(BETA + 1e-4).log_z - line(BETA - 1e-4).log_z) / 2e-4
    assert line(BETA).energy == pytest.approx(-slope)


def test_diagonalisation_is_the_limit_of_many_beads():
    limit = (4 * exact_line(200).log_z - exact_line(100).log_z) / 3
    assert exact_line(None).log_z == pytest.approx(limit, abs=1e-6)
    with pytest.raises(ValueError, match="widen"):
        QuantumLine(lopsided, (-1, 1), beta=1)


def test_pcn_keeps_its_gaussian_at_no_cost():
    scale = 0.1 + rng().uniform(300)
    base = Normal(0 * scale, scale, scale < 0)
    evaluator = evaluator_of(lambda x: bowl(x / scale), 300)
    path, random = Path(base, TargetEnergy(evaluator, evaluator.space, scale.device)), rng(1)
    move = tuned(PCN(), scale.new_ones(1, 1), scale[None, None])
    state, info = move(path.state(base.draw(random, 1, 4000)), path.rungs(1), random)
    assert info.acceptance.mean() > 0.999
    assert_agrees(mean_of((state.points[0] / scale).square().mean(1)), 1, 0.002)


@pytest.mark.parametrize("beads", [13, 64])
@pytest.mark.parametrize("options", [{}, {"flow_only": True}, {"moves": 3, "resample_below": 1}])
@pytest.mark.slow
def test_lifted_stages_match_the_transfer_matrix(two_stages, beads, options):
    paths, exact = two_stages.sample(20_000, beads=beads, seed=1, **options), exact_line(beads)
    assert paths.points.shape == (20_000, beads, 1)
    assert_agrees(paths.log_z, exact.log_z, 0.01)
    assert_agrees(paths.free_energy, -exact.log_z / BETA, 0.01)
    assert_agrees(paths.energy, exact.energy, 0.02)
    for f in (torch.square, lambda x: x[:, 0] > 0):
        assert_agrees(paths.bead_average(f), exact.expectation(f), 0.01)
        assert_agrees(paths.positions.expectation(f), exact.expectation(f), 0.01)


def test_weights_are_the_action_over_log_prob(two_stages):
    paths = two_stages.sample(50, beads=11, seed=0, flow_only=True)
    x, step = paths.points, BETA / 11
    springs = MASS / (2 * step) * (x - x.roll(1, 1)).square().sum((1, 2))
    action = springs + step * lopsided(x.flatten(0, 1)).view(50, 11).sum(1)
    expected = 5.5 * math.log(MASS / (math.tau * step)) - action - two_stages.log_prob(x)
    torch.testing.assert_close(paths.log_weights, expected, atol=2e-3, rtol=0)


def test_a_second_opinion_is_shown_only_for_the_beads_that_it_had(two_stages):
    own, lifted = (two_stages.report_at(beads, seed=0) for beads in (4, 16))
    assert own.second_opinion == two_stages.report.second_opinion is not None
    assert lifted.second_opinion is None
    assert "Tempering ran with 4 beads" in str(lifted)


def test_acceptance_stays_level(two_stages):
    few, many = (two_stages.report_at(beads, seed=0).stages[0] for beads in (32, 320))
    assert many.acceptance == pytest.approx(few.acceptance, abs=0.02)
    assert many.acceptance > 0.4


def test_saving_keeps_everything(two_stages, tmp_path):
    two_stages.save(tmp_path / "paths")
    loaded = jf.load(tmp_path / "paths", lopsided)
    assert (loaded.report, loaded.first_report) == (two_stages.report, two_stages.first_report)
    assert torch.equal(*(g.sample(99, seed=0).points for g in (loaded, two_stages)))
    with pytest.raises(ValueError, match="another potential"):
        jf.load(tmp_path / "paths", bowl)


def test_too_few_beads(two_stages):
    with pytest.raises(ValueError, match="fewer than the 4 modes"):
        two_stages.sample(10, beads=3)
    cold = quick(bowl, beta=30, modes=2, steps=1)
    with pytest.warns(jf.SamplingWarning, match="8 beads are too few"):
        cold.sample(1000, beads=8, seed=0)
    assert_agrees(cold.sample(20_000, seed=0).log_z, oscillator(cold.beads, 30, 1, 1)[0], 0.01)


@pytest.mark.slow
def test_too_few_modes():
    with pytest.warns(jf.SamplingWarning, match="modes are too few"):
        quick(lopsided, beta=30, modes=2, steps=10)


def test_a_potential_with_no_gradient_works():
    generator = quick(
        lambda x: torch.from_numpy(x.numpy()[:, 0] ** 2 / 2), beta=2, modes=3, steps=1
    )
    assert_agrees(generator.sample(20_000, beads=9, seed=0).log_z, oscillator(9, 2, 1, 1)[0], 0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0}, "beta must be positive"),
        ({"mass": [1, -1]}, "mass must be positive"),
        ({"mass": [1, 1, 1]}, "each of the 2 coordinates"),
        ({"modes": 0}, "modes must be at least 1"),
        ({"potential": jf.Potential(bowl, 2, bounds={1: (0, None)})}, "'x1' is bounded"),
        ({"potential": jf.Potential(bowl, 2, periodic={0: (0, 1)})}, "'x0' is periodic"),
        ({"potential": jf.NoisyPotential(bowl, 2)}, "need an exact V"),
        ({"potential": lambda x: bowl(x) + 0 * x[:, 0].sqrt()}, "NaN at x0 = -"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        quick(**{"potential": bowl, "dim": 2, "beta": 1} | options)


def test_extrapolation_has_a_true_error_and_sees_curvature():
    beads, errors = [8, 16, 16, 64], [0.01, 0.02, 0.01, 0.03]
    noise, spread = rng().normal(4, 5000), torch.ones(5000)
    pairs = zip(beads, errors, noise, strict=True)
    noisy = [jf.Estimate(3 + 5 / n**2 + e * z, e * spread) for n, e, z in pairs]
    limit = jf.pimc.extrapolate(beads[::3], noisy[::3])
    assert_agrees(mean_of(((limit.value - 3) / limit.error) ** 2), 1, 0.03)
    curved = [jf.Estimate(3 + 5 / n**2 + 900 / n**4, 1e-4) for n in beads]
    with pytest.warns(jf.SamplingWarning, match="Leave out 8 beads"):
        jf.pimc.extrapolate(beads, curved)
    with pytest.raises(ValueError, match="two or more different"):
        jf.pimc.extrapolate([8, 8], curved[:2])
    rough = jf.pimc.extrapolate([10, 20], [jf.Estimate(x, math.inf) for x in (1.04, 1.01)])
    assert (rough.value, rough.error) == (pytest.approx(1), math.inf)
    with pytest.raises(ValueError, match="that is positive"):
        jf.pimc.extrapolate([8, 9], [curved[0], replace(curved[0], error=0.0)])


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "omega"), [([3.0], [1.5]), ([0.5, 2.0, 7.0], [3.0, 1.0, 0.4])])
def test_defaults_on_oscillators(mass, omega):
    constants = torch.tensor(mass) * torch.tensor(omega) ** 2
    generator = jf.pimc.fit(
        lambda x: 0.5 * (constants * x**2).sum(1), len(mass), beta=2.3, mass=mass, seed=0
    )
    for beads in (8, 33):
        paths = generator.sample(100_000, beads=beads, seed=1)
        exact = torch.tensor([oscillator(beads, 2.3, *x) for x in zip(mass, omega, strict=True)])
        assert_agrees(paths.log_z, exact[:, 0].sum(), 0.002)
        assert_agrees(paths.bead_average(torch.square), exact[:, 1], 0.004)


@pytest.mark.slow
def test_defaults_on_an_anharmonic_well():
    generator = jf.pimc.fit(lopsided, 1, beta=BETA, mass=MASS, seed=0)
    paths, exact = generator.sample(200_000, beads=48, seed=1), exact_line(48)
    assert_agrees(paths.log_z, exact.log_z, 0.002)
    assert_agrees(paths.bead_average(torch.sin), exact.expectation(torch.sin), 0.002)


@pytest.mark.slow
def test_a_well_that_only_zero_point_energy_fills_is_found_and_warned_of():
    def wells(x):
        """The narrow well is 45 kT the deeper, but its ground state is the higher."""
        return torch.minimum(800 * (x + 3) ** 2, 15 + 0.5 * (x - 3) ** 2)[:, 0]

    short = {"tempering": jf.TemperingOptions(references=4096, max_scans=128)}
    with pytest.warns(jf.SamplingWarning) as caught:
        quick(wells, beta=3, modes=2, steps=5, stages=jf.StageOptions(ladder=[1]), **short)
    assert any("zero-point energy" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_cap_counts_each_bead():
    potential = jf.Potential(lambda x: x[:, 0] ** 2 / 2, 1)
    generator = jf.pimc.fit(potential, beta=2, modes=4, max_calls=400_000, seed=0, progress=False)
    assert potential.calls <= 400_000
    exact = -float(
        (((8 * torch.sin(math.pi * torch.arange(8) / 8)).square() + 1).sqrt() / 4).log().sum()
    )
    assert_agrees(generator.sample(20_000, beads=8, seed=0).log_z, exact, 0.01)
    with pytest.raises(ValueError, match="max_calls must be"):
        jf.pimc.fit(potential, beta=2, max_calls=1000)
