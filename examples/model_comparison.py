"""Is there a cycle in these nightly measurements? Two PyMC models, compared by their evidence.

One measurement a night cannot tell a frequency f from 1 - f, 1 + f or 2 - f cycles a day, so the
second model's posterior has several modes. Its evidence needs the mass of each.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import parse_arguments, save
from scipy import integrate, stats

import jeffreys as jf

arguments = parse_arguments(__doc__)
nights, draws = 24, 10_000 if arguments.quick else 100_000
random = np.random.default_rng(3)
day = np.arange(nights) - nights / 2 + random.normal(0, 0.03, nights)
y = 0.5 + np.sin(2 * np.pi * 0.23 * day + 1) + random.normal(0, 0.6, nights)
SLOWEST, FASTEST = 0.05, 2.0

with pm.Model() as steady:
    pm.Normal("y", pm.Normal("level"), pm.HalfNormal("noise"), observed=y)

with pm.Model(coords={"wave": ["cos", "sin"]}) as cycle:
    frequency = pm.Uniform("frequency", SLOWEST, FASTEST)
    weights = pm.Normal("weights", dims="wave")
    pm.Deterministic("amplitude", pm.math.sqrt(pm.math.sum(weights**2)))
    phase = 2 * np.pi * frequency * day
    signal = weights[0] * pm.math.cos(phase) + weights[1] * pm.math.sin(phase)
    pm.Normal("y", pm.Normal("level") + signal, pm.HalfNormal("noise"), observed=y)

ensembles = {}
for name, model in {"steady": steady, "cycle": cycle}.items():
    generator = jf.fit(jf.Posterior.from_pymc(model), seed=arguments.seed, device=arguments.device)
    ensembles[name] = generator.sample(draws, seed=arguments.seed)


def integrated(*columns):
    """The evidence of a linear model, with the noise integrated by quadrature."""
    noises, design = np.linspace(0.1, 3, 300), np.column_stack([np.ones(nights), *columns])
    variances, axes = np.linalg.eigh(design @ design.T)
    likelihoods = stats.norm.pdf(y @ axes, scale=np.sqrt(variances + noises[:, None] ** 2)).prod(1)
    return integrate.trapezoid(likelihoods * stats.halfnorm.pdf(noises), noises)


# Both models are linear but for the frequency and the noise, so quadrature can check them.
grid = np.linspace(SLOWEST, FASTEST, 2000)
joint = np.array([integrated(np.cos(x), np.sin(x)) for x in 2 * np.pi * np.outer(grid, day)])
joint /= FASTEST - SLOWEST
exact = {"steady": integrated(), "cycle": integrate.trapezoid(joint, grid)}

results = {}
for name, ensemble in ensembles.items():
    log_z, truth = ensemble.log_z, np.log(exact[name])
    print(f"{name}: log evidence {log_z}; by quadrature {truth:.4f}")
    results[f"{name}: log evidence, off by, in errors"] = abs(log_z.value - truth) / log_z.error
factor = np.exp(ensembles["cycle"].log_z.value - ensembles["steady"].log_z.value)
print(f"The Bayes factor for a cycle is {factor:.0f}.\n")
data = ensembles["cycle"].to_arviz(4000, seed=0)
print(az.summary(data, var_names=["amplitude", "level", "noise"], kind="stats"))

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.4), layout="constrained")
posterior = {name: values.to_numpy()[0] for name, values in data.posterior.items()}
times = np.linspace(-4.5, 4.5, 800)
for alias, colour in enumerate(["C0", "C1"]):
    chosen = np.flatnonzero(posterior["frequency"] // 0.5 == alias)[:15]
    phases = 2 * np.pi * np.outer(times, posterior["frequency"][chosen])
    cos, sin = posterior["weights"][chosen].T
    curves = posterior["level"][chosen] + cos * np.cos(phases) + sin * np.sin(phases)
    lines = left.plot(times, curves, color=colour, alpha=0.35, linewidth=0.8)
    lines[0].set_label(f"{np.median(posterior['frequency'][chosen]):.2f} cycles a day")
left.plot(day, y, "ko", markersize=4, label="data")
left.set(xlim=(-4.5, 4.5), ylim=(-2, 3.8), xlabel="day", ylabel="y")
left.set_title("Curves from two modes, over 9 of the 24 nights")
left.legend(ncols=3, loc="upper center", frameon=False)

frequencies, shares = ensembles["cycle"]["frequency"].cpu(), ensembles["cycle"].weights.cpu()
right.hist(
    frequencies, np.linspace(0, 2, 401), weights=shares, density=True, color="0.65", label="draws"
)
right.plot(grid, joint / exact["cycle"], "k", linewidth=0.8, label="quadrature")
right.set(xlabel="frequency (cycles a day)", ylabel="posterior density")
right.set_title(f"The evidence favours a cycle by {factor:.0f} to 1")
right.legend(frameon=False)
save(figure, arguments, "model_comparison", results)
