"""One flow on each of the paper's four 2D potentials, at five values of theta."""

import matplotlib.pyplot as plt
from common import bias, parse_arguments, save
from rough_tempering import rough_references

import jeffreys as jf

THETAS = (0, 0.25, 0.5, 0.75, 1)
# name: base scale, half-width of the picture, and the paper's tempering
SETUPS = {
    "ThreeWell": (1, 2.8, ("tamed", 5, 0.1, 0.1, 10, 1)),
    "Himmelblau": (2, 6, ("tamed", 6, 0.01, 0.5, 8, 1)),
    "Annulus": (1, 3, ("euler", 6, 0.2, 0.01, 100, 3)),
    "MultipleWell": (2.2, 7, ("heun", 6, 0.1, 1.0, 4, 1)),
}
PAPER_ESS = {
    "ThreeWell": (0.227, 0.599, 0.825, 0.935, 0.001),
    "Himmelblau": (0.173, 0.425, 0.682, 0.723, 0.026),
    "Annulus": (0.184, 0.458, 0.703, 0.787, 0.378),
    "MultipleWell": (0.204, 0.578, 0.822, 0.920, 0.353),
}
PAPER_BIAS = {
    "ThreeWell": (1.78e-3, 9.45e-4, 1.32e-3, 1.70e-3, 1.09e-1),
    "Himmelblau": (4.07e-3, 1.99e-3, 1.85e-3, 5.16e-3, 3.91e-1),
    "Annulus": (9.04e-3, 4.11e-3, 3.47e-3, 2.86e-3, 1.66e-3),
    "MultipleWell": (3.51e-3, 2.28e-3, 2.05e-3, 1.58e-3, 4.37e-3),
}

arguments = parse_arguments(__doc__)
seed, results = arguments.seed, {}
n, draws, steps = (1000, 4000, 8) if arguments.quick else (20_000, 320_000, 900)
figure, axes = plt.subplots(
    4, 6, figsize=(12, 10.4), sharex="row", sharey="row", layout="constrained"
)

print(
    f"{'':14}{'theta':>6}{'ESS':>8}{'paper':>8}{'bias':>10}{'paper':>10}{'lightest quadrant':>19}"
)
for row, (name, (scale, half, tempering)) in zip(axes, SETUPS.items(), strict=True):
    target, base, box = getattr(jf.targets, name)(), jf.Gaussian([0, 0], scale), [(-half, half)] * 2
    keys = ("move", "levels", "hottest", "step", "thin", "swap_every")
    references = rough_references(target, n, seed=seed, **dict(zip(keys, tempering, strict=True)))
    jf.plots.samples(references, target, limits=box, ax=row[0], color="C3").set_title(name)
    source, fresh = base.sample(n + draws, seed=seed).split([n, draws])

    for ax, theta, paper_ess, paper_bias in zip(
        row[1:], THETAS, PAPER_ESS[name], PAPER_BIAS[name], strict=True
    ):
        options = jf.TrainingOptions(theta=theta, max_steps=steps, enough_cess=1)
        flow, _ = jf.train_flow(
            source,
            references,
            base,
            target,
            options=options,
            seed=seed,
            device=arguments.device,
            progress=False,
        )
        ensemble = flow.push(fresh)
        error = bias(ensemble, target)
        # Unweighted draws over exact mass: 0 would mean that a mode was dropped.
        kept = float(
            (target.modes(ensemble.points).double().mean(0).cpu() / target.mode_weights).min()
        )
        print(
            f"{name:14}{theta:6}{ensemble.ess:8.1%}{paper_ess:8.1%}{error:10.2e}{paper_bias:10.2e}{kept:19.0%}"
        )
        results |= {
            f"{name} {theta} ESS": ensemble.ess,
            f"{name} {theta} bias": error,
            f"{name} {theta} kept": kept,
        }
        jf.plots.samples(ensemble.points, target, limits=box, ax=ax)
        ax.set(title=f"θ = {theta}, ESS {ensemble.ess:.0%}", ylabel="")

for ax in axes.flat:
    ax.set_aspect("equal")
figure.suptitle("Rough references (red) and unweighted draws of each flow (blue)")
save(figure, arguments, "four_potentials", results)
