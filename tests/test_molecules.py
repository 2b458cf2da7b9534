"""Fixed bonds, rings that pucker, linear groups, and ASE's calculators, against exact answers."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_agrees
from test_openmm import (
    BEND,
    KT,
    LENGTH,
    STRETCH,
    TORSION,
    ZIGZAG,
    assert_has_openmm_s_energies,
    bond_integral,
    butane,
    integral,
)

import jeffreys as jf
from jeffreys.molecules._internal import InternalCoordinates

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _libraries():
    global _ase, ase, openmm, systems
    import ase.constraints
    import molecule_systems as systems
    import openmm.app

    from jeffreys.integrations import _ase


def drawn(potential, n=50_000, **options):
    return jf.fit(potential, seed=0, progress=False, **options).sample(n, seed=1)


def beads(masses, bonds, rests=(), rigid=False):
    """`rests` are the angles at the second bead, the third, and so on around."""
    system, count = openmm.System(), len(masses)
    springs, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    for mass in masses:
        system.addParticle(mass)
    for k in range(bonds):
        add = system.addConstraint if rigid else partial(springs.addBond, k=STRETCH)
        add(k, (k + 1) % count, LENGTH)
    for k, rest in enumerate(rests):
        angles.addAngle(k, (k + 1) % count, (k + 2) % count, rest, BEND)
    for force in (springs, angles):
        system.addForce(force)
    return system


def cosine(x):
    return torch.cosine_similarity(x[:, 0] - x[:, 1], x[:, 2] - x[:, 1])


def bend_integral(rest):
    return integral(lambda a: math.sin(a) * math.exp(-BEND / 2 * (a - rest) ** 2 / KT), 1, math.pi)


@pytest.mark.parametrize(("masses", "coupling"), [([12, 12, 12], 1 / 2), ([19, 1, 19], 19 / 20)])
def test_three_beads_on_rigid_rods(masses, coupling):
    potential = jf.Potential.from_openmm(beads(masses, 2, rigid=True), ZIGZAG[:3], temperature=300)
    ensemble, edges = drawn(potential, 200_000), np.linspace(-1, 1, 7)
    bins = np.array(
        [
            integral(lambda c: math.sqrt(1 - (coupling * c) ** 2), *edges[k : k + 2])
            for k in range(6)
        ]
    )
    found = ensemble.expectation(lambda x: (3 * cosine(x) + 3).floor()[:, None] == torch.arange(6))
    assert_agrees(found, bins / bins.sum(), 0.0015)
    assert_agrees(ensemble.log_z, math.log(8 * math.pi**2 / 3**1.5 * LENGTH**4 * bins.sum()), 0.002)
    np.testing.assert_allclose(jf.molecules.distance(1, 2)(ensemble.points), LENGTH, 1e-6)
    other = jf.Potential.from_openmm(beads([1, 5, 1], 2, rigid=True), ZIGZAG[:3], temperature=300)
    with pytest.raises(ValueError, match="same space"):
        ensemble.reweight(other)


@pytest.mark.parametrize("first", [2.0, math.pi], ids=["nitrile", "acetylene"])
def test_a_linear_group_has_its_exact_log_z(first):
    positions = LENGTH * np.arange(4)[:, None] * [1.0, 0, 0]
    positions[0] = positions[1] + LENGTH * np.array([math.cos(first), round(math.sin(first), 9), 0])
    system = beads([12] * 4, 3, [first, math.pi])
    ensemble = drawn(jf.Potential.from_openmm(system, positions, temperature=300))
    bends = bend_integral(first) * bend_integral(math.pi) * math.tau
    assert ensemble.ess > 0.8
    assert_agrees(ensemble.log_z, math.log(math.pi**2 * bond_integral() ** 3 * bends), 0.003)


def test_a_ring_s_two_chairs_are_equal():
    system, torsions = beads([14] * 6, 6, [math.radians(112)] * 6), openmm.PeriodicTorsionForce()
    for k in range(6):
        torsions.addTorsion(*((k + np.arange(4)) % 6).tolist(), 3, 0, 5.9)
    system.addForce(torsions)
    turns = np.arange(6) * math.tau / 6
    chair = np.stack([0.146 * np.cos(turns), 0.146 * np.sin(turns), 0.023 * np.cos(3 * turns)], 1)
    ensemble = drawn(jf.Potential.from_openmm(system, chair, temperature=300))
    puckering = jf.molecules.puckering(*range(6))
    assert_agrees(ensemble.expectation(lambda x: puckering(x)[:, 1] < math.pi / 2), 0.5, 0.004)
    # Integration by parts gives each of the fifteen centred coordinates <x dU/dx> = kT.
    potential = jf.Potential.from_openmm(system, chair, temperature=300)
    slopes = torch.func.grad(lambda x: potential.energy(x).sum())
    assert_agrees(ensemble.expectation(lambda x: (x * slopes(x)).sum((1, 2))), 15, 1)


def square(height):
    corners = np.array([[1, 0, height], [0, 1, -height], [-1, 0, height], [0, -1, -height]])
    return LENGTH * corners / math.sqrt(2 + 4 * height**2)


def folds_up(x):
    return jf.molecules.puckering(0, 1, 2, 3)(x)[:, 0] > 0


def test_a_ring_of_beads_that_is_given_flat_still_has_both_its_puckers():
    system = beads([14] * 4, 4, [1.38] * 4)
    flat, tilted = (jf.Potential.from_openmm(system, square(x), temperature=300) for x in (0, 0.1))
    assert flat._space.box.names == tilted._space.box.names
    assert_agrees(drawn(flat).expectation(folds_up), 0.5, 0.005)


def test_a_saved_ring_with_fixed_bonds_opens():
    system = beads([14] * 4, 4, [1.5] * 4, rigid=True)
    potential = jf.Potential.from_openmm(system, square(0.1), temperature=300)
    generator = jf.load(Path(__file__).parent / "data/version-3/ring.generator", potential)
    assert float(generator.log_prob(square(0.1)[None])) == pytest.approx(8.6941, abs=1e-3)
    ensemble = generator.sample(20_000, seed=1)
    assert_agrees(ensemble.expectation(folds_up), 0.5, 0.01)
    assert_agrees(ensemble.log_z, -9.7961, 0.015)  # by quadrature over its two free coordinates


def test_every_amino_acid_with_fixed_bonds_has_openmm_s_energies():
    for name in systems.RESIDUES:
        assert "Called" not in assert_has_openmm_s_energies(*systems.peptide(name)[1:]), name


@pytest.mark.parametrize("name", ["PRO", "TRP"])
def test_all_bonds_may_be_fixed(name):
    molecule, system, positions = systems.peptide(name, constraints=openmm.app.AllBonds)
    space = jf.Potential.from_openmm(system, positions, temperature=300)._space
    assert space.dim == 3 * len(positions) - 6 - molecule.GetNumBonds()
    x = space(space.inverse(torch.tensor(positions).view(1, -1))[0] + 0.1)[0].view(1, -1, 3)
    for k in range(system.getNumConstraints()):
        i, j, length = system.getConstraintParameters(k)
        assert float(jf.molecules.distance(i, j)(x)) == pytest.approx(length._value)


def test_an_amine_is_known_however_heavy_the_hydrogens_are():
    molecule, system, positions = systems.peptide("ALA")
    for atom in molecule.GetAtoms():
        lent = 3 * atom.GetTotalNumHs(includeNeighbors=True)
        system.setParticleMass(atom.GetIdx(), atom.GetMass() + (3 * (atom.GetMass() < 2) or -lent))
    found = jf.Potential.from_openmm(system, positions, temperature=300)._space.molecule.amines
    assert [(atom,) for atom in found] == list(systems.matches(molecule, "N"))


def test_a_sweep_over_a_molecule_s_force_field():
    def family(rest):
        return jf.Potential.from_openmm(beads([12] * 3, 2, [rest]), ZIGZAG[:3], temperature=300)

    rests = np.linspace(1.9, 2.1, 5)
    found = jf.sweep(family, rests, n=40_000, seed=0, progress=False)
    exact = np.log(
        [8 * math.pi**2 / 3**1.5 * bond_integral() ** 2 * bend_integral(x) for x in rests]
    )
    assert_agrees(found.log_z, exact, 0.01)


def test_a_stiff_restraint_is_no_bond_if_the_angles_or_the_topology_say_so():
    topology = openmm.app.Topology()
    residue = topology.addResidue("BUT", topology.addChain())
    atoms = [topology.addAtom(f"C{k}", openmm.app.element.carbon, residue) for k in range(4)]
    for k in range(3):
        topology.addBond(*atoms[k : k + 2])

    def names(system, **given):
        system.getForce(0).addBond(0, 3, 0.3, 2 * STRETCH)
        return jf.Potential.from_openmm(system, ZIGZAG, temperature=300, **given)._space.box.names

    assert names(butane())[0] == "torsion 3-2-1-0"
    assert names(beads([12] * 4, 3), topology=topology)[0] == "torsion 3-2-1-0"
    assert names(beads([12] * 4, 3))[0].startswith("fold")
    with pytest.raises(ValueError, match="the topology has 4 atoms, but the system has 3"):
        jf.Potential.from_openmm(beads([12] * 3, 2), ZIGZAG[:3], temperature=1, topology=topology)


def test_the_report_names_a_slow_force_and_its_cost(tmp_path):
    system, force = beads([12, 12], 1), openmm.CustomCentroidBondForce(2, "distance(g1, g2)")
    force.addBond([force.addGroup([0]), force.addGroup([1])], [])
    system.addForce(force)
    potential = jf.Potential.from_openmm(system, ZIGZAG[:2], temperature=300)
    jf.fit(potential, seed=0, progress=False, max_calls=10_000).save(tmp_path / "saved")
    report = str(jf.load(tmp_path / "saved", potential).report).replace("\n", " ")
    assert "CustomCentroidBondForce one point at a time" in report
    assert "microseconds" in report


class TestASE:
    def atoms(self):
        return ase.Atoms("C4", 10 * ZIGZAG, calculator=systems.ThroughOpenMM(butane()))

    def test_it_gives_butane_s_trans_share_within_a_cap(self):
        potential = jf.Potential.from_ase(atoms := self.atoms(), temperature=300)
        before = potential.calls
        generator = jf.fit(potential, seed=0, progress=False, max_calls=20_000)
        assert atoms.calc.calculations <= potential.calls <= before + 20_000
        trans = generator.sample(5000, seed=1).expectation(
            lambda x: TORSION(x).abs() > math.tau / 3
        )
        assert_agrees(trans, 0.650397, 0.02)

    def test_a_pool_gives_the_same_energies_and_forces(self):
        x = 10 * torch.tensor(ZIGZAG) + 0.01 * torch.arange(16).double().sin()[
            :, None, None
        ] * torch.eye(4, 3)
        exact = jf.Potential.from_openmm(butane(), ZIGZAG, temperature=300)
        make = partial(systems.ThroughOpenMM, butane())
        with ThreadPoolExecutor(2) as pool:
            ours = jf.Potential.from_ase(self.atoms(), temperature=300, pool=pool, calculator=make)
            both = ours(x.requires_grad_()), exact(x / 10)
        torch.testing.assert_close(*both, rtol=1e-5, atol=1e-5)
        slopes = [torch.autograd.grad(each.sum(), x)[0] for each in both]
        torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-4)

    def diatomic(self, field=0.0, forces=True):
        """A harmonic bond, in eV and angstrom, with charges of 0.4 in a field along z."""

        class Spring(ase.calculators.calculator.Calculator):
            implemented_properties = ["energy", "forces"][: 1 + forces]

            def calculate(self, atoms, properties, changes):
                super().calculate(atoms, properties, changes)
                length = np.linalg.norm(bond := atoms.positions[1] - atoms.positions[0])
                pull = 60 * (length - 1.1) * bond / length + [0, 0, 0.4 * field]
                energy = 30 * (length - 1.1) ** 2 + 0.4 * field * bond[2]
                self.results = {"energy": energy, "forces": np.stack([pull, -pull])}

        return ase.Atoms("CO", [[0, 0, 0], [1.1, 0, 0]], calculator=Spring())

    def test_a_field_is_refused(self):
        with pytest.raises(ValueError, match="how it is turned, as in a field"):
            jf.Potential.from_ase(self.diatomic(field=0.3), temperature=300)

    def test_a_fixed_centre_and_a_calculator_with_no_forces(self):
        (atoms := self.diatomic(forces=False)).set_constraint(ase.constraints.FixCom())
        potential, variance = jf.Potential.from_ase(atoms, temperature=300), ase.units.kB * 300 / 60
        shell = 4 * math.pi / 2**1.5 * (1.1**2 + variance) * math.sqrt(math.tau * variance)
        assert_agrees(drawn(potential, 2000, max_calls=5000).log_z, math.log(shell), 0.01)

    def test_a_broken_bond_is_a_wall_and_a_fixed_one_stays(self):
        atoms, broken = self.atoms(), 10 * ZIGZAG
        atoms.set_constraint(ase.constraints.FixBondLengths([(1, 2)]))
        broken[3] += 2
        potential = jf.Potential.from_ase(atoms, temperature=300)
        assert potential(broken[None]) == math.inf
        x = potential._space(torch.ones(1, 5).double())[0].view(1, 4, 3)
        assert float(jf.molecules.distance(1, 2)(x)) == pytest.approx(atoms.get_distance(1, 2))

    @pytest.mark.parametrize(
        ("smiles", "count"), [("C/C=C/C=C", 2), ("FC=C=CF", 0), ("C/C=[NH+]/C", 2), ("CC(=O)NC", 3)]
    )
    def test_only_single_bonds_turn(self, smiles, count):
        molecule, positions = systems.embedded(smiles)
        atoms = systems.as_atoms(molecule, beads([12] * len(positions), 0), positions)
        assert InternalCoordinates(_ase._molecule(atoms, None)).torsions == count

    @pytest.mark.parametrize(
        ("change", "given", "said"),
        [
            (lambda x: x.set_pbc(True), {}, "periodic cell"),
            (lambda x: setattr(x, "calc", None), {}, "no calculator"),
            (lambda x: x.set_constraint(ase.constraints.FixAtoms([0])), {}, "got FixAtoms"),
            (lambda x: x.set_positions(3 * x.positions), {}, "several molecules"),
            (id, {"bonds": [(0, 4)]}, "two different atoms below 4"),
            (id, {"temperature": -1}, "temperature"),
        ],
    )
    def test_bad_input_is_named(self, change, given, said):
        change(atoms := self.atoms())
        with pytest.raises(ValueError, match=said):
            jf.Potential.from_ase(atoms, **{"temperature": 300} | given)
