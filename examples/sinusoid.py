"""Is there a sinusoid in sparse readings? Its frequency has aliases. Compare by the evidence."""

import matplotlib.pyplot as plt
import numpy as np
from common import parse_arguments, save
from scipy import special, stats

import jeffreys as jf

NOISE, AMPLITUDE, HIGHEST = 0.4, 1.5, 2.5
random = np.random.default_rng(4)
nights = np.sort(random.choice(25, 12, replace=False)) + random.normal(0, 0.04, 12)
readings = 1.2 * np.sin(2 * np.pi * 0.31 * nights + 1) + random.normal(0, NOISE, 12)


def log_likelihood(model):
    misfit = (readings - model) / NOISE
    return -0.5 * misfit @ misfit - len(nights) * np.log(NOISE * np.sqrt(2 * np.pi))


def waves(frequency):
    phases = 2 * np.pi * frequency * nights
    return np.array([np.cos(phases), np.sin(phases)])


def exact_evidence(columns):
    """The amplitudes enter linearly, so they integrate out."""
    covariance = NOISE**2 * np.eye(len(nights)) + AMPLITUDE**2 * columns.T @ columns
    return stats.multivariate_normal.logpdf(readings, cov=covariance)


arguments = parse_arguments(__doc__)
seed, draws, options = arguments.seed, 100_000, {"device": arguments.device}
if arguments.quick:
    draws, options["max_calls"], options["training"] = (
        2000,
        60_000,
        jf.TrainingOptions(max_steps=12),
    )
amplitude, line = stats.norm(0, AMPLITUDE), np.array([np.ones(12), nights / 25])

sinusoid = jf.Posterior.from_numpy(
    lambda x: log_likelihood(x[1:] @ waves(x[0])),
    {"frequency": stats.uniform(0, HIGHEST), "cosine": amplitude, "sine": amplitude},
)
trend = jf.Posterior.from_numpy(lambda x: log_likelihood(x @ line), [amplitude, amplitude])
periodic, straight = (
    jf.fit(model, seed=seed, **options).sample(draws, seed=seed) for model in (sinusoid, trend)
)

grid = HIGHEST * (np.arange(10_000) + 0.5) / 10_000
along = np.array([exact_evidence(waves(frequency)) for frequency in grid])
exact = special.logsumexp(along) - np.log(len(grid)), exact_evidence(line)
factor = periodic.log_z.value - straight.log_z.value
error = np.hypot(periodic.log_z.error, straight.log_z.error)
print(periodic.summary())
print(f"log evidence of the sinusoid {periodic.log_z}; exact {exact[0]:.4f}")
print(f"log evidence of the trend    {straight.log_z}; exact {exact[1]:.4f}")
print(f"log Bayes factor             {jf.Estimate(factor, error)}; exact {exact[0] - exact[1]:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.2), layout="constrained")
left.errorbar(nights, readings, NOISE, fmt="o", markersize=4)
left.set(xlabel="night", ylabel="reading", title="Data")
masses = special.softmax(along).reshape(250, -1).sum(1)
points, weights = periodic.to_numpy()
edges = np.linspace(0, HIGHEST, 251)
right.stairs(masses * 100, edges, fill=True, color="0.8", label="exact")
right.hist(points[:, 0], edges, density=True, weights=weights, histtype="step", label="jeffreys")
right.set(xlabel="frequency", ylabel="density", title="Aliases", yscale="log", ylim=(1e-3, 300))
right.legend(frameon=False, ncols=2)
results = {"log Bayes factor": factor, "its error": error, "exact": exact[0] - exact[1]}
save(
    figure,
    arguments,
    "sinusoid",
    results
    | {"calls": sinusoid.calls, "off by, in errors": abs(factor - exact[0] + exact[1]) / error},
)
