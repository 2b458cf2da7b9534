"""Particles: their coordinates, their checks, and fits against exact answers."""

import math

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, mean_of, quick_fit, rng
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jeffreys as jf
from jeffreys.potentials._potential import evaluator_of
from jeffreys.spaces import Lattice, Particles
from jeffreys.spaces._array import space_of
from jeffreys.spaces._particles import without_orientation
from jeffreys.spaces._symmetry import orbit, scrambled


def springs(x):
    """A unit normal in each centred coordinate."""
    return (x - x.mean(1, keepdim=True)).square().sum((1, 2)) / 2


def bond(r):
    return 8 * (r - 2) ** 2


def bent(x):
    """Two like particles, each bound to a third, which comes between them."""
    return bond((x[:, ::2] - x[:, 1:2]).norm(dim=2)).sum(1)


def distances(x):
    return (x[:, :, None] - x[:, None]).norm(dim=3)


BENT = jf.Potential(bent, space=Particles(3, 2, species="HOH"))
# Coordinates relative to one particle give count^(dim / 2) times as much as centred ones.
BENT_LOG_Z = math.log(integrate.quad(lambda r: math.tau * r * math.exp(-bond(r)), 0, 9)[0] ** 2 / 3)
BRIEF = {"training": jf.TrainingOptions(enough_cess=0.5), "base": jf.Gaussian(0, 2)}


@pytest.fixture(scope="module")
def generator():
    return jf.fit(BENT, seed=0, progress=False, **BRIEF)


@given(st.integers(2, 6), st.integers(2, 3), st.integers(0, 99))
def test_the_frame_is_a_bijection_that_forgets_rigid_motion(count, dim, seed):
    space = space_of(Particles(count, dim, species=range(count)))
    frame = without_orientation(space)
    points = rng(seed).normal(4, frame.dim)
    rows, log_det = frame(points)
    back, inverse_log_det = frame.inverse(scrambled(space.symmetries, rows, rng(seed)) + 3)
    assert torch.allclose(back, points)
    assert torch.allclose(log_det, -inverse_log_det)
    assert torch.allclose(space.inverse(rows)[0].norm(dim=1), rows.norm(dim=1))


@pytest.mark.parametrize(("count", "dim"), [(2, 2), (2, 3), (3, 2), (3, 3), (4, 3)])
def test_the_frame_s_jacobian_keeps_z(count, dim):
    frame = without_orientation(space_of(Particles(count, dim)))
    rows, log_det = frame(points := rng().normal(50_000, frame.dim))
    log_q = -points.square().sum(1) / 2 - frame.dim * LOG_SQRT_TAU
    log_p = -springs(rows.view(-1, count, dim)) - (count - 1) * dim * LOG_SQRT_TAU
    assert_agrees(mean_of((log_p + log_det - log_q).exp()), 1, 0.02)


def test_only_like_particles_are_exchanged_and_all_orders_are_as_likely():
    space = space_of(Particles(5, 2, species=[7, 1, 7, 1, 7], external_field=True))
    point = torch.arange(5.0).repeat_interleave(2)[None].double()
    images = orbit(space.symmetries, point)[:, 0]
    assert len(images.unique(dim=0)) == 12
    assert (images % 2 == point % 2).all()
    drawn = scrambled(space.symmetries, point.expand(20_000, -1), rng())
    assert_agrees(mean_of((drawn[:, None] == images).all(2)), 1 / 12, 0.003)


def test_rotations_are_uniform_and_never_mirror():
    symmetries = space_of(Particles(3, 3, species="abc")).symmetries
    turned = scrambled(symmetries, torch.eye(3).double().view(1, 9).expand(20_000, -1), rng())
    assert torch.allclose(turned.view(-1, 3, 3).det(), torch.ones(()).double())
    assert_agrees(mean_of(turned), 0, 0.005)
    assert_agrees(mean_of(turned**4), 1 / 5, 0.005)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: x.square().sum((1, 2)), "translation.*external_field=True"),
        (lambda x: x[..., 0].var(1), "rotation.*external_field=True"),
        (lambda x: (x[:, 0] - x[:, 1]).norm(dim=1), "permutation.*species="),
    ],
)
def test_a_false_default_is_named(extra, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(jf.Potential(lambda x: springs(x) + 0.1 * extra(x), space=Particles(4, 2)))


@pytest.mark.parametrize("energy", [springs, jf.targets.LJ13().energy])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_free_particles_with_no_space_are_pointed_to_one(energy, dtype):
    with pytest.raises(ValueError, match=r"ignores translation.*Particles"):
        quick_fit(lambda x: energy(x.view(-1, 13, 3)), 39, dtype=dtype)


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: Particles(1, 2), ValueError, "count"),
        (lambda: Particles(3, 4), ValueError, "dim"),
        (lambda: Particles(3, 2, species="ab"), ValueError, "each of the 3 particles"),
        (lambda: Particles(3, 2, species=2), TypeError, "species"),
        (lambda: Lattice((4, 0)), ValueError, "shape"),
        (lambda: jf.Potential(springs, Particles(3, 2)), TypeError, "space="),
        (lambda: jf.Potential(springs, 6, space=Particles(3, 2)), TypeError, "place of dim"),
        (lambda: jf.Potential(springs, space=(3, 2)), TypeError, "space must be"),
        (lambda: BENT(torch.ones(2, 6)), ValueError, r"shape \(n, 3, 2\)"),
        (lambda: jf.fit(BENT, base=jf.Uniform(0, 1)), ValueError, "with a space, base"),
        (lambda: jf.pimc.fit(BENT, beta=1), ValueError, "no space"),
    ],
)
def test_bad_input_is_named(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


def test_a_numpy_energy_and_its_gradient_get_the_space_s_shape():
    def centred(x):
        assert x.shape == (3, 2)
        return x - x.mean(0)

    potential = jf.Potential.from_numpy(
        lambda x: np.sum(centred(x) ** 2) / 2, gradient=centred, space=Particles(3, 2)
    )
    x = rng().normal(4, 3, 2).requires_grad_()
    assert torch.allclose(potential(x), springs(x))
    assert torch.allclose(*(torch.autograd.grad(f(x).sum(), x)[0] for f in (potential, springs)))


def test_the_ready_made_clusters_follow_their_formulas():
    x = 2 * rng().normal(3, 13, 3)
    r, off = distances(x), ~torch.eye(13, dtype=torch.bool)
    assert torch.allclose(jf.targets.LJ13()(x), (r**-12 - 2 * r**-6)[:, off].sum(1) + springs(x))
    r = distances(x[:, :4, :2])[:, off[:4, :4]] - 4
    assert torch.allclose(jf.targets.DW4()(x[:, :4, :2]), (0.9 * r**4 - 4 * r**2).sum(1) / 2)


def test_a_molecule_has_its_exact_log_z_and_every_orientation(generator):
    ensemble = generator.sample(20_000, seed=0)
    assert ensemble.points.shape == (20_000, 3, 2)
    assert ensemble.points.mean(1).abs().max() < 1e-9
    assert_agrees(ensemble.log_z, BENT_LOG_Z, 0.01)
    assert_agrees(ensemble.expectation(lambda x: x.flatten(1) > 0), 0.5, 0.007)


def test_log_prob_is_the_density_of_the_draws_and_has_their_symmetries(generator):
    ensemble = generator.sample(200, seed=0, flow_only=True)
    x, log_prob = ensemble.points, generator.log_prob(ensemble.points)
    assert torch.allclose(ensemble.log_weights, -bent(x) - log_prob)
    moved = scrambled(evaluator_of(BENT).space.symmetries, x.flatten(1), rng()).view_as(x)
    assert torch.allclose(generator.log_prob(moved + 1), log_prob)
    distribution = generator.distribution()
    assert distribution.log_prob(distribution.sample((4, 5))).shape == (4, 5)


def test_an_ensemble_of_arrays_has_named_columns(generator):
    ensemble = generator.sample(500, seed=0)
    assert torch.equal(ensemble["x"], ensemble.points)
    assert torch.equal(ensemble["x[2,1]"], ensemble.points[:, 2, 1])
    assert "x[2,1]" in str(ensemble.summary())
    by_name, by_function = (
        ensemble.free_energy_profile(each, bins=4).free_energy.value
        for each in ("x[1,0]", lambda x: x[:, 1, 0])
    )
    assert torch.equal(by_name, by_function)


def test_a_saved_generator_opens_only_in_its_own_space(generator, tmp_path):
    generator.save(file := tmp_path / "bent")
    assert torch.equal(*(x.sample(50, seed=0).points for x in (generator, jf.load(file, BENT))))
    with pytest.raises(ValueError, match="was fitted with Particles"):
        jf.load(file, jf.Potential(bent, space=Particles(3, 2, species="abc")))


@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_generator(tmp_path):
    def energy(x):
        if potential.calls > stop:
            raise KeyboardInterrupt
        return bent(x)

    potential, stop = jf.Potential(energy, space=Particles(3, 2, species="HOH")), math.inf
    options = {"steps": 40, "tempering": None, "base": jf.Gaussian(0, 2)}
    whole = quick_fit(potential, **options)
    potential.calls, stop = 0, whole.report.calls - 3000
    with pytest.raises(KeyboardInterrupt):
        quick_fit(potential, checkpoint=tmp_path / "fit", **options)
    potential.calls, stop = 0, whole.report.calls / 10
    resumed = quick_fit(potential, checkpoint=tmp_path / "fit", **options)
    assert resumed.report.log_z == whole.report.log_z
    finished = quick_fit(potential, checkpoint=tmp_path / "fit", **options)
    assert torch.equal(*(x.sample(50, seed=0).points for x in (whole, finished)))


@pytest.mark.slow
def test_pooled_draws_and_given_references_keep_the_shape(generator):
    pooled = generator.sample(20_000, seed=0, pooled=True)
    assert_agrees(pooled.log_z, BENT_LOG_Z, 0.02)
    references, training = pooled.resample(1000, seed=0) + 5, BRIEF["training"]
    refitted = jf.fit(BENT, references=references, training=training, seed=0, progress=False)
    assert_agrees(refitted.sample(20_000, seed=0).log_z, BENT_LOG_Z, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "external_field"), [(8, False), (3, True), (7, True)])
def test_springs_have_their_exact_log_z(count, external_field):
    def trapped(x):
        return (x - 1).square().sum((1, 2)) / 2

    space = Particles(count, 3, external_field=external_field)
    potential = jf.Potential(trapped if external_field else springs, space=space)
    ensemble = jf.fit(potential, seed=0, progress=False).sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, 3 * (count - 1 + external_field) * LOG_SQRT_TAU, 0.003)
    assert_agrees(ensemble.expectation(lambda x: x[:, 0]), float(external_field), 0.01)


@pytest.mark.slow
def test_dw4_needs_no_annealing():
    generator = jf.fit(jf.targets.DW4(), seed=1, progress=False)
    assert generator.report.flow_only_ess > 0.7
    ensemble = generator.sample(20_000, seed=0)
    assert_agrees(ensemble.log_z, 29.6672, 0.004)

    def width(x):
        return distances(x).amax((1, 2))

    level = float(width(ensemble.points).quantile(0.99))
    plain = ensemble.expectation(lambda x: width(x) > level)
    tail = generator.tail_probability(width, level, seed=0, progress=False)
    assert_agrees(jf.Estimate(tail.value, math.hypot(tail.error, plain.error)), plain.value, 0.002)
