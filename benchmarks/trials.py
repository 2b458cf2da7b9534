"""The trial ground: fit random problems that have exact answers, and count what goes wrong.

A seed makes a problem. Develop on some seeds, and judge a change on others. Results are kept
under the source that made them, so a run that is stopped goes on where it was.
"""

import argparse
import ast
import hashlib
import json
import multiprocessing
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from multiprocessing.connection import wait
from pathlib import Path
from unittest.mock import patch

import trial_report

HERE = Path(__file__).parent
SECONDS = 40  # of processor time for a problem, so that 200 of them take under half an hour
LARGE_SECONDS = 300


def trial(seed, seconds, large, pipe):
    import trial_problems

    task = (trial_problems.large_problem if large else trial_problems.problem)(seed)
    pipe.send(trial_problems.describe(task))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    pipe.send(trial_problems.attempt(task, seed))


def work(seeds, file, arguments):
    """Each trial has a process of its own, so that none can stop or slow the next."""
    import torch._dynamo  # noqa: F401  (an optimiser's first step imports it, which takes seconds)
    import trial_problems  # noqa: F401

    for change in arguments.set:
        name, value = change.split("=")
        patch(f"jeffreys.{name}", ast.literal_eval(value)).start()
    context, running = multiprocessing.get_context("fork"), {}
    while seeds or running:
        while seeds and len(running) < arguments.jobs:
            ours, theirs = context.Pipe(duplex=False)
            task = seeds[0], arguments.seconds, arguments.large, theirs
            child = context.Process(target=trial, args=task)
            child.start()
            theirs.close()
            running[ours] = child, {"seed": seeds.pop(0)}
        for pipe in wait(running):
            child, result = running[pipe]
            try:
                result |= pipe.recv()
            except EOFError:
                child.join()
                late = child.exitcode == -signal.SIGPROF
                result.setdefault("verdict", "out of time" if late else "crashed")
                with file.open("a") as stream:
                    print(json.dumps(result), file=stream)
                del running[pipe]


def snapshot(revision, folder):
    """A copy of the source, so that the checkout may be edited while the trials run."""
    if revision is None:
        shutil.copytree(HERE.parent / "src", folder / "src")
    else:
        archive = subprocess.check_output(["git", "archive", revision, "src"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder / "src"


def read(file):
    lines = file.read_text().splitlines() if file.exists() else []
    return {result["seed"]: result for result in map(json.loads, lines)}


def results_of(revision, changes, seeds, arguments):
    with tempfile.TemporaryDirectory() as folder:
        source = snapshot(revision, Path(folder))
        ours = ["trial_families.py", "trial_problems.py", *["trial_large.py"] * arguments.large]
        files = [*sorted(source.rglob("*.py")), *(HERE / name for name in ours)]
        text = b"".join(file.read_bytes() for file in files)
        key = hashlib.sha256(text + repr((changes, arguments.seconds)).encode()).hexdigest()[:12]
        file = (Path(folder) if arguments.repeat else arguments.results) / f"{key}.jsonl"
        file.parent.mkdir(exist_ok=True)
        if missing := sorted(set(seeds) - set(read(file))):
            command = [sys.executable, __file__, "--work", file, "--repeat", *map(str, missing)]
            command += ["--jobs", str(arguments.jobs), "--seconds", str(arguments.seconds)]
            command += ["--large"] * arguments.large
            environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
            subprocess.run([*command, "--set", *changes], env=environment, check=True)
        return {seed: result for seed, result in read(file).items() if seed in seeds}


def chosen(seeds, names, large):
    """Those of any family that is named, by any route that is named."""
    from trial_problems import FAMILIES, LARGE_FAMILIES, ROUTES

    groups = [list(LARGE_FAMILIES)] if large else [list(FAMILIES), ROUTES]
    known = list(dict.fromkeys(name for kinds in groups for name in kinds))
    if unknown := set(names) - set(known):
        sys.exit(f"{unknown.pop()!r} is none of {known}")
    for kinds in groups:
        if set(names) & set(kinds):
            seeds = [seed for seed in seeds if kinds[seed % len(kinds)] in names]
    return seeds


def report(revision, changes, seeds, arguments):
    results = results_of(revision, changes, seeds, arguments)
    if arguments.repeat:
        print(*(json.dumps(result, indent=1) for result in results.values()), sep="\n")
    command = ["python", "benchmarks/trials.py", *(["--at", revision] if revision else [])]
    command += ["--set", *changes] if changes else []
    command += ["--large"] * arguments.large
    command += ["--seconds", str(arguments.seconds)] if arguments.seconds != SECONDS else []
    print(trial_report.table(revision or "now", results), end="\n\n")
    print(*trial_report.failures(results, shlex.join(command)), "", sep="\n", flush=True)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=208, help="104 have every family and route")
    parser.add_argument("--repeat", nargs="+", type=int, help="run these seeds, and show all")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="some families or routes")
    parser.add_argument("--large", action="store_true", help="20 to 1,000 dimensions, 300 s each")
    parser.add_argument("--at", metavar="REVISION", help="in place of the working tree")
    parser.add_argument("--beside", metavar="REVISION", help="compare with this one")
    parser.add_argument("--set", nargs="*", default=[], metavar="MODULE.CONSTANT=VALUE")
    parser.add_argument("--seconds", type=int, help="for each problem")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="each has one thread")
    parser.add_argument("--results", type=Path, default=Path("trial-results"), help="a folder")
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    arguments.seconds = arguments.seconds or (LARGE_SECONDS if arguments.large else SECONDS)
    if arguments.work:
        sys.exit(work(arguments.repeat, arguments.work, arguments))
    count = 1 if arguments.quick else arguments.count
    seeds = arguments.repeat or range(arguments.first, arguments.first + count)
    seeds = chosen(seeds, arguments.only, arguments.large) if arguments.only else seeds
    now = report(arguments.at, arguments.set, seeds, arguments)
    if arguments.beside:
        then = report(arguments.beside, [], seeds, arguments)
        print(trial_report.comparison(now, arguments.beside, then))
