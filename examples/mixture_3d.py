"""The paper's six Gaussians in 3D, on its ladder of three stages."""

import matplotlib.pyplot as plt
import staged
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
target, ladder = jf.targets.Mixture3D(), [0.08, 0.28284, 1]
generator, ensembles, results = staged.run(
    target, jf.Gaussian(0, 2.5), ladder, arguments, draws=400_000, theta=0.75
)
ensemble = ensembles["flows"]
print(f"Final ESS {ensemble.ess:.1%} (the paper: 80.2%)")
print(f"Bias {results['flows: bias']:.2e} (the paper: 1.12e-03)")

figure, axes = plt.subplots(2, 2, figsize=(8, 5.6), layout="constrained")
for stage, t in enumerate(generator.ladder[1:], start=1):
    rung = generator.sample(len(ensemble) // 4, stage=stage, seed=arguments.seed)
    jf.plots.marginals(rung, [0], bins=120, axes=axes[0, 0], label=f"t = {t:.2g}")
axes[0, 0].set_title("Marginal after each stage")
axes[0, 0].legend(frameon=False)
jf.plots.stages(generator.report, ax=axes[0, 1]).set_title("Stages")
jf.plots.tempering(generator.report, axes=axes[1])
save(figure, arguments, "mixture_3d", results)
