"""What mini-batches save on the 100,000-point mixture, against fitting its full energy.

The full fit would take hours. The data have one decimal place, so summing over their distinct
values gives the same energy quickly. That fit is run, its calls are counted, and its time is that
of the same calls on all the data, at their measured price.
"""

import argparse
import sys
import time
from pathlib import Path

import torch

import jeffreys as jf

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from label_model import exact_answers, labelling, log_likelihoods, log_prior, make_data, posterior

SIZE, DRAWS, TIMED_POINTS = 100_000, 10_000, 256

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="only show that it runs")
arguments = parser.parse_args()
seed = arguments.seed
if arguments.quick:
    SIZE, DRAWS = 2000, 1000
data = make_data(SIZE)
finite_sum = posterior(data)
log_z, means = exact_answers(finite_sum)
values, counts = data.unique(return_counts=True)
calls = {False: 0, True: 0}  # by whether they need a gradient


def quick_full_energy(x):
    calls[x.requires_grad] += len(x)
    return -log_prior(x) - log_likelihoods(x, values) @ counts.double()


def price(gradient):
    points = (means + 0.01 * torch.randn(TIMED_POINTS, 3)).requires_grad_(gradient)
    started = time.perf_counter()
    finite_sum.energy(points)
    return (time.perf_counter() - started) / TIMED_POINTS


def row(name, generator, terms, seconds):
    ensemble = generator.sample(DRAWS, seed=seed)
    masses = ensemble.expectation(labelling)
    print(
        f"| {name} | {terms:.2g} | {seconds} | {ensemble.ess:.1%} "
        f"| {ensemble.log_z.value - log_z:+.4f} +/- {ensemble.log_z.error:.4f} "
        f"| {((masses.value - 1 / 6) / masses.error).abs().max():.1f} "
        f"| {len(generator.report.warnings)} |",
        flush=True,
    )


print("| fit | terms | time | ESS | log Z - exact | worst mode, in errors | warnings |")
print("|---|---|---|---|---|---|---|")
options = {
    "tempering": jf.TemperingOptions(max_scans=64),
    "training": jf.TrainingOptions(max_steps=50),
    "stages": jf.StageOptions(ladder=[1]),
}
batched = jf.fit(finite_sum, seed=seed, progress=False, **options if arguments.quick else {})
row("`FiniteSum`", batched, batched.report.terms, f"{batched.report.seconds:.0f} s")
full = jf.fit(
    quick_full_energy, 3, seed=seed, progress=False, max_calls=20_000 if arguments.quick else None
)
hours = sum(count * price(gradient) for gradient, count in calls.items()) / 3600
row("full energy", full, SIZE * full.report.calls, f"{hours:.1f} h, projected")
