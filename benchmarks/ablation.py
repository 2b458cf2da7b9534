"""Switch each mechanism of `fit` off in turn, on two unlike targets, and see what is lost."""

import argparse
import warnings
from functools import cache
from unittest.mock import patch

from isolated import Stopwatch
from zoo import TARGETS

import jeffreys as jf

DRAWS = 20_000
# A mechanism: the constants that switch it off, the targets, and a cap with no gradient.
MECHANISMS = {
    "mixture first": (
        {"training._mixture_fit.MOST_COMPONENTS": 0},
        ["Mixture3D", "pooled_regression_7d"],
        None,
    ),
    "splitting components": (
        {"training._mixture_fit.HOPELESS": 1},
        ["mueller_brown_2d", "gamma_chain_6d"],
        None,
    ),
    "screening": (
        {"tempering._search.SCREENED": 16, "tempering._search.MOST_SCREENED": 16},
        ["needle_and_haystack_6d", "narrow_among_wide_5d"],
        None,
    ),
    "variance term": (
        {"training._trainer.VARIANCE_WEIGHT": 0},
        ["two_shells_5d", "rotor_ring_6d"],
        None,
    ),
    "wide draws": ({"training._store.WIDENING": 0}, ["Rosenbrock", "torsions_3d"], 40_000),
}


@cache
def measure(name, max_calls, seed, changes=()):
    potential, log_z = TARGETS[name]()
    if max_calls:
        energy, space = potential.energy, {x: getattr(potential, x) for x in ("bounds", "periodic")}
        potential = jf.Potential(lambda x: energy(x.detach()), potential.dim, **space)
    for constant, value in changes:
        patch(f"jeffreys.{constant}", value).start()
    watch = Stopwatch()
    generator = jf.fit(potential, seed=seed, progress=False, max_calls=max_calls)
    seconds, ensemble = watch.read(), generator.sample(DRAWS, seed=seed)
    patch.stopall()
    return f"{seconds:.1f} s | {ensemble.ess:.0%} | {abs(ensemble.log_z.value - log_z):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jf.SamplingWarning)
    columns = "fit | ESS | error of log Z"
    print(f"| mechanism | target | with it: {columns} | without: {columns} |\n" + "|---" * 8 + "|")
    for mechanism in arguments.mechanisms:
        changes, names, cap = MECHANISMS[mechanism]
        if arguments.quick:  # each constant must still exist
            names, cap = ["Mixture3D"], None
        for name in names:
            on, off = (measure(name, cap, arguments.seed, x) for x in ((), tuple(changes.items())))
            print(f"| {mechanism} | {name}{', capped' * bool(cap)} | {on} | {off} |", flush=True)
