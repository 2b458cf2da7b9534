"""Two angles in a 14D harmonic bath, on the paper's 31 stages, with the Renyi loss."""

import math

import matplotlib.pyplot as plt
import numpy as np
import staged
import torch
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
target, ladder = jf.targets.SolvatedGrid(), [*np.logspace(-3, -1, 13), *np.linspace(0.15, 1, 18)]
# A Gaussian base is uniform along the angles.
generator, ensembles, results = staged.run(
    target,
    jf.Gaussian(0, 1),
    ladder,
    arguments,
    draws=50_000,
    steps=200,
    between={"moves": 12},
    theta=0.75,
    alpha=1.5,
)
ensemble = ensembles["flows"]
print(f"Lowest stage CESS {results['lowest CESS']:.1%} (the paper: 85.9%)")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
angles = ensemble.resample(4000, seed=0)[:, :2]
surface = jf.Potential(lambda x: target.free_energy(x).sum(1), 2, names=target.names[:2])
jf.plots.samples(angles, surface, ax=left).set_title("Draws on the paper's ladder")
for name, label in (("flows", "the paper's ladder"), ("one flow", "one flow")):
    turn = (-math.pi, math.pi)
    jf.plots.free_energy(ensembles[name], "x1", bins=64, limits=turn, ax=middle, label=label)
grid = torch.linspace(-math.pi, math.pi, 400)
middle.plot(grid, target.free_energy(grid) + 2, "k--", lw=1, label="exact")
middle.set_ylim(-0.5, 9)
middle.legend(ncols=2, loc="upper center", edgecolor="none", framealpha=1)
jf.plots.stages(generator.report, ax=right)
save(figure, arguments, "solvated_grid", results)
