"""The paper's noisy 2D mixture: reSGLD references, surrogate weights, with and without SVRG."""

from dataclasses import replace

import matplotlib.pyplot as plt
from common import bias, parse_arguments, save

import jeffreys as jf

# name: options, and the paper's bias and ESS
VARIANTS = {
    "no rejuvenation": ({"moves": 0}, 1.48e-2, 0.768),
    "SVRG": ({"moves": 10, "rejuvenation": "svrg"}, 8.45e-3, 0.860),
}

arguments = parse_arguments(__doc__)
target, base, ladder = jf.targets.NoisyMixture(), jf.Gaussian(0, 1.5), [0.05, 0.2, 0.4, 0.7, 1]
# With no anchors, tempering and training feel the noise in full, as in the paper.
tempering = jf.TemperingOptions(references=40_000, chains=128, ladder=ladder, anchors=0)
seed, draws, steps = arguments.seed, 160_000, 600
if arguments.quick:
    tempering = replace(tempering, references=2048, max_scans=32)
    ladder, draws, steps = [0.2, 1], 2000, 4

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), sharey=True, layout="constrained")
box, results = [(-2.5, 2.7)] * 2, {}
print(f"{'':26}{'bias':>10}{'paper':>10}{'ESS':>8}{'paper':>8}{'flow-only ESS':>15}{'true':>8}")
for swaps, paper_bias in (("corrected", 0.111), ("naive", 0.150)):
    options = replace(tempering, swaps=swaps)
    sampler = jf.ParallelTempering(target, base=base, options=options, device=arguments.device)
    references = sampler.run(seed=seed, progress=False)
    error = results[f"reSGLD, {swaps}: bias"] = bias(references.ensemble(), target)
    print(f"{f'reSGLD, {swaps} swaps':26}{error:10.2e}{paper_bias:10.2e}")
jf.plots.samples(references.ensemble(), target, limits=box, ax=axes[0], color="C3")
axes[0].set_title(f"reSGLD, bias {error:.3f}")

for ax, (name, (options, paper_bias, paper_ess)) in zip(axes[1:], VARIANTS.items(), strict=True):
    generator = jf.Distiller(
        references,
        training=jf.TrainingOptions(theta=0.5, max_steps=steps, enough_cess=0.99),
        stages=jf.StageOptions(ladder=ladder, weights="surrogate", **options),
    ).run(seed=seed, progress=False)
    ensemble = generator.sample(draws, seed=seed)
    error = bias(ensemble, target)

    # The same independent draws, under the surrogate's weights and under the true ones.
    learned = generator.sample(draws, seed=seed, flow_only=True)
    log_weights = -target(learned.points) - generator.log_prob(learned.points)
    true = jf.Ensemble(learned.points, log_weights, target.names)
    print(
        f"{name:26}{error:10.2e}{paper_bias:10.2e}{ensemble.ess:8.1%}{paper_ess:8.1%}"
        f"{learned.ess:15.1%}{true.ess:8.1%}"
    )
    results |= {
        f"{name}: bias": error,
        f"{name}: ESS": ensemble.ess,
        f"{name}: flow-only ESS": learned.ess,
        f"{name}: true flow-only ESS": true.ess,
    }
    jf.plots.samples(ensemble, target, limits=box, ax=ax)
    ax.set(title=f"Flows, {name}, bias {error:.3f}", ylabel="")

print(f"\n{generator.report}")
save(figure, arguments, "noisy_mixture", results)
