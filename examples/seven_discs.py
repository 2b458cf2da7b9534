"""Seven Lennard-Jones discs: the free energies of their four isomers, against temperature."""

import itertools

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save

import jeffreys as jf

MINIMA = torch.tensor([-12.534867, -11.501291, -11.476907, -11.403419], dtype=torch.float64)
WALL = 2.2  # from the centre. No isomer reaches it, and without it the cluster would evaporate
FIRST, SECOND = torch.triu_indices(7, 7, 1)
PAIRS = (torch.eye(7)[FIRST] - torch.eye(7)[SECOND]).double()


def energy(x):
    steps = PAIRS.to(x) @ x.permute(2, 1, 0).contiguous()
    sixth = (steps * steps).sum(0) ** -3
    beyond = ((x - x.mean(1, keepdim=True)).square().sum(2) - WALL**2).relu()
    return 4 * (sixth * (sixth - 1)).sum(0) + beyond.square().sum(1)


def quenched(x, steps=400):
    """Each point slides down to its minimum. The step is short enough for the stiffest mode."""
    for _ in range(steps):
        x = x - (0.004 * torch.func.grad(lambda y: energy(y).sum())(x)).clamp(-0.03, 0.03)
    return x


def isomers(x):
    """Which of the four each point belongs to, `(n, 4)`."""
    return (energy(quenched(x))[:, None] - MINIMA.to(x)).abs() < 0.01


def harmonic_entropy(x):
    """Up to a constant, from a minimum's vibrations, its inertia and its own symmetries."""
    hessian = torch.func.hessian(lambda y: energy(y.view(1, 7, 2))[0])(x.flatten())
    stiffnesses = torch.linalg.eigvalsh(hessian)[3:]  # the first three are rigid motions
    distances, orders = torch.cdist(x, x), torch.tensor([*itertools.permutations(range(7))])
    alike = (distances[orders[:, :, None], orders[:, None]] - distances).abs().amax((1, 2)) < 1e-2
    return (x.square().sum().log() - stiffnesses.log().sum()) / 2 - alike.sum().log()


arguments = parse_arguments(__doc__)
ends, count, draws = ((0.2, 0.2), 1, 1000) if arguments.quick else ((0.11, 0.2), 19, 20_000)
potential = jf.Potential(energy, space=jf.spaces.Particles(7, 2))
options = {"n": draws, "seed": arguments.seed, "device": arguments.device}
found = jf.temperature_sweep(potential, torch.linspace(*ends, count), **options)
print(found)
temperature = float(found.values[-1])
ensemble = found.at(temperature)
# Every temperature has the same draws, so each chunk of them is quenched only once.
known = {}


def remembered(x):
    key = len(x), float(x.sum())
    return known[key] if key in known else known.setdefault(key, isomers(x))


shares = found.expectation(remembered)
gaps = (shares[:, :1] / shares).log() * found.values[:, None]

ends = quenched(ensemble.resample(500, seed=0).cpu(), 2000)
minima = ends[(energy(ends)[:, None] - MINIMA).abs().argmin(0)]
entropies = torch.stack([harmonic_entropy(x) for x in minima])

figure, axes = plt.subplot_mosaic("FFAB;FFCD", figsize=(9, 4), layout="constrained")
line = torch.tensor([0, 0.21])
for k, (x, key) in enumerate(zip(minima, "ABCD", strict=True)):
    x = x @ torch.linalg.eigh(x.T @ x).eigenvectors.flip(1)
    for centre in x.tolist():
        axes[key].add_patch(plt.Circle(centre, 0.54, color=f"C{k}"))
    axes[key].set(xlim=(-2.4, 2.4), ylim=(-2, 2), aspect=1, title=f"{key}: U = {MINIMA[k]:.3f}")
    axes[key].set_axis_off()
    if k:
        harmonic = MINIMA[k] - MINIMA[0] - line * (entropies[k] - entropies[0])
        axes["F"].plot(line, harmonic, "--", c=f"C{k}", lw=1)
        jf.plots.sweep(found, gaps[:, k], ax=axes["F"], c=f"C{k}", label=key, linewidth=2)
axes["F"].plot([], "--", c="grey", lw=1, label="harmonic limit")
axes["F"].set(xlabel="temperature", ylabel="free energy above isomer A", xlim=line.tolist())
axes["F"].locator_params(axis="x", nbins=5)
axes["F"].legend()

# Integration by parts gives each of the twelve centred coordinates <x dU/dx> = T.
virial = ensemble.expectation(
    lambda x: (x * torch.func.grad(lambda y: energy(y).sum())(x)).sum((1, 2)) / 12
)
print(f"The virial is {virial}, and should be {temperature:g}.")
results = {"virial, off by, in errors": abs(virial.value - temperature) / virial.error}
save(figure, arguments, "seven_discs", results)
