"""Us, pocoMC, nautilus and two baselines, in turn on the same targets, priors and threads.

It needs the `benchmarks` extra. Finished runs are kept in the output folder, so it can be resumed.
"""

import argparse
import itertools
import json
import os
from pathlib import Path

from isolated import isolated
from peer_report import figure, table
from peer_samplers import BOXES, SAMPLERS, at_equal_calls, capped, measure

DEAR_TARGETS = ("Mixture3D", "GMM40", "Rosenbrock")


def wanted(sampler, target, runs, calls):
    """Capped fits are for small targets, and one seed is enough to show a run out of time."""
    earlier = [run for run in runs if (run["sampler"], run["target"]) == (sampler, target)]
    in_time = all("seconds" in run for run in earlier)
    if SAMPLERS[sampler] is at_equal_calls and not calls:
        return False
    return in_time and (target in DEAR_TARGETS or SAMPLERS[sampler] not in (capped, at_equal_calls))


def pocomc_calls(target, seed, runs):
    same = [run for run in runs if (run["target"], run["seed"]) == (target, seed)]
    return next((run.get("calls") for run in same if run["sampler"] == "pocoMC"), None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=BOXES, default=list(BOXES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=float, default=420, help="seconds for one run")
    parser.add_argument("--output", type=Path, default="output", help="a folder")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:  # the peers run until they are stopped
        arguments.targets, arguments.seeds, arguments.limit = ["Mixture3D"], 1, 10
    for library in ("OMP", "MKL", "OPENBLAS"):
        os.environ[f"{library}_NUM_THREADS"] = str(arguments.threads)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (file := arguments.output / "peers.jsonl").touch()

    def finished():
        return [json.loads(line) for line in file.read_text().splitlines()]

    plan = arguments.targets, range(arguments.seeds), arguments.samplers
    for target, seed, sampler in itertools.product(*plan):
        runs, key = finished(), {"target": target, "seed": seed, "sampler": sampler}
        calls = pocomc_calls(target, seed, runs)
        done = any(key.items() <= run.items() for run in runs)
        if done or not wanted(sampler, target, runs, calls):
            continue
        run = key | isolated(measure, sampler, target, seed, calls, limit=arguments.limit)
        with file.open("a") as stream:
            print(json.dumps(run), file=stream)
    print(table(finished(), arguments.limit))
    figure(finished()).savefig(arguments.output / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
