"""The phi^4 model on a 4 x 4 cylinder. A weak field tilts the balance of its two phases."""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save

import jeffreys as jf

SIDE, DEPTH, COUPLING, FIELD = 4, 1.0, 1.2, 0.04


def site(phi):
    return DEPTH * (phi**2 - 1) ** 2 - FIELD * phi


def link(difference):
    return 0.5 * COUPLING * difference**2


def energy(x):
    phi = x.view(-1, SIDE, SIDE)
    around, along = link(phi - phi.roll(1, 2)), link(phi.diff(dim=1))
    return (site(phi) + around).sum((1, 2)) + along.sum((1, 2))


def magnetisation(x):
    return x.mean(1)


def exact_log_z(source=0.0):
    """Of exp(-energy + source x magnetisation), by a transfer matrix from ring to ring."""
    grid = torch.linspace(-2.4, 2.4, 25, dtype=torch.float64)
    ring = torch.cartesian_prod(*SIDE * [grid]).view(*SIDE * [len(grid)], SIDE)
    own = site(ring) + link(ring - ring.roll(1, -1)) - source * ring / SIDE**2
    masses = weights = ((grid[1] - grid[0]) * (-own).exp()).prod(-1)
    for _ in range(SIDE - 1):
        for _ in range(SIDE):
            masses = masses.movedim(0, -1) @ (-link(grid[:, None] - grid)).exp()
        masses = masses * weights
    return float(masses.sum().log())


arguments = parse_arguments(__doc__)
seed, draws, options = arguments.seed, 200_000, {}
if arguments.quick:
    draws, options["stages"] = 4000, jf.StageOptions(ladder=[1])
    options["tempering"] = jf.TemperingOptions(references=2048, max_scans=32)
    options["training"] = jf.TrainingOptions(max_steps=8)
generator = jf.fit(energy, SIDE**2, seed=seed, device=arguments.device, **options)
ensemble = generator.sample(draws, seed=seed)

log_z, mean = exact_log_z(), (exact_log_z(1e-4) - exact_log_z(-1e-4)) / 2e-4
found = ensemble.expectation(magnetisation)
gap = ensemble.free_energy_difference(lambda x: x.sum(1) > 0, lambda x: x.sum(1) < 0)
print(f"{generator.report}\n\nlog Z {ensemble.log_z}; exact {log_z:.4f}")
print(f"magnetisation {found}; exact {mean:.4f}")
print(f"The down phase lies {gap} kT above the up phase.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
jf.plots.free_energy(ensemble, magnetisation, bins=60, ax=left).set_xlabel("magnetisation")
fields = torch.nn.functional.pad(
    ensemble.resample(12, seed=0).cpu().view(3, 4, SIDE, SIDE), (0, 1, 0, 1), value=torch.nan
)
tiles = right.imshow(
    fields.transpose(1, 2).reshape(15, 20)[:-1, :-1], cmap="coolwarm", clim=(-1.5, 1.5)
)
right.set_title("Twelve draws")
right.set_axis_off()
figure.colorbar(tiles, ax=right, label="φ")
results = {
    "log Z, off by, in errors": abs(ensemble.log_z.value - log_z) / ensemble.log_z.error,
    "magnetisation, off by, in errors": abs(found.value - mean) / found.error,
    "ESS": ensemble.ess,
}
save(figure, arguments, "phi4", results)
