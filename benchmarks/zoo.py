"""`jf.fit` with no options on unlike targets: is it right, honest where it is not, and cheap?

With `--beside REVISION`, that git revision of this library takes turns with the present one.
With `--gpu`, so does a card, after one fit that loads its libraries.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from isolated import Stopwatch
from zoo_targets import ZOO

import jeffreys as jf

ROOT = Path(__file__).parents[1]
DRAWS, RIGHT, FAR_OFF = 100_000, 0.02, 5


def main_target(name, device="cpu"):
    target = getattr(jf.targets, name)()
    return jf.Potential(target.energy, target.dim), target.log_z


MAIN = ["Mixture3D", "GMM40", "Rosenbrock", "ManyWell"]
TARGETS = {name: partial(main_target, name) for name in MAIN} | ZOO


def measure(name, seed, device="cpu"):
    potential, log_z = TARGETS[name](device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        watch = Stopwatch()
        generator = jf.fit(potential, seed=seed, device=device, progress=False)
        seconds = watch.read()
        ensemble = generator.sample(DRAWS, seed=seed)
    off = abs(ensemble.log_z.value - log_z)
    return {
        "model": generator.report.stages[0].flow,
        "seconds": seconds,
        "calls": generator.report.calls,
        "ess": ensemble.ess,
        "off": off,
        "errors": off / ensemble.log_z.error,
        "warned": any(each.category is jf.SamplingWarning for each in caught),
    }


def in_a_process(source, device, name, seed):
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", device, "--targets", name, "--seeds", str(seed)]
    return json.loads(subprocess.check_output(command, env=environment))


def cells(runs):
    """Median costs, the lowest ESS and the worst error."""
    seconds, calls = (statistics.median(run[key] for run in runs) for key in ("seconds", "calls"))
    worst = max(runs, key=lambda run: run["off"])
    note = ", warns" * any(run["warned"] for run in runs)
    return (
        f"{seconds:.1f} s | {calls / 1e6:.2f} M | {min(run['ess'] for run in runs):.0%} "
        f"| {worst['off']:.4f} ({worst['errors']:.1f}{note})"
    )


def verdict(label, runs):
    right = [run for run in runs if run["off"] <= RIGHT]
    quiet = sum(run["errors"] > FAR_OFF and not run["warned"] for run in runs)
    print(
        f"{label}: of {len(runs)} runs, {len(right)} are right to {RIGHT}, and "
        f"{sum(run['warned'] for run in right)} of those warn. {quiet} are more than {FAR_OFF} "
        "stated errors off with no warning."
    )


def compare(sources, names, seeds, jobs):
    columns = "fit | calls | ESS | error of log Z (in stated errors)"
    print("| target | model | " + " | ".join(f"{label}: {columns}" for label in sources) + " |")
    print("|---" * (2 + 4 * len(sources)) + "|")
    tasks = [
        (*source, name, seed) for name in names for source in sources.values() for seed in seeds
    ]
    found = {label: [] for label in sources}
    with ThreadPoolExecutor(jobs) as threads:
        results = threads.map(lambda task: in_a_process(*task), tasks)
        for name in names:
            new = {label: [next(results) for _ in seeds] for label in sources}
            models = "/".join(sorted({run["model"] for run in new["now"]}))
            print(f"| {name} | {models} | {' | '.join(map(cells, new.values()))} |", flush=True)
            for label, runs in new.items():
                found[label] += runs
    print()
    for label, runs in found.items():
        verdict(label, runs)
    for label in list(sources)[1:]:
        pairs = list(zip(found["now"], found[label], strict=True))
        calls, seconds = (
            statistics.geometric_mean(then[key] / now[key] for now, then in pairs)
            for key in ("calls", "seconds")
        )
        loss = max(then["ess"] - now["ess"] for now, then in pairs)
        print(
            f"Geometric means beside {label}: {calls:.1f} times fewer calls and {seconds:.1f} "
            f"times less time. The largest loss of ESS is {100 * loss:.1f} points."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--beside", metavar="REVISION")
    parser.add_argument("--gpu", action="store_true", help="beside one core")
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time, on one thread each")
    parser.add_argument("--one", metavar="DEVICE", help=argparse.SUPPRESS)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.targets = [name for name, make in TARGETS.items() if make()[0].dim == 1]
    if arguments.one:
        if arguments.one != "cpu":
            measure("Mixture3D", 0, arguments.one)
        print(json.dumps(measure(arguments.targets[0], arguments.seeds[0], arguments.one)))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        sources = {"now": (ROOT / "src", "cpu")}
        if arguments.gpu:
            sources["the card"] = ROOT / "src", "cuda"
        if arguments.beside:
            archive = subprocess.check_output(["git", "archive", arguments.beside, "src"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            sources[arguments.beside] = Path(folder) / "src", "cpu"
        compare(sources, arguments.targets, arguments.seeds, arguments.jobs)
