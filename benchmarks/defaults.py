"""Accuracy and time of `jf.fit` with no options, as Markdown tables.

Each fit is given the energy, the dimension and the periodic coordinates, and nothing else.
"""

import argparse
import os
import statistics

import torch
from isolated import Stopwatch

import jeffreys as jf

DRAWS, SAMPLING_SEEDS = 200_000, 50
HEADLINE = ["Mixture3D", "GMM40", "Rosenbrock", "ManyWell"]
OTHERS = ["ThreeWell", "Himmelblau", "Annulus", "MultipleWell", "PeriodicWell"]
OTHERS += ["Rastrigin", "SolvatedGrid"]
TARGETS = {name: getattr(jf.targets, name) for name in HEADLINE + OTHERS}
TARGETS["Rosenbrock-200-1"] = lambda: jf.targets.Rosenbrock(200, 1)


def fit(target, seed, device, **options):
    potential = jf.Potential(target.energy, target.dim, periodic=target.periodic)
    return jf.fit(potential, seed=seed, device=device, progress=False, **options)


def scores(estimate, truth):
    """(estimate - truth) / error."""
    return torch.as_tensor((estimate.value - truth) / estimate.error).reshape(-1)


def measure(target, seed, device):
    watch = Stopwatch()
    generator = fit(target, seed, device)
    seconds = watch.read()
    ensemble = generator.sample(DRAWS, seed=seed)
    return {
        "flow-only ESS": generator.sample(DRAWS, seed=seed, flow_only=True).ess,
        "fit, s": seconds,
        "calls, millions": generator.report.calls / 1e6,
        "stages": len(generator.report.stages),
        "log Z: stated error": ensemble.log_z.error,
        "log Z: true error": abs(ensemble.log_z.value - target.log_z),
        "modes": float(scores(ensemble.expectation(target.modes), target.mode_weights).abs().max()),
        "means": float(
            scores(ensemble.expectation(target.observables), target.observable_means).abs().max()
        ),
        "warnings": len(generator.report.warnings),
    }


def accuracy(names, seeds, device):
    print(
        "| target | flow-only ESS, median (range) | fit | calls | stages | log Z: stated error "
        "| log Z: true error | modes, in errors | means, in errors | warnings |"
    )
    print("|---" * 10 + "|")
    for name in names:
        target = TARGETS[name]()
        runs = [measure(target, seed, device) for seed in range(seeds)]
        ess = [run["flow-only ESS"] for run in runs]
        _, *worst = (max(run[key] for run in runs) for key in runs[0])
        layout = "{:.0f} s | {:.1f} M | {} | {:.4f} | {:.4f} | {:.1f} | {:.1f} | {}".format(*worst)
        spread = f"{statistics.median(ess):.1%} ({100 * min(ess):.1f} to {100 * max(ess):.1f})"
        print(f"| {name} | {spread} | {layout} |", flush=True)
    print(f"\nAll columns after the ESS are the worst of {seeds} seeds, from {DRAWS:,} draws.\n")


def calibration(device):
    target = jf.targets.Mixture3D()
    staged = fit(target, 0, device, stages=jf.StageOptions(ladder=[0.08, 0.28, 1]))
    print(
        "| Mixture3D: rms of (estimate - truth) / error | log Z | a mode's weight |\n|---|---|---|"
    )
    for label, generator, options in (
        ("defaults", fit(target, 0, device), {}),
        ("three stages, never resampled", staged, {"resample_below": 0}),
        ("three stages, always resampled", staged, {"resample_below": 1}),
    ):
        rows = []
        for seed in range(SAMPLING_SEEDS):
            ensemble = generator.sample(DRAWS // 10, seed=seed, **options)
            weight = ensemble.expectation(lambda x: target.modes(x)[:, 0])
            rows.append(torch.cat([scores(ensemble.log_z, 0), scores(weight, 1 / 6)]))
        log_z, mode = torch.stack(rows).square().mean(0).sqrt()
        print(f"| {label} | {log_z:.2f} | {mode:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--targets", nargs="+", choices=TARGETS, help="only these, and only their table"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        HEADLINE, SAMPLING_SEEDS, arguments.seeds = HEADLINE[:1], 2, 1
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {os.cpu_count()} cores\n")
    if not arguments.targets:
        calibration(arguments.device)
        print()
    accuracy(arguments.targets or HEADLINE, arguments.seeds, arguments.device)
