"""The paper's warped Rastrigin lattice in 8D, with its 256 modes, on its 22 stages."""

import matplotlib.pyplot as plt
import numpy as np
import staged
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
target, ladder = jf.targets.Rastrigin(), [0.02, 0.031623, *np.linspace(0.05, 1, 20)]
generator, ensembles, results = staged.run(
    target, jf.Gaussian(0, 1), ladder, arguments, draws=100_000, steps=300, theta=0.5
)
ensemble = ensembles["flows"]
print(f"Lowest stage CESS {results['lowest CESS']:.1%} (the paper: 70.7%)")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
exact, shaded = (
    target.sample(len(ensemble) // 2, seed=0),
    {"density": True, "color": "0.82", "label": "exact"},
)
left.hist(exact[:, 0], bins=80, range=(-2.8, 2.8), **shaded)
jf.plots.marginals(ensemble, ["x1"], axes=left, label="jeffreys")
middle.hist(target(exact), bins=80, **shaded)
energies = jf.Ensemble(target(ensemble.points)[:, None], ensemble.log_weights, ["energy"])
jf.plots.marginals(energies, axes=middle, label="jeffreys")
middle.legend(frameon=False)
jf.plots.stages(generator.report, ax=right)
save(figure, arguments, "rastrigin", results)
