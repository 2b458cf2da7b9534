"""How much two workers speed up an energy that keeps a core busy for 10 ms.

It needs two idle cores, and the `benchmarks` extra for Dask.
"""

import argparse
import json
import multiprocessing
import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import nullcontext

import jeffreys as jf
from jeffreys.potentials._evaluator import Evaluator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--calls", type=int, default=20_000, help="the fit's cap; a quarter more draws")
parser.add_argument("--quick", action="store_true", help="only show that it runs")
arguments = parser.parse_args()
CALLS, SECONDS = (2500, 0.0) if arguments.quick else (arguments.calls, 0.01)


def energy(x):
    started = time.thread_time()
    while time.thread_time() - started < SECONDS:
        pass
    return 4 * (x[0] ** 2 - 1) ** 2 + x[1] ** 2


class TimedEvaluator(Evaluator):
    """Adds up the time from asking for energies to having them all, messages included."""

    def __call__(self, points):
        started = time.perf_counter()
        try:
            return super().__call__(points)
        finally:
            self.potential.seconds += time.perf_counter() - started


class Timed(jf.Potential):
    seconds = 0.0

    def _evaluator(self):
        return TimedEvaluator(self, self._space, False, self._black_box)


def timed(pool=None):
    """Seconds on the calls, and in all, for a fit with next to no training and a sample."""
    warnings.simplefilter("ignore", jf.SamplingWarning)
    potential = Timed.from_numpy(energy, 2, pool=pool)
    potential(32 * [[0, 0]])  # the workers start
    potential.seconds = 0.0
    options = {"max_calls": CALLS, "training": jf.TrainingOptions(max_steps=2), "progress": False}
    started = time.perf_counter()
    jf.fit(potential, seed=0, **options).sample(CALLS // 4, seed=0)
    return potential.seconds, time.perf_counter() - started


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
    command = [sys.executable, "-m", "torch.distributed.run", *options, *sys.argv]
    lines = subprocess.check_output(command, text=True).splitlines()
    return max(map(json.loads, lines))


if __name__ == "__main__" and "RANK" in os.environ:
    sys.stdout.write(f"{json.dumps(timed())}\n")
elif __name__ == "__main__":
    one = on(nullcontext())
    print("| workers | on the calls | in all |\n|---|---|---|")
    print(f"| one | {one[0]:.1f} s | {one[1]:.1f} s |", flush=True)
    for name, run in (
        ("`multiprocessing.Pool(2)`", lambda: on(multiprocessing.get_context("spawn").Pool(2))),
        ("Dask, two workers", dask),
        ("`torchrun`, two processes", torchrun),
    ):
        cells = (f"{two:.1f} s ({alone / two:.2f})" for alone, two in zip(one, run(), strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
