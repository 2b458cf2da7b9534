"""The paper's path integral: train on 8 modes, sample any number of beads, and extrapolate."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import parse_arguments, save

import jeffreys as jf

PAPER_BIAS = {8: 1.6e-2, 12: 7.45e-3, 16: 5.93e-3, 20: 3.56e-3, 24: 4.02e-3, 28: 2e-3, 32: 3.84e-4}


def potential(x):
    return (20 * (x - 1) ** 2 * (x + 0.9) * (x + 1.1))[:, 0]


def observables(x):
    bumps = [(-(x**2) / 2).exp(), (-((x - 1) ** 2) / 2).exp(), (-((x + 1) ** 2)).exp()]
    return torch.cat([x.sin(), x.cos(), *bumps], 1)


def exact(beads=None):
    return jf.targets.QuantumLine(potential, (-2.5, 2.5), beta=1, beads=beads)


arguments = parse_arguments(__doc__)
seed, options = arguments.seed, {"device": arguments.device}
ladder, steps, counts = np.linspace(0, 1, 11), 300, [*PAPER_BIAS, 320]
draws, long_runs = 500_000, 10 * [16] + 14 * [64]
if arguments.quick:
    ladder, steps, counts, draws, long_runs = [0.3, 1], 4, [8, 32], 2000, [16, 64]
    options["tempering"] = jf.TemperingOptions(references=2048, max_scans=32)

staged = jf.pimc.fit(
    potential,
    1,
    beta=1,
    base=jf.Gaussian(0, 1),
    seed=seed,
    training=jf.TrainingOptions(theta=0.75, max_steps=steps, enough_cess=0.99),
    stages=jf.StageOptions(ladder=ladder),
    **options,
)
first, second = ([s.cess for s in run.stages] for run in (staged.first_report, staged.report))
results = {"first run: lowest CESS": min(first), "second run: lowest CESS": min(second)}
print(f"Lowest CESS: {min(first):.1%} in the first run (the paper: 88.9%)")
print(f"and {min(second):.1%} in the second (the paper, from its third stage on: 97.1%)\n")

# The paper's ladder is not needed: one stage is as good, and ten times as quick to sample.
generator = staged if arguments.quick else jf.pimc.fit(potential, 1, beta=1, seed=seed, **options)
quantum, biases = exact().expectation(observables), []
print(f"{'beads':>6}{'ESS':>8}{'log Z':>21}{'exact':>9}{'worst, in errors':>18}{'bias':>10}")
for beads in counts:
    paths, truth = generator.sample(draws, beads=beads, seed=seed + beads), exact(beads)
    means = paths.bead_average(observables)
    worst = float(((means.value - truth.expectation(observables)) / means.error).abs().max())
    worst = max(worst, abs(paths.log_z.value - truth.log_z) / paths.log_z.error)
    biases.append(float(torch.dist(means.value, quantum)))
    results |= {f"{beads} beads: worst, in errors": worst, f"{beads} beads: ESS": paths.ess}
    print(
        f"{beads:6}{paths.ess:8.1%}{paths.log_z!s:>21}{truth.log_z:9.4f}{worst:18.1f}"
        f"{biases[-1]:10.2e}"
    )

estimates = [
    generator.sample(2 * draws, beads=beads, seed=1000 * (seed + 1) + run).bead_average(observables)
    for run, beads in enumerate(long_runs)
]
limit = jf.pimc.extrapolate(long_runs, estimates)
bias, error = float(torch.dist(limit.value, quantum)), float(limit.error.norm())
results |= {"extrapolated: bias": bias, "extrapolated: stated error": error}
print(f"Extrapolated: bias {bias:.2e}, stated error {error:.2e} (the paper's best: 3.84e-04)")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.fill_between(exact().points[:, 0], exact().density, color="0.85", label="quantum")
left.plot(exact(1).points, exact(1).density, "k--", lw=1, label="classical")
shown = generator.sample(draws // 10, seed=seed)
jf.plots.marginals(shown.positions, axes=left, label=f"{shown.beads} beads")
left.set(xlabel="x", xlim=(-1.7, 1.7))
for run, cess in (("first run", first), ("second run", second)):
    middle.plot(range(1, len(cess) + 1), 100 * np.array(cess), "o-", markersize=4, label=run)
middle.set(xlabel="stage", ylabel="CESS, %")
perfect = [torch.dist(exact(beads).expectation(observables), quantum) for beads in counts]
right.loglog(counts, perfect, "k--", lw=1, label="a perfect sampler")
right.loglog(list(PAPER_BIAS), list(PAPER_BIAS.values()), "s", c="C1", ms=4, label="the paper")
right.loglog(counts, biases, "o", ms=4, label=f"{draws:,} draws")
right.axhline(bias, color="C2", label="extrapolated")
right.set(xlabel="beads", ylabel="bias against the quantum answer")
for ax in (left, middle, right):
    ax.legend(frameon=False, fontsize="small")
save(figure, arguments, "quantum_double_well", results)
