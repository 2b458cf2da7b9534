"""The 4D Rosenbrock valley on the paper's eleven stages, with both sets of coefficients."""

import matplotlib.pyplot as plt
import numpy as np
import staged
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
base, ladder = jf.Gaussian([0, 0.6, 1, 2], [1, 1, 1.5, 2]), np.logspace(-3, 0, 11)
figure, results = plt.figure(figsize=(11, 7.6), layout="constrained"), {}

for panel, coefficients in zip(figure.subfigures(1, 2), [(600, 6), (200, 1)], strict=True):
    target = jf.targets.Rosenbrock(*coefficients)
    # Resampling at every stage clears out the points that a flow left off the valley. They have
    # no weight, but the next flow never trained on them, and may give them huge increments.
    generator, ensembles, found = staged.run(
        target, base, ladder, arguments, draws=50_000, between={"resample_below": 1}, theta=0.75
    )
    ensemble = ensembles["flows"]
    print(f"{coefficients}: lowest stage CESS {found['lowest CESS']:.1%} (the paper: 72.2%)\n")
    results |= {f"{coefficients} {name}": value for name, value in found.items()}

    top, bottom = panel.subfigures(2, 1, height_ratios=[5, 2.2])
    top.suptitle(f"Coefficients {coefficients}")
    jf.plots.corner(ensemble, bins=50, axes=top.subplots(4, 4))
    jf.plots.stages(generator.report, ax=bottom.subplots())

save(figure, arguments, "rosenbrock", results)
