"""Declared symmetries: the group that the maps generate, its check, and fits that use it."""

import copy
import math

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, mean_of, quick_fit, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from torch import distributions

import jeffreys as jf
from jeffreys.potentials._potential import evaluator_of
from jeffreys.spaces._symmetry import count_copies, orbit, scrambled
from jeffreys.symmetry._averaged import Averaged

CENTRE, WIDTH = torch.tensor([1.0, 3.0, 6.0], dtype=torch.float64), 0.2


def swap(x):
    return x[..., [1, 0, *range(2, x.shape[-1])]]


def cycle(x):
    return x[..., [*range(1, x.shape[-1]), 0]]


def turn(angle):
    cos, sin = math.cos(angle), math.sin(angle)
    return lambda x: x @ x.new_tensor([[cos, sin], [-sin, cos]])


def copies_of_a_mode(x):
    """One normal, far from every mirror, in its 48 signed orders."""
    return bowl((x.abs().sort(1).values - CENTRE) / WIDTH)


COPIES = jf.Potential(
    copies_of_a_mode, 3, symmetries=[swap, cycle, lambda x: x * x.new_tensor([-1, 1, 1])]
)
LOG_Z = math.log(48) + 3 * (LOG_SQRT_TAU + math.log(WIDTH))


def symmetries_of(dim, maps, **domain):
    return evaluator_of(jf.Potential(bowl, dim, symmetries=maps, **domain)).space.symmetries


@pytest.fixture(scope="module")
def generator():
    """Its references show a single copy, so only the symmetries can supply the others."""
    return jf.fit(COPIES, references=CENTRE + WIDTH * rng().normal(256, 3), seed=0, progress=False)


@pytest.mark.parametrize(
    ("dim", "maps", "domain", "order"),
    [
        (5, [swap, cycle], {}, 120),
        (2, [turn(math.tau / 7), swap], {}, 14),
        (1, [lambda x: 2e6 - x], {}, 2),
        (1, [lambda x: 1 - x], {"bounds": [(0, 1)]}, 2),
        (1, [lambda x: (x + 120) % 360, lambda x: -x], {"periodic": [(0, 360)]}, 6),
        (2, [lambda x: x], {}, 1),
    ],
)
def test_the_group_is_listed_and_drawn_from_uniformly(dim, maps, domain, order):
    symmetries, point = symmetries_of(dim, maps, **domain), rng().uniform(1, dim)
    images = orbit(symmetries, point)[:, 0]
    assert count_copies(symmetries) == len(images.round(decimals=6).unique(dim=0)) == order
    drawn = scrambled(symmetries, point.expand(20_000, -1), rng())
    hits = (drawn[:, None] - images).abs().amax(2) < 1e-6
    assert_agrees(mean_of(hits), 1 / order, 0.004)


@given(st.permutations(range(4)), st.lists(st.sampled_from([-1.0, 1.0]), min_size=4, max_size=4))
def test_a_signed_permutation_is_read_exactly_at_any_scale(order, signs):
    def f(x):
        return x[:, order] * x.new_tensor(signs)

    (group,), points = symmetries_of(4, [f]), rng().normal(5, 4) * torch.logspace(-30, 30, 4)
    assert torch.equal(next(group.trials(points, rng()))[1], f(points))


@pytest.mark.parametrize(
    ("maps", "domain", "kind", "message"),
    [
        (swap, {}, TypeError, "list of functions"),
        ([swap, lambda x: x + 1], {}, ValueError, r"symmetries\[1\] must generate a finite group"),
        ([lambda x: 0 * x], {}, ValueError, "finite group"),
        ([lambda x: -x, lambda x: 1 - x], {}, ValueError, "finite group"),
        ([lambda x: 1 / x], {}, ValueError, "not an affine map"),
        ([lambda x: x[:, 0]], {}, ValueError, "must return the shape"),
        ([swap], {"bounds": {0: (0, 1)}}, ValueError, r"\(swap\) maps some points out"),
    ],
)
def test_maps_that_make_no_finite_group_are_refused(maps, domain, kind, message):
    with pytest.raises(kind, match=message):
        jf.Potential(bowl, 2, symmetries=maps, **domain)


def test_a_false_symmetry_is_named():
    potential = jf.Potential(lambda x: bowl(x) + 0.1 * x.sum(1), 2, symmetries=[swap, torch.neg])
    with pytest.raises(ValueError, match=r"symmetries\[1\] \(neg\) is not a symmetry"):
        quick_fit(potential)


def test_a_symmetry_that_fails_only_at_the_modes_is_caught():
    def energy(x):
        return bowl(x.abs() - 50) + 0.05 * (x[:, 0] > 40)

    with pytest.raises(ValueError, match="is not a symmetry"):
        quick_fit(jf.Potential(energy, 1, symmetries=[torch.neg]))


def test_a_symmetry_must_keep_the_prior_too():
    prior = [distributions.Normal(0.0, 1.0), distributions.Normal(0.0, 2.0)]
    with pytest.raises(ValueError, match="is not a symmetry"):
        quick_fit(jf.Posterior(lambda x: -bowl(x), prior, symmetries=[swap]))


def test_a_noisy_energy_takes_no_symmetry():
    with pytest.raises(ValueError, match="exact energy"):
        quick_fit(jf.NoisyPotential(bowl, 2, symmetries=[swap]))


def test_one_copy_gives_them_all(generator):
    ensemble = generator.sample(10_000, seed=0, flow_only=True)
    assert_agrees(ensemble.log_z, LOG_Z, 0.003)
    assert_agrees(ensemble.expectation(lambda x: x > 4.5), 1 / 6, 0.005)
    log_prob = generator.log_prob(ensemble.points)
    assert torch.allclose(ensemble.log_weights, -COPIES(ensemble.points) - log_prob)
    assert torch.allclose(generator.log_prob(-cycle(ensemble.points[:99])), log_prob[:99])


def test_a_saved_generator_needs_its_symmetries(generator, tmp_path):
    generator.save(file := tmp_path / "copies")
    again = jf.load(file, COPIES).sample(100, seed=0)
    assert torch.equal(again.log_weights, generator.sample(100, seed=0).log_weights)
    for other in (copies_of_a_mode, jf.Potential(copies_of_a_mode, 3, symmetries=[swap])):
        with pytest.raises(ValueError, match="pass the Potential that it was fitted to"):
            jf.load(file, other)


def test_an_average_runs_on_the_meta_device(generator):
    source, meta = generator._stages[0].source, torch.device("meta")
    assert isinstance(source, Averaged)
    with torch.no_grad():
        moved = copy.deepcopy(source).to(meta)
        assert moved.value(moved.draw(rng(device=meta), 2, 5)).shape == (2, 5)


@pytest.mark.slow
def test_label_switching_gives_the_exact_evidence():
    """Two normals and their shares. The exact answer sums over the 256 ways to part the data."""
    y, spread = torch.tensor([-2.2, -1.9, -1.4, -2.6, -2.0, 1.8, 2.4, 2.1]).double(), 3.0

    def log_likelihood(v):
        terms = v["w"].log()[:, None] - (y[:, None] - v["m"][:, None]) ** 2 / 2 - LOG_SQRT_TAU
        return terms.logsumexp(2).sum(1)

    def marginal(part):
        covariance = torch.eye(len(part)) + spread**2
        normal = distributions.MultivariateNormal(0 * part, covariance.double()) if len(part) else 0
        return float(normal.log_prob(part)) if normal else 0.0

    ways = torch.cartesian_prod(*[torch.tensor([False, True])] * len(y))
    exact = special.logsumexp(
        [
            special.betaln(1 + int(way.sum()), 1 + int((~way).sum()))
            + marginal(y[way])
            + marginal(y[~way])
            for way in ways
        ]
    )
    ones = torch.ones(2, dtype=torch.float64)
    prior = {"w": distributions.Dirichlet(ones), "m": distributions.Normal(0 * ones, spread)}
    relabel = [lambda v: {name: swap(x) for name, x in v.items()}]
    posterior = jf.Posterior(log_likelihood, prior, named=True, symmetries=relabel)
    ensemble = jf.fit(posterior, seed=0, progress=False).sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, exact, 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, 2] > x[:, 3]), 0.5, 0.005)


@pytest.mark.slow
def test_a_numpy_energy_of_an_angle_with_three_copies():
    def energy(x):
        return -4 * np.cos(3 * x[:, 0]) + x[:, 1] ** 2 / 2

    maps, periodic = [lambda x: x + np.array([math.tau / 3, 0])], {0: (0, math.tau)}
    potential = jf.Potential.from_numpy(
        energy, 2, vectorized=True, periodic=periodic, symmetries=maps
    )
    ensemble = quick_fit(potential).sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, 3 * LOG_SQRT_TAU + math.log(special.i0(4)), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0].cos() > 0.5), 1 / 3, 0.005)


@pytest.mark.slow
def test_too_many_copies_to_sum_are_annealed():
    flip = [cycle, lambda x: x * x.new_tensor([-1, 1, 1, 1, 1, 1])]
    potential = jf.Potential(lambda x: bowl((x.abs() - 2) / WIDTH), 6, symmetries=flip)
    generator = jf.fit(potential, seed=0, progress=False)
    assert generator.report.stages[0].annealing_steps
    exact = 6 * (math.log(2 * WIDTH) + LOG_SQRT_TAU)
    assert_agrees(generator.sample(10_000, seed=0).log_z, exact, 0.08)
