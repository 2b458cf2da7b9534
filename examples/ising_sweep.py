"""The heat capacity of the 8 x 8 Ising model from one sweep, against the exact curve."""

import matplotlib.pyplot as plt
import numpy as np
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
side, count, ends = (2, 7, (0.3, 0.5)) if arguments.quick else (8, 33, (0.2, 0.6))
betas, step = np.linspace(*ends, count, retstep=True)
found = jf.sweep(
    lambda beta: jf.targets.Ising(side, beta), betas, seed=arguments.seed, device=arguments.device
)
print(found)


def heat_capacity(log_z):
    """For each site: beta^2 times the second derivative of log Z."""
    return (log_z[2:] - 2 * log_z[1:-1] + log_z[:-2]) * (betas[1:-1] / step / side) ** 2


# The values share their draws, so most of the noise cancels in these differences.
ours = heat_capacity(found.log_z)
exact_log_z = np.array([jf.targets.Ising(side, beta).log_z for beta in betas])
exact = heat_capacity(exact_log_z)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(betas[1:-1], exact, c="0.4", lw=1, label="exact")
left.errorbar(betas[1:-1], ours.value, 2 * ours.error, fmt=".", label="the sweep, with two errors")
left.set(xlabel="beta", ylabel="heat capacity of a site", ylim=(0, 1.45 * exact.max()))
left.legend(loc="upper left")
jf.plots.sweep(found, found.log_z - exact_log_z, ax=right)
right.axhline(0, c="0.4", lw=1)
right.set(xlabel="beta", ylabel="log Z - exact")
worst = float(((ours - exact).value / ours.error).abs().max())
save(figure, arguments, "ising_sweep", {"heat capacity, off by, in errors": worst})
