"""A mode that was seen is never lost. Each case runs on one seed, and on more in the full tests."""

import math
import os
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, SIGMAS, assert_agrees, bowl, make_path, rng, unbounded, with_slow
from scipy import special, stats

import jeffreys as jf
from jeffreys.learners._defend import challengers, descents
from jeffreys.models._mixture import Mixture
from jeffreys.models._model import Sample

COUNT = int(os.environ.get("JEFFREYS_SEEDS", 2))
each_seed = pytest.mark.parametrize("seed", with_slow(range(COUNT), *range(1, COUNT)))


def normals(weights, means, scales):
    covariances = np.array([scale**2 * np.eye(len(means[0])) for scale in scales])
    return jf.targets.GaussianMixture(means, covariances, weights)


def fitted(target, seed, **options):
    potential = jf.Potential(target.energy, target.dim, bounds=options.pop("bounds", None))
    return jf.fit(potential, seed=seed, progress=False, **options)


def assert_all_modes(generator, target):
    ensemble = generator.sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.01)
    assert_agrees(ensemble.expectation(target.modes), target.mode_weights, 0.01)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(each.message) for each in caught)


@each_seed
def test_a_spike_on_a_slab(seed):
    target = normals([0.5, 0.5], [[0, 0], [2, 0]], [1, 0.01])
    assert_all_modes(fitted(target, seed), target)


@each_seed
@pytest.mark.parametrize(("weight", "place", "width"), [(0.01, 1, 0.001), (0.05, 2, 0.003)])
def test_the_slab_is_never_lost_and_the_report_admits_a_missed_spike(weight, place, width, seed):
    target = normals([1 - weight, weight], [[0, 0], [place, 0]], [1, width])
    generator = fitted(target, seed)
    ensemble, said = warnings_of(lambda: generator.sample(20_000, seed=1))
    if ensemble.log_z.value > -weight / 2:
        assert said or abs(ensemble.log_z.value) < SIGMAS * ensemble.log_z.error
        return
    assert_agrees(ensemble.log_z, math.log(1 - weight), 0.01)
    # The slab's own draws are the likeliest of the trial points to land where the spike dominates.
    area = math.tau * (width**2 * math.log(weight / width**2) + (width * place) ** 2 / 2)
    assert area * math.exp(-(place**2) / 2) / math.tau < generator.report.tempering.smallest_basin


@each_seed
@pytest.mark.slow
def test_a_thorough_fit_finds_a_smaller_spike(seed):
    target = normals([0.95, 0.05], [[0, 0], [2, 0]], [1, 0.003])
    generator = fitted(target, seed, thorough=True)
    assert_all_modes(generator, target)
    assert generator.report.tempering.smallest_basin < 4e-6


@each_seed
@pytest.mark.parametrize("dim", with_slow([10, 20], 20))
def test_a_first_order_transition(dim, seed):
    target = normals([0.5, 0.5], [[0] * dim] * 2, [0.1, 0.01])
    assert_all_modes(fitted(target, seed, bounds=[(-0.5, 0.5)] * dim), target)


@each_seed
@pytest.mark.slow
def test_phases_that_are_not_normal_and_have_no_gradient(seed):
    def laplace(x, width):
        return -x.abs().sum(1) / width - x.shape[1] * math.log(2 * width)

    def energy(x):
        return -(laplace(x.detach(), 1) + math.log(0.7)).logaddexp(
            laplace(x.detach(), 0.05) + math.log(0.3)
        )

    ensemble = jf.fit(energy, 6, seed=seed, progress=False).sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.02)
    assert_agrees(ensemble.expectation(lambda x: x.abs().sum(1) < 1.05), 0.3005, 0.01)


@pytest.mark.parametrize("differentiable", [True, False])
@pytest.mark.parametrize(
    ("place", "width", "away"), [(1.5, 0.01, 6), (12, 0.2, 10)], ids=["near", "far"]
)
def test_the_flank_of_an_unknown_mode_leads_to_its_floor(place, width, away, differentiable):
    target = normals([0.5, 0.5], [[0] * 4, [place, 0, 0, 0]], [1, width])
    energy = make_path(target, jf.Gaussian(0, 1)).target
    energy.differentiable = differentiable
    flank = target.means[1:] + away * width * torch.eye(4)[1]
    points = torch.cat([rng().normal(1000, 4), flank])
    known = Mixture(torch.zeros(1).double(), target.means[:1], torch.eye(4).double()[None])
    seen, log_z = Sample(points, target(points)), math.log(0.5)
    assert not len(challengers(seen, known, log_z).points)
    found = descents(seen, known, log_z, energy, rng())
    assert (challengers(found, known, log_z).points - target.means[1]).norm(dim=1).min() < width


@each_seed
def test_twelve_modes_of_unlike_widths_are_found_or_the_report_admits_the_miss(seed, request):
    reason = "the trial points are more widely spread than the centres, so one seed in four fails"
    request.applymarker(pytest.mark.xfail(seed == 1, reason=reason, raises=AssertionError))
    means = (4 * rng(seed).normal(12, 5)).tolist()
    target = normals([1 / 12] * 12, means, widths := np.geomspace(0.1, 1, 12))
    generator = fitted(target, seed)
    with warnings.catch_warnings(record=True) as admissions:
        warnings.simplefilter("always", jf.SamplingWarning)  # a draw may land in a missed mode
        weights = generator.sample(20_000, seed=1).expectation(target.modes)
    found = weights.value > 0.01
    assert not (admissions and found.all())
    assert_agrees(weights[found], 1 / found.sum(), 0.01)
    for k in (~found).nonzero()[:, 0]:
        # The chance that a point drawn as the centres were lands where this mode dominates.
        near = stats.multivariate_normal(means[k], (5 * widths[k]) ** 2, seed=0)
        points = near.rvs(20_000)
        ratios = stats.multivariate_normal([0] * 5, 16).pdf(points) / near.pdf(points)
        inside = target.modes(torch.tensor(points))[:, k] > 0.5
        assert np.mean(ratios * inside.numpy()) < generator.report.tempering.smallest_basin


@each_seed
@pytest.mark.parametrize(("left", "right"), [(2000, 5), (2000, 1), (50_000, 50)])
def test_a_mode_that_a_few_references_show(left, right, seed):
    target, random = normals([0.3, 0.7], [[-4, 0], [4, 0]], [0.5, 0.5]), rng(seed)
    rows = 0.5 * random.normal(left + right, 2) + target.means[[0] * left + [1] * right]
    assert_all_modes(fitted(target, seed, references=rows[random.permutation(len(rows))]), target)


@cache
def spectral_lines():
    """Two overlapping lines on a continuum. Adaptive importance sampling gives the evidence."""
    wavelengths, noise = np.linspace(0, 10, 120), 0.1
    truth = np.array([1.0, 0.05, 2.0, 4.4, 0.4, 1.2, 5.7, 0.5])
    prior = [(0, 3), (-0.5, 0.5), (0, 5), (2, 5), (0.1, 2), (0, 5), (5, 8), (0.1, 2)]

    def spectrum(p):
        lines = (
            p[..., k, None]
            * np.exp(-(((wavelengths - p[..., k + 1, None]) / p[..., k + 2, None]) ** 2) / 2)
            for k in (2, 5)
        )
        return p[..., 0, None] + p[..., 1, None] * wavelengths + sum(lines)

    data = spectrum(truth) + noise * np.random.default_rng(0).normal(size=120)

    def log_likelihood(p):
        return -np.sum((data - spectrum(p)) ** 2, -1) / (2 * noise**2)

    slopes = (spectrum(truth + 1e-6 * np.eye(8)) - spectrum(truth)) / 1e-6
    covariance = noise**2 * np.linalg.inv(slopes @ slopes.T)
    centre = truth + covariance @ slopes @ (data - spectrum(truth)) / noise**2
    for _ in range(3):
        proposal = stats.multivariate_t(centre, 1.3 * covariance, 5, seed=0)
        points = proposal.rvs(40_000)
        log_weights = log_likelihood(points) - proposal.logpdf(points)
        weights = special.softmax(log_weights)
        centre, covariance = weights @ points, np.cov(points.T, aweights=weights)
    log_z = special.logsumexp(log_weights) - math.log(40_000)
    return log_likelihood, prior, log_z - np.log(np.diff(prior)).sum()


@each_seed
@pytest.mark.parametrize("cap", with_slow([5000, 10_000], 10_000))
def test_a_tight_cap_is_right_or_the_fit_says_that_it_has_not_converged(cap, seed):
    log_likelihood, prior, log_z = spectral_lines()
    posterior = jf.Posterior.from_numpy(log_likelihood, prior, vectorized=True)
    generator, said = warnings_of(
        lambda: jf.fit(posterior, seed=seed, progress=False, max_calls=cap)
    )
    if "has not converged" not in said:
        found = generator.sample(10_000, seed=1).log_z
        assert_agrees(jf.Estimate(found.value, math.hypot(found.error, 0.01)), log_z, 0.05)


@each_seed
def test_twenty_thousand_calls_are_enough_for_those_lines(seed):
    log_likelihood, prior, log_z = spectral_lines()
    posterior = jf.Posterior.from_numpy(log_likelihood, prior, vectorized=True)
    generator = warnings_of(lambda: jf.fit(posterior, seed=seed, progress=False, max_calls=20_000))[
        0
    ]
    found = warnings_of(lambda: generator.sample(10_000, seed=1))[0].log_z
    assert_agrees(jf.Estimate(found.value, math.hypot(found.error, 0.01)), log_z, 0.05)


@each_seed
def test_four_modes_at_3000_calls_are_right_or_warned_of(seed):
    target = normals([0.25] * 4, (4 * torch.eye(4) - 1).tolist(), [0.3] * 4)
    potential = jf.Potential(lambda x: target.energy(x.detach()), 4)
    generator, said = warnings_of(
        lambda: jf.fit(potential, seed=seed, progress=False, max_calls=3000)
    )
    if "has not converged" not in said:
        assert_agrees(generator.sample(20_000, seed=1).log_z, 0, 0.05)


@pytest.mark.slow
@each_seed
def test_one_narrow_peak_among_hundreds_of_aliases_needs_no_annealing(seed):
    data = np.random.default_rng(3)
    times = data.uniform(0, 1500, 30)
    y = 2.1 * np.sin(1.485 * times + 1) + data.normal(size=30)

    def log_likelihood(x):
        phases = np.exp(x[:, :1]) * times
        return -np.square(y - x[:, 1:2] * np.sin(phases) - x[:, 2:] * np.cos(phases)).sum(1) / 2

    # The two amplitudes can be integrated out.
    phases = np.exp(np.linspace(-3, 1.4, 100_001))[:, None] * times
    waves = np.stack([np.sin(phases), np.cos(phases)], 1)
    precision, pull = waves @ waves.swapaxes(1, 2) + np.eye(2) / 9, (waves @ y)[..., None]
    gains = (pull * np.linalg.solve(precision, pull)).sum((1, 2))
    log_z = special.logsumexp((gains - y @ y - np.log(np.linalg.det(9 * precision))) / 2, b=1e-5)

    prior = [stats.uniform(-3, 4.4), stats.norm(0, 3), stats.norm(0, 3)]
    posterior = jf.Posterior.from_numpy(log_likelihood, prior, vectorized=True)
    generator = jf.fit(posterior, seed=seed, progress=False)
    assert generator.report.calls_per_draw == 1
    assert_agrees(generator.sample(20_000, seed=1).log_z, log_z, 0.02)


def test_the_report_shows_a_second_opinion_and_how_hard_it_looked():
    report = jf.fit(bowl, 3, seed=0, progress=False).report
    assert_agrees(report.second_opinion, 3 * LOG_SQRT_TAU, 0.2)
    text = " ".join(str(report).split())
    assert f"log Z = {report.second_opinion}" in text
    assert f"less than {report.tempering.smallest_basin:.1g} of the" in text


def test_the_second_opinion_finds_a_mode_that_the_references_lack():
    target = normals([0.5, 0.5], [[-4, 0], [4, 0]], [0.5, 0.5])
    left = target.means[0] + 0.5 * rng().normal(2000, 2)
    assert_all_modes(fitted(target, 0, references=left, base=jf.Gaussian(0, 5)), target)


@pytest.mark.slow
def test_the_paper_s_plain_form_warns_of_mass_that_its_flows_miss():
    target = normals([0.5, 0.5], [[0] * 10] * 2, [1, 0.1])
    options = {
        "stages": jf.StageOptions(ladder=[0.5, 1], plain=True),
        "training": jf.TrainingOptions(max_steps=20),
        "tempering": jf.TemperingOptions(references=2048, max_scans=64),
    }
    generator, said = warnings_of(lambda: fitted(target, 0, **options))
    assert "misses mass" in said
    options["stages"] = jf.StageOptions(ladder=[0.5, 1])
    ensemble = warnings_of(lambda: fitted(target, 0, **options))[0].sample(20_000, seed=1)
    assert_agrees(unbounded(ensemble, 0), 0, 0.03)
    assert generator.report.log_z.bound
    assert generator.report.log_z.value < -0.5


def test_draws_that_meet_missed_mass_say_so_and_the_advice_works():
    target = normals([0.5, 0.5], [[0, 0], [2, 0]], [1, 0.01])
    shown = [False]
    potential = jf.Potential(lambda x: target.energy(x) if shown[0] else bowl(x), 2)
    generator = jf.fit(potential, seed=0, progress=False)
    shown[0] = True
    with pytest.warns(jf.SamplingWarning, match=r"met mass .* at \((1\.9|2\.0).*start=generator"):
        generator.sample(200_000, seed=1)
    assert_all_modes(jf.fit(potential, start=generator, seed=0, progress=False), target)


@each_seed
@pytest.mark.slow
def test_a_faint_channel_is_kept_in_a_profile(seed):
    covariances = np.array([np.diag([1, 0.25]), np.diag([9, 0.25])])
    target = jf.targets.GaussianMixture([[0, 0], [0, 10]], covariances, [1 - 1e-6, 1e-6])
    found = fitted(target, seed).free_energy_profile(
        0, limits=(0, 9), bins=9, seed=seed, progress=False
    )
    edges = np.arange(10)
    masses = -np.diff((1 - 1e-6) * stats.norm.sf(edges) + 1e-6 * stats.norm.sf(edges / 3))
    assert_agrees(found.free_energy, np.log(masses[0] / masses), 0.05)


@each_seed
@pytest.mark.slow
def test_a_hidden_part_of_a_tail_is_found_however_its_score_is_scaled(seed):
    centre = -3 * torch.eye(10)[1]

    def score(x):
        return torch.maximum(x[:, 0] - 5, 20 * (1 - (x - centre).norm(dim=1)))

    generator = jf.fit(bowl, 10, seed=seed, progress=False)
    found = generator.tail_probability(score, 0, seed=seed, progress=False)
    assert_agrees(found, stats.norm.sf(5) + stats.ncx2.cdf(1, 10, 9), 1e-7)
