import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_agrees, bowl, make_path, mean_of, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jeffreys as jf
from jeffreys.spaces._declaration import declare_box


def test_a_subclass_is_checked_and_counted_like_a_function():
    class Bowl(jf.Potential):
        def __init__(self):
            super().__init__(dim=2, names=["a", "b"], bounds={"b": [0, None]})

        def energy(self, x):
            return bowl(x).float()[:, None]

    potential = Bowl()
    energies = potential([[1, 1], [2, 0], [0, -1]])
    assert energies.dtype == torch.float64
    assert energies.tolist() == [1, 2, math.inf]
    assert potential.calls == 2  # never outside its bounds
    assert potential.bounds == {1: (0, math.inf)}


def test_a_subclass_that_skips_init_is_told():
    class Forgetful(jf.Potential):
        def __init__(self):
            pass

    with pytest.raises(TypeError, match=r"super\(\).__init__"):
        jf.fit(Forgetful())


@pytest.mark.parametrize(
    ("energy", "error", "message"),
    [
        (lambda x: x, ValueError, r"shape \(4,\) for points of shape \(4, 2\), got \(4, 2\)"),
        (lambda x: x.sum(), ValueError, r"got \(\)"),
        (lambda x: x.sum(0), ValueError, r"got \(2,\)"),
        (lambda x: (bowl(x), x), TypeError, "got a tuple"),
        (lambda x: bowl(x) * 1j, TypeError, "must be real"),
        (lambda x: bowl(x) * math.nan, ValueError, "NaN at x0 = "),
        (lambda x: torch.where(x[:, 0] > 2, math.nan, bowl(x)), ValueError, r"NaN at x0 = \d"),
        (lambda x: torch.where(x[:, 0] > 2, -math.inf, bowl(x)), ValueError, "-inf at x0 = "),
        (lambda x: bowl(x) + math.inf, ValueError, r"\+inf at all"),
        (lambda x: 0 * x[:, 0], ValueError, "cannot be normalised"),
        (lambda x: x[:, 0] ** 2 - x[:, 1], ValueError, "cannot be normalised.*'x1'"),
    ],
)
def test_a_bad_energy_gets_an_error_that_names_the_cause(energy, error, message):
    with pytest.raises(error, match=message):
        jf.fit(energy, 2, seed=0, progress=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.fit(bowl), "dim is missing"),
        (lambda: jf.fit(bowl, 0), "dim must be"),
        (lambda: jf.fit(bowl, 1.5), "dim must be a whole"),
        (lambda: jf.fit("bowl", 1), "energy must be a function"),
        (lambda: jf.fit(jf.Potential(bowl, 2), 3), "dim is 3"),
        (lambda: jf.fit(bowl, 1, seed=-1), "seed"),
        (lambda: jf.fit(bowl, 1, device="cuda:99"), "device 'cuda:99'"),
        (lambda: jf.fit(bowl, 1, dtype=torch.int32), "dtype"),
        (lambda: jf.fit(bowl, 1, base="normal"), "base must be"),
        (lambda: jf.fit(bowl, 3, base=jf.Gaussian([0, 0], 1)), "base has 2"),
        (lambda: jf.fit(bowl, 1, training={"theta": 0.5}), "training must be a TrainingOptions"),
        (lambda: jf.Potential(bowl, 1, bounds={0: (1, 0)}), r"bounds\[0\] must have low < high"),
        (lambda: jf.Potential(bowl, 1, bounds={1: (0, 1)}), "index in bounds"),
        (lambda: jf.Potential(bowl, 1, bounds={"r": (0, 1)}), "bounds names 'r'"),
        (lambda: jf.Potential(bowl, 1, bounds=3), "bounds must map"),
        (lambda: jf.Potential(bowl, 3, bounds=[(0, 1)]), "each of the 3 coordinates, got 1"),
        (lambda: jf.Potential(bowl, 3, bounds=np.ones((2, 3))), "each of the 3 coordinates"),
        (lambda: jf.Potential(bowl, 2, bounds=(0, 1)), r"bounds\[0\] must be a pair"),
        (lambda: jf.Potential(bowl, 2, periodic=[0, 1]), r"periodic\[0\] must be a pair"),
        (lambda: jf.Potential(bowl, 1, bounds=[(0, math.nan)]), "must be finite"),
        (lambda: jf.Potential(bowl, 2, names={"a", "b"}), "names must be a list"),
        (lambda: jf.Potential(bowl, 2, names="ab"), "names must be a list"),
        (lambda: jf.Potential(bowl, 2, names=2), "names must be a list"),
        (lambda: jf.Potential(bowl, 1, bounds={0: 1}), "must be a pair"),
        (lambda: jf.Potential(bowl, 1, bounds={0: (0, 1), "x0": (0, 2)}), "twice"),
        (lambda: jf.Potential(bowl, 1, periodic={0: (0, None)}), "two finite ends"),
        (lambda: jf.Potential(bowl, 1, periodic={0: (0, 1)}, bounds={0: (0, 1)}), "both"),
        (lambda: jf.Potential(bowl, 2, names=["a", "a"]), "names must be 2 different"),
        (lambda: jf.Potential(bowl, 2)([1, 2]), r"x must have shape \(n, 2\)"),
        (lambda: jf.Gaussian(0, [1, 0]), "scale must be positive"),
        (lambda: jf.Gaussian([0, 0], [1, 1, 1]), "same length"),
        (lambda: jf.Uniform(1, 0), "low must be below high"),
        (lambda: jf.Uniform(0, math.inf), "high must be finite"),
        (lambda: jf.TrainingOptions(theta=2), "theta must be between 0 and 1"),
        (lambda: jf.TrainingOptions(alpha=0), "alpha must be positive"),
        (lambda: jf.TrainingOptions(max_steps=None), "max_steps must be a number"),
        (lambda: jf.StageOptions(ladder=[0.5, 0.2, 1]), "ladder must rise"),
        (lambda: jf.TemperingOptions(ladder=[0, 0.5]), "end at 1"),
    ],
)
def test_an_impossible_argument_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_bounds_may_be_arrays_or_tensors():
    bounds = {np.int64(0): np.array([0, 1]), -1: torch.tensor([2.0, math.inf])}
    assert jf.Potential(bowl, 2, bounds=bounds).bounds == {0: (0, 1), 1: (2, math.inf)}


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), None, (None, 2)],
        ([0, 1], (None, None), (-math.inf, 2)),
        np.array([[0, 1], [-np.inf, np.inf], [-np.inf, 2]]),
        np.array([[0, 1], [None, None], [None, 2]]),
        torch.tensor([[0, 1], [-math.inf, math.inf], [-math.inf, 2]]),
        zip([0, None, None], [1, None, 2], strict=True),
        optimize.Bounds([0, -np.inf, -np.inf], [1, np.inf, 2]),
        pd.DataFrame({"low": [-np.inf, 0], "high": [2, 1]}, index=["x2", "x0"]),
        {0: (0, 1), 1: None, 2: (None, 2)},
    ],
)
def test_bounds_as_other_libraries_take_them(bounds):
    potential = jf.Potential(bowl, 3, bounds=bounds, periodic=[None, (0, 360), (None, None)])
    assert potential.bounds == {0: (0, 1), 2: (-math.inf, 2)}
    assert potential.periodic == {1: (0, 360)}


def test_a_single_pair_of_bounds():
    assert jf.Potential(bowl, 1, bounds=(0, None)).bounds == {0: (0, math.inf)}
    assert jf.Potential(bowl, 2, bounds=optimize.Bounds(0, 1)).bounds == {0: (0, 1), 1: (0, 1)}


@pytest.mark.parametrize(
    "make", [tuple, np.array, pd.Index, pd.Series, iter, dict.fromkeys, lambda x: np.array(x, "S")]
)
def test_names_may_be_any_sequence(make):
    names = jf.Potential(bowl, 2, names=make(["b", "a"])).names
    assert names == ("b", "a")
    assert {type(name) for name in names} == {str}


@given(
    st.floats(-1e3, 1e3),
    st.floats(1e-2, 1e3),
    st.floats(-1e4, 1e4),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_free_points_lie_strictly_inside(low, width, z, dtype):
    ends = low, low + width
    space = declare_box(4, {0: ends, 1: (low, None), 2: (None, low)}, {3: ends})
    points = space.round_inside(space(torch.full((1, 4), z, dtype=torch.float64))[0], dtype)
    assert ((points.double() > space.low) & (points.double() < space.high)).all()


def test_bases_match_scipy():
    gaussian, uniform = jf.Gaussian([1, -2], [0.5, 3]), jf.Uniform([0, -2], [4, 3])
    for base, law in (
        (gaussian, stats.norm([1, -2], [0.5, 3])),
        (uniform, stats.uniform([0, -2], [4, 5])),
    ):
        points = gaussian.sample(50, seed=0)
        np.testing.assert_allclose(base.log_prob(points), law.logpdf(points).sum(1))
        draws = base.sample(50_000, seed=1)
        assert_agrees(mean_of(draws), law.mean(), 0.02)
        assert_agrees(mean_of(draws**2), law.var() + law.mean() ** 2, 0.1)


def test_the_path_blends_its_ends_and_the_base_feels_no_wall():
    potential = jf.Potential(lambda x: torch.where(x[:, 0] > 0, 3 * x[:, 0], math.inf), 1)
    path, points = make_path(potential, jf.Gaussian(0, 1)), torch.tensor([[2.0], [-2.0]]).double()
    base = -stats.norm.logpdf(2)
    assert path.rungs(0).energy(path.state(points))[0].tolist() == pytest.approx([base, base])
    energy, gradient = path.at(0.25).value_and_gradient(points)
    assert energy.tolist() == pytest.approx([0.75 * base + 1.5, math.inf])
    assert gradient[0].item() == pytest.approx(0.75 * 2 + 0.25 * 3)


def test_an_energy_that_writes_to_its_argument_does_no_harm():
    def shifted(x):
        x -= 1
        return bowl(x)

    points = rng().normal(5, 2)
    state = make_path(jf.Potential(shifted, 2), jf.Gaussian(0, 1)).state(points.clone())
    torch.testing.assert_close(state.points, points)
    torch.testing.assert_close(state.target_gradient, points - 1)
