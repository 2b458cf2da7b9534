"""How much two workers speed up an energy that keeps a core busy for 10 ms.

It needs two idle cores, and the `benchmarks` extra for Dask.
"""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import nullcontext

import jeffreys as jf

SECONDS, CALLS, DRAWS = 0.01, 2500, 1000


def energy(x):
    started = time.thread_time()
    while time.thread_time() - started < SECONDS:
        pass
    return 4 * (x[0] ** 2 - 1) ** 2 + x[1] ** 2


def timed(pool=None):
    """Seconds for a fit and a sample. Training is cut short, to time the calls."""
    warnings.simplefilter("ignore", jf.SamplingWarning)
    potential = jf.Potential.from_numpy(energy, 2, pool=pool)
    potential(32 * [[0, 0]])  # the workers start
    options = {"max_calls": CALLS, "training": jf.TrainingOptions(max_steps=2), "progress": False}
    started = time.perf_counter()
    jf.fit(potential, seed=0, **options).sample(DRAWS, seed=0)
    return time.perf_counter() - started


def on(pool):
    with pool as workers:
        return timed(workers)


def dask():
    from distributed import Client

    return on(Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None))


def torchrun():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, __file__]
    return max(map(float, subprocess.check_output(command, text=True).split()))


if __name__ == "__main__" and "RANK" in os.environ:
    sys.stdout.write(f"{timed()}\n")
elif __name__ == "__main__":
    one = on(nullcontext())
    print(f"| workers | time | speed-up |\n|---|---|---|\n| one | {one:.1f} s | |", flush=True)
    for name, run in (
        ("`multiprocessing.Pool(2)`", lambda: on(multiprocessing.get_context("spawn").Pool(2))),
        ("Dask, two workers", dask),
        ("`torchrun`, two processes", torchrun),
    ):
        seconds = run()
        print(f"| {name} | {seconds:.1f} s | {one / seconds:.2f} |", flush=True)
