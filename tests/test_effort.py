"""A fit spends what its target needs: a mixture, or a flow, or annealing when no flow fits."""

import math

import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, mean_of, rng, unbounded

import jeffreys as jf
from jeffreys.models._mixture import Mixture
from jeffreys.models._model import Normal

UNTRAINED = jf.TrainingOptions(max_steps=1, layers=1)
MIXTURE = Mixture(
    torch.tensor([0.2, 0.8]).double().log(),
    torch.tensor([[-2, 0], [1, 1]]).double(),
    torch.tensor([[[0.5, 0], [0.3, 0.4]], [[1, 0], [-0.5, 0.7]]]).double(),
)


def bananas(x):
    return bowl(x[:, ::2]) + bowl(3 * (x[:, 1::2] - x[:, ::2] ** 2))


def bananas_log_z(dim):
    return dim * LOG_SQRT_TAU - dim / 2 * math.log(3)


def weights_of_a_normal(base, points):
    return (base.value(points) - bowl(2 * (points - 1))).exp() * 4 / math.tau


def test_a_normal_posterior_of_ten_parameters_needs_no_flow_and_few_calls():
    design = rng().normal(200, 10) @ (torch.eye(10) + 0.3).double()
    data = design.sum(1) + rng(1).normal(200)
    prior = [torch.distributions.Normal(0, 5)] * 10
    posterior = jf.Posterior(lambda x: -bowl(data - x @ design.T) - 200 * LOG_SQRT_TAU, prior)
    generator = jf.fit(posterior, seed=0, progress=False)
    report = generator.report
    assert (report.stages[0].flow, report.calls_per_draw) == ("mixture", 1)
    assert report.calls < 70_000  # a third of them look for spikes and give a second opinion
    marginal = torch.distributions.MultivariateNormal(
        0 * data, 25 * design @ design.T + torch.eye(200)
    )
    assert_agrees(generator.sample(50_000, seed=1).log_z, marginal.log_prob(data), 0.002)


def test_a_mixture_s_density_is_that_of_its_draws():
    assert_agrees(mean_of(weights_of_a_normal(MIXTURE, MIXTURE.draw(rng(), 200_000))), 1, 0.01)


@pytest.mark.parametrize(
    "base", [MIXTURE, Normal(MIXTURE.mean, MIXTURE.scale, MIXTURE.periodic)], ids=type
)
def test_quasi_random_draws_are_exact_and_more_even_than_independent_ones(base):
    points = base.quasi_random(rng(), 400, 250).points
    weights = weights_of_a_normal(base, points.flatten(0, 1)).view(400, -1)
    assert_agrees(mean_of(weights.mean(1)), 1, 0.01)
    assert points[..., 0].mean(1).var() < 0.5 * points[..., 0].var() / 250


@pytest.mark.slow
def test_when_no_flow_fits_draws_are_annealed_and_the_report_says_so(tmp_path):
    potential = jf.Potential(bananas, 8)
    generator = jf.fit(potential, seed=1, progress=False, training=UNTRAINED)
    report, before = generator.report, potential.calls
    ensemble = generator.sample(16_000, seed=1)
    assert "annealed to the target" in " ".join(str(report).split())
    assert (potential.calls - before) / 16_000 == pytest.approx(report.calls_per_draw, rel=0.1)
    assert report.calls_per_draw > 1
    assert_agrees(ensemble.log_z, bananas_log_z(8), 0.06)
    assert_agrees(ensemble.expectation(lambda x: x[:, 1::2].mean(1)), 1, 0.04)
    generator.save(tmp_path / "generator")
    again = jf.load(tmp_path / "generator", potential)
    assert again.report == report
    assert torch.equal(again.sample(200, seed=2).points, generator.sample(200, seed=2).points)


def test_a_capped_fit_anneals_too_and_keeps_its_cap():
    potential = jf.Potential(lambda x: bananas(x.detach()), 4)
    with pytest.warns(jf.SamplingWarning, match="has not converged"):
        generator = jf.fit(potential, seed=0, progress=False, training=UNTRAINED, max_calls=40_000)
    assert potential.calls <= 40_000
    assert generator.report.calls_per_draw > 1
    ensemble = generator.sample(8000, seed=1)
    assert str(ensemble.log_z).startswith(">= ")
    assert ensemble.expectation(lambda x: x).error.isinf().all()
    assert_agrees(unbounded(ensemble, bananas_log_z(4)), bananas_log_z(4), 0.15)


def test_a_capped_fit_s_batches_keep_64_workers_busy():
    sizes = []

    def energy(x):
        sizes.append(len(x))
        return TWO_MODES.energy(x.detach())

    jf.fit(energy, 2, seed=0, progress=False, max_calls=40_000)
    assert sum(sizes) / sum(64 * math.ceil(size / 64) for size in sizes) > 0.65


def test_a_thorough_fit_searches_harder_and_tempers_until_it_has_its_own_log_z():
    usual, thorough = (
        jf.fit(bowl, 2, seed=0, progress=False, thorough=each).report for each in (False, True)
    )
    assert thorough.calls > 5 * usual.calls
    assert_agrees(thorough.tempering.log_z, 2 * LOG_SQRT_TAU, 0.03)


def test_a_narrow_mode_beside_a_wide_one_is_found():
    eye = torch.eye(3)
    target = jf.targets.GaussianMixture([[0, 0, 0], [9, -4, 6]], [eye, 1e-2 * eye], [0.7, 0.3])
    generator = jf.fit(target, seed=0, progress=False)
    assert_agrees(generator.sample(50_000, seed=1).expectation(target.modes), [0.7, 0.3], 0.003)


@pytest.mark.slow
def test_chance_correlations_in_many_dimensions_do_not_spoil_the_flow():
    target = jf.targets.ManyWell(128)
    options = {"training": jf.TrainingOptions(max_steps=250), "stages": jf.StageOptions(min_cess=0)}
    generator = jf.fit(target.energy, 128, seed=0, progress=False, **options)
    assert_agrees(generator.sample(20_000, seed=1).log_z, target.log_z, 0.03)
