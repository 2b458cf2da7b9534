"""What a NumPy function may be given, and what it may return."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, quick_fit
from scipy import sparse

import jeffreys as jf
from jeffreys.potentials._black_box import BlackBox


class Foreign:
    """An array of another library, such as JAX."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.values, dtype or np.float32)


def energies(function, n=3, **options):
    points = np.arange(n)[:, None] + [0.5, 0]
    return jf.Potential.from_numpy(function, 2, **options)(points).tolist()


@pytest.mark.parametrize(
    "form",
    [
        *(Decimal, Fraction, Foreign, np.float32, np.longdouble, np.array, np.ma.array),
        *(np.atleast_1d, np.atleast_2d, pd.Series, torch.tensor),
        lambda u: [u],
        lambda u: [[Decimal(u)]],
        lambda u: np.array(Decimal(u)),
        lambda u: pd.DataFrame([[u]]),
        lambda u: sparse.csr_array([[u]]),
        lambda u: torch.tensor([u], requires_grad=True),
        lambda u: torch.tensor(u, dtype=torch.bfloat16),
        lambda u: (u, {"flux": 1}),
        lambda u: (np.array([[u]]), 2.0, "text", None),
    ],
)
def test_forms_of_one_value(form):
    assert energies(lambda x: form(x[0])) == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize(
    "form",
    [
        *(list, tuple, iter, Foreign, pd.Series, pd.DataFrame, torch.tensor, np.atleast_2d),
        lambda u: u[:, None, None],
        lambda u: pd.Series(map(Decimal, u)),
        lambda u: (u, {"flux": u}),
        lambda u: (list(u), 2 * u),
        lambda u: [(each, "extra") for each in u],
        lambda u: tuple((each, 7.0) for each in u),
    ],
)
def test_forms_of_a_batch(form, n):
    assert energies(lambda x: form(x[:, 0]), n, vectorized=True) == [0.5, 1.5, 2.5][:n]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("1.5", "got str"),
        ({"value": 1.5}, "got dict"),
        (1j, "got complex"),
        (torch.tensor(1j), "got torch.complex"),
        ([None], "got NoneType"),
        (np.array([None]), "got NoneType"),
        ((), r"got shape \(0,\)"),
        ([1.5, 2.0], r"got shape \(2,\).*\(value, extras\)"),
        ([1.5, {}], r"\(value, extras\)"),
    ],
)
def test_what_is_no_number_is_named(result, message):
    with pytest.raises((TypeError, ValueError), match=f"must return one number.*{message}"):
        energies(lambda x: result)


@pytest.mark.parametrize(
    ("vectorized", "function"),
    [
        (False, lambda x: np.ma.masked if x[0] < 1 else x[0]),
        (False, lambda x: np.ma.masked_less(x[:1], 1)),
        (False, lambda x: (np.ma.masked_less(x[:1], 1).sum(), "extra")),
        (True, lambda x: np.ma.masked_less(x[:, 0], 1)),
        (True, lambda x: np.ma.masked_less(x[:, :1], 1).astype(object)),
        (True, lambda x: list(np.ma.masked_less(x[:, 0], 1))),
    ],
)
def test_a_masked_value_is_a_wall(vectorized, function):
    assert energies(function, vectorized=vectorized) == [math.inf, 1.5, 2.5]
    likelihood = BlackBox(function, vectorized, None, None, wall=-math.inf)
    assert likelihood(torch.tensor([[0.5], [1.5]])).tolist() == [-math.inf, 1.5]


def test_a_masked_half_normal_is_right():
    potential = jf.Potential.from_numpy(
        lambda x: np.ma.masked_where(x[:, 0] < 0, x[:, 0] ** 2 / 2), 1, vectorized=True
    )
    ensemble = quick_fit(potential, steps=40).sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, LOG_SQRT_TAU - math.log(2), 0.01)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), math.sqrt(2 / math.pi), 0.01)


def test_a_function_may_reuse_its_buffer():
    buffer = np.zeros(1)
    assert energies(lambda x: np.add(x[:1], 0, out=buffer)) == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("form", [tuple, list, pd.Series, np.atleast_2d, torch.tensor])
def test_forms_of_a_gradient(form):
    potential = jf.Potential.from_numpy(lambda x: x @ x, 2, gradient=lambda x: form(2 * x))
    x = torch.tensor([[1.0, 2.0], [3.0, 4.0]], requires_grad=True)
    assert torch.equal(torch.autograd.grad(potential(x).sum(), x)[0], 2 * x)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("args", [(np.ones(2),), [np.ones(2)], np.ones(2)])
def test_args_and_kwargs_reach_the_function_and_its_gradient(vectorized, args):
    potential = jf.Potential.from_numpy(
        lambda x, centre, *, scale: scale * ((x - centre) ** 2).sum(-1),
        2,
        vectorized=vectorized,
        gradient=lambda x, centre, *, scale: 2 * scale * (x - centre),
        args=args,
        kwargs={"scale": 3},
    )
    x = torch.tensor([[2.0, 3.0]], requires_grad=True)
    assert (energy := potential(x)).tolist() == [15]
    assert torch.autograd.grad(energy.sum(), x)[0].tolist() == [[6, 12]]


def test_bad_kwargs_are_named():
    with pytest.raises(TypeError, match="kwargs must be a dict"):
        jf.Potential.from_numpy(np.sum, 1, kwargs=[1])
