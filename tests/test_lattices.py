"""Lattices: the flow as a bijection, the ready-made fields, and fits against exact answers."""

import math

import pytest
import torch
from helpers import assert_agrees, mean_of, quick_fit, rng
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import jeffreys as jf
from jeffreys.spaces import Lattice
from jeffreys.spaces._array import space_of
from jeffreys.spaces._symmetry import scrambled
from jeffreys.symmetry._lattice_flow import LatticeTransport
from jeffreys.targets._grid import Grid

SHAPE, MASS_SQUARED, MEAN = (4, 3), 0.01, 7.0


def stiffnesses(shape, mass_squared):
    """The eigenvalues of the lattice Laplacian plus the mass, mode by mode."""
    axes = [2 - 2 * (math.tau * torch.arange(side).double() / side).cos() for side in shape]
    return sum(torch.meshgrid(*axes, indexing="ij")) + mass_squared


def free_field(x):
    links = (x - x.roll(1, 1)) ** 2 + (x - x.roll(1, 2)) ** 2
    return (links + MASS_SQUARED * (x - MEAN) ** 2).sum((1, 2)) / 2


FREE = jf.Potential(free_field, space=Lattice(SHAPE))


def bent_flow(shape, angles, seed=0):
    mean = torch.tensor([0.2, 0.1] if angles else [3.0], dtype=torch.float64)
    flow = LatticeTransport(mean, 1 / stiffnesses(shape, 1.5)).randomise(random := rng(seed))
    with torch.no_grad():
        flow.weights["last"].copy_(0.1 * random.normal(*flow.weights["last"].shape))
    return flow.requires_grad_(False)


@pytest.fixture(scope="module")
def generator():
    return jf.fit(FREE, base=jf.Gaussian(MEAN, 3), seed=0, progress=False)


@settings(max_examples=12)
@given(st.sampled_from([(5,), (2, 3), (3, 1), (2, 2, 2)]), st.booleans(), st.integers(0, 99))
def test_the_flow_is_a_bijection_with_the_jacobian_that_it_states(shape, angles, seed):
    flow, sites = bent_flow(shape, angles, seed), math.prod(shape)
    inputs = 6 * rng(seed).uniform(1, sites) - 3
    outputs, log_det = flow(inputs)
    back, inverse_log_det = flow.inverse(outputs)
    assert torch.allclose(back, inputs, atol=1e-3)
    assert torch.allclose(log_det, -inverse_log_det, atol=1e-3)
    jacobian = torch.autograd.functional.jacobian(lambda x: flow(x[None])[0][0], inputs[0])
    assert torch.allclose(jacobian.slogdet()[1], log_det, atol=1e-3)


@pytest.mark.parametrize("angles", [False, True])
def test_the_flow_and_the_shifts_run_on_the_meta_device(angles):
    meta = torch.device("meta")
    flow, space = bent_flow((2, 3), angles).to(meta), space_of(Lattice((2, 3))).on(meta)
    fields = scrambled(space.symmetries, flow(rng(device=meta).normal(4, 6))[0], rng(device=meta))
    flow.requires_grad_().inverse(fields)[1].sum().backward()
    assert all(each.grad.is_meta for each in flow.parameters())


def test_the_weights_grow_only_with_the_sides():
    small, large = (sum(map(torch.numel, bent_flow((n, n), False).parameters())) for n in (6, 18))
    assert large < 1.5 * small


def test_every_shift_is_as_likely():
    field = torch.arange(12.0).view(SHAPE)
    shifts = torch.stack([field.roll((i, j), (0, 1)) for i in range(4) for j in range(3)])
    drawn = scrambled(space_of(Lattice(SHAPE)).symmetries, field.view(1, -1).repeat(9000, 1), rng())
    assert_agrees(mean_of((drawn[:, None] == shifts.flatten(1)).all(2)), 1 / 12, 0.004)


def test_an_open_boundary_is_named():
    chain = jf.Potential(lambda x: x.diff().square().sum(1) + x.square().sum(1), space=Lattice(5))
    with pytest.raises(ValueError, match="shift of the lattice"):
        quick_fit(chain)


def test_a_field_with_no_mass_is_refused():
    massless = jf.Potential(lambda x: (x - x.roll(1, 1)).square().sum(1), space=Lattice(5))
    with pytest.raises(ValueError, match=r"cannot be normalised.*mass term"):
        quick_fit(massless)


def test_a_tilted_field_has_no_change_of_sign():
    tilted = jf.targets.Phi4(4, field=0.01).energy
    with pytest.raises(ValueError, match=r"symmetries\[0\]"):
        quick_fit(jf.Potential(tilted, space=Lattice((4, 4)), symmetries=[lambda x: -x]))


@pytest.mark.parametrize("beta", [0.2, math.log(1 + math.sqrt(2)) / 2, 0.9])
@pytest.mark.parametrize("side", [2, 3])
def test_kaufman_s_formula_is_the_sum_over_spins(side, beta):
    spins = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * side**2)
    spins = spins.view(-1, side, side)
    bonds = (spins * (spins.roll(1, 1) + spins.roll(1, 2))).sum((1, 2))
    assert jf.targets.Ising(side, beta).log_z == pytest.approx(float((beta * bonds).logsumexp(0)))


def test_the_continuous_ising_model_has_the_same_z():
    target = jf.targets.Ising(2, 0.3)
    grid = Grid(lambda x: target(x.view(-1, 2, 2)), [(-8, 8)] * 4, 26)
    assert grid.log_z == pytest.approx(target.log_z, abs=1e-3)


def test_phi4_follows_its_formula():
    x = rng().normal(3, 4, 4)
    links = (x.roll(-1, 1) - x) ** 2 + (x.roll(-1, 2) - x) ** 2
    expected = (links - 3 * x**2 + 5 * x**4 - 0.2 * x).sum((1, 2))
    assert torch.allclose(jf.targets.Phi4(4, 5, -3, 0.2)(x), expected)


def test_a_free_field_needs_no_training(generator):
    assert generator.report.stages[0].steps == 0
    ensemble = generator.sample(5000, seed=0, flow_only=True)
    exact = (math.tau / stiffnesses(SHAPE, MASS_SQUARED)).log().sum() / 2
    assert ensemble.ess > 0.999
    assert_agrees(ensemble.log_z, exact, 0.001)
    log_prob = generator.log_prob(ensemble.points)
    assert torch.allclose(ensemble.log_weights, -FREE(ensemble.points) - log_prob, atol=1e-3)


def test_a_function_of_the_field_is_never_handed_an_empty_batch(generator):
    ensemble = generator.sample(5000, seed=0)
    assert_agrees(ensemble.expectation(lambda x: x.view(len(x), -1).mean(1)), MEAN, 0.05)


def test_a_saved_lattice_opens_only_in_its_own_space(generator, tmp_path):
    generator.save(file := tmp_path / "free")
    assert torch.equal(*(x.sample(50, seed=0).points for x in (generator, jf.load(file, FREE))))
    for other in (free_field, jf.Potential(free_field, space=Lattice(SHAPE[::-1]))):
        with pytest.raises(ValueError, match="was fitted with Lattice"):
            jf.load(file, other)


@pytest.mark.slow
def test_both_phases_of_a_tilted_field_get_their_exact_weights(tmp_path):
    def minority(x):
        return x.flatten(1).sum(1) < 0

    target = jf.targets.Phi4(2, 1.0, field=0.3)
    grid = Grid(lambda x: target(x.view(-1, 2, 2)), [(-2.8, 2.8)] * 4, 30)
    generator = jf.fit(target, seed=0, progress=False, checkpoint=tmp_path / "fit")
    ensemble = generator.sample(50_000, seed=0)
    assert_agrees(ensemble.log_z, grid.log_z, 0.003)
    assert_agrees(ensemble.expectation(minority), grid.mean(minority), 0.002)
    recalled = jf.fit(target, seed=0, progress=False, checkpoint=tmp_path / "fit")
    assert torch.equal(recalled.sample(50_000, seed=0).log_weights, ensemble.log_weights)


@pytest.mark.slow
def test_a_ring_of_angles_has_its_exact_log_z():
    ring = jf.Potential(
        lambda x: -2 * (x - x.roll(1, 1)).cos().sum(1), space=Lattice(9, angles=True)
    )
    ensemble = jf.fit(ring, seed=0, progress=False).sample(20_000, seed=0)
    exact = math.log(sum((math.tau * special.iv(k, 2)) ** 9 for k in range(-9, 10)))
    assert ensemble.points.abs().max() <= math.pi
    assert_agrees(ensemble.log_z, exact, 0.002)


@pytest.mark.slow
def test_a_poor_lattice_flow_is_annealed():
    training, stages = jf.TrainingOptions(max_steps=30), jf.StageOptions(min_cess=0.99)
    target = jf.targets.Ising(3)
    generator = jf.fit(target, training=training, stages=stages, seed=0, progress=False)
    assert generator.report.stages[0].annealing_steps
    assert_agrees(generator.sample(10_000, seed=0).log_z, target.log_z, 0.02)


@pytest.mark.slow
def test_the_critical_ising_model_has_its_exact_log_z():
    generator = jf.fit(jf.targets.Ising(4), seed=0, progress=False)
    assert generator.report.flow_only_ess > 0.8
    assert_agrees(generator.sample(50_000, seed=0).log_z, 15.521915, 0.003)
