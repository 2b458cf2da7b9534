"""`Posterior.from_simulator`, and solvers that give up."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import assert_agrees
from scipy import special, stats

import jeffreys as jf

QUIET = {"seed": 0, "progress": False}
DESIGN = np.random.default_rng(0).normal(size=(6, 20))
DATA = np.array([0.5, -1, 2, 0, 1, -3])
COVARIANCE = 0.01 * (np.eye(6) + 0.5)


def linear(x):
    return x @ DESIGN.T


@pytest.mark.parametrize(
    ("noise", "covariance", "options"),
    [
        (0.1, 0.01 * np.eye(6), {}),
        (np.arange(1, 7) / 10, np.diag(np.arange(1, 7) ** 2 / 100), {"vectorized": True}),
        (COVARIANCE, COVARIANCE, {"pool": ThreadPoolExecutor(2)}),
    ],
)
def test_a_linear_model_is_exact_from_few_calls(noise, covariance, options):
    posterior = jf.Posterior.from_simulator(linear, DATA, noise, [stats.norm()] * 20, **options)
    ensemble = jf.fit(posterior, max_calls=2000, **QUIET).sample(500, seed=0)
    total = covariance + DESIGN @ DESIGN.T
    assert_agrees(ensemble.log_z, stats.multivariate_normal.logpdf(DATA, cov=total), 0.02)
    mean = torch.tensor(DESIGN.T @ np.linalg.solve(total, DATA))
    assert_agrees(ensemble.expectation(lambda x: x), mean, 0.1)
    calls = posterior.calls
    np.testing.assert_allclose(ensemble["prediction"], linear(ensemble.points.numpy()), atol=1e-12)
    assert posterior.calls == calls <= 2500


def test_predictions_have_the_shape_of_the_data_and_come_again_if_forgotten():
    prior = {"slope": (0, 3), "fixed": 2.0}
    times, data = np.arange(6.0).reshape(2, 3), [[2, 3, 4], [5, 6, 7]]
    posterior = jf.Posterior.from_simulator(
        lambda p: p["slope"] * times + p["fixed"], data, 0.01, prior, named=True
    )
    ensemble = jf.fit(posterior, max_calls=1500, **QUIET).sample(200, seed=0)
    kept = ensemble["prediction"]
    posterior._black_box._latest.clear()
    torch.testing.assert_close(ensemble["prediction"], kept)
    torch.testing.assert_close(kept, ensemble["slope"][:, None, None] * torch.tensor(times) + 2)
    ax = jf.plots.predictions(ensemble, times)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.ravel(data), atol=0.01)
    assert len(pickle.loads(pickle.dumps(ensemble))) == 200


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"noise": [1, 2]}, ValueError, "one for each datum"),
        ({"noise": 0}, ValueError, "positive"),
        ({"noise": np.ones((6, 6))}, ValueError, "positive definite"),
        ({"data": [math.nan] * 6}, ValueError, "finite"),
        ({"simulate": lambda x: x}, ValueError, r"simulate must return shape \(6,\)"),
        ({"simulate": lambda x: x, "walls": ValueError}, ValueError, "must return shape"),
        ({"walls": "RuntimeError"}, TypeError, "exception class"),
        ({"prior": {"prediction": (0, 1)}}, ValueError, "rename"),
    ],
)
def test_bad_input_is_named(change, error, message):
    given = {"simulate": linear, "data": DATA, "noise": 1, "prior": [(0, 1)] * 20}
    with pytest.raises(error, match=message):
        jf.fit(jf.Posterior.from_simulator(**given | change), **QUIET)


class GaveUpError(Exception):
    pass


@pytest.mark.parametrize("kind", ["energy", "batch", "cube", "simulator"])
def test_a_solver_that_gives_up_is_a_wall_and_is_counted(kind):
    raised, edge = [], 2.5

    def checked(x):
        if (x > edge).any():
            raised.extend([1] * (x.size == 1))
            raise GaveUpError
        return x[..., 0]

    def log_density(x):
        return -(checked(x) ** 2) / 2 - math.log(math.tau) / 2

    walls = {"walls": (KeyError, GaveUpError)}
    potential = {
        "energy": lambda: jf.Potential.from_numpy(lambda x: -log_density(x), 1, **walls),
        "batch": lambda: jf.Posterior.from_numpy(log_density, [(-5, 3)], vectorized=True, **walls),
        "cube": lambda: jf.Posterior.from_unit_cube(log_density, lambda u: 8 * u - 5, 1, **walls),
        "simulator": lambda: jf.Posterior.from_simulator(
            checked, 0, 1, [stats.norm(0, 3)], **walls
        ),
    }[kind]()
    generator = jf.fit(potential, max_calls=20_000, **QUIET)
    assert generator.report.walls == len(raised) > 0
    assert f"walls at {len(raised):,} points" in " ".join(repr(generator.report).split())
    log_z = stats.norm.logcdf(edge) - math.log(1 if kind == "energy" else 8)
    if kind == "simulator":
        log_z = stats.norm.logpdf(0, 0, 10**0.5) + stats.norm.logcdf(edge / 0.9**0.5)
    assert_agrees(generator.sample(1000, seed=0).log_z, log_z, 0.02)


def bent(x):
    """Two modes, by the sign of x0, each along a parabola. The other coordinates are free."""
    return np.array([x[0] ** 2, x[1] + x[2] ** 2])


@pytest.mark.slow
def test_curved_modes_are_emulated_and_the_generator_can_be_saved(tmp_path):
    prior, data, noise = [stats.norm(0.2, 1)] + [stats.norm()] * 9, np.array([1.0, 0.0]), 0.05
    posterior = jf.Posterior.from_simulator(bent, data, noise, prior)
    generator = jf.fit(posterior, max_calls=8000, checkpoint=tmp_path / "checkpoint", **QUIET)
    assert (generator.report.stages[0].flow, generator.report.calls_per_draw) == ("emulated", 1)
    generator.save(tmp_path / "saved")
    before, ensemble = posterior.calls, generator.sample(4096, seed=0)
    assert posterior.calls - before == 4096

    x = np.linspace(-6, 6, 24_001)
    first = prior[0].logpdf(x) + stats.norm.logpdf(1, x**2, noise) + math.log(x[1] - x[0])
    second = stats.norm.logpdf(x) + stats.norm.logpdf(0, x**2, math.hypot(1, noise))
    log_z = special.logsumexp(first) + special.logsumexp(second) + math.log(x[1] - x[0])
    assert_agrees(ensemble.log_z, log_z, 0.05)
    assert_agrees(
        ensemble.expectation(lambda x: x[:, 2] ** 2), special.softmax(second) @ x**2, 0.05
    )
    heavier, _ = ensemble.modes()
    assert_agrees(heavier.weight, special.softmax(first)[x > 0].sum(), 0.03)
    for file in ("saved", "checkpoint"):
        assert_agrees(jf.load(tmp_path / file, posterior).sample(1024, seed=1).log_z, log_z, 0.1)


@pytest.mark.slow
def test_a_plateau_beyond_the_first_draws_is_not_walled_off():
    prior = stats.norm(0, 2)
    posterior = jf.Posterior.from_simulator(lambda x: np.tanh(3 * x), [0.97], 0.05, [prior])
    ensemble = jf.fit(posterior, max_calls=10_000, **QUIET).sample(8000, seed=0)
    x = prior.ppf((np.arange(10**5) + 0.5) / 10**5)
    likelihood = stats.norm.pdf(0.97, np.tanh(3 * x), 0.05)
    assert_agrees(ensemble.log_z, math.log(likelihood.mean()), 0.02)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), np.average(x, weights=likelihood), 0.03)
