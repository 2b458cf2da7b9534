"""Tail probabilities beside OpenTURNS's subset sampling at equal calls, and a 40 kT barrier."""

import argparse
import math
import statistics

import numpy as np
import openturns as ot
import torch
from isolated import Stopwatch
from rare_targets import TAILS, barrier, barrier_profile

import jeffreys as jf

KEPT = 0.1  # of the points at each of its levels, as is usual in subset simulation


def subset_sampling(dim, score, level, exact, calls, seed):
    """For a standard normal. It is told the probability, so that it can spend these calls."""
    made = []

    def scores(x):
        made.append(len(x))
        return score(torch.from_numpy(np.array(x))).numpy()[:, None]

    ot.RandomGenerator.SetSeed(seed)
    output = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=scores), ot.RandomVector(ot.Normal(dim))
    )
    sampler = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), level))
    sampler.setConditionalProbability(KEPT)
    # A block is one step of all its chains. With larger blocks, they would not move on.
    sampler.setBlockSize(round(KEPT * calls / math.ceil(math.log(exact, KEPT))))
    sampler.setMaximumOuterSampling(round(1 / KEPT))
    watch = Stopwatch()
    sampler.run()
    return sampler.getResult().getProbabilityEstimate() / exact - 1, sum(made), watch.read()


def rms(values):
    return math.sqrt(statistics.fmean(x * x for x in values))


def cells(runs):
    errors, calls, seconds = zip(*runs, strict=True)
    return f"{rms(errors):.1%} | {statistics.fmean(calls):,.0f} | {statistics.fmean(seconds):.1f} s"


def tail_row(name, seeds, max_calls):
    potential, score, level, exact = TAILS[name]
    watch = Stopwatch()
    generator = jf.fit(potential, seed=0, progress=False)
    fit, ours, theirs, sigmas = watch.read(), [], [], []
    for seed in range(seeds):
        watch = Stopwatch()
        found = generator.tail_probability(
            score, level, seed=seed, max_calls=max_calls, progress=False
        )
        ours.append((found.value / exact - 1, found.calls, watch.read()))
        sigmas.append((found.value - exact) / found.error)
        if name in list(TAILS)[:3]:
            theirs.append(subset_sampling(potential.dim, score, level, exact, found.calls, seed))
    worst, peer = max(abs(run[0]) for run in ours), cells(theirs) if theirs else "| |"
    accuracy = f"{worst:.1%} | {rms(sigmas):.2f}"
    return f"| {name} | {exact:.2e} | {fit:.0f} s | {accuracy} | {cells(ours)} | {peer} |"


def barrier_line(max_calls):
    generator, watch = jf.fit(barrier, 8, seed=0, progress=False), Stopwatch()
    _, found = generator.free_energy_profile(
        0, limits=(-1.3, 1.3), bins=26, seed=0, max_calls=max_calls, progress=False
    )
    worst = (found.value - barrier_profile((-1.3, 1.3), 26)).abs().max()
    return (
        f"The barrier: the worst bin is off by {worst:.3f} kT, the largest stated error is "
        f"{found.error.max():.3f} kT, and it took {watch.read():.0f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", nargs="+", choices=TAILS, default=list(TAILS))
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--max-calls", type=int, help="of the score, in each run")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.events, arguments.seeds = ["two parts, 10D"], 1
    each = "rms error | calls | time"
    accuracy = "worst error | rms, in stated errors"
    print(f"| event | probability | fit | {accuracy} | {each} | OpenTURNS: {each} |")
    print("|---" * 11 + "|")
    for name in arguments.events:
        print(tail_row(name, arguments.seeds, arguments.max_calls), flush=True)
    print(f"\n{barrier_line(1_000_000 if arguments.quick else None)}")
