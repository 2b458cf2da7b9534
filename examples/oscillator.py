"""How likely is a nonlinear oscillator to swing past its limit in a gust, and how does it fail?

The load is a random sum of waves, and the stiffness and the damping are uncertain too. The
simulation is plain NumPy, with no gradient. Plain Monte Carlo checks the start of the curve.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import parse_arguments, save
from scipy import stats

import jeffreys as jf

arguments = parse_arguments(__doc__)
LIMIT, WAVES, STEP = 2.6, 6, 0.1
times = np.arange(0, 12, STEP)
phases = np.outer(np.linspace(0.5, 2.0, WAVES), times)
shapes = 0.12 * np.vstack([np.cos(phases), np.sin(phases)]) * np.sin(np.pi * times / 12) ** 2
inputs = {
    "stiffness": stats.lognorm(0.1),
    "damping": stats.lognorm(0.3, scale=0.1),
    "waves": stats.norm(np.zeros(2 * WAVES)),
}


def motion(v):
    """Duffing's equation, x'' + damping x' + stiffness (x + x^3 / 5) = load, from rest."""
    path, x, speed = [], 0.0, 0.0
    for load in (v["waves"] @ shapes).T:
        speed = speed + STEP * (load - v["damping"] * speed - v["stiffness"] * (x + x**3 / 5))
        path.append(x := x + STEP * speed)
    return np.array(path)


@np.errstate(over="ignore", invalid="ignore")  # the search for ways to fail tries absurd inputs
def peak(v):
    return np.abs(motion(v)).max(0)


# With no data, the posterior is the inputs' own distribution.
uncertainty = jf.Posterior(lambda x: 0 * x[:, 0], inputs)
generator = jf.fit(uncertainty, seed=arguments.seed, device=arguments.device)
failure = generator.tail_probability(
    peak,
    LIMIT,
    vectorized=True,
    named=True,
    max_calls=60_000 if arguments.quick else None,
    seed=arguments.seed,
)
print(f"P(peak > {LIMIT}) = {failure}, from {failure.calls:,} simulations")
print(failure.draws.summary(["stiffness", "damping"]))

random, count = np.random.default_rng(0), 200_000 if arguments.quick else 1_000_000
sizes = {"stiffness": 20_000, "damping": 20_000, "waves": (20_000, 2 * WAVES)}
peaks = np.concatenate(
    [
        peak({name: prior.rvs(sizes[name], random) for name, prior in inputs.items()})
        for _ in range(count // 20_000)
    ]
)
levels, curve = failure.curve
plain = (peaks > levels.numpy()[:, None]).mean(1)
last = np.flatnonzero(plain * count >= 100)[-1]
error = np.hypot(curve.error[last].item(), np.sqrt(plain[last] / count))
print(f"At {levels[last]:.2f}: {curve[last]}; plain Monte Carlo gives {plain[last]:.2g}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.6), layout="constrained")
jf.plots.tail(failure, "peak displacement", ax=left, label=f"jeffreys, {failure.calls:,} runs")
shown = np.flatnonzero(plain)[::3]
left.plot(levels[shown], plain[shown], "k.", label=f"plain Monte Carlo, {count:,} runs")
left.set_title(f"The chance of passing {LIMIT} is {failure.value:.2g}")
left.legend(frameon=False)

rows = random.choice(len(failure.draws), 40, p=failure.draws.weights.cpu().numpy())
paths = motion({name: failure.draws[name].cpu().numpy()[rows] for name in inputs})
for path in paths.T:
    right.plot(times, path, color="C0" if path.max() > LIMIT else "C1", alpha=0.4, linewidth=0.8)
right.hlines([-LIMIT, LIMIT], 0, 12, color="k", linestyle="--", linewidth=0.8)
right.set(xlabel="time", ylabel="displacement", title="Forty failures, upward and downward")
off = abs(curve.value[last].item() - plain[last]) / error
save(figure, arguments, "oscillator", {"off from plain Monte Carlo, in errors": off})
