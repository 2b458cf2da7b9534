"""Molecules from OpenMM: its own energies, exact answers for butane, and what is refused."""

import math
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_agrees, rng
from scipy import integrate

import jeffreys as jf

pytestmark = pytest.mark.slow

KT = 0.00831446261815324 * 300
COEFFICIENTS = 9.28, 12.16, -13.12, -3.06, 26.24, -31.5
LENGTH, STRETCH, ANGLE, BEND = 0.153, 2.5e5, math.radians(112), 520.0
ZIGZAG = np.array([[0, 0, 0], [0.127, 0.085, 0], [0.254, 0, 0], [0.381, 0.085, 0.01]])
TORSION = jf.molecules.dihedral(0, 1, 2, 3)


@pytest.fixture(autouse=True)
def _openmm():
    global openmm
    import openmm.app


def butane():
    import openmm

    system = openmm.System()
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    torsions = openmm.RBTorsionForce()
    for _ in range(4):
        system.addParticle(14.5)
    for k in range(3):
        bonds.addBond(k, k + 1, LENGTH, STRETCH)
    for k in range(2):
        angles.addAngle(k, k + 1, k + 2, ANGLE, BEND)
    torsions.addTorsion(0, 1, 2, 3, *COEFFICIENTS)
    for force in (bonds, angles, torsions, openmm.CMMotionRemover()):
        system.addForce(force)
    return system


@cache
def fitted_butane():
    potential = jf.Potential.from_openmm(butane(), ZIGZAG, temperature=300)
    return jf.fit(potential, seed=0, progress=False)


def torsion_weight(phi):
    return math.exp(-np.polyval(COEFFICIENTS[::-1], -math.cos(phi)) / KT)


def integral(f, low, high):
    return integrate.quad(f, low, high, epsabs=0)[0]


def bond_integral():
    return integral(lambda r: r * r * math.exp(-STRETCH / 2 * (r - LENGTH) ** 2 / KT), 0.1, 0.2)


def alanine(solvent=False):
    example = runpy.run_path(Path(__file__).parents[1] / "examples" / "alanine.py")
    return example["alanine_dipeptide"](solvent)


def assert_has_openmm_s_energies(system, positions):
    import openmm

    potential = jf.Potential.from_openmm(system, positions, temperature=300 * openmm.unit.kelvin)
    space = potential._space
    x = space(rng().normal(5, space.dim))[0].view(5, -1, 3).requires_grad_()
    energies = KT * potential.energy(x)
    (gradients,) = torch.autograd.grad(energies.sum(), x)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    for point, energy, gradient in zip(x.detach(), energies.detach(), gradients, strict=True):
        context.setPositions(point.numpy())
        state = context.getState(getEnergy=True, getForces=True)
        assert float(energy) == pytest.approx(state.getPotentialEnergy()._value, 1e-6, 1e-4)
        np.testing.assert_allclose(-gradient, state.getForces(asNumpy=True)._value, 1e-6, 1e-3)
    return [type(term).__name__ for term in potential._terms[torch.device("cpu")]]


def test_butane_s_trans_fraction_and_log_z():
    ensemble = fitted_butane().sample(100_000, seed=1)
    assert ensemble.ess > 0.9
    assert ensemble.points.shape[1:] == (4, 3)
    trans = ensemble.expectation(lambda x: TORSION(x).abs() > math.radians(120))
    assert_agrees(trans, 0.650397, 0.002)
    bond = bond_integral()
    bend = integral(lambda a: math.sin(a) * math.exp(-BEND / 2 * (a - ANGLE) ** 2 / KT), 1, 3)
    z = 8 * math.pi**2 / 4**1.5 * bond**3 * bend**2 * integral(torsion_weight, -math.pi, math.pi)
    assert_agrees(ensemble.log_z, math.log(z), 0.002)


def test_hot_butane_is_reweighted_to_a_cooler_one_and_fitted_again_for_a_far_hotter_one():
    warm, cool, hot = (
        jf.Potential.from_openmm(butane(), ZIGZAG, temperature=t) for t in (600, 300, 3000)
    )
    ensemble = jf.fit(warm, seed=0, progress=False).sample(100_000, seed=1)
    cooled = ensemble.reweight(cool)
    assert cooled.points is ensemble.points
    trans = cooled.expectation(lambda x: TORSION(x).abs() > math.radians(120))
    assert_agrees(trans, 0.650397, 0.005)
    heated = ensemble.reweight(hot)
    assert heated.points is not ensemble.points
    masses = [
        integral(lambda x: torsion_weight(x) ** 0.1, low, math.pi) for low in (math.tau / 3, 0)
    ]
    assert_agrees(
        heated.expectation(lambda x: TORSION(x).abs() > math.tau / 3), masses[0] / masses[1], 0.005
    )


def test_a_loaded_generator_gives_the_profile_of_a_torsion(tmp_path):
    fitted_butane().save(tmp_path / "saved")
    potential = jf.Potential.from_openmm(butane(), ZIGZAG, temperature=300)
    _, found = jf.load(tmp_path / "saved", potential).free_energy_profile(
        TORSION, bins=9, seed=0, max_calls=300_000, progress=False
    )
    edges = np.linspace(-math.pi, math.pi, 10)
    exact = -np.log([integral(torsion_weight, *edges[k : k + 2]) for k in range(9)])
    assert_agrees(found, exact - exact.min(), 0.25)


@pytest.mark.parametrize("suffix", ["dcd", "pdb"])
def test_mdtraj_opens_a_trajectory_which_serves_as_references(tmp_path, suffix):
    import mdtraj

    topology = openmm.app.Topology()
    residue = topology.addResidue("BUT", topology.addChain())
    for k in range(4):
        topology.addAtom(f"C{k}", openmm.app.element.carbon, residue)
    ensemble, path = fitted_butane().sample(20_000, seed=1), tmp_path / f"draws.{suffix}"
    jf.molecules.write_trajectory(path, ensemble, topology, 2000, seed=2)
    frames = mdtraj.load(path, top=mdtraj.Topology.from_openmm(topology))
    np.testing.assert_allclose(frames.xyz, ensemble.resample(2000, 2), atol=1e-4)
    theirs = mdtraj.compute_dihedrals(frames, [[0, 1, 2, 3]])[:, 0]
    np.testing.assert_allclose(TORSION(frames.xyz).sin(), np.sin(theirs), atol=1e-4)
    if suffix == "dcd":
        generator = jf.fit(fitted_butane().potential, references=frames, seed=0, progress=False)
        assert_agrees(generator.sample(20_000, seed=1).log_z, ensemble.log_z.value, 0.004)


@pytest.mark.parametrize("solvent", [False, True])
def test_a_peptide_s_forces_are_all_translated(solvent):
    assert "Called" not in assert_has_openmm_s_energies(*alanine(solvent)[1:])


def test_openmm_s_own_implicit_solvent_is_translated():
    topology, _, positions = alanine()
    system = openmm.app.ForceField("amber96.xml", "amber96_obc.xml").createSystem(topology)
    assert "GeneralisedBorn" in assert_has_openmm_s_energies(system, positions)


def test_a_custom_bond_is_translated_and_a_parameter_offset_is_left_to_openmm():
    system, spring, pairs = butane(), openmm.CustomBondForce("40*r^3"), openmm.NonbondedForce()
    spring.addBond(0, 3)
    pairs.addGlobalParameter("charging", 1)
    for k in range(4):
        pairs.addParticle(0.1, 0.1, 0.1)
        pairs.addParticleParameterOffset("charging", k, 0.2, 0, 0)
    for force in (spring, pairs):
        system.addForce(force)
    assert assert_has_openmm_s_energies(system, ZIGZAG).count("Called") == 1


def test_no_point_of_a_peptide_is_a_mirror_image():
    _, system, positions = alanine()
    potential = jf.Potential.from_openmm(system, positions, temperature=300)
    x = potential._space(10 * rng().normal(2000, 60))[0].view(-1, 22, 3)
    assert ((x[:, [6, 14, 10]] - x[:, 8:9]).det() > 0).double().mean() > 0.99
    assert potential(-positions._value[None]) == math.inf


@pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
@pytest.mark.parametrize("cap", [3500, 20_000])
def test_a_molecule_is_fitted_within_a_cap(cap):
    potential = jf.Potential.from_openmm(butane(), ZIGZAG, temperature=300)
    generator = jf.fit(potential, seed=0, progress=False, max_calls=cap)
    assert potential.calls <= cap
    trans = generator.sample(20_000, seed=1).expectation(lambda x: TORSION(x).abs() > math.tau / 3)
    assert_agrees(trans, 0.650397, 0.02)


def test_a_molecule_with_no_torsion_has_its_exact_log_z():
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    for _ in range(2):
        system.addParticle(14.5)
    bonds.addBond(0, 1, LENGTH, STRETCH)
    system.addForce(bonds)
    potential = jf.Potential.from_openmm(system, ZIGZAG[:2], temperature=300)
    ensemble = jf.fit(potential, seed=0, progress=False).sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, math.log(4 * math.pi / 2**1.5 * bond_integral()), 0.002)


def test_alanine_dipeptide_s_rare_basin_has_the_weight_that_biased_dynamics_gives():
    potential = jf.Potential.from_openmm(*alanine()[1:], temperature=300)
    ensemble = jf.fit(potential, seed=1, progress=False).sample(200_000, seed=1)
    phi = jf.molecules.dihedral(4, 6, 8, 14)

    def positive(x):
        return (phi(x) > 0) & (phi(x) < 2.15)

    rise = ensemble.free_energy_difference(lambda x: ~positive(x), positive)
    assert ensemble.ess > 0.8
    assert_agrees(jf.Estimate(rise.value, math.hypot(rise.error, 0.05)), 4.70, 0.08)


def test_a_saved_molecule_opens_with_other_positions():
    shaken = ZIGZAG + 0.01 * rng().normal(4, 3).numpy()
    potential = jf.Potential.from_openmm(butane(), shaken, temperature=300)
    generator = jf.load(Path(__file__).parent / "data/version-2/butane.generator", potential)
    ensemble = generator.sample(20_000, seed=1)
    assert ensemble.ess > 0.8
    assert_agrees(ensemble.expectation(lambda x: TORSION(x).abs() > math.tau / 3), 0.650397, 0.01)


def test_a_generator_is_refused_for_the_mirror_image(tmp_path):
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    angles, pyramid = openmm.HarmonicAngleForce(), 0.153 * np.vstack([np.zeros(3), np.eye(3)])
    for k in range(4):
        system.addParticle(31)
        if k:
            bonds.addBond(0, k, LENGTH, STRETCH)
            angles.addAngle(k, 0, k % 3 + 1, math.pi / 2, BEND)
    for force in (bonds, angles):
        system.addForce(force)
    left, right = (
        jf.Potential.from_openmm(system, x, temperature=300) for x in (pyramid, -pyramid)
    )
    jf.fit(left, seed=0, progress=False).save(tmp_path / "left")
    with pytest.raises(ValueError, match="another isomer"):
        jf.load(tmp_path / "left", right)


def with_a_fixed_angle(system):
    system.addConstraint(0, 2, 0.254)


def periodic(system):
    system.getForce(0).setUsesPeriodicBoundaryConditions(True)


def with_a_site(system):
    system.setVirtualSite(system.addParticle(0), openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))


def in_a_field(system):
    field = openmm.CustomExternalForce("x^2")
    field.addParticle(0)
    system.addForce(field)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (with_a_fixed_angle, "HAngles"),
        (periodic, "periodic box"),
        (with_a_site, "virtual sites"),
        (in_a_field, "CustomExternalForce depends on where"),
        (lambda system: system.addParticle(18), "several molecules"),
    ],
)
def test_what_is_not_supported_is_named(change, said):
    change(system := butane())
    positions = np.vstack([ZIGZAG, [1, 1, 1]])[: system.getNumParticles()]
    with pytest.raises(ValueError, match=said):
        jf.Potential.from_openmm(system, positions, temperature=300)


@pytest.mark.parametrize(
    ("positions", "temperature", "said"),
    [(10 * ZIGZAG, 300, "positions in nm"), (ZIGZAG[:3], 300, r"\(4, 3\)"), (ZIGZAG, 0, "temp")],
)
def test_bad_arguments_are_named(positions, temperature, said):
    with pytest.raises(ValueError, match=said):
        jf.Potential.from_openmm(butane(), positions, temperature=temperature)


def test_a_force_that_weighs_by_mass():
    system, force = butane(), openmm.CustomCentroidBondForce(2, "900 * distance(g1, g2)")
    system.setParticleMass(0, 80)
    force.addBond([force.addGroup([0, 1]), force.addGroup([2, 3])], [])
    system.addForce(force)
    with_it, without = (
        jf.Potential.from_openmm(x, ZIGZAG, temperature=300)(ZIGZAG[None])
        for x in (system, butane())
    )
    gap = np.average(ZIGZAG[:2], 0, [80, 14.5]) - ZIGZAG[2:].mean(0)
    np.testing.assert_allclose((with_it - without) * KT, 900 * np.linalg.norm(gap))


@pytest.mark.parametrize("custom", [False, True])
def test_a_double_bond_keeps_its_isomer_however_it_is_written(custom):
    system = butane()
    force = openmm.CustomTorsionForce("250 * sin(theta)^2") if custom else openmm.RBTorsionForce()
    force.addTorsion(0, 1, 2, 3, *([[]] if custom else [250, 0, -250, 0, 0, 0]))
    system.addForce(force)
    cis = ZIGZAG.copy()
    cis[3] = [0.243, -0.152, 0.01]
    energies = jf.Potential.from_openmm(system, ZIGZAG, temperature=300)(np.stack([ZIGZAG, cis]))
    assert energies.isfinite().tolist() == [True, False]


def test_a_double_bond_may_be_a_compound_force():
    system, cis = butane(), ZIGZAG.copy()
    force = openmm.CustomCompoundBondForce(4, "250 * sin(dihedral(p1, p2, p3, p4))^2")
    force.addBond([0, 1, 2, 3], [])
    system.addForce(force)
    cis[3] = [0.243, -0.152, 0.01]
    energies = jf.Potential.from_openmm(system, ZIGZAG, temperature=300)(np.stack([ZIGZAG, cis]))
    assert energies.isfinite().tolist() == [True, False]


def test_a_restraint_that_is_written_as_a_bond():
    system = openmm.System()
    forces = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    for k in range(4):
        system.addParticle(14.5)
        forces[0].addBond(k, (k + 1) % 4, *((0.33, 500) if k == 3 else (0.15, 2e5)))
    for k in range(2):
        forces[1].addAngle(k, k + 1, k + 2, 1.95, 500)
    forces[2].addTorsion(0, 1, 2, 3, 3, 0, 5)
    for force in forces:
        system.addForce(force)
    generator = jf.fit(
        jf.Potential.from_openmm(system, ZIGZAG, temperature=300), seed=0, progress=False
    )
    trans = generator.sample(20_000, seed=0).expectation(lambda x: TORSION(x).abs() > math.tau / 3)
    assert_agrees(trans, 0.310, 0.005)


def test_a_molecule_s_sweep_is_in_kelvin():
    potential = jf.Potential.from_openmm(butane(), ZIGZAG, temperature=300)
    found = jf.temperature_sweep(potential, [280, 300, 330], n=40_000, seed=0, progress=False)
    assert_agrees(found.log_z[1] - fitted_butane().report.log_z, 0, 0.01)
    assert_agrees(
        found.at(300).expectation(lambda x: TORSION(x).abs() > math.tau / 3), 0.650397, 0.005
    )
    slope = (found.mean_energy[2] - found.mean_energy[0]) / 50
    assert abs(slope.value - found.heat_capacity[1].value) < 0.1
