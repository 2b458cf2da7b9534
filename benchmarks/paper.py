"""Run examples over several seeds, and print the median and range of each figure they record."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
SEEDS = {
    "four_potentials": 3,
    "periodic_well": 3,
    "mixture_3d": 3,
    "rosenbrock": 1,
    "rastrigin": 1,
    "solvated_grid": 1,
    "noisy_mixture": 3,
    "poisson": 1,
    "poisson_sources": 1,
    "quantum_double_well": 1,
    "quantum_plane": 1,
    "sinusoid": 1,
}


def run(name, seed, output, quick):
    folder, started = output / f"seed-{seed}", time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, EXAMPLES / f"{name}.py", "--seed", str(seed), "--output", folder]
    with (folder / f"{name}.log").open("w") as log:
        subprocess.run(command + ["--quick"] * quick, check=True, stdout=log, stderr=log)
    results = json.loads((folder / f"{name}.json").read_text())
    return results | {"whole script, s": time.perf_counter() - started}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--examples", nargs="+", choices=SEEDS, default=list(SEEDS))
parser.add_argument("--output", type=Path, default="output", help="a folder for figures and logs")
parser.add_argument("--quick", action="store_true", help="only show that it runs")
arguments = parser.parse_args()
if arguments.quick:
    arguments.examples, SEEDS = ["periodic_well"], {"periodic_well": 1}
for name in arguments.examples:
    runs = [run(name, seed, arguments.output, arguments.quick) for seed in range(SEEDS[name])]
    print(f"\n{name}: median (range) of {len(runs)} seeds")
    for key in runs[0]:
        values = [each[key] for each in runs]
        print(
            f"  {key:48}{statistics.median(values):10.4g} ({min(values):.4g} to {max(values):.4g})"
        )
    sys.stdout.flush()
