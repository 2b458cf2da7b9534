"""A Bayesian mixture on 100,000 data points. Swapping its labels gives six equal modes."""

import matplotlib.pyplot as plt
from common import parse_arguments, save
from label_model import exact_answers, labelling, make_data, posterior

import jeffreys as jf

arguments = parse_arguments(__doc__)
size, draws, options = 100_000, 10_000, {}
if arguments.quick:
    size, draws = 300, 1000
    options = {
        "tempering": jf.TemperingOptions(references=1024, max_scans=32),
        "training": jf.TrainingOptions(max_steps=8),
        "stages": jf.StageOptions(ladder=[1]),
    }
data = make_data(size)

generator = jf.fit(
    posterior(data.to(arguments.device)), seed=arguments.seed, device=arguments.device, **options
)
ensemble = generator.sample(draws, seed=arguments.seed)  # each draw is weighted on all the data

log_z, means = exact_answers(posterior(data))
masses = ensemble.expectation(labelling)
print(f"{generator.report}\n\nlog evidence {ensemble.log_z}; exact {log_z:.4f}")
print(f"sorted means {ensemble.expectation(lambda x: x.sort(1).values)}; exact {means.tolist()}")
print(f"masses of the six labellings {masses}; exact {1 / 6:.4f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10.5, 3.2), layout="constrained")
left.plot(*ensemble.resample(2000, seed=0)[:, :2].T.cpu(), ".")
left.set(xlabel="m1", ylabel="m2", title="Six modes")
lowest = jf.Ensemble(ensemble.points.amin(1, keepdim=True), ensemble.log_weights, ["lowest mean"])
jf.plots.marginals(lowest, bins=40, axes=middle)
middle.axvline(means[0], color="k", linestyle="--", linewidth=1)
middle.set_title("One of them, and its exact centre")
right.errorbar(range(1, 7), masses.value, 2 * masses.error, fmt="o", markersize=4)
right.axhline(1 / 6, color="k", linestyle="--", linewidth=1)
right.set(xlabel="labelling", ylabel="mass", title="Two errors either way, and 1/6")
off = abs(ensemble.log_z.value - log_z) / ensemble.log_z.error
save(figure, arguments, "label_switching", {"log evidence, off by, in errors": off})
