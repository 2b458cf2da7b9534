"""One trial: a random problem from a seed, its fit by one route, and the verdict on the answers."""

import math
import time
import traceback
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats
from trial_families import FAMILIES, Density, log_uniform, rotation, tensor
from trial_large import LARGE_FAMILIES

import jeffreys as jf

# Twice the plain route, since most users take it. Eight routes and 13 families meet in all pairs.
ROUTES = "gradient", "no gradient", "capped", "references", "gradient", "ladder", "few draws"
ROUTES += ("reweighted",)
DRAWS, FEW_DRAWS, LARGE_DRAWS, REFERENCES = 20_000, 100, 10_000, 2000
# A mode is a needle, and its problem is drawn again, if this many blind starts would not meet it
# ten times. Under a cap, the cap stands for this number.
SEARCH_SIZE, MEETINGS = 100_000, 10
# An answer is wrong if it is off by more than both of these.
STATED_ERRORS, TOLERANCE = 5, 0.02


@dataclass
class Problem:
    family: str
    route: str
    potential: jf.Potential
    options: dict
    draws: int
    log_z: float
    averages: dict  # a name, to a function of the user's points and its exact mean
    exact_draws: np.ndarray
    evaluated: list  # every batch of points that the energy has been given
    fitted: jf.Potential | None = None  # another one, whose draws are reweighted


def problem(seed):
    rng, route = np.random.default_rng(seed), ROUTES[seed % len(ROUTES)]
    family = list(FAMILIES)[seed % len(FAMILIES)]
    cap = int(log_uniform(rng, 10_000, 100_000)) if route == "capped" else None
    density = FAMILIES[family](rng)
    while density.reach * (cap or SEARCH_SIZE) < MEETINGS:
        density = FAMILIES[family](rng)
    matrix, offset = _placement(rng, density)
    inverse, shift, log_z = tensor(np.linalg.inv(matrix)), tensor(offset), rng.uniform(-50, 50)
    constant = log_z - np.linalg.slogdet(matrix)[1]
    evaluated = []

    def energy(x):
        evaluated.append(x.detach())
        return -density.log_prob((x - shift) @ inverse) - constant

    in_numpy = route == "no gradient" or (cap and rng.random() < 0.5)
    potential = _potential(energy, density, matrix, offset, in_numpy)
    averages = {
        name: (lambda x, f=f: f((x - shift) @ inverse).double(), float(mean))
        for name, (f, mean) in density.averages.items()
    }
    exact = density.draw(10 * REFERENCES) @ matrix + offset
    options = {"max_calls": cap} if cap else {}
    if route == "references":
        options = {"references": _biased(rng, exact, next(iter(averages.values()))[0])}
    if route == "ladder":
        ladder = np.geomspace(log_uniform(rng, 0.05, 0.3), 1, rng.integers(2, 4))
        options = {"stages": jf.StageOptions(ladder=ladder.round(3).tolist())}
    draws = FEW_DRAWS if route == "few draws" else DRAWS
    task = Problem(family, route, potential, options, draws, log_z, averages, exact, evaluated)
    if route == "reweighted":
        change = _change(rng, exact, next(iter(averages.values()))[0], density)
        task.fitted = _potential(lambda x: energy(x) + change(x), density, matrix, offset, False)
    return task


def _potential(energy, density, matrix, offset, in_numpy):
    if density.priors:

        def log_likelihood(x):
            pairs = zip(density.priors, np.asarray(x).T, strict=True)
            log_prior = sum(
                p.logpmf(x) if hasattr(p.dist, "pmf") else p.logpdf(x) for p, x in pairs
            )
            return -energy(tensor(x)).numpy() - log_prior

        return jf.Posterior.from_numpy(log_likelihood, density.priors, vectorized=True)
    domain = {
        name: {i: tuple(offset[i] + matrix[i, i] * np.array(ends)) for i, ends in ranges.items()}
        for name, ranges in (("bounds", density.bounds), ("periodic", density.periodic))
    }
    if in_numpy:
        return jf.Potential.from_numpy(
            lambda x: energy(tensor(x)).numpy(), density.dim, vectorized=True, **domain
        )
    return jf.Potential(energy, density.dim, **domain)


def _change(rng, draws, f, density):
    """One more datum, and a tilt that may all but empty a region."""
    tilt, stiffness = log_uniform(rng, 0.1, 15) * rng.choice([-1, 1]), log_uniform(rng, 0.01, 1)
    datum, units = tensor(draws[0]), tensor(stats.iqr(draws, 0).clip(1e-3))
    stiffness *= not density.periodic
    return lambda x: tilt * f(x) + stiffness * ((x - datum) / units).square().mean(1)


def large_problem(seed, size=None, family=None):
    """It is fitted with a gradient and no options. Its points are too many to keep."""
    rng = np.random.default_rng(seed)
    family = family or list(LARGE_FAMILIES)[seed % len(LARGE_FAMILIES)]
    density, log_z = LARGE_FAMILIES[family](rng, size), rng.uniform(-50, 50)
    potential = jf.Potential(
        lambda x: -density.log_prob(x) - log_z, density.dim, bounds=density.bounds
    )
    averages = {name: (f, float(mean)) for name, (f, mean) in density.averages.items()}
    return Problem(family, "gradient", potential, {}, LARGE_DRAWS, log_z, averages, None, [])


def _placement(rng, density: Density):
    """Units from 0.03 to 30, up to ten times as large as each other, a few of them off centre."""
    if density.priors:
        return np.eye(density.dim), np.zeros(density.dim)
    scales = log_uniform(rng, 0.1, 10) * log_uniform(rng, 0.3, 3, density.dim)
    turn = np.eye(density.dim)
    if count := len(turn[density.turned]):
        turn[density.turned, density.turned] = rotation(rng, count)
    return turn * scales, scales * rng.normal(size=density.dim) * log_uniform(rng, 0.3, 10)


def _biased(rng, draws, f):
    """As from a chain that seldom crosses: one region has up to 30 times too few rows, or many."""
    chances = log_uniform(rng, 1 / 30, 30) ** f(tensor(draws)).numpy()
    return draws[rng.choice(len(draws), REFERENCES, replace=False, p=chances / chances.sum())]


def describe(task):
    return {"family": task.family, "route": task.route, "dim": task.potential.dim}


def attempt(task, seed):
    """Fit with the defaults, draw, and judge."""
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        try:
            generator = jf.fit(
                task.fitted or task.potential, seed=seed, progress=False, **task.options
            )
            seen = task.evaluated.copy()
            ensemble = generator.sample(task.draws, seed=seed)
            ensemble = ensemble.reweight(task.potential) if task.fitted else ensemble
            answers = {"log Z": (ensemble.log_z, task.log_z)}
            answers |= {k: (ensemble.expectation(f), x) for k, (f, x) in task.averages.items()}
        except Exception as error:
            return {"verdict": _failure(error), "notes": [traceback.format_exc(-3)]}
    notes = [str(each.message) for each in caught if each.category is jf.SamplingWarning]
    notes += [estimate.caveat for estimate, _ in answers.values() if estimate.caveat]
    errors = {k: (float(x.value) - exact, float(x.error)) for k, (x, exact) in answers.items()}
    return {
        "verdict": verdict(list(errors.values())),
        "errors": errors,
        "notes": notes,
        "calls": task.potential.calls + (task.fitted.calls if task.fitted else 0),
        "seconds": time.process_time() - started,
        "ess": ensemble.ess,
        "lost": lost_modes(task, errors, seen),
        "model": generator.report.stages[-1].flow
        + ", annealed" * any(row.annealing_steps for row in generator.report.stages),
    }


def lost_modes(task, errors, seen):
    """For each mode with under half of its weight, how many of the fit's points it dominates."""
    return {
        name: sum(int((f(x) > 0.5).sum()) for x in seen)
        for name, (f, weight) in task.averages.items()
        if name.startswith("weight") and errors[name][0] < -weight / 2
    }


def verdict(errors):
    """From pairs of the true error and the stated one, those of log Z first. No warning excuses.

    An infinite error of log Z makes it a lower bound, which must hold too.
    """
    if errors[0][1] == math.inf:
        holds = errors[0][0] <= TOLERANCE and all(stated == math.inf for _, stated in errors)
        return "bound" if holds else "wrong"
    holds = all(
        math.isfinite(stated) and abs(off) <= max(STATED_ERRORS * stated, TOLERANCE)
        for off, stated in errors
    )
    return "right" if holds else "wrong"


def _failure(error):
    """A refusal is a `ValueError` that the library itself raises. Anything else is a crash."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = "/jeffreys/" in last.filename and last.line.startswith("raise")
    return "refused" if type(error) is ValueError and ours else "crashed"
