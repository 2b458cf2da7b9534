"""Each target's answers, against known values and by routes that share no code with them."""

import math

import pytest
import torch
from helpers import assert_agrees, mean_of, with_slow
from scipy import integrate

from jeffreys import targets

SPECIAL = ("GaussianMixture", "NoisyMixture", "QuantumLine", "ScreenedPoisson", "Target")
SPECIAL += ("DW4", "Ising", "LJ13", "Phi4")  # these have no exact draws
NAMES = [name for name in targets.__all__ if name not in SPECIAL]
TARGETS = {name: getattr(targets, name)() for name in NAMES}
TARGETS["Rosenbrock(200, 1)"] = targets.Rosenbrock(200, 1)


@pytest.mark.parametrize("name", with_slow(TARGETS, "Rastrigin"))
def test_draws_follow_the_energy_and_give_the_stated_answers(name):
    target = TARGETS[name]
    points = target.sample(50_000, seed=0).requires_grad_()
    (force,) = torch.autograd.grad(target(points).sum(), points)
    points = points.detach()
    # Stein's identity, E[f dU/dx] = E[df/dx], ties the draws to the energy.
    assert_agrees(mean_of(points.sin() * force - points.cos()), 0, 1)
    assert_agrees(mean_of(target.observables(points)), target.observable_means, 0.05)
    assert_agrees(mean_of(target.modes(points)), target.mode_weights, 0.003)


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("ThreeWell", [0.2705, -0.6633, 0.6352, 0.5822, 0.2543, -0.6237]),
        ("Himmelblau", [-0.0536, 0.0619, -0.8984, -0.4502, 0.3655, 0.1373]),
        ("Annulus", [0, 0, 0.2602, 0.2602, 0, 0]),
        ("MultipleWell", [0, 0, 0.2550, 0.1925, 0, 0]),
        ("PeriodicWell", [0] * 8),
        ("Mixture3D", [-0.00572, 0.00005, -0.00664, 0.86205, 0.89652, 0.86125]),
        ("SolvatedGrid", [-0.6978, -0.6978, 0]),
    ],
)
def test_means_match_independent_values(name, means):
    assert TARGETS[name].observable_means[: len(means)].tolist() == pytest.approx(means, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "means", "scales"),
    [
        ("Rosenbrock", [0.983, 0.972, 0.963, 0.992], [0.070, 0.133, 0.253, 0.503]),
        ("Rosenbrock(200, 1)", [0.773, 0.767, 0.739, 0.881], [0.411, 0.387, 0.578, 1.161]),
    ],
)
def test_rosenbrock_moments(name, means, scales):
    first, second = TARGETS[name].observable_means.chunk(2)
    assert first.tolist() == pytest.approx(means, abs=1e-3)
    assert (second - first**2).sqrt().tolist() == pytest.approx(scales, abs=1e-3)


def test_rosenbrock_log_z_by_sampling_its_links():
    target, generator = targets.Rosenbrock(50, 2), torch.Generator().manual_seed(0)
    noise = torch.randn(400_000, 4, generator=generator, dtype=torch.float64)
    columns = [1 + 0.5 * noise[:, 0]]
    for index in range(1, 4):
        columns.append(columns[-1] ** 2 + 0.1 * noise[:, index])
    log_q = -0.5 * noise.square().sum(1) - math.log(math.tau**2 * 0.5 * 0.1**3)
    ratios = (-target(torch.stack(columns, 1)) - log_q - target.log_z).exp()
    assert_agrees(mean_of(ratios), 1, 0.005)


def test_many_well_and_gmm40_are_the_field_s_benchmarks():
    assert TARGETS["ManyWell"].log_z == pytest.approx(164.695675, abs=1e-6)
    assert TARGETS["ManyWell"].mode_weights.tolist() == pytest.approx([0.844307] * 16, abs=1e-6)
    assert TARGETS["GMM40"].means[0].tolist() == pytest.approx([-0.2995, 21.4577], abs=1e-4)


@pytest.mark.parametrize("name", ["ThreeWell", "Himmelblau", "Annulus", "MultipleWell", "GMM40"])
def test_log_z_by_adaptive_quadrature(name):
    target, half = TARGETS[name], {"GMM40": 50, "MultipleWell": 10}.get(name, 6)

    def density(x):
        return (-target.energy(torch.from_numpy(x)) - target.log_z).exp().numpy()

    if not hasattr(integrate, "cubature"):
        pytest.skip("needs SciPy 1.15")
    total = integrate.cubature(density, [-half, -half], [half, half], rtol=1e-6).estimate
    assert total == pytest.approx(1, abs=1e-5)
