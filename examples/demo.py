"""Fit six separated Gaussians in 3D, given only the energy, and compare with the exact answers."""

import matplotlib.pyplot as plt
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
target = jf.targets.Mixture3D()

generator = jf.fit(target.energy, dim=3, seed=arguments.seed, device=arguments.device)
ensemble = generator.sample(50_000 if arguments.quick else 1_000_000, seed=arguments.seed)
weights = ensemble.expectation(target.modes)

print(f"\n{generator.report}\n\n{ensemble}\n")
print(f"{'':18}{'estimate':>22}{'exact':>10}")
print(f"{'log Z':18}{ensemble.log_z!s:>22}{target.log_z:10.5f}")
for mode, exact in enumerate(target.mode_weights):
    print(f"{f'weight of mode {mode + 1}':18}{weights[mode]!s:>22}{exact:10.5f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
x, y, z = ensemble.points[:6000].cpu().T
dots = left.scatter(x, y, c=z, s=2, linewidths=0, cmap="viridis", vmin=-7, vmax=7)
figure.colorbar(dots, ax=left, label="x2")
left.set(xlabel="x0", ylabel="x1", title="Draws, before weighting", xlim=(-9, 9), ylim=(-9, 9))

exact_draws = target.sample(1_000_000, seed=0)[:, 0]
middle.hist(exact_draws, bins=120, range=(-8, 8), density=True, color="0.82", label="exact")
jf.plots.marginals(ensemble, ["x0"], bins=120, axes=middle, label="jeffreys")
middle.set(title="Weighted marginal")
middle.legend(frameon=False, fontsize="small", handlelength=1.2)

right.axhline(1 / 6, color="0.6", label="exact")
right.errorbar(range(1, 7), weights.value, 2 * weights.error, fmt="o", label="± 2 standard errors")
right.set(xlabel="mode", ylabel="weight", title="Mode weights")
right.margins(x=0.1, y=0.5)
right.legend(frameon=False, loc="lower center", fontsize="small")
off = (weights.value - target.mode_weights).abs() / weights.error
save(figure, arguments, "demo", {"worst weight, in errors": float(off.max())})
