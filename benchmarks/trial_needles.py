"""Is a mode that we lost a needle? Only if tempering, nautilus and dynesty all miss it too.

Each gets ten times our calls, in as many runs as those afford. The peers also get a box around the
exact draws, which tells them where to look.
"""

import argparse
import itertools
import warnings

import numpy as np
import torch
import trial_peers
import trial_problems
from isolated import isolated

import jeffreys as jf

TIMES, A_SPIKE = 10, 9201362


def tempering(problem, seed, calls):
    """A full run, on the potential as the fit had it."""
    potential = problem.task.potential
    before, options = potential.calls, jf.TemperingOptions(chains=32, max_scans=calls // 2000)
    draws = (
        jf.ParallelTempering(potential, options=options).run(seed=seed, progress=False).ensemble()
    )
    problem.calls += potential.calls - before
    problem.task.evaluated.clear()
    return problem.answers(0, 0, *draws.to_numpy())


SAMPLERS = {
    "tempering": tempering,
    "dynesty": trial_peers.dynesty,
    "nautilus": trial_peers.nautilus,
}


def ours(seed):
    yield trial_problems.attempt(trial_problems.problem(seed), seed)


def looked(name, seed, lost, calls):
    """It finds a mode if any run gives that half of its weight."""
    problem = trial_peers.Boxed(seed)
    names, exact = list(problem.task.averages), [x for _, x in problem.task.averages.values()]
    yield {"outcome": "is unfinished"}
    with warnings.catch_warnings(action="ignore"):
        for run in itertools.takewhile(lambda _: problem.calls < calls, itertools.count()):
            off = np.array(SAMPLERS[name](problem, run, calls - problem.calls))[1:, 0]
            if any(off[k] > -exact[k] / 2 for k in map(names.index, lost)):
                yield {"outcome": "finds it"}
                return
    yield {"outcome": "misses it"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="problems of trials.py")
    parser.add_argument("--seconds", type=int, default=0, help="for each sampler; by default, any")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    samplers = list(SAMPLERS)[: 1 if arguments.quick else None]
    print("| seed | our error of log Z | calls for each | outcome |", "|---" * 4 + "|", sep="\n")
    for seed in [A_SPIKE] if arguments.quick else arguments.seeds:
        found, outcomes = isolated(ours, seed), []
        calls, outcome = TIMES * found["calls"], "misses it"
        for name in samplers:
            if found["lost"] and outcome != "finds it":
                task = name, seed, list(found["lost"]), calls
                outcome = isolated(looked, *task, limit=arguments.seconds)["outcome"]
                outcomes.append(f"{name} {outcome}")
        off, said = found["errors"]["log Z"][0], ", ".join(outcomes) or "no mode is lost"
        print(f"| {seed} | {off:.2f} | {calls:,} | {said} |", flush=True)
