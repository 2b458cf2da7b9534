"""The paper's screened Poisson inverse problem, with exact weights and two surrogates."""

import matplotlib.pyplot as plt
from common import parse_arguments, save

import jeffreys as jf

PAPER_LOWEST_CESS = {"exact": 0.773, "full-surrogate": 0.799, "surrogate": 0.617}

arguments = parse_arguments(__doc__)
target, ladder = jf.targets.ScreenedPoisson(), [0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
tempering = jf.TemperingOptions(references=16_384, ladder=ladder, swaps="exact")
seed, draws, steps = arguments.seed, 30_000, 200
if arguments.quick:
    tempering = jf.TemperingOptions(references=512, max_scans=32, ladder=[0.1, 1])
    ladder, draws, steps = [1], 1000, 2
sampler = jf.ParallelTempering(target, options=tempering, device=arguments.device)
references = sampler.run(seed=seed)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
field = left.imshow(target.field(target.truth[None])[0].T, origin="lower", extent=(0, 1, 0, 1))
left.plot(*target.truth.view(4, 2).T, "r+", markersize=10)
left.set(title="True field and sources", xlabel="x", ylabel="y")
figure.colorbar(field, ax=left)

results = {}
for weights, paper in PAPER_LOWEST_CESS.items():
    generator = jf.Distiller(
        references,
        training=jf.TrainingOptions(theta=0.6, max_steps=steps, enough_cess=0.9),
        stages=jf.StageOptions(ladder=ladder, weights=weights, moves=1),
    ).run(seed=seed)
    ensemble, stages = generator.sample(draws, seed=seed), generator.report.stages
    found = {
        "lowest CESS": min(stage.cess for stage in stages),
        "lowest true CESS": min(stage.true_cess or stage.cess for stage in stages),
        "largest surrogate error": max(stage.surrogate_error or 0 for stage in stages),
        "log Z": ensemble.log_z.value,
        "error of log Z": ensemble.log_z.error,
        "warnings": len(generator.report.warnings),
    }
    results |= {f"{weights}: {name}": value for name, value in found.items()}
    print(f"\n{generator.report}\n\n{weights}: log Z = {ensemble.log_z}")
    print(f"Lowest stage CESS {found['lowest CESS']:.1%} (the paper: {paper:.1%})")
    jf.plots.marginals(ensemble, ["x1"], bins=30, axes=middle, label=weights)
    if weights == "exact":
        jf.plots.stages(generator.report, ax=right).set_title("Exact weights")
middle.set_title("Posterior of one coordinate")
middle.legend(frameon=False, loc="lower center")
save(figure, arguments, "poisson", results)
