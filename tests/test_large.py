"""Targets of many dimensions: the sparse map, modes that are learnt in turn, and chained draws."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
import trial_problems
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, make_path, mean_of, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import jeffreys as jf
from jeffreys.diagnostics._bridge import bridged
from jeffreys.flows._sparse import BINS, Hierarchy, Layer, Marginals, SparseMap, Whitening
from jeffreys.learners._marginals import fit_marginals
from jeffreys.learners._mode import _without_stragglers
from jeffreys.learners._sparse_fit import Scored, fit_sparse_map
from jeffreys.learners._structure import most_children
from jeffreys.learners._whitening import fit_whitening
from jeffreys.models._model import Sample


def random_map(dim, random):
    """Each coordinate has a constant and the one before it for its parents."""
    rows = torch.arange(dim)
    layers = [
        Layer(
            rows[k, None],
            *[torch.tensor([[dim, k - 1]])] * 2,
            *(0.3 * random.normal(1, n, 2) for n in (3, 2)),
        )
        for k in range(dim - 1, 0, -1)
    ]
    marginals = Marginals(rows[:1], random.normal(1, 1), 0.3 * random.normal(1, BINS + 1))
    axes = torch.nn.functional.normalize(random.normal(dim, 1), dim=0)
    units = random.normal(dim), random.normal(dim).exp()
    whitening = Whitening(*(0.5 * x for x in units), axes, random.normal(1).exp())
    return SparseMap([marginals, whitening, Hierarchy(*units, layers)], units[0])


@given(st.integers(2, 5), st.integers(0, 99), st.sampled_from([0.0, 8.0, -8.0]))
def test_the_map_is_a_bijection_with_its_jacobian(dim, seed, tail):
    random = rng(seed)
    coordinates, z = random_map(dim, random), random.normal(1, dim)
    z[0, 0] += tail
    points, log_det = coordinates.forward(z)
    slopes = torch.autograd.functional.jacobian(lambda x: coordinates.forward(x)[0], z)[0, :, 0]
    torch.testing.assert_close(coordinates.inverse(points), (z, -log_det), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(log_det[0], slopes.slogdet()[1], atol=1e-5, rtol=1e-5)


def test_the_map_never_waits_for_the_device():
    meta = torch.device("meta")
    coordinates = random_map(3, rng()).to(meta)
    assert coordinates.inverse(coordinates.forward(rng(device=meta).normal(5, 3))[0])[1].is_meta


def test_a_normal_is_fitted_exactly_from_points_that_are_not_its_own():
    random = rng()
    root, mean = torch.eye(30) + 0.15 * random.normal(30, 30), random.normal(30)
    points = 5 + 3 * random.normal(400, 30)
    sample = Scored(points, (points - mean) @ root @ root.T)
    white = sample.behind(fit_whitening(*sample))
    # Directions that cost under 0.05 nats together are left out, and 30 are of order 1.
    inputs = random.normal(1000, 30)
    offsets = fit_whitening(*sample).forward(inputs)[0] - mean
    assert (bowl(offsets @ root) - bowl(inputs)).var() < 0.2
    assert white.points.isfinite().all()


def test_points_that_do_not_vary_give_a_map_and_no_error():
    points = torch.ones(64, 5, dtype=torch.float64)
    whitening = fit_whitening(points, 0 * points)
    assert all(x.isfinite().all() for x in whitening.forward(points))
    assert not len(fit_marginals(points, points).rows)


def test_a_marginal_follows_its_gradient_into_a_tail_that_no_point_reached():
    logs = rng().normal(2000, 1).abs().log()  # its left tail is e^x
    marginals = fit_marginals(logs, (2 * logs).exp() - 1)
    inputs = torch.tensor([[-4.0], [-2.0], [0.0], [2.0]], dtype=torch.float64)
    exact = (2**0.5 * torch.special.ndtr(inputs).erfinv()).log()
    torch.testing.assert_close(marginals.forward(inputs)[0], exact, atol=0.1, rtol=0.15)


def groups(count, centred=True, spread=0.3):
    """Its first coordinate is the log of a half-normal scale. Return log Z and that mean too."""
    seen = rng(1).normal(count) * math.hypot(spread, 1)

    def energy(x):
        scale, z = x[:, :1].exp(), x[:, 1:]
        own = bowl(z / scale) + count * x[:, 0] if centred else bowl(z)
        return bowl(scale) - x[:, 0] + own + bowl(seen - (z if centred else scale * z))

    def density(s):
        return math.exp(-(s**2) / 2 - float(bowl(seen[None])) / (1 + s**2)) * (1 + s**2) ** (
            -count / 2
        )

    total, first = (
        integrate.quad(lambda s, k=k: s**k * density(s), 0, 6, epsabs=0)[0] for k in (0, 1)
    )
    return jf.Potential(energy, count + 1), math.log(total) + count * LOG_SQRT_TAU, first / total


@pytest.mark.parametrize("centred", [True, False])
def test_group_effects_are_learnt_exactly_however_they_are_written(centred):
    target = make_path(groups(20, centred)[0], jf.Gaussian(0, 1)).target
    sample = Scored.at(0.5 * rng().normal(1024, 21), target)
    with torch.no_grad():
        hierarchy = fit_sparse_map(target, sample, None, rng()).parts[-1]
    inputs = rng(2).normal(200, 21)
    inputs[:, 0] *= 3
    inner = Scored.at(hierarchy.forward(inputs)[0], target).behind(hierarchy)
    assert (inner.gradients - inner.points)[:, 1:].square().mean() < 1e-3


@pytest.mark.slow
def test_the_map_of_many_faint_effects_holds_deep_in_their_neck():
    task = trial_problems.large_problem(1_100_022)
    ensemble = jf.fit(task.potential, seed=1_100_022, progress=False).sample(50_000, seed=0)
    assert_agrees(ensemble.log_z, task.log_z, 0.002)


def test_a_hierarchy_is_told_from_a_regression():
    design = rng().normal(12, 40)

    def regression(x):
        return bowl(x[:, 1:] @ design - 1) * (-2 * x[:, 0]).exp() + 40 * x[:, 0]

    def children(potential):
        target, probe = make_path(potential, jf.Gaussian(0, 1)).target, rng().normal(13)
        return most_children(target, probe, torch.ones_like(probe))

    assert children(groups(12)[0]) == 12
    assert children(jf.Potential(regression, 13)) <= 1
    assert children(jf.Potential(bowl, 13)) == 0


def test_only_a_chain_that_is_both_stuck_and_remote_is_replaced():
    points = rng().normal(64, 16, 1)
    points[3], points[5], points[7] = 50, 2.5, points[7] + 50
    kept = _without_stragglers(Sample(points, points[..., 0]))
    assert (kept.points != points).flatten(1).any(1).nonzero().tolist() == [[3]]
    assert kept.points[3].abs().max() < 5
    assert torch.equal(kept.energies, kept.points[..., 0])


def test_the_bridge_is_right_where_the_model_is_too_narrow_for_weights():
    random = rng()

    def log_weights(x):
        return x**2 / 2 - x**2 / 18 + LOG_SQRT_TAU

    found = bridged(log_weights(random.normal(4000)), log_weights(3 * random.normal(64, 64)))
    assert_agrees(found, LOG_SQRT_TAU + math.log(3), 0.03)
    assert bridged(random.normal(1000) - 30, random.normal(64, 16) + 30).error == math.inf


@pytest.fixture(scope="module")
def hierarchy():
    potential, *exact = groups(40)
    return jf.fit(potential, seed=0, progress=False), *exact


def test_a_funnel_whose_scale_reaches_zero(hierarchy):
    generator, log_z, mean = hierarchy
    ensemble = generator.sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, log_z, 0.01)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0].exp()), mean, 0.005)
    assert_agrees(generator.report.second_opinion, log_z, 0.03)
    assert generator.report.calls_per_draw == 1
    assert "walkers found 1 mode" in str(generator.report)


def test_it_is_saved_and_has_a_density(hierarchy, tmp_path):
    generator = hierarchy[0]
    generator.save(tmp_path / "file")
    ours, theirs = (
        x.sample(100, seed=1) for x in (generator, jf.load(tmp_path / "file", generator.potential))
    )
    assert torch.equal(ours.points, theirs.points)
    weights = -generator.potential(ours.points) - generator.log_prob(ours.points)
    torch.testing.assert_close(weights, ours.log_weights)


def test_two_unlike_normals_get_their_weights():
    def log_parts(x):
        wide, narrow = -bowl(x - 2), -bowl((x + 1) / 0.5) + 200 * math.log(2)
        return torch.stack([wide + math.log(0.3), narrow + math.log(0.7)], 1)

    generator = jf.fit(lambda x: -log_parts(x).logsumexp(1), 200, seed=0, progress=False)
    ensemble = generator.sample(10_000, seed=0)
    assert_agrees(ensemble.expectation(lambda x: x.mean(1) > 0.5), 0.3, 0.01)
    assert_agrees(ensemble.log_z, 200 * LOG_SQRT_TAU, 0.01)


@pytest.mark.slow
def test_a_narrow_phase_in_the_middle_of_a_wide_one():
    def energy(x):
        return -(-bowl(x)).logaddexp(-bowl(x / 0.3) - 50 * math.log(0.3))

    ensemble = jf.fit(energy, 50, seed=0, progress=False).sample(10_000, seed=0)
    assert_agrees(ensemble.expectation(lambda x: bowl(x) < 8), 0.5, 0.01)


@pytest.mark.slow
def test_draws_that_no_map_serves_are_chained_and_have_true_errors():
    turn = torch.linalg.qr(rng().normal(40, 40))[0]

    def bananas(x):
        first, second = (x @ turn).chunk(2, 1)
        return bowl(first) + bowl(second - 0.35 * first**2)

    generator = jf.fit(bananas, 40, seed=0, progress=False)
    (stage,) = generator._stages
    assert stage.chain_length > 1
    before, errors = generator.potential.calls, []
    for seed in range(8):
        ensemble = generator.sample(6000, seed=seed)
        means = ensemble.expectation(lambda x: (x @ turn)[:, 20:])
        errors += ((means.value - 0.35) / means.error).tolist()
        assert_agrees(ensemble.log_z, 40 * LOG_SQRT_TAU, 0.15)
    assert 0.75 < np.std(errors) < 1.3
    assert abs(np.mean(errors)) < 0.6
    spent = (generator.potential.calls - before) // 8
    with pytest.raises(ValueError, match="would take"):
        generator.sample(6000, max_calls=spent - 1)
    assert len(generator.sample(6000, max_calls=round(1.2 * spent))) == 6000


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_problems_of_the_large_trial_ground(seed):
    found = trial_problems.attempt(trial_problems.large_problem(seed, 80), seed)
    assert (found["verdict"], found["notes"]) == ("right", [])


@pytest.mark.slow
def test_a_refit_that_a_neck_spoils_does_not_cost_the_map(monkeypatch):
    """This path's spread reaches 0. Unmixed chains are made to warn, since tempering is slow."""
    monkeypatch.setattr("jeffreys._plan.TEMPERABLE", 0)
    task = trial_problems.large_problem(1_000_006, family="path")
    generator = jf.fit(task.potential, seed=1_000_006, progress=False)
    assert not generator.report.warnings
    assert_agrees(generator.report.second_opinion, task.log_z, 0.05)


@pytest.mark.slow
def test_a_cap_is_kept():
    potential, log_z, _ = groups(40)
    generator = jf.fit(potential, seed=0, progress=False, max_calls=110_000)
    assert potential.calls <= 110_000
    assert_agrees(generator.sample(5000, seed=0).log_z, log_z, 0.02)


@pytest.mark.slow
def test_an_interrupted_fit_names_a_file_to_go_on_from(hierarchy):
    plain, stop = hierarchy[0].potential, [hierarchy[0].report.tempering.calls * 3 // 4]

    def energy(x):
        if stop and potential.calls > stop[0]:
            stop.clear()
            raise KeyboardInterrupt
        return plain.energy(x)

    potential = jf.Potential(energy, plain.dim)
    with pytest.raises(KeyboardInterrupt) as caught:
        jf.fit(potential, seed=0, progress=False)
    file = Path(re.search(r"checkpoint='(.*)'", caught.value.__notes__[-1])[1])
    potential.calls = 0
    try:
        resumed = jf.fit(potential, seed=0, progress=False, checkpoint=file)
    finally:
        file.unlink()
    assert resumed.report.log_z == hierarchy[0].report.log_z
    assert potential.calls < resumed.report.calls - resumed.report.tempering.calls / 2


def test_a_bar_says_how_long_its_step_may_take(capsys):
    from jeffreys._run.printing import progress_bar

    with progress_bar("mode 1", "rounds", lambda: "", True, expected=6) as tick:
        tick(1)
        bar = tick.__closure__[0].cell_contents
        assert "left in this step" in str(bar)
    assert "left" not in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize(("dim", "seed"), [(33, 0), (33, 3), (100, 1)])
def test_ordinary_modes_are_kept_above_32_dimensions(dim, seed):
    means = torch.tensor(np.random.default_rng(seed).normal(0, 2, (3, dim)))
    widths = torch.tensor([[1.0], [0.9], [1.1]], dtype=torch.float64)

    def log_parts(x):
        return torch.distributions.Normal(means, widths).log_prob(x[:, None]).sum(2)

    generator = jf.fit(lambda x: -log_parts(x).logsumexp(1), dim, seed=seed, progress=False)
    ensemble = generator.sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, math.log(3), 0.01)
    assert_agrees(ensemble.expectation(lambda x: log_parts(x).softmax(1)), 1 / 3, 0.01)


class TestEvidence:
    def test_from_exact_draws_of_a_large_model(self, hierarchy):
        generator, log_z, _ = hierarchy
        draws = generator.sample(20_000, seed=0).resample(2000, seed=0)
        assert_agrees(jf.evidence(generator.potential, draws, seed=0), log_z, 0.02)

    def test_a_cap_holds_for_the_fit_and_the_draws_together(self):
        potential = jf.Potential(bowl, 3)
        found = jf.evidence(potential, rng().normal(4, 500, 3), seed=0, max_calls=20_000)
        assert_agrees(found, 3 * LOG_SQRT_TAU, 0.02)
        assert potential.calls <= 20_000

    def test_chains_in_different_modes_warn_and_are_weighed(self):
        potential = jf.Potential(lambda x: -(-bowl(x - 6)).logaddexp(1 - bowl(x + 6)), 1)
        draws = rng().normal(4, 500, 1) + torch.tensor([6, 6, 6, -6])[:, None, None]
        with pytest.warns(jf.SamplingWarning, match="have not mixed"):
            found = jf.evidence(potential, draws, seed=0)
        assert_agrees(found, LOG_SQRT_TAU + math.log(1 + math.e), 0.01)

    def test_unmixed_chains_warn_when_a_cap_leaves_no_draws(self):
        draws = rng().normal(4, 500, 2) + torch.tensor([1, 1, -1, -1])[:, None, None]
        with pytest.warns(jf.SamplingWarning) as caught:
            jf.evidence(jf.Potential(bowl, 2), draws, seed=0, max_calls=4000)
        assert any("have not mixed" in str(each.message) for each in caught)

    def test_draws_that_miss_mass_warn(self):
        with pytest.warns(jf.SamplingWarning, match="miss or misplace 5.% of the mass"):
            found = jf.evidence(jf.Potential(bowl, 1), rng().normal(2000, 1).abs(), seed=0)
        assert_agrees(found, LOG_SQRT_TAU, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 4])
def test_interchangeable_labels_need_no_declaration(count, tmp_path):
    """The components lie so far apart that each datum's own is known."""
    data = 12.0 * torch.arange(count)[:, None] + rng().normal(count, 8)

    def log_likelihood(x):
        return (-((data.flatten()[:, None] - x[:, None]) ** 2) / 2).logsumexp(2).sum(1)

    posterior = jf.Posterior(log_likelihood, [(-10, 50)] * count)
    generator = jf.fit(posterior, seed=0, progress=False)
    assert "averaged" in generator.report.stages[0].flow
    each = -bowl(data - data.mean(1, keepdim=True)) + LOG_SQRT_TAU - math.log(8**0.5 * 60)
    ensemble = generator.sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, float(each.sum()) + special.gammaln(count + 1), 0.01)
    assert_agrees(mean_of(ensemble.resample(2000, seed=0)[:, 0] < 6), 1 / count, 0.02)
    generator.save(tmp_path / "file")
    loaded = jf.load(tmp_path / "file", posterior).sample(20_000, seed=0)
    assert torch.equal(loaded.points, ensemble.points)
