"""Lindley's paradox: the Bayes factor for a slope falls as the slope's prior widens."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import parse_arguments, save
from scipy import stats

import jeffreys as jf

arguments = parse_arguments(__doc__)
x = np.linspace(-1, 1, 40)
y = 0.7 * x + np.random.default_rng(3).normal(size=len(x))


def log_likelihood(slope):
    fitted = slope * torch.tensor(x).to(slope)
    return torch.distributions.Normal(fitted, 1).log_prob(torch.tensor(y).to(slope)).sum(1)


def posterior(width):
    return jf.Posterior(log_likelihood, {"slope": jf.Gaussian(0, width)})


widths = np.geomspace(0.03, 100, 8 if arguments.quick else 30)
found = jf.sweep(posterior, widths, seed=arguments.seed, device=arguments.device)
no_slope = stats.norm.logpdf(y).sum()
factors = (found.log_z - no_slope).exp()
covariances = (np.eye(len(x)) + width**2 * np.outer(x, x) for width in widths)
exact = np.exp([stats.multivariate_normal(cov=c).logpdf(y) - no_slope for c in covariances])

figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
jf.plots.sweep(found, factors, ax=ax, label="the sweep")
ax.plot(widths, exact, "k.", ms=3, label="exact")
ax.axhline(1, c="0.6", lw=0.8)
ax.set(
    xscale="log",
    yscale="log",
    xlabel="width of the slope's prior",
    ylabel="Bayes factor for a slope",
)
ax.legend()
worst = float(((factors - exact).value / factors.error).abs().max())
save(figure, arguments, "prior_width", {"Bayes factor, off by, in errors": worst})
