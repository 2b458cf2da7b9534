"""Black-box calls on executors: the same result, and no hang when a worker dies."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from distributed import Client, KilledWorker
from pool_likelihood import Picky, fails, fresh_noise, log_likelihood, mortal, shifted, sudden
from scipy import stats

import jeffreys as jf

pytestmark = pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
SPAWN = multiprocessing.get_context("spawn")


def dask_cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    return Client(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **local
    )


POOLS = {
    "Pool": lambda: SPAWN.Pool(2),
    "threads": lambda: ThreadPoolExecutor(2),
    "executor": lambda: ProcessPoolExecutor(2, SPAWN),
    "Dask": dask_cluster,
}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("executor", "Dask")]


def log_weights(pool, function=log_likelihood, checkpoint=None):
    posterior = jf.Posterior.from_numpy(function, [stats.norm(), stats.expon()], pool=pool)
    options = {"max_calls": 4000, "training": jf.TrainingOptions(max_steps=12), "progress": False}
    generator = jf.fit(posterior, seed=0, checkpoint=checkpoint, **options)
    return generator.sample(500, seed=1).log_weights


@pytest.mark.parametrize("name", ["Pool", "threads", *SLOW])
def test_a_pool_changes_nothing(name):
    with POOLS[name]() as pool:
        assert torch.equal(log_weights(pool), log_weights(None))


@pytest.mark.slow
def test_a_pool_changes_no_sweep():
    def log_z(pool):
        def family(width):
            priors = [stats.norm(0, width), stats.expon()]
            return jf.Posterior.from_numpy(log_likelihood, priors, pool=pool)

        return jf.sweep(family, [1, 1.5, 2], max_calls=30_000, seed=0, progress=False).log_z.value

    with POOLS["Pool"]() as pool:
        assert torch.equal(log_z(pool), log_z(None))


@pytest.mark.parametrize("name", ["Pool", *SLOW])
@pytest.mark.slow
def test_a_dead_worker_is_an_error_and_the_checkpoint_survives(name, tmp_path):
    file = tmp_path / "checkpoint"
    dying = partial(mortal, os.fspath(file))
    with POOLS[name]() as pool, pytest.raises((RuntimeError, KilledWorker), match=r"died|abruptly"):
        log_weights(pool, dying, file)
    assert torch.equal(log_weights(None, checkpoint=file), log_weights(None))


@pytest.mark.parametrize("name", ["Pool", "threads", *SLOW])
def test_arguments_exceptions_and_noise_pass_through_a_pool(name):
    points = [[float(row), 0.5] for row in range(9)]
    with POOLS[name]() as pool:
        extras = {"args": (np.array([1, 0.5]),), "kwargs": {"scale": 2}}
        potential = jf.Potential.from_numpy(shifted, 2, pool=pool, **extras)
        assert potential(points[:4]).tolist() == [2, 0, 2, 8]

        for vectorized in (False, True):
            options = {"pool": pool, "vectorized": vectorized, "names": ["a", "b"]}
            with pytest.raises(Picky, match=r"no solution \(7\)\n.*a = 5.0, b = 0.5") as caught:
                jf.Potential.from_numpy(fails, 2, **options)(points)
            assert caught.value.code == 7
            assert name == "threads" or "in fails" in str(caught.value.__cause__)

        noisy = jf.NoisyPotential.from_numpy(fresh_noise, 1, pool=pool)
        assert len(torch.cat([noisy([[0.0]] * 4) for _ in range(2)]).unique()) == 8


class Lookalike:
    """As schwimmbad's `MultiPool` is: all of a `multiprocessing.Pool` but its class."""

    def __init__(self):
        self.inner = SPAWN.Pool(1)

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.inner.terminate()


def multi_pool():
    return pytest.importorskip("schwimmbad").MultiPool(1)


def pathos_pool():
    return pytest.importorskip("pathos.pools").ProcessPool(1)


@pytest.mark.parametrize("make", [Lookalike, multi_pool, pathos_pool])
def test_a_dead_worker_of_another_library_is_an_error(make):
    with make() as pool:
        assert jf.Potential.from_numpy(log_likelihood, 2, pool=pool)([[0, 1]]).tolist() == [-2]
        with pytest.raises(RuntimeError, match="died with exit code 3"):
            jf.Potential.from_numpy(sudden, 1, pool=pool)([[0.0]])
        pool.terminate()
