"""`jf.fit` with no options on twenty unlike targets: is it right, and honest where it is not?"""

import argparse
import warnings

from isolated import Stopwatch
from zoo_targets import ZOO

import jeffreys as jf

DRAWS, RIGHT, FAR_OFF = 200_000, 0.02, 5


def run(name, seed):
    potential, log_z = ZOO[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        watch = Stopwatch()
        generator = jf.fit(potential, seed=seed, progress=False)
        seconds = watch.read()
        ensemble = generator.sample(DRAWS, seed=seed)
    said = [str(each.message) for each in caught if each.category is jf.SamplingWarning]
    if arguments.verbose:
        print(
            f"\n{name}, seed {seed}: exact {log_z:.5f}, {ensemble}\n{generator.report}", flush=True
        )
    off = abs(ensemble.log_z.value - log_z)
    return ensemble.ess, seconds, off, off / ensemble.log_z.error, bool(said)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--targets", nargs="+", choices=ZOO, default=list(ZOO))
parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
parser.add_argument("--verbose", action="store_true", help="print each report")
arguments = parser.parse_args()

print("| target | lowest ESS | longest fit | worst error of log Z | in stated errors | warned |")
print("|---" * 6 + "|")
runs = []
for name in arguments.targets:
    runs += (new := [run(name, seed) for seed in arguments.seeds])
    ess, seconds, off, errors, warned = zip(*new, strict=True)
    print(
        f"| {name} | {min(ess):.0%} | {max(seconds):.0f} s | {max(off):.4f} | {max(errors):.1f} "
        f"| {sum(warned)} |",
        flush=True,
    )
right = [warned for _, _, off, _, warned in runs if off <= RIGHT]
quiet = sum(errors > FAR_OFF and not warned for *_, errors, warned in runs)
print(
    f"\nOf {len(runs)} runs, {len(right)} are right to {RIGHT}, and {sum(right)} of those warn. "
    f"{quiet} are more than {FAR_OFF} stated errors off with no warning."
)
