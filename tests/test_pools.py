"""Black-box calls on executors: the same result, and no hang when a worker dies."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch
from distributed import Client, KilledWorker
from pool_likelihood import log_likelihood, mortal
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


@pytest.mark.parametrize("name", ["Pool", *SLOW])
def test_a_dead_worker_is_an_error_and_the_checkpoint_survives(name, tmp_path):
    file = tmp_path / "checkpoint"
    dying = partial(mortal, os.fspath(file))
    with POOLS[name]() as pool, pytest.raises((RuntimeError, KilledWorker), match=r"died|abruptly"):
        log_weights(pool, dying, file)
    assert torch.equal(log_weights(None, checkpoint=file), log_weights(None))
