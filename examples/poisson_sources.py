"""The Poisson problem with data good enough to separate the sources: 24 equal modes."""

import matplotlib.pyplot as plt
import numpy as np
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
target, draws = jf.targets.ScreenedPoisson(0.003, "dirichlet"), 200_000
# A mini-batch is a ninth of the sensors: too small a saving for the noise that it brings.
bounds = dict.fromkeys(target.names, (0, 1))
full, options = jf.Potential(target.energy, 8, names=target.names, bounds=bounds), {}
if arguments.quick:
    draws = 1000
    options["tempering"] = jf.TemperingOptions(references=512, max_scans=32, ladder=[0.01, 1])
    options["training"] = jf.TrainingOptions(max_steps=2)
    options["stages"] = jf.StageOptions(ladder=[1])
generator = jf.fit(full, seed=arguments.seed, device=arguments.device, **options)
ensemble = generator.sample(draws, seed=arguments.seed)
masses = ensemble.expectation(target.modes)
worst = float(((masses.value - target.mode_weights) / masses.error).abs().max())
print(f"{generator.report}\n\n{ensemble}")
print(f"Masses run from {masses.value.min():.4f} to {masses.value.max():.4f}; exact: {1 / 24:.4f}.")
print(f"The worst of the 24 is {worst:.1f} stated errors off.")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.4), width_ratios=[1, 1.7], layout="constrained"
)
left.plot(*ensemble.resample(4000, seed=0)[:, :2].T.cpu(), ".", markersize=1.5, rasterized=True)
left.plot(*target.truth.view(4, 2).T, "r+", markersize=10)
left.set(xlim=(0, 1), ylim=(0, 1), xlabel="x1", ylabel="y1", aspect="equal")
left.set_title("The first source, and the truth")
right.errorbar(np.arange(1, 25), masses.value, 2 * masses.error, fmt="o", markersize=3)
right.axhline(1 / 24, color="k", linestyle="--", linewidth=1)
right.set(xlabel="relabelling", ylabel="mass", title="Two errors either way, and 1/24")
results = {
    "worst mass, in errors": worst,
    "largest error of a mass": float(masses.error.max()),
    "ESS": ensemble.ess,
    "stages": len(generator.report.stages),
    "warnings": len(generator.report.warnings),
    "fit, s": generator.report.seconds,
}
save(figure, arguments, "poisson_sources", results)
