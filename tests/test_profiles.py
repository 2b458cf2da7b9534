"""Free energies across barriers, against quadrature."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_agrees, bowl
from scipy import integrate

import jeffreys as jf

QUICK = {"seed": 0, "progress": False, "max_calls": 600_000}


def wells(a):
    return 15 * (a**2 - 1) ** 2 + a


@cache
def two_wells():
    potential = jf.Potential(lambda x: wells(x[:, 0]) + bowl(x[:, 1:]), 2, names=["a", "b"])
    return jf.fit(potential, seed=0, progress=False)


def binned(energy, limits, bins):
    edges = np.linspace(*limits, bins + 1)
    masses = [
        integrate.quad(lambda a: math.exp(-energy(a)), *edges[k : k + 2], epsabs=0)[0]
        for k in range(bins)
    ]
    return -torch.tensor(masses, dtype=torch.float64).log()


def assert_profile(found, exact, max_error):
    assert found.seen.all()
    assert_agrees(found, exact - exact.flatten()[found.value.argmin()], max_error)


def test_a_barrier_is_as_accurate_as_the_wells():
    centres, found = two_wells().free_energy_profile("a", limits=(-1.3, 1.3), bins=13, **QUICK)
    torch.testing.assert_close(centres, torch.linspace(-1.2, 1.2, 13).double())
    assert_profile(found, binned(wells, (-1.3, 1.3), 13), 0.1)


@pytest.mark.slow
def test_a_numpy_coordinate_far_from_the_mass_keeps_its_cap():
    sizes = []

    def height(x):
        sizes.append(len(x))
        return np.asarray(x[:, 1])

    _, found = two_wells().free_energy_profile(
        height, limits=(4, 6), bins=5, vectorized=True, **QUICK
    )
    assert sum(sizes) <= QUICK["max_calls"]
    assert_profile(found, binned(lambda b: b * b / 2, (4, 6), 5), 0.15)


@pytest.mark.slow
def test_an_angle_has_its_period_for_limits():
    ring = jf.Potential(lambda x: -8 * x.cos().sum(1), 1, periodic={0: (0, math.tau)})
    _, found = jf.fit(ring, seed=0, progress=False).free_energy_profile(0, bins=12, **QUICK)
    assert_profile(found, binned(lambda a: -8 * math.cos(a), (0, math.tau), 12), 0.1)


@pytest.mark.slow
def test_two_coordinates_give_a_matrix():
    limits, options = [(-1.2, 1.2), (-1, 4)], QUICK | {"max_calls": 2_000_000}
    centres, found = two_wells().free_energy_profile(
        ("a", lambda x: x[:, 1]), limits=limits, bins=(6, 5), **options
    )
    assert [len(each) for each in centres] == [6, 5]
    exact = binned(wells, limits[0], 6)[:, None] + binned(lambda b: b * b / 2, limits[1], 5)
    assert_profile(found, exact, 0.3)


def test_bins_that_cannot_be_reached_are_not_seen():
    options = QUICK | {"max_calls": 100_000}
    _, found = two_wells().free_energy_profile(
        lambda x: x[:, 1].abs(), limits=(-2, 2), bins=4, **options
    )
    assert found.seen.tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("coordinate", "options", "said"),
    [
        ("c", {}, "coordinate"),
        ((0, 1, 0), {}, "one coordinate or a pair"),
        (0, {"limits": (1, 0)}, "limits"),
        ((0, 1), {"limits": (0, 1)}, "limits must be a pair"),
        (0, {"bins": 0}, "bins"),
        (lambda x: x, {}, "the coordinate must return shape"),
        (lambda x: x[:, 1].log(), {}, "the coordinate is NaN at a = "),
    ],
)
def test_bad_input_is_refused_by_name(coordinate, options, said):
    with pytest.raises(ValueError, match=said):
        two_wells().free_energy_profile(coordinate, **QUICK | options)


@pytest.mark.slow
def test_a_barrier_of_40_kt_in_a_winding_valley():
    def along(a):
        return 40 * (a**2 - 1) ** 2 + 3 * a

    def energy(x):
        return along(x[:, 0]) + (x[:, 1:] - (2 * x[:, :1]).sin()).square().sum(1)

    generator = jf.fit(energy, 8, seed=0, progress=False)
    _, found = generator.free_energy_profile(0, limits=(-1.3, 1.3), bins=26, seed=1, progress=False)
    assert_profile(found, binned(along, (-1.3, 1.3), 26), 0.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coordinate", "variance"), [(lambda phi: phi.mean((1, 2)), 1 / 16), ("x[1,2]", None)]
)
def test_a_free_field_far_from_its_mean(coordinate, variance):
    def action(phi):
        return bowl(torch.cat([phi, phi - phi.roll(1, 1), phi - phi.roll(1, 2)], 1).flatten(1))

    waves = 2 - 2 * np.cos(np.arange(4) * math.pi / 2)
    variance = variance or np.mean(1 / (1 + waves + waves[:, None]))
    generator = jf.fit(
        jf.Potential(action, space=jf.spaces.Lattice((4, 4))), seed=0, progress=False
    )
    _, found = generator.free_energy_profile(coordinate, limits=(0, 2), bins=5, **QUICK)
    assert_profile(found, binned(lambda m: m * m / variance / 2, (0, 2), 5), 0.2)
