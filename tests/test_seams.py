"""Other people's models, a user's own coordinates, and fits that start from earlier ones."""

import math
from functools import cache

import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, quick_fit, rng, with_slow
from nflows import distributions, flows, transforms
from torch import distributions as D

import jeffreys as jf

from_model = jf.BoltzmannGenerator.from_model
EXACT = D.MixtureSameFamily(
    D.Categorical(TWO_MODES.mode_weights),
    D.MultivariateNormal(TWO_MODES.means, TWO_MODES.covariances),
)


def test_a_good_model_is_used_as_it_is_and_opens_again(tmp_path):
    generator = from_model(EXACT, TWO_MODES, seed=0)
    ensemble = generator.sample(5000, seed=1)
    assert (generator.report.stages[0].flow, generator.report.calls_per_draw) == ("given", 1)
    assert ensemble.log_z.value == pytest.approx(0, abs=1e-6)
    torch.testing.assert_close(generator.log_prob(ensemble.points), EXACT.log_prob(ensemble.points))
    generator.save(file := tmp_path / "saved")
    again = jf.load(file, TWO_MODES.energy, model=EXACT)
    assert torch.equal(again.sample(5000, seed=1).points, ensemble.points)
    with pytest.raises(ValueError, match="pass the same one as model="):
        jf.load(file, TWO_MODES)
    with pytest.raises(ValueError, match="another model"):
        jf.load(file, TWO_MODES, model=D.Normal(torch.zeros(2), 3))


@pytest.mark.parametrize(
    "references", [None, TWO_MODES.sample(500, seed=0)], ids=["search", "given"]
)
def test_a_model_that_misses_a_mode_is_annealed(references, tmp_path):
    half = D.MultivariateNormal(TWO_MODES.means[0], TWO_MODES.covariances[0])
    generator = from_model(half, TWO_MODES, references=references, seed=0)
    generator.save(tmp_path / "saved")
    ensemble = jf.load(tmp_path / "saved", TWO_MODES, model=half).sample(10_000, seed=1)
    assert generator.report.stages[0].annealing_steps
    assert_agrees(ensemble.log_z, 0, 0.02)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.02)


def test_an_nflows_flow_is_left_as_it_was():
    flow = flows.Flow(
        transforms.PointwiseAffineTransform(0.5, 0.2), distributions.StandardNormal([3])
    )
    state = torch.get_rng_state()
    generator = from_model(flow, bowl, seed=0)
    assert_agrees(generator.sample(10_000, seed=1).log_z, 3 * LOG_SQRT_TAU, 0.03)
    assert flow.training
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("model", "domain", "log_z"),
    [
        (D.Normal(0.5, 0.6), {"bounds": {0: (0, 1)}}, 0),
        (D.Beta(0.9, 0.9), {"bounds": {0: (0, 1)}}, 0),
        (D.Normal(3.0, 3.0), {"periodic": {0: (0, math.tau)}}, math.log(math.tau)),
        (D.VonMises(1.0, 0.3), {"periodic": {0: (0, math.tau)}}, math.log(math.tau)),
    ],
    ids=["beyond the bounds", "within them", "beyond the period", "on another turn"],
)
def test_a_model_need_not_have_the_potential_s_support(model, domain, log_z):
    generator = from_model(model, jf.Potential(lambda x: 0 * x[:, 0], 1, **domain), seed=0)
    assert_agrees(generator.sample(20_000, seed=1).log_z, log_z, 0.01)
    assert_agrees(generator.sample(20_000, seed=1, flow_only=True).log_z, log_z, 0.01)


@pytest.mark.parametrize(
    ("model", "potential", "error", "message"),
    [
        (bowl, TWO_MODES, TypeError, "torch Distribution or an nflows Flow"),
        (D.Normal(torch.zeros(3), 1), TWO_MODES, ValueError, r"shape \(3,\).*shape \(2,\)"),
        (D.Normal(-99.0, 1), jf.Potential(bowl, 1, bounds={0: (0, 1)}), ValueError, "outside"),
        (D.Normal(0.0, 1), jf.NoisyPotential(bowl, 1), ValueError, "exact energy"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(model, potential, error, message):
    with pytest.raises(error, match=message):
        from_model(model, potential)


def to_sphere(free):
    height, angle = free[:, 0].tanh(), free[:, 1]
    radius = 1 / free[:, 0].cosh()
    return torch.stack([radius * angle.cos(), radius * angle.sin(), height], 1), 2 * radius.log()


def from_sphere(x):
    return torch.stack([(x[:, 2] / x[:, :2].norm(dim=1)).asinh(), x[:, 1].atan2(x[:, 0])], 1)


SPHERE = jf.spaces.Custom(2, to_sphere, from_sphere, periodic=[1])


def test_points_on_a_sphere(tmp_path):
    """Two von Mises-Fisher densities, of which one lies across the seam."""
    potential = jf.Potential(lambda x: -(20 * x[:, 0]).cosh().log(), space=SPHERE)
    jf.fit(potential, seed=0, progress=False).save(tmp_path / "saved")
    generator = jf.load(tmp_path / "saved", potential)
    ensemble = generator.sample(20_000, seed=1)
    torch.testing.assert_close(ensemble.points.norm(dim=1), torch.ones(20_000).double())
    assert_agrees(ensemble.log_z, math.log(4 * math.pi * math.sinh(20) / 20), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0] > 0), 0.5, 0.005)
    expected = -potential(ensemble.points) - ensemble.log_weights
    torch.testing.assert_close(generator.log_prob(ensemble.points), expected, atol=5e-3, rtol=0)
    assert generator.log_prob([[2, 0, 0]]) == -math.inf
    assert generator.distribution().support.check(ensemble.points).all()
    assert "x[2]" in str(ensemble.summary())
    again = jf.fit(potential, references=ensemble.resample(1000, seed=0), seed=0, progress=False)
    assert_agrees(
        again.sample(20_000, seed=1).log_z, math.log(4 * math.pi * math.sinh(20) / 20), 0.005
    )


@pytest.mark.parametrize(
    ("to_points", "to_free", "error", "message"),
    [
        (torch.exp, torch.log, TypeError, "points and the log of the volume factor"),
        (lambda z: (z.exp(), z), torch.log, ValueError, r"volume factor in shape \(18,\)"),
        (lambda z: (z[:, 0], z[:, 0]), torch.log, ValueError, r"points of shape \(18, \.\.\.\)"),
        (lambda z: (z.exp(), z.sum(1)), torch.sqrt, ValueError, "does not undo"),
        (lambda z: (z.log(), z.sum(1)), torch.exp, ValueError, "not finite"),
        (lambda z: (z.detach(), z.sum(1)), torch.clone, ValueError, "autograd"),
        (lambda z: (z, z.sum(1)), lambda x: (x, 0), ValueError, "to_free must return a tensor"),
    ],
)
def test_faulty_coordinates_are_refused(to_points, to_free, error, message):
    with pytest.raises(error, match=message):
        jf.Potential(bowl, space=jf.spaces.Custom(2, to_points, to_free))


def valley(bend):
    return jf.Potential(lambda x: bowl(x[:, :1]) + bowl(3 * (x[:, 1:] - bend * x[:, :1].sin())), 2)


@cache
def first():
    return quick_fit(valley(2), steps=500, tempering=None, training=jf.TrainingOptions(layers=1))


@pytest.mark.parametrize("bend", with_slow([2, 2.4], 2.4))
def test_a_fit_from_an_earlier_one_is_right_and_cheaper(bend, tmp_path):
    before = first().log_prob(points := rng().normal(9, 2))
    generator = jf.fit(valley(bend), start=first(), seed=1, progress=False)
    generator.save(tmp_path / "saved")
    ensemble = jf.load(tmp_path / "saved", valley(bend)).sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 2 * LOG_SQRT_TAU - math.log(3), 0.003)
    assert generator.report.calls < (0.5 if bend == 2 else 1) * first().report.calls
    assert torch.equal(first().log_prob(points), before)


def test_a_fit_from_an_earlier_one_finds_a_new_mode():
    one = jf.fit(lambda x: bowl(2 * (x - TWO_MODES.means[0])), 2, seed=0, progress=False)
    ensemble = jf.fit(TWO_MODES, start=one, seed=0, progress=False).sample(20_000, seed=1)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.005)


def funnel(slope, island=False):
    """Normalised. The island is a normal far from it, with as much mass again."""

    def energy(x):
        log_scale = slope * x[:, 0]
        own = bowl(x[:, :1]) + bowl(x[:, 1:] / log_scale.exp()[:, None]) + 3 * log_scale
        other = bowl(2 * (x - torch.tensor([-3.0, 8, 8, 8]))) - 4 * math.log(2)
        return (-(-own).logaddexp(-other) if island else own) + 4 * LOG_SQRT_TAU

    return jf.Potential(energy, 4)


@cache
def first_funnel():
    return jf.fit(funnel(1.5), seed=0, progress=False)


@pytest.mark.slow
def test_a_fit_goes_on_behind_an_earlier_map(tmp_path):
    generator = jf.fit(funnel(1.65), start=first_funnel(), seed=1, progress=False)
    generator.save(tmp_path / "saved")
    ensemble = jf.load(tmp_path / "saved", funnel(1.65)).sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0] < -2), math.erfc(2**0.5) / 2, 0.003)
    assert generator.report.calls < first_funnel().report.calls / 2


@pytest.mark.slow
def test_a_good_start_does_not_hide_a_new_mode():
    generator = jf.fit(funnel(1.5, island=True), start=first_funnel(), seed=1, progress=False)
    assert_agrees(generator.sample(20_000, seed=1).log_z, math.log(2), 0.01)


@pytest.mark.parametrize(
    "potential", [jf.Potential(bowl, 3), jf.Potential(bowl, 2, bounds={0: (0, 1)})], ids=str
)
def test_a_start_on_another_space_is_refused(potential):
    with pytest.raises(ValueError, match="same space"):
        jf.fit(potential, start=first())
    with pytest.raises(TypeError, match="start must be a generator"):
        jf.fit(potential, start=EXACT)
