"""Inputs that invite a wrong number: odd phases, overflow, far tails, and data beyond a support."""

import itertools
import math
import os

import numpy as np
import pytest
import torch
from helpers import assert_agrees, bowl, rng, with_slow
from scipy import integrate, special, stats

import jeffreys as jf
from jeffreys.learners._defend import Defended
from jeffreys.learners._normals import fit_normals
from jeffreys.models._mixture import Mixture

QUIET = {"seed": 0, "progress": False}


def draws(potential, dim=None, seed=0):
    return jf.fit(potential, dim, seed=seed, progress=False).sample(20_000, seed=seed)


@pytest.mark.parametrize("start", with_slow([4000, 20_000], 4000))
def test_a_regression_on_uncentred_years(start):
    log_z = {4000: -40.0294, 20_000: -42.3166}[start]
    k = torch.arange(60.0).double()
    t, y = start + k, 9 + 0.02 * k + 1.5 * (2.4 * k).sin()

    def energy(x):
        a, b, s = x.T
        squares = (y - a[:, None] - b[:, None] * t).square().sum(1)
        return squares / (2 * s**2) + 60 * s.log() + (a - 9) ** 2 / 2e4 + b**2 / (2 * 0.033**2)

    assert_agrees(draws(jf.Potential(energy, 3, bounds={2: (0, math.inf)})).log_z, log_z, 0.005)


class TestEllipticalComponents:
    @pytest.mark.parametrize("dim", [2, 3, 7])
    @pytest.mark.parametrize("kind", ["shell", "heavy"])
    def test_a_fitted_one_is_close_and_draws_from_its_own_density(self, kind, dim):
        random, scales = rng(), torch.linspace(1, 3, dim).double()
        z = random.normal(20_000, dim)
        lengths = z.norm(dim=1) / 5 / (1 + 0.02 * random.normal(len(z)))
        divisors = lengths if kind == "shell" else random.normal(len(z)).abs()
        model = Mixture.fitted(2 + scales * z / divisors[:, None], torch.zeros(dim).bool())
        assert model.radii is not None
        torch.testing.assert_close(model.means[0], 2 + 0 * scales, atol=0.15, rtol=0)
        # Any density of lighter tails has a mean ratio of 1 to the one that the points are from.
        wider, own = model.widened(1.2), model.widened(1.2).sample(random, 200_000)
        ratios = (wider.value(own.points) - model.value(own.points)).exp()
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.03

    def test_a_normal_stays_one(self):
        assert Mixture.fitted(rng().normal(5000, 5), torch.zeros(5).bool()).radii is None

    def test_a_cauchy_needs_no_flow_and_can_be_saved(self, tmp_path):
        def cauchy(x):
            return 3.5 * x.square().sum(1).log1p()

        generator = jf.fit(cauchy, 6, **QUIET)
        assert generator.report.stages[0].steps == 0
        generator.save(tmp_path / "file")
        ensemble = jf.load(tmp_path / "file", cauchy).sample(20_000, seed=0)
        assert_agrees(ensemble.log_z, 3.5 * math.log(math.pi) - math.lgamma(3.5), 0.003)

    @pytest.mark.slow
    def test_a_phase_that_is_a_shell(self):
        def energy(x):
            r = x.norm(dim=1)
            return r**4 / 64 - 79.5 / (1 + ((r - 8.8) / 0.4) ** 2)

        ensemble = draws(energy, 16)
        assert_agrees(ensemble.log_z, 19.2797, 0.01)
        assert_agrees(ensemble.expectation(lambda x: x.norm(dim=1) > 7.2), 0.303, 0.01)

    @pytest.mark.slow
    def test_students_t_in_many_dimensions(self):
        log_z = math.lgamma(1.5) - math.lgamma(18) + 16.5 * math.log(3 * math.pi)
        assert_agrees(draws(lambda x: 18 * (x.square().sum(1) / 3).log1p(), 33).log_z, log_z, 0.005)


class TestDiscreteSpaces:
    def test_the_far_tail_of_a_count(self):
        ensemble = draws(jf.Posterior(lambda k: -bowl(k - 400), [stats.poisson(3)]))
        k = np.arange(1000)
        log_masses = stats.poisson.logpmf(k, 3) - (k - 400) ** 2 / 2
        assert ensemble.log_z.value == pytest.approx(special.logsumexp(log_masses), abs=1e-6)
        assert_agrees(
            ensemble.expectation(lambda k: k[:, 0]), special.softmax(log_masses) @ k, 0.01
        )

    @pytest.mark.slow
    def test_the_same_beside_a_continuous_parameter(self):
        posterior = jf.Posterior(lambda x: -bowl(x[:, :1] - 400), [stats.poisson(3), stats.norm()])
        assert_agrees(draws(posterior).log_z, -1551.1919, 0.01)

    def test_mass_beyond_any_table_is_refused(self):
        with pytest.raises(ValueError, match="as far into its prior's tail as a table can go"):
            jf.fit(jf.Posterior(lambda k: -bowl(k - 1e7), [stats.poisson(3)]), **QUIET)

    def test_a_few_states_are_summed_and_can_be_saved(self, tmp_path):
        def log_likelihood(k):
            return (3 * k.diff(dim=1)).cos().sum(1).where(k[:, 0] != k[:, 1], -torch.inf)

        posterior = jf.Posterior(log_likelihood, [stats.binom(3, 0.3)] * 4)
        generator = jf.fit(posterior, **QUIET)
        assert generator.report.stages[0].flow == "table"
        assert posterior.calls < 30_000
        states = torch.tensor(list(itertools.product(range(4), repeat=4))).double()
        exact = float((-posterior(states)).logsumexp(0))
        generator.save(tmp_path / "file")
        again = jf.load(tmp_path / "file", posterior).sample(100, seed=0)
        assert again.log_z.value == pytest.approx(exact, abs=1e-9)

    @pytest.mark.slow
    def test_a_chain_of_categories_in_pymc(self):
        pm = pytest.importorskip("pymc")
        rows = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0, 0.3, 0.7]])
        with pm.Model() as model:
            chances = [0.5, 0.5, 0]
            for k, y in enumerate([0.1, 1.3, 0.8, 2.2, 1.9, 0.2]):
                state = pm.Categorical(f"s{k}", chances)
                pm.Normal(f"y{k}", state, 0.5, observed=y)
                chances = pm.math.constant(rows)[state]
        assert draws(jf.Posterior.from_pymc(model)).log_z.value == pytest.approx(-8.2081, abs=1e-4)


@pytest.mark.parametrize("batch_first", with_slow([True, False], False))
def test_data_outside_a_torch_support_have_no_likelihood(batch_first):
    t = torch.tensor([1.3, 2.1, 1.6, 3.0, 1.45], dtype=torch.float64)

    def log_likelihood(onset):
        delays = t - onset if batch_first else (t - onset).T
        return torch.distributions.Exponential(1.0).log_prob(delays).sum(int(batch_first))

    posterior = jf.Posterior(log_likelihood, [stats.uniform(0, 3)])
    assert posterior([[1.0], [2.0]]).isinf().tolist() == [False, True]
    assert_agrees(draws(posterior).log_z, -5.6596, 0.005)


def test_failures_are_counted_once_and_in_full():
    failures = []

    def log_likelihood(x):
        failures.append(int((x[:, 0] > 2).sum()))
        return np.where(x[:, 0] > 2, np.nan, 0.0)

    posterior = jf.Posterior.from_numpy(
        log_likelihood, [stats.norm()], vectorized=True, nan_is_wall=True
    )
    with pytest.warns(jf.SamplingWarning, match="NaN at") as caught:
        report = jf.fit(posterior, max_calls=10_000, **QUIET).report
    assert report.nan_energies == sum(failures)
    assert f"NaN at {sum(failures):,} points" in str(caught[-1].message)
    assert str(report).count("NaN at") == str(report).count(f"NaN at {sum(failures):,} ")


def test_a_failed_save_names_the_users_file(one_stage, tmp_path, monkeypatch):
    def refuse(source, _):
        raise PermissionError(13, "Permission denied", str(source))

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match=r"mine\.safetensors'$"):
        one_stage.save(tmp_path / "mine.safetensors")


def test_a_smooth_indicator_of_a_mode_that_few_draws_lack_has_a_true_error():
    modes = jf.targets.GaussianMixture([[0], [12]], np.ones((2, 1, 1)), [0.97, 0.03])
    generator = jf.fit(modes, **QUIET)
    found = [generator.sample(50, seed=k).expectation(modes.modes) for k in range(20)]
    assert min(float(x.value[1]) for x in found) < 1e-6
    assert all(abs(x.value[1] - 0.03) < 4 * x.error[1] for x in found)


def test_a_fit_goes_on_when_its_last_check_meets_a_spike(monkeypatch):
    spike = jf.targets.GaussianMixture([[0, 0], [1, 1]], np.multiply.outer([1, 4e-4], np.eye(2)))
    monkeypatch.setattr("jeffreys.core._exploration.fit_normals", slab_only_at_first(spike))
    monkeypatch.setattr("jeffreys.learners._distil._defended", lambda *_: Defended(None))
    generator = jf.fit(spike, **QUIET)
    assert not generator.report.warnings
    assert_agrees(generator.sample(20_000, seed=0).log_z, 0, 0.005)


def slab_only_at_first(spike):
    def fitted(target, basins, seen, plan, *more):
        fit = fit_normals(target, basins, seen, plan, *more)
        if plan.thorough:
            return fit
        slab = Mixture(*(x.double() for x in (torch.zeros(1), spike.means[:1], torch.eye(2)[None])))
        return fit._replace(mixture=slab)

    return fitted


def mixed_model(groups, in_numpy):
    """Centred effects about an unknown mean, whose scale may be 0. Log Z is by quadrature."""
    errors = np.linspace(0.4, 1.4, groups)
    seen = np.random.default_rng(groups).normal(size=groups) * np.hypot(0.5, errors)
    data, noise = torch.tensor(seen), torch.tensor(errors)

    def energy(x):
        scale, mean, effects = x[:, :1], x[:, 1:2], x[:, 2:]
        each = bowl((effects - mean) / scale) + bowl((effects - data) / noise)
        return each + groups * scale[:, 0].log() + bowl(scale) + bowl(mean)

    def mass(scale):
        covariance = np.diag(errors**2 + scale**2) + 1
        return stats.multivariate_normal.pdf(seen, cov=covariance) * stats.norm.pdf(scale)

    log_z = math.log(integrate.quad(mass, 0, 8, epsabs=0)[0]) + np.log(errors).sum()
    domain = {"dim": groups + 2, "bounds": {0: (0, None)}}
    potential = jf.Potential(energy, **domain)
    if in_numpy:
        potential = jf.Potential.from_numpy(
            lambda x: energy(torch.tensor(x)).numpy(), vectorized=True, **domain
        )
    return potential, log_z + (groups + 1) * math.log(math.tau)


@pytest.mark.parametrize("in_numpy", [False, True])
def test_a_mixed_model_keeps_its_neck_with_or_without_a_gradient(in_numpy):
    potential, log_z = mixed_model(14, in_numpy)
    generator = jf.fit(potential, **QUIET)
    assert generator.report.stages[0].flow == "sparse"
    assert_agrees(generator.sample(200_000, seed=0).log_z, log_z, 0.001)
