"""An elliptic inverse problem: the permeability of the ground, from 25 readings of pressure.

The pressure solves -div(exp(u) grad p) = 50, with p = 0 on the edge. The log-permeability u is a
sum of cosines with normal amplitudes. The solver is plain SciPy, with no gradient.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import parse_arguments, save
from scipy import linalg, stats

import jeffreys as jf

arguments = parse_arguments(__doc__)
CELLS, NOISE, WAVES = 20, 0.03, 2 if arguments.quick else 6
centres = (np.arange(CELLS) + 0.5) / CELLS
cosines, numbers = np.cos(np.pi * np.outer(np.arange(WAVES), centres)), np.arange(WAVES) ** 2
amplitudes = 0.7 / (1 + (numbers[:, None] + numbers) / 3)
basis = np.einsum("ij,ix,jy->ijxy", amplitudes, cosines, cosines).reshape(WAVES**2, CELLS, CELLS)
sensors = slice(2, None, 4)


def pressures(x):
    """By finite volumes. Beyond the edge there is no resistance."""
    resistance = np.pad(np.exp(-np.tensordot(x, basis, 1)), 1)
    down = 2 / (resistance[1:, 1:-1] + resistance[:-1, 1:-1])
    across = 2 / (resistance[1:-1, 1:] + resistance[1:-1, :-1])
    bands = np.zeros((CELLS + 1, CELLS, CELLS))
    bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    bands[1, :, :-1], bands[-1, :-1] = -across[:, 1:-1], -down[1:-1]
    source = np.full(CELLS**2, 50 / CELLS**2)
    solved = linalg.solveh_banded(bands.reshape(CELLS + 1, -1), source, lower=True)
    return solved.reshape(CELLS, CELLS)[sensors, sensors]


random = np.random.default_rng(1)
truth = random.normal(size=len(basis))
data = random.normal(pressures(truth), NOISE)

posterior = jf.Posterior.from_simulator(pressures, data, NOISE, [stats.norm()] * len(basis))
generator = jf.fit(posterior, max_calls=10_000, seed=arguments.seed, device=arguments.device)
ensemble = generator.sample(ess=2000, seed=arguments.seed)
print(generator.report)
print(f"log Z = {ensemble.log_z}, from {posterior.calls:,} solves in all")

points, weights = ensemble.to_numpy()
fields, true_field = np.tensordot(points, basis, 1), np.tensordot(truth, basis, 1)
mean = np.tensordot(weights, fields, 1)
spread = np.sqrt(np.tensordot(weights, (fields - mean) ** 2, 1))

figure, axes = plt.subplots(2, 2, figsize=(8.6, 6.8), layout="constrained")
alike = {"cmap": "RdBu_r", "vmin": -abs(true_field).max(), "vmax": abs(true_field).max()}
panels = {
    "True log-permeability": (true_field, alike),
    "Posterior mean": (mean, alike),
    "Posterior standard deviation": (spread, {"cmap": "Purples", "vmin": 0}),
}
for ax, (title, (field, colours)) in zip(axes.flat, panels.items(), strict=False):
    figure.colorbar(ax.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), **colours), ax=ax)
    ax.plot(*np.meshgrid(centres[sensors], centres[sensors]), "k.", markersize=3)
    ax.set(title=title, xlabel="x", ylabel="y")
jf.plots.predictions(ensemble, residuals=True, ax=axes[1, 1]).set(
    title="Predictions and data", xlabel="sensor", ylabel="pressure - median prediction"
)
off = abs(mean - true_field) / spread
save(figure, arguments, "groundwater", {"farthest from the truth, in sd": off.max()})
