"""nautilus, pocoMC and dynesty on the trial ground's problems that have no gradient.

They need a prior, so every sampler gets the same box around the mass. Each peer runs with its
defaults, and we are then capped at the calls that it took.
"""

import argparse
import importlib
import json
import math
import statistics
import warnings
from pathlib import Path

import numpy as np
import torch
import trial_problems
from isolated import Stopwatch, isolated
from scipy import stats
from trial_families import tensor
from trial_report import VERDICTS

import jeffreys as jf

MOST_DIMENSIONS, FEWEST_CALLS, SECONDS = 10, 20_000, 400
MARGIN = 0.5  # of the exact draws' range, on each side. Under 1e-4 of the mass lies beyond
DRAWN = 0.2  # of our calls; the fit has the rest


class Boxed:
    def __init__(self, seed):
        self.task = task = trial_problems.problem(seed)
        low, high = task.exact_draws.min(0), task.exact_draws.max(0)
        self.box = np.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)], 1)
        self.periodic = task.potential.periodic
        for index, ends in (task.potential.bounds | self.periodic).items():
            self.box[index] = np.where(np.isfinite(ends), ends, self.box[index])
        self.dim, self.calls, self.widths = len(self.box), 0, np.ptp(self.box, axis=1)
        self.circles = list(self.periodic) or None

    def from_cube(self, cube):
        return self.box[:, 0] + self.widths * cube

    def log_likelihood(self, x):
        """Times the box's volume, so that the evidence is the problem's own Z."""
        self.calls += len(x)
        self.task.evaluated.clear()
        return np.log(self.widths).sum() - self.task.potential.energy(tensor(x)).numpy()

    def answers(self, log_z, error, points, weights):
        """These samplers state no error of an average, so it is that of independent draws."""
        weights, errors = weights / weights.sum(), [(log_z - self.task.log_z, error)]
        for f, exact in self.task.averages.values():
            mean = weights @ (values := f(tensor(points)).numpy())
            errors.append((mean - exact, math.sqrt(weights**2 @ (values - mean) ** 2)))
        return errors


def nautilus(problem, seed, calls=math.inf):
    from nautilus import Sampler

    sampler = Sampler(
        problem.from_cube,
        problem.log_likelihood,
        n_dim=problem.dim,
        periodic=problem.circles and np.array(problem.circles),
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_like_max=calls)
    points, log_weights, _ = sampler.posterior()
    return problem.answers(sampler.log_z, sampler.n_eff**-0.5, points, np.exp(log_weights))


def pocomc(problem, seed):
    from pocomc import Prior, Sampler

    sampler = Sampler(
        Prior([stats.uniform(low, high - low) for low, high in problem.box]),
        problem.log_likelihood,
        periodic=problem.circles,
        vectorize=True,
        random_state=seed,
    )
    sampler.run(progress=False)
    return problem.answers(*sampler.evidence(), *sampler.posterior()[:2])


def dynesty(problem, seed, calls=None):
    from dynesty import NestedSampler

    sampler = NestedSampler(
        lambda x: problem.log_likelihood(x[None])[0],
        problem.from_cube,
        problem.dim,
        periodic=None if len(problem.periodic) == problem.dim else problem.circles,  # or it fails
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(maxcall=calls, print_progress=False)
    found = sampler.results
    return problem.answers(
        found.logz[-1], found.logzerr[-1], found.samples, found.importance_weights()
    )


def jeffreys(problem, seed, calls):
    bounds = {i: tuple(ends) for i, ends in enumerate(problem.box) if i not in problem.periodic}
    potential = jf.Potential.from_numpy(
        lambda x: np.log(problem.widths).sum() - problem.log_likelihood(x),
        problem.dim,
        vectorized=True,
        bounds=bounds,
        periodic=problem.periodic,
    )
    generator = jf.fit(potential, seed=seed, progress=False, max_calls=round((1 - DRAWN) * calls))
    each = generator.report.calls_per_draw or 1
    ensemble = generator.sample(max(2, int((calls - problem.calls) / each)), seed=seed)
    answers = [(ensemble.log_z, problem.task.log_z)]
    answers += [(ensemble.expectation(f), exact) for f, exact in problem.task.averages.values()]
    return [(float(x.value) - exact, float(x.error)) for x, exact in answers]


PEERS = {"nautilus": nautilus, "pocoMC": pocomc, "dynesty": dynesty}


def measure(name, seed, calls=None):
    if name in PEERS:
        importlib.import_module(PEERS[name].__name__)  # so that the import is not timed
    problem, watch = Boxed(seed), Stopwatch()
    yield {"verdict": "out of time"}
    with warnings.catch_warnings(action="ignore"):
        try:
            errors = PEERS[name](problem, seed) if name in PEERS else jeffreys(problem, seed, calls)
        except Exception as error:
            yield {"verdict": "crashed", "notes": repr(error)}
            return
    yield {
        "verdict": trial_problems.verdict(errors),
        "errors": np.array(errors).tolist(),
        "calls": problem.calls,
        "seconds": watch.read(),
    }


def seeds_from(first, count):
    """nautilus needs two dimensions, and a box holds no discrete coordinate."""
    routes, seeds = trial_problems.ROUTES, []
    while len(seeds) < count:
        if routes[first % len(routes)] == "no gradient":
            task = trial_problems.problem(first)
            if task.family != "discrete" and 2 <= task.potential.dim <= MOST_DIMENSIONS:
                seeds.append(first)
        first += 1
    return seeds


def remembered(file, *arguments, limit):
    if not file.exists():
        file.write_text(json.dumps(isolated(measure, *arguments, limit=limit)))
    return json.loads(file.read_text())


def row(label, results):
    counts = [sum(x["verdict"] == each for x in results) for each in VERDICTS]
    done = [x for x in results if "calls" in x]
    costs = ["-"] * 3
    if done:
        calls, seconds = (
            statistics.geometric_mean(x[key] for x in done) for key in ("calls", "seconds")
        )
        error = statistics.median(abs(x["errors"][0][0]) for x in done)
        costs = [f"{error:.3f}", f"{calls:,.0f}", f"{seconds:.1f}"]
    return "| " + " | ".join(map(str, [label, *counts, *costs])) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=18, help="problems")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--results", type=Path, default=Path("trial-results"), help="a folder")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.results.mkdir(exist_ok=True)
    seeds = seeds_from(arguments.first, 1 if arguments.quick else arguments.count)
    columns = ["sampler", *VERDICTS, "median error of log Z", "calls", "seconds"]
    print("| " + " | ".join(columns) + " |", "|---" * len(columns) + "|", sep="\n")
    for name in ["dynesty"] if arguments.quick else arguments.peers:
        theirs, ours = [], []
        for seed in seeds:
            file = arguments.results / f"{name}-{seed}.json"
            theirs.append(remembered(file, name, seed, limit=SECONDS))
            if "calls" in theirs[-1]:
                calls = max(FEWEST_CALLS, theirs[-1]["calls"])
                ours.append(isolated(measure, "jeffreys", seed, calls, limit=SECONDS))
        print(row(name, theirs), row("jeffreys, at its calls", ours), sep="\n", flush=True)
