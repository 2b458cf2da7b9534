"""Inverse problems through `from_simulator`: the calls, the errors, and how a pool is filled."""

import argparse
import math
import statistics
import time
from functools import partial

import torch
from inverse_problems import darcy, reflections, spectrum

import jeffreys as jf

WORKERS, ESS = 32, 1000
# Each with the cap of its fit.
PROBLEMS = {f"darcy{modes}": (partial(darcy, modes), 14_000) for modes in (16, 32, 64)}
PROBLEMS |= {"spectrum": (spectrum, 22_000), "reflections": (reflections, 26_000)}


class Tally:
    """A pool that notes the size of each batch."""

    def __init__(self):
        self.sizes = []

    def map(self, task, parts):
        self.sizes.append(sum(len(part.rows) for part in parts))
        return map(task, parts)


def measure(problem, reference, cap, seed):
    pool, started = Tally(), time.process_time()
    posterior = jf.Posterior.from_simulator(*problem[:4], pool=pool)
    ensemble = jf.fit(posterior, max_calls=cap, seed=seed, progress=False).sample(
        ess=ESS, seed=seed
    )
    seconds, off = time.process_time() - started, ensemble.log_z - reference.log_z
    exact = reference.weights @ reference.points
    spread = (reference.weights @ (reference.points - exact).square()).sqrt()
    means = (ensemble.weights @ ensemble.points)[: len(exact)]
    return {
        "calls": posterior.calls,
        "off": abs(off.value),
        "errors": abs(off.value) / off.error,
        "means": float(((means - exact) / spread).abs().max()),
        "busy": sum(pool.sizes) / sum(WORKERS * math.ceil(x / WORKERS) for x in pool.sizes),
        "own": 1e3 * seconds / posterior.calls,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5, help="of the fit; the data stay the same")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.quick:
        arguments.problems, arguments.seeds = ["quick"], 1
        PROBLEMS["quick"] = partial(darcy, 1), 1000
    print(
        "| problem | most calls | worst log Z | in errors | worst mean, in sd | busy | ms a call |"
    )
    print("|---" * 7 + "|")
    for name in arguments.problems:
        make, cap = PROBLEMS[name]
        reference = (problem := make()).reference()
        runs = [measure(problem, reference, cap, seed) for seed in range(arguments.seeds)]
        calls, off, errors, means = (max(x[key] for x in runs) for key in list(runs[0])[:4])
        busy, own = min(x["busy"] for x in runs), statistics.median(x["own"] for x in runs)
        cells = f"{calls:,} | {off:.2f} | {errors:.1f} | {means:.2f} | {busy:.0%} | {own:.1f}"
        print(f"| {name} | {cells} |", flush=True)
