"""Targets unlike those in `jeffreys.targets`. Each returns a potential and its log Z.

Each keeps its data on the device that it is given.
"""

import math

import numpy as np
import torch
from scipy import integrate, special, stats

import jeffreys as jf

ZOO = {}
LOG_TAU = math.log(math.tau)


def target(make):
    ZOO[make.__name__] = make
    return make


def tensor(values, device="cpu"):
    return torch.tensor(np.asarray(values), dtype=torch.float64, device=device)


def rotation(dim, seed=0):
    return tensor(stats.special_ortho_group.rvs(dim, random_state=seed))


def mixture(means, roots, weights):
    covariances = [np.asarray(root) @ np.asarray(root).T for root in roots]
    normals = jf.targets.GaussianMixture(means, np.array(covariances), weights)
    return jf.Potential(normals.energy, normals.dim), 0.0


def log_integral(energy, *box, cells=2000):
    """By the midpoint rule."""
    axes = [low + (high - low) * (tensor(range(cells)) + 0.5) / cells for low, high in box]
    points = torch.cartesian_prod(*axes).reshape(-1, len(box))
    volume = math.prod((high - low) / cells for low, high in box)
    return float((-energy(points)).logsumexp(0)) + math.log(volume)


@target
def three_widths_1d(device="cpu"):
    return mixture([[-30], [0], [12]], [[[4]], [[0.5]], [[0.02]]], [0.6, 0.3, 0.1])


@target
def needle_and_haystack_6d(device="cpu"):
    return mixture([[-2] * 6, [2] * 6], [np.eye(6), 0.15 * np.eye(6)], [0.7, 0.3])


@target
def tilted_modes_16d(device="cpu"):
    roots = [rotation(16, seed).numpy() * np.geomspace(0.2, 1, 16) for seed in range(3)]
    return mixture(3 * np.random.default_rng(0).normal(size=(3, 16)), roots, [0.6, 0.3, 0.1])


@target
def ill_conditioned_32d(device="cpu"):
    return mixture([[5] * 32], [rotation(32).numpy() * np.geomspace(0.05, 5, 32)], [1])


def rotated_wells(dim, wells, device):
    turn = rotation(dim).to(device)

    def well(u):
        return (6 * (u**2 - 1) ** 2 + 0.6 * u).sum(1)

    def energy(x):
        u = x @ turn
        return well(u[:, :wells]) + 2 * u[:, wells:].square().sum(1)

    log_z = wells * log_integral(well, (-3, 3)) + (dim - wells) / 2 * math.log(math.pi / 2)
    return jf.Potential(energy, dim), log_z


@target
def rotated_wells_4d(device="cpu"):
    return rotated_wells(4, 4, device)


@target
def rotated_wells_12d(device="cpu"):
    return rotated_wells(12, 2, device)


@target
def mueller_brown_2d(device="cpu"):
    heights = [-200, -100, -170, 15]
    shapes = [-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]
    terms = tensor([heights, *shapes, [1, 0, -0.5, -1], [0, 0.5, 1.5, 1]], device)

    def energy(x):
        depth, a, b, c, left, low = terms.to(x.device)
        u, v = x[:, :1] - left, x[:, 1:] - low
        return (depth * (a * u**2 + b * u * v + c * v**2).exp()).sum(1) / 10

    box = {0: (-2, 1.5), 1: (-1, 2.5)}
    return jf.Potential(energy, 2, bounds=box), log_integral(energy, *box.values(), cells=1000)


@target
def egg_box_2d(device="cpu"):
    def energy(x):
        return -((2 + (x / 2).cos().prod(1)) ** 5)

    box = dict.fromkeys((0, 1), (0, 10 * math.pi))
    return jf.Potential(energy, 2, bounds=box), log_integral(energy, *box.values())


@target
def two_shells_5d(device="cpu"):
    centre = tensor([3.5, 0, 0, 0, 0], device)

    def energy(x):
        radii = torch.stack([(x - centre).norm(dim=1), (x + centre).norm(dim=1)])
        return -(-50 * (radii - 2) ** 2).logsumexp(0)

    radial = log_integral(lambda r: (50 * (r - 2) ** 2 - 4 * r.log())[:, 0], (0, 4))
    return jf.Potential(energy, 5), radial + math.log(2 * 8 * math.pi**2 / 3)


@target
def hard_ball_5d(device="cpu"):
    def energy(x):
        squares = x.square().sum(1)
        return torch.where(squares < 4, squares / 2, math.inf)

    return jf.Potential(energy, 5), 2.5 * LOG_TAU + stats.chi2.logcdf(4, 5)


@target
def simplex_3d(device="cpu"):
    counts = np.array([0.7, 2, 5, 1.5])
    powers = tensor(counts - 1, device)

    def energy(x):
        shares = torch.cat([x, 1 - x.sum(1, keepdim=True)], 1)
        inside = -(shares.clamp(min=1e-300).log() @ powers)
        return torch.where(shares[:, -1] > 0, inside, math.inf)

    log_z = special.gammaln(counts).sum() - special.gammaln(counts.sum())
    return jf.Potential(energy, 3, bounds=dict.fromkeys(range(3), (0, 1))), log_z


@target
def gamma_chain_6d(device="cpu"):
    """Each coordinate is gamma distributed, with the one before as its scale."""

    def energy(x):
        scales = torch.cat([torch.full_like(x[:, :1], 1e-3), x[:, :-1]], 1)
        return (x / scales - 2 * x.log() + 3 * scales.log()).sum(1)

    return jf.Potential(energy, 6, bounds=dict.fromkeys(range(6), (0, None))), 6 * math.log(2)


@target
def rotor_ring_6d(device="cpu"):
    def energy(x):
        return -2.5 * (x - x.roll(1, 1)).cos().sum(1)

    log_z = 6 * LOG_TAU + math.log((special.iv(np.arange(-30, 31), 2.5) ** 6).sum())
    return jf.Potential(energy, 6, periodic=dict.fromkeys(range(6), (0, math.tau))), log_z


@target
def torsions_3d(device="cpu"):
    """Three conformers, in degrees, one of them across every seam."""
    centres = tensor([[180, 180, -180], [60, -60, 170], [-70, 65, 50]], device)
    sharpness, weights = tensor([[30], [8], [100]], device), tensor([0.5, 0.45, 0.05], device)
    peaks = weights.log() - 3 * (360 * torch.special.i0(sharpness[:, 0])).log()

    def energy(x):
        return -(peaks + (sharpness * (x[:, None] - centres).deg2rad().cos()).sum(2)).logsumexp(1)

    return jf.Potential(energy, 3, periodic=dict.fromkeys(range(3), (-180, 180))), 0.0


@target
def eight_schools_10d(device="cpu"):
    """Rubin's (1981) data, in the centred form, which is a funnel."""
    data = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    (effects, errors), five = tensor(data, device), tensor(5, device)

    def normal(x, scale):
        return (0.5 * (x / scale) ** 2 + scale.log() + LOG_TAU / 2).sum(1)

    def energy(x):
        mean, spread, schools = x[:, :1], x[:, 1:2], x[:, 2:]
        prior = normal(mean, five) + normal(spread, five) - math.log(2)
        return prior + normal(schools - mean, spread) + normal(schools - effects, errors)

    def marginal(spread):
        covariance = np.diag(data[1] ** 2 + spread**2) + 25
        return stats.multivariate_normal.pdf(data[0], cov=covariance) * stats.halfnorm.pdf(
            spread, 0, 5
        )

    log_z = math.log(integrate.quad(marginal, 0, 50, epsabs=0)[0])
    return jf.Potential(energy, 10, bounds={1: (0, None)}), log_z


@target
def pooled_regression_7d(device="cpu"):
    """Six nearly collinear slopes, and the noise, under a posterior with a wide prior."""
    random = np.random.default_rng(0)
    design = tensor(random.normal(size=(40, 1)) + 0.2 * random.normal(size=(40, 6)))
    data = design @ tensor(random.normal(size=6)) + tensor(random.normal(size=40))
    columns, values = design.T.to(device), data.to(device)

    def log_likelihood(x):
        misfit, variance = (x[:, 1:] @ columns - values).square().sum(1), x[:, 0]
        return -misfit / (2 * variance) - 20 * (math.tau * variance).log()

    def marginal(variance):
        covariance = variance * np.eye(40) + 100 * (design @ design.T).numpy()
        return stats.multivariate_normal.pdf(data, cov=covariance) * stats.expon.pdf(
            variance, 0, 10
        )

    prior = {
        "variance": stats.expon(0, 10),
        "slope": torch.distributions.Normal(torch.zeros(6), 10),
    }
    return jf.Posterior(log_likelihood, prior), math.log(
        integrate.quad(marginal, 0.1, 10, epsabs=0)[0]
    )


@target
def random_walk_32d(device="cpu"):
    """Laplace steps."""

    def energy(x):
        return x.diff(dim=1, prepend=torch.zeros_like(x[:, :1])).abs().sum(1)

    return jf.Potential(energy, 32), 32 * math.log(2)


@target
def kink_chain_12d(device="cpu"):
    def site(u):
        return 2 * (u**2 - 1) ** 2 + 0.05 * u

    def energy(x):
        return site(x).sum(1) + 1.5 * x.diff(dim=1).square().sum(1)

    grid = torch.linspace(-3, 3, 601, dtype=torch.float64)
    masses = weights = 0.01 * (-site(grid)).exp()
    for _ in range(11):
        masses = weights * ((-1.5 * (grid[:, None] - grid) ** 2).exp() @ masses)
    return jf.Potential(energy, 12), float(masses.sum().log())


@target
def student_modes_4d(device="cpu"):
    levels = tensor([0, math.log(256 / 4)], device)

    def energy(x):
        squares = torch.stack([(x - 6).square().sum(1), (4 * (x + 6)).square().sum(1)], 1)
        return -(levels - 4 * (squares / 4).log1p()).logsumexp(1)

    return jf.Potential(energy, 4), math.log(1.25 * (4 * math.pi) ** 2 / 6)


@target
def bananas_20d(device="cpu"):
    def energy(x):
        u, v = x[:, 1::2], x[:, ::2]
        return (u**2 / 8 + 2 * (v - 0.4 * u**2) ** 2).sum(1)

    return jf.Potential(energy, 20), 10 * LOG_TAU


# The last five hide a mode. No default was chosen with an eye on them.


@target
def remote_speck_3d(device="cpu"):
    return mixture([[1, 0, -1], [-60, 85, 40]], [np.eye(3), 0.4 * np.eye(3)], [0.9, 0.1])


@target
def narrow_among_wide_5d(device="cpu"):
    means = 4 * np.random.default_rng(3).normal(size=(4, 5))
    return mixture(means, [width * np.eye(5) for width in (1, 1.3, 0.8, 0.2)], [0.3, 0.3, 0.2, 0.2])


@target
def small_satellite_8d(device="cpu"):
    roots = [rotation(8, seed).numpy() * np.geomspace(0.4, 1.2, 8) for seed in (5, 6)]
    means = [[0.5] * 8, [6, -5, 0, 4, -3, 1, -6, 2]]
    return mixture(means, [roots[0], 0.7 * roots[1]], [0.95, 0.05])


@target
def spike_in_a_prior_4d(device="cpu"):
    """A likelihood with a broad peak and a far narrower one, under a uniform prior."""
    means, widths = [[-3, 2, 0, -1], [5, -6, 4, 6]], (1.0, 0.15)
    peaks, _ = mixture(means, [width * np.eye(4) for width in widths], [0.6, 0.4])
    prior = torch.distributions.Uniform(tensor([-10] * 4), tensor([10] * 4))
    return jf.Posterior(lambda x: -peaks.energy(x), prior), -4 * math.log(20)


@target
def pit_beside_a_valley_2d(device="cpu"):
    """A curved valley, and a narrow well far up its side that holds a third of the mass."""
    centre = tensor([7, -9], device)

    def energy(x):
        valley = x[:, 0] ** 2 / 8 + 2 * (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 + LOG_TAU
        pit = 200 * (x - centre).square().sum(1) + math.log(math.tau / 400)
        return -torch.logaddexp(-valley, math.log(0.5) - pit)

    return jf.Potential(energy, 2), math.log(1.5)
