"""One circular flow on a torus: does the bias keep falling as n^(-1/2)?"""

import math

import matplotlib.pyplot as plt
import numpy as np
from common import bias, parse_arguments, save
from rough_tempering import rough_references

import jeffreys as jf

PAPER_BIAS = {4**8: 7.7e-3, 4**9: 2.8e-3, 4**10: 2.1e-3, 4**11: 1.5e-3, 4**12: 4.3e-4}

arguments = parse_arguments(__doc__)
seed, target, base = arguments.seed, jf.targets.PeriodicWell(), jf.Uniform([-math.pi] * 2, math.pi)
n, steps, sizes = (
    (1000, 8, list(PAPER_BIAS)[:2]) if arguments.quick else (20_000, 900, list(PAPER_BIAS))
)

references = rough_references(
    target, n, move="tamed", levels=8, hottest=0.2, step=0.02, thin=100, swap_every=3, seed=seed
)
options = jf.TrainingOptions(theta=0.5, max_steps=steps, enough_cess=1)
flow, _ = jf.train_flow(
    base.sample(n, seed=seed),
    references,
    base,
    target,
    options=options,
    seed=seed,
    device=arguments.device,
)

biases = []
print(f"{'draws':>12}{'ESS':>8}{'paper':>7}{'bias':>10}{'paper':>10}")
for size in sizes:
    ensemble = flow.push(base.sample(size, seed=seed + size))
    biases.append(bias(ensemble, target))
    print(f"{size:12,}{ensemble.ess:8.1%}{'96%':>7}{biases[-1]:10.2e}{PAPER_BIAS[size]:10.2e}")
slope = np.polyfit(np.log(sizes), np.log(biases), 1)[0]
print(f"The bias falls as n^({slope:.2f}).")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.8), layout="constrained")
jf.plots.samples(ensemble.points, target, ax=left).set_title("Unweighted draws")
noise = float(ensemble.expectation(target.observables).error.norm())
right.loglog(sizes, biases, "o-", label="jeffreys")
right.loglog(list(PAPER_BIAS), list(PAPER_BIAS.values()), "s:", label="the paper")
right.loglog(
    sizes, noise * np.sqrt(sizes[-1] / np.array(sizes)), "k--", lw=1, label="Monte Carlo noise"
)
right.set(xlabel="draws", ylabel="L2 bias", title=f"Fitted slope {slope:.2f}")
right.legend(frameon=False)
results = {"ESS": ensemble.ess, "slope": slope} | {
    f"bias {k}": b for k, b in zip(sizes, biases, strict=True)
}
save(figure, arguments, "periodic_well", results)
