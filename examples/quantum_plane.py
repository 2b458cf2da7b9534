"""A cold 2D double well with unequal masses, whose shallow side is filled by tunnelling."""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save

import jeffreys as jf

BETA, MASS, SLANT = 5.0, torch.tensor([1.0, 4.0], dtype=torch.float64), 0.4
TURN = torch.tensor([[0, -SLANT], [SLANT, 0]], dtype=torch.float64).matrix_exp()


def along(u):
    return (2.5 * (u**2 - 1) ** 2 + 0.4 * u)[:, 0]


def across(v):
    return (2 * v**2 + v**4)[:, 0]


def separated(x):
    """Mass-weighted, turned coordinates, in which the exact answer is that of two lines."""
    return (x * MASS.to(x).sqrt()) @ TURN.to(x)


def energy(x):
    u, v = separated(x).split(1, dim=1)
    return along(u) + across(v)


arguments = parse_arguments(__doc__)
seed, draws = arguments.seed, 200_000
options = {"training": jf.TrainingOptions(max_steps=2400)}
if arguments.quick:
    draws, options["stages"] = 2000, jf.StageOptions(ladder=[1])
    options["tempering"] = jf.TemperingOptions(references=2048, max_scans=32)
    options["training"] = jf.TrainingOptions(max_steps=4)
potential = jf.Potential(energy, 2, names=["x", "y"])
generator = jf.pimc.fit(
    potential, beta=BETA, mass=MASS, seed=seed, device=arguments.device, **options
)
paths = generator.sample(draws, seed=seed)
print(f"{generator.report_at(paths.beads, seed=seed)}\n\n{paths}\n")


def exact(beads):
    lines = [jf.targets.QuantumLine(f, (-3, 3), beta=BETA, beads=beads) for f in (along, across)]
    shallow = float(lines[0].expectation(lambda u: u[:, 0] > 0))
    return -sum(line.log_z for line in lines) / BETA, sum(line.energy for line in lines), shallow


found = {
    "free energy": paths.free_energy,
    "energy": paths.energy,
    "shallow side": paths.bead_average(lambda x: separated(x)[:, 0] > 0),
}
results = {"ESS": paths.ess, "beads": paths.beads, "fit, s": generator.report.seconds}
print(f"{'':14}{'estimate':>22}{'exact':>10}{'quantum':>10}{'classical':>11}")
for (name, estimate), *truths in zip(
    found.items(), *map(exact, (paths.beads, None, 1)), strict=True
):
    print("{:14}{!s:>22}{:10.4f}{:10.4f}{:11.4f}".format(name, estimate, *truths))
    results[f"{name}, off by, in errors"] = abs(estimate.value - truths[0]) / estimate.error

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
few = paths.resample(1000, seed=0).cpu()
jf.plots.samples(few[:, 0], potential, ax=left, s=5, limits=((-2, 2), (-1, 1)))
left.set_title("Beads over the contours of V")
times = torch.arange(paths.beads) * BETA / paths.beads
right.plot(times, few[:3, :, 0].T, linewidth=1)
right.set(xlabel="imaginary time", ylabel="x", title="Three paths")
save(figure, arguments, "quantum_plane", results)
