"""The sampler plugin, as a user of bilby meets it. Only the slow tests import bilby."""

import logging
import math
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import SIGMAS, assert_agrees
from scipy import integrate, special, stats

import jeffreys as jf

slow = pytest.mark.slow
SHORT = {"max_calls": 12_000, "nsamples": 500}
MODEST = {"max_calls": 40_000, "nsamples": 2000}
LOG_AREA = math.log(100)  # of the square


def log_normal(x, mean, scale):
    return -0.5 * ((x - mean) / scale) ** 2 - math.log(scale * math.sqrt(math.tau))


def blob(p):
    return log_normal(p["x"], 0, 0.5) + log_normal(p["y"], 0, 0.5)


def with_gap(p):
    return {**p, "gap": p["x"] - p["y"]}


class Likelihood:
    """What bilby asks of a likelihood, in a class that can be defined without bilby."""

    marginalized_parameters, meta_data = (), None

    def __init__(self, function, noise=math.nan):
        self.function, self.noise, self.calls = function, noise, 0

    def log_likelihood(self, parameters):
        self.calls += 1
        return self.function(parameters)

    def noise_log_likelihood(self):
        return self.noise

    def log_likelihood_ratio(self, parameters):
        return self.log_likelihood(parameters) - self.noise


@pytest.fixture
def bilby():
    # bilby imports pip, after which torch.compile and PyMC could no longer import setuptools.
    import setuptools  # noqa: F401, I001
    import bilby

    return bilby


@pytest.fixture
def prior(bilby):
    return bilby.core.prior


@pytest.fixture
def square(prior):
    return {"x": prior.Uniform(-5, 5), "y": prior.Uniform(-5, 5)}


@pytest.fixture
def run(bilby, tmp_path):
    def run(likelihood, priors, **options):
        likelihood = Likelihood(likelihood) if callable(likelihood) else likelihood
        usual = {"outdir": str(tmp_path), "seed": 0, "save": False, "progress": False}
        options = {name: value for name, value in (usual | options).items() if value is not None}
        return bilby.run_sampler(likelihood, priors, sampler="jeffreys", **options)

    return run


@pytest.fixture
def log(bilby, caplog):
    logger = logging.getLogger("bilby")  # it does not propagate
    logger.addHandler(caplog.handler)
    yield caplog
    logger.removeHandler(caplog.handler)


def assert_evidence(result, truth, max_error=0.01):
    assert_agrees(jf.Estimate(result.log_evidence, result.log_evidence_err), truth, max_error)


def assert_mean(values, truth):
    assert abs(np.mean(values) - truth) < SIGMAS * np.std(values) / math.sqrt(len(values))


def assert_same(first, second):
    assert first.log_evidence == second.log_evidence
    assert first.posterior.sort_index(axis=1).equals(second.posterior.sort_index(axis=1))
    assert first.num_likelihood_evaluations == second.num_likelihood_evaluations


def test_importing_jeffreys_leaves_bilby_alone():
    code = "import sys, jeffreys.integrations; sys.exit('bilby' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@slow
def test_the_manual_s_regression_gives_a_whole_result(bilby, tmp_path, monkeypatch):
    from test_examples import run_code_blocks

    monkeypatch.chdir(tmp_path)
    names = run_code_blocks("docs/bilby.md")
    result, times, readings = names["result"], names["times"], names["readings"]

    def log_likelihood(amplitude, phase):
        curve = np.multiply.outer(amplitude, np.ones_like(times))
        return log_normal(readings, curve * np.sin(times + phase[..., None]), 0.5).sum(-1)

    amplitude, phase = np.linspace(0, 5, 401), np.linspace(0, math.tau, 401)
    grid = np.meshgrid(amplitude, phase, indexing="ij")
    density = np.exp(log_likelihood(*grid)) / (5 * math.tau)

    def integral(values):
        return integrate.simpson(integrate.simpson(values * density, x=phase), x=amplitude)

    z, rows = integral(1), result.posterior
    assert_evidence(result, math.log(z), 0.005)
    assert_mean(rows.amplitude, integral(grid[0]) / z)
    assert_mean(rows.phase < math.pi, integral((grid[1] < math.pi) * 1.0) / z)
    assert len(rows) == 5000
    assert len(rows.drop_duplicates()) > 4900
    assert (rows.frequency == 1).all()
    assert np.allclose(
        rows.log_likelihood, log_likelihood(rows.amplitude.values, rows.phase.values)
    )
    assert np.allclose(rows.log_prior, -math.log(5 * math.tau))
    gain = integral(log_likelihood(*grid)) / z - math.log(z)
    assert_mean(rows.log_likelihood - result.log_evidence, gain)
    assert result.information_gain == pytest.approx(gain, abs=0.1)

    saved = bilby.read_in_result(outdir="outdir", label="wave")
    assert Path("outdir/wave_result.json").exists()
    assert_same(saved, result)
    assert saved.sampler == "jeffreys"
    assert saved.sampling_time.total_seconds() == result.sampling_time > 0
    assert saved.meta_data["jeffreys"] == result.meta_data["jeffreys"]
    assert saved.meta_data["jeffreys"]["warnings"] == []


@slow
def test_periodic_and_reflective_boundaries(run, prior, monkeypatch):
    declared, original = [], jf.Posterior.from_unit_cube

    def watched(*arguments, **options):
        declared.extend(options["periodic"])
        return original(*arguments, **options)

    monkeypatch.setattr(jf.Posterior, "from_unit_cube", watched)
    priors = {
        "offset": 0.05,
        "x": prior.Uniform(0, 2, boundary="reflective"),
        "angle": prior.Uniform(0, math.tau, boundary="periodic"),
    }
    result = run(lambda p: 20 * math.cos(p["angle"] - p["offset"]) - 10 * p["x"], priors, **MODEST)
    rows = result.posterior
    assert declared == [1]
    assert_evidence(result, math.log(special.i0(20) / 20))
    assert rows.angle.between(0, math.tau).all()
    assert_mean(rows.angle > math.pi, stats.vonmises.cdf(-0.05, 20))
    assert_mean(rows.x, 0.1)


@slow
def test_a_constrained_prior_is_normalised(run, prior, square):
    """The constraint leaves half of the likelihood, and a strip of 0.255 of the square."""
    priors = prior.PriorDict(square | {"gap": prior.Constraint(0, 3)}, conversion_function=with_gap)

    def only_inside(p):
        assert 0 < p["x"] - p["y"] < 3
        return blob(p)

    result, mass = run(only_inside, priors, **MODEST), special.erf(3) / 2
    assert_evidence(result, math.log(mass / 25.5))
    assert_mean(result.posterior.x - result.posterior.y, 1 / math.sqrt(math.pi))
    assert np.allclose(result.posterior.log_prior, -math.log(25.5), atol=0.02)


@slow
def test_a_conditional_prior(run, prior):
    def centred(reference, x):
        return {"mu": x, "sigma": reference["sigma"]}

    priors = prior.ConditionalPriorDict(
        {"y": prior.ConditionalGaussian(centred, mu=0, sigma=1), "x": prior.Gaussian(0, 2)}
    )
    result = run(lambda p: log_normal(3, p["y"], 1), priors)
    rows = result.posterior
    assert_evidence(result, log_normal(3, 0, math.sqrt(6)))
    assert_mean(rows.x, 2)
    assert np.allclose(rows.log_prior, log_normal(rows.x, 0, 2) + log_normal(rows.y, rows.x, 1))


@slow
@pytest.mark.parametrize(
    ("kind", "weights", "low"),
    [("PriorDict", [1], -math.inf), ("ConditionalPriorDict", [0.2, 0.8], 0.0)],
    ids=["one normal", "a bounded mixture"],
)
def test_a_joint_prior_whose_names_are_scattered(run, prior, kind, weights, low):
    means, covariance = [[1, -1], [-1, 0.5]][: len(weights)], [[1, 0.9], [0.9, 2]]
    joint = prior.MultivariateGaussianDist(
        ["x", "y"],
        nmodes=len(weights),
        mus=means,
        covs=[covariance] * len(weights),
        weights=weights,
        bounds=[(low, math.inf), (-math.inf, math.inf)],
    )
    x, y = (prior.MultivariateGaussian(joint, name) for name in "xy")
    priors = getattr(prior, kind)({"y": y, "other": prior.Uniform(2, 3), "x": x})
    result = run(blob, priors, **MODEST)

    lines = np.linspace(max(low, -9), 9, 601), np.linspace(-9, 9, 601)
    x, y = np.meshgrid(*lines, indexing="ij")
    density = sum(
        weight * stats.multivariate_normal(mean, covariance).pdf(np.stack([x, y], -1))
        for weight, mean in zip(weights, means, strict=True)
    )

    def integral(values):
        return integrate.simpson(integrate.simpson(values * density, x=lines[1]), x=lines[0])

    likelihood = np.exp(blob({"x": x, "y": y}))
    assert_evidence(result, math.log(integral(likelihood) / integral(1)), 0.02)
    assert_mean(result.posterior.x, integral(x * likelihood) / integral(likelihood))
    assert_mean(result.posterior.y, integral(y * likelihood) / integral(likelihood))
    assert_mean(result.posterior.other, 2.5)
    assert np.isfinite(result.posterior.log_prior).all()


@slow
@pytest.mark.parametrize("use_ratio", [None, False])
def test_the_noise_evidence(run, square, use_ratio):
    result = run(Likelihood(blob, noise=-700), square, use_ratio=use_ratio, **SHORT)
    assert_evidence(result, -LOG_AREA, 0.02)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 700)
    shift = 700 if use_ratio is None else 0  # as in bilby's other samplers
    assert np.allclose(result.posterior.log_likelihood, blob(result.posterior) + shift)


@slow
def test_pools_and_aliases_change_nothing(bilby, run, square, tmp_path):
    likelihood, options = Likelihood(blob), SHORT | {"resume": False, "use_ratio": False}
    alone = run(likelihood, square, **options)
    set_up = 101  # bilby tries and times the likelihood first
    assert likelihood.calls - set_up - alone.num_likelihood_evaluations in range(65)  # probes
    assert likelihood.calls - set_up <= SHORT["max_calls"]
    for keywords in ({"npool": 2}, {"queue_size": 2, "seed": None, "sampling_seed": 0}):
        likelihood = Likelihood(blob)
        assert_same(run(likelihood, square, **options, **keywords), alone)
        assert likelihood.calls == set_up
        assert not multiprocessing.active_children()
    with multiprocessing.Pool(2) as pool:
        assert_same(run(blob, square, pool=pool, save="hdf5", **options), alone)
        assert pool.map(abs, [-1]) == [1]
    assert_same(bilby.read_in_result(tmp_path / "label_result.hdf5"), alone)
    with ThreadPoolExecutor(1) as threads:  # its map gives futures, as Dask's does
        futures = SimpleNamespace(map=lambda f, parts: [threads.submit(f, x) for x in parts])
        assert_same(run(blob, square, pool=futures, **options), alone)


@slow
def test_another_conversion_function_does_not_resume(run, prior, square, log):
    for convert in (with_gap, lambda p: with_gap(p) | {"gap": abs(with_gap(p)["gap"])}):
        priors = square | {"gap": prior.Constraint(0, 20)}
        result = run(blob, prior.PriorDict(priors, conversion_function=convert), **SHORT)
    assert "The priors differ" in log.text
    assert_mean(result.posterior.x > result.posterior.y, 0.5)


@slow
def test_an_interrupted_run_resumes(bilby, run, square, tmp_path):
    """With no seed given, as in most scripts."""
    options, handler = SHORT | {"seed": None, "exit_code": 77}, signal.getsignal(signal.SIGTERM)

    def evicted(p):
        if first.calls == 8000:
            os.kill(os.getpid(), signal.SIGTERM)
        return blob(p)

    bilby.core.utils.random.seed(1)
    first, second, third = Likelihood(evicted), Likelihood(blob), Likelihood(blob)
    with pytest.raises(SystemExit, match="77"):
        run(first, square, **options)
    assert signal.getsignal(signal.SIGTERM) is handler
    sampler = bilby.core.sampler.get_sampler_class("jeffreys")
    files, (folder,) = sampler.get_expected_outputs(str(tmp_path), "label")
    assert files == []
    assert list(tmp_path.iterdir()) == [Path(folder)]

    resumed = run(second, square, **options)
    bilby.core.utils.random.seed(1)
    assert_same(run(third, square, resume=False, **options), resumed)
    assert third.calls > resumed.num_likelihood_evaluations > second.calls + 2000


@slow
def test_an_edited_model_does_not_resume(run, square, log):
    run(blob, square, **SHORT)
    result = run(lambda p: blob({"x": p["x"] - 2, "y": p["y"]}) + 1, square, **SHORT)
    assert "Starting afresh" in log.text
    assert_evidence(result, 1 - LOG_AREA, 0.02)
    assert_mean(result.posterior.x, 2)


@slow
@pytest.mark.parametrize("zero", [-math.inf, np.nan_to_num(-math.inf)])
def test_a_zero_likelihood_is_a_wall(run, square, zero):
    result = run(lambda p: blob(p) if p["x"] > 0 else zero, square, max_calls=3e4)
    assert_evidence(result, -math.log(2) - LOG_AREA, 0.02)
    assert (result.posterior.x > 0).all()


@slow
def test_nan_is_a_wall_with_a_warning(run, square, log):
    def holed(p):
        return blob(p) if p["x"] > 0 else math.nan

    with pytest.warns(jf.SamplingWarning, match="NaN") as caught:
        result = run(holed, square, max_calls=30_000)
    assert_evidence(result, -math.log(2) - LOG_AREA, 0.02)
    (warning,) = (each for each in caught if each.category is jf.SamplingWarning)
    assert warning.filename == __file__
    assert result.meta_data["jeffreys"]["warnings"] == [str(warning.message)]
    assert str(warning.message) in log.text
    with pytest.raises(ValueError, match="NaN"):
        run(holed, square, nan_is_wall=False, label="strict")


@slow
def test_a_tight_cap_gives_fewer_rows_and_unknown_keywords_are_named(run, square, log):
    result = run(blob, square, max_calls=12_000, nlive=1000)
    assert "'nlive' not an argument" in log.text
    assert f"has {len(result.posterior):,} rows, not 5,000" in log.text
    assert result.num_likelihood_evaluations <= 12_000
    assert len(result.posterior.drop_duplicates()) > 0.8 * len(result.posterior) > 500


@slow
def test_draws_that_share_ancestors_count_once():
    from jeffreys.integrations._bilby import _effective_size

    points = torch.from_numpy(np.random.default_rng(0).normal(size=(1000, 2)))
    copied = points.repeat_interleave(10, 0)
    ensemble = jf.Ensemble(copied, copied.new_zeros(10_000), ["x", "y"], batches=200)
    assert _effective_size(ensemble, annealed=True) == pytest.approx(1000, rel=SIGMAS / 10)


@slow
@pytest.mark.parametrize(
    "bad", [{"seed": -1}, {"nsamples": 0.5}, {"npool": "2"}, {"max_calls": 100}], ids=str
)
def test_a_bad_keyword_is_named(run, square, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        run(blob, square, **bad)


@slow
def test_bilby_s_test_mode_is_short(bilby, run, square, monkeypatch):
    monkeypatch.setattr(bilby.core.utils.command_line_args, "bilby_test_mode", True)
    result = run(blob, square)
    assert result.num_likelihood_evaluations <= 6000
    assert_evidence(result, -LOG_AREA, 0.05)


@slow
def test_a_prior_that_is_conditional_on_a_joint_one(run, prior):
    joint = prior.MultivariateGaussianDist(["u", "v"], mus=[1, -2], covs=[[1, 0.6], [0.6, 2]])
    priors = {name: prior.MultivariateGaussian(joint, name) for name in "uv"}
    priors["c"] = prior.ConditionalGaussian(lambda reference, u: {"mu": u}, mu=0, sigma=1)
    result = run(
        lambda p: log_normal(p["c"], 3, 1) + log_normal(p["v"], -1, 1),
        prior.ConditionalPriorDict(priors),
        **MODEST,
    )
    assert_evidence(result, -3.6452)
    assert_mean(result.posterior.c, 2.375)


@slow
def test_idle_and_changed_constraints_and_combined_runs(run, bilby, prior, square):
    with pytest.warns(jf.SamplingWarning, match="constraint on 'gap' has no effect"):
        run(blob, square | {"gap": prior.Constraint(0, 9)}, label="idle", **SHORT)
    results = [
        run(
            blob,
            prior.PriorDict(
                square | {"gap": prior.Constraint(low, 20)}, conversion_function=with_gap
            ),
            **SHORT,
        )
        for low in (0, -20)
    ]
    assert_mean(results[1].posterior.x > results[1].posterior.y, 0.5)
    results[0].priors = results[1].priors
    combined = bilby.core.result.ResultList(results).combine()
    assert combined.log_evidence == pytest.approx(
        special.logsumexp([x.log_evidence for x in results], b=0.5)
    )


@slow
def test_a_categorical_prior_does_not_warn(run, prior):
    priors = {"k": prior.Categorical(3), "x": prior.Uniform(-5, 5)}
    result = run(lambda p: log_normal(p["x"], 0, 0.5) + math.log(1 + p["k"]), priors, **MODEST)
    assert_evidence(result, math.log(0.2))


@slow
def test_a_prior_whose_rescale_is_not_its_own_is_refused(run, prior, square):
    class Lopsided(prior.Uniform):
        def sample(self, size=None):
            return super().sample(size) / 2

    class Jittery(prior.Uniform):
        def rescale(self, val):
            return super().rescale(val) + np.random.default_rng().normal(0, 1e-3)

    with pytest.raises(ValueError, match="misread these priors: for 'x'"):
        run(blob, square | {"x": Lopsided(-5, 5)})
    with pytest.raises(ValueError, match="'y' rescales at random"):
        run(blob, square | {"y": Jittery(-5, 5)})
