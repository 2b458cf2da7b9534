"""Each translated force against OpenMM's Reference platform, away from the trial positions."""

import copy
import math
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow

ATOMS = 6
UNARY = (
    "sqrt exp log sin cos sec csc tan cot asin acos atan sinh cosh tanh erf erfc square cube recip"
)
BROKEN = "step delta abs floor ceil"


@pytest.fixture(autouse=True, scope="module")
def _openmm():
    global openmm, Called, as_torch, READERS
    import openmm.app

    from jeffreys.integrations._openmm_custom import READERS
    from jeffreys.integrations._openmm_forces import Called, as_torch


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0.2, 1, shape)


def scattered(n, seed):
    return torch.tensor(uniform(ATOMS, 3, n, seed=seed))


def openmm_s(force, x):
    system = openmm.System()
    for _ in x:
        system.addParticle(1)
    system.addForce(copy.deepcopy(force))
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    energies, gradients = [], []
    for point in x.permute(2, 0, 1).contiguous().numpy():
        context.setPositions(point)
        state = context.getState(getEnergy=True, getForces=True)
        energies.append(state.getPotentialEnergy()._value)
        gradients.append(-state.getForces(asNumpy=True)._value)
    return np.array(energies), np.stack(gradients, -1)


def ours(term, x):
    energies = term(x := x.clone().requires_grad_())
    (gradients,) = torch.autograd.grad((energies + 0 * x[0, 0]).sum(), x)
    return energies.detach(), gradients


def assert_translated(force, trials=None, x=None, tolerance=1e-8):
    if x is None:
        trials, x = scattered(4, 1), scattered(60, 2)
    term = as_torch(force, [1] * len(x), trials)
    assert not isinstance(term, Called)
    expected = openmm_s(force, x)
    for found, theirs in zip((*ours(term, x), term(x)), (*expected, expected[0]), strict=True):
        np.testing.assert_allclose(found, theirs, tolerance, 100 * tolerance, equal_nan=False)
    energies, gradients = ours(copy.deepcopy(term).to("meta"), x.to("meta"))
    assert (energies.shape, gradients.shape, gradients.is_meta) == (x.shape[2:], x.shape, True)
    np.testing.assert_allclose(term(x), expected[0], tolerance, 100 * tolerance)
    assert term(x * math.nan).shape == x.shape[2:]
    assert term(x[..., :0]).shape == (0,)
    return term


def bonds(text):
    force = openmm.CustomBondForce(text)
    force.addGlobalParameter("g", 0.83)
    force.addPerBondParameter("p")
    for k, p in enumerate((0.37, 1.41)):
        force.addBond(k, k + 2, [p])
    return force


def compound(text, **tables):
    force = openmm.CustomCompoundBondForce(4, text)
    force.addPerBondParameter("p")
    force.addBond([0, 1, 2, 3], [0.4])
    force.addBond([5, 2, 4, 1], [1.3])
    for name, function in tables.items():
        force.addTabulatedFunction(name, function)
    return force


def with_atoms(force, excluded=((0, 1), (4, 2))):
    force.addPerParticleParameter("q")
    force.addPerParticleParameter("kind")
    for k, q in enumerate(uniform(ATOMS)):
        force.addParticle([q, k % 3])
    for pair in excluded:
        force.addExclusion(*pair)
    force.addGlobalParameter("g", 0.83)
    force.addTabulatedFunction("f", openmm.Discrete2DFunction(3, 3, uniform(9)))
    return force


@cache
def alanine():
    return runpy.run_path(Path(__file__).parents[1] / "examples/alanine.py")["alanine_dipeptide"]()


@pytest.mark.parametrize("name", ["OBC1", "OBC2", "HCT", "GBn", "amber19 in GBn2", "CHARMM36"])
def test_a_force_field_is_translated_whole(name):
    from force_fields import FIELDS, system_in

    topology, _, positions = alanine()
    system = system_in(FIELDS[name], topology)
    shake = torch.tensor(np.random.default_rng(0).normal(size=(22, 3, 24)))
    x = torch.tensor(positions._value)[..., None] + shake * torch.linspace(0.01, 0.06, 24)
    for force in system.getForces():
        if not isinstance(force, openmm.CMMotionRemover):
            assert_translated(force, x[..., :4], x[..., 4:], 2e-6)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(r/2)" for name in UNARY.split()),
        *(f"r * {name}(5*r - 2)" for name in BROKEN.split()),
        "min(r, p) + 2*max(r^2, p) + atan2(r - p, 0.5 - r^2) + delta(floor(3*r))",
        "-r^2 + 2^-r*3 + 2^r^2 - 2/-r*4 - --r - p - r/p/g",
        "1.e1*r + .5E+1 + 2e-1*r^2",
        "r^0 + r^1 + (r - p)^5 + (-r)^-7 + r^12 + r^2.5 + r^70 + r^p + p^r + r^r",
        "a + b; a = a*b; ; a = b + 1; b = r^2; unused = unknown;",
        "p*g; g = r",
        "1 / (1 + exp(750.5*(1 - r) - 700)) + exp(-1000.5*(r + 0.8) + 800)",
        "lambda*E; lambda = I^2; I = r; E = S; S = p",
        "p + g",
        "3",
        "r",
        # A branch that is not taken, and whose value or slope is not finite.
        "select(step(r - 0.5), sqrt(r - 0.5), log(0.5 - r))",
        "select(floor(2*r), 1 / floor(2*r) / r, r)",
        "select(step(p - 1), sqrt(p - 1)*r, r^2)",
        "max(sqrt(r - 0.5), r/2) + sqrt(step(r - 0.5))",
        "max(r - 0.5, 0)^2.5 + 0*sqrt(-r)",
    ],
    ids=lambda text: text[:40],
)
def test_an_expression(text):
    assert_translated(bonds(text))


def grown(parts):
    def written(forms, count):
        return st.builds(str.format, st.sampled_from(forms), *[parts] * count)

    # The offsets keep rounding from deciding on which side of a jump a value lies.
    unary = [f"{x}({{}})" for x in UNARY.split()] + [f"{x}({{}}+0.0123)" for x in BROKEN.split()]
    binary = [
        "{}+1.1*{}",
        "{} - 0.9*{}",
        "{}*{}",
        "{}/{}",
        "({})^({})",
        "({})*({})",
        "atan2({}, {})",
    ]
    return (
        written([*unary, "-{}", "({})^2", "({})^-3", "({})^6"], 1)
        | written(["min(r, {}+0.0123)"], 1)  # OpenMM's min(NaN, b) is b, without b's slope
        | written([*binary, "max({}, {}+0.0123)"], 2)
        | written(["select(step({}-0.567), {}, {})"], 3)
    )


def expressions(*names):
    # No part is a bare number: OpenMM never returns from a constant that is NaN, such as acos(3).
    return st.recursive(st.sampled_from([*names, "r", "p", "g", "3*r"]), grown, max_leaves=6)


@settings(max_examples=100)
@given(expressions("a", "b"), expressions("b"), expressions())
def test_a_random_expression_is_right_wherever_openmm_s_is_finite(text, a, b):
    force, x = bonds(f"a + {text}; a = {a}; b = {b}"), scattered(6, 3)
    expected, nearby = openmm_s(force, x), openmm_s(force, x * (1 + 1e-12))
    found = ours(READERS[type(force)](force), x)
    with np.errstate(invalid="ignore"):
        stable = [np.isclose(*both, 1e-8) for both in zip(expected, nearby, strict=True)]
    tame = stable[0] & stable[1].all((0, 1)) & (abs(expected[0]) < 1e8)
    tame &= (abs(expected[1]) < 1e8).all((0, 1))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.numpy()[..., tame], other[..., tame], 1e-6, 1e-6)


def test_angles_and_torsions():
    angles = openmm.CustomAngleForce("k*(theta - 1)^2")
    angles.addPerAngleParameter("k")
    torsions = openmm.CustomTorsionForce("k*min(d, 6.2831853 - d)^2; d = abs(theta - 2)")
    torsions.addPerTorsionParameter("k")
    for k in range(3):
        angles.addAngle(k + 2, k, k + 1, [k + 1])
        torsions.addTorsion(k + 2, k, k + 1, k + 3, [k + 1])
    assert_translated(angles)
    assert_translated(torsions)


def test_compound_bonds():
    text = "p*distance(p1, p4)*angle(p3,p1,p2) + sin(d)*(x1 - y2*z4); d = dihedral( p2,p1,p3,p4 )"
    assert_translated(compound(text))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["discrete", "natural", "periodic"])
def test_a_tabulated_function_within_and_beyond_its_limits(kind, dim):
    shape = (5, 4, 6)[:dim]
    values, sizes = uniform(*shape), shape * (dim > 1)
    if kind == "discrete":
        table = getattr(openmm, f"Discrete{dim}DFunction")(*sizes, values.flatten())
        arguments = ["9*x1 - 3", "9*y2 - 3", "4*p"]
    else:
        if kind == "periodic":
            values = np.pad(values[(slice(-1),) * dim], (0, 1), "wrap")
        limits = (0.3, 0.9, -0.4, 0.5, 0.1, 0.8)[: 2 * dim]
        table = getattr(openmm, f"Continuous{dim}DFunction")(
            *sizes, values.flatten("F"), *limits, kind == "periodic"
        )
        arguments = ["x1", "y2 - x1", "p*z3"]
    assert_translated(compound(f"z4 * f({', '.join(arguments[:dim])})", f=table))


@pytest.mark.parametrize(
    "groups", [[], [([0, 1, 2], [3, 4, 5])], [([1, 2, 3, 5], [0, 1, 2, 3]), ([2, 3], [3, 4, 5])]]
)
def test_pairs_with_exclusions_and_groups(groups):
    force = with_atoms(openmm.CustomNonbondedForce("f(kind1, kind2)/r^6 + g*q1*c2/r"))
    force.addComputedValue("c", "g*q^2")
    for group in groups:
        force.addInteractionGroup(*group)
    assert_translated(force)


@pytest.mark.parametrize("first", ["ParticlePair", "ParticlePairNoExclusions"])
@pytest.mark.parametrize("excluded", [(), ((0, 1), (4, 2))])
def test_generalised_born_terms_of_every_kind(first, excluded):
    force = with_atoms(openmm.CustomGBForce(), excluded)
    force.addComputedValue("I", "q1*exp(-r*f(kind1, kind2))*q2^2", getattr(force, first))
    force.addComputedValue("B", "g + tanh(I*q) + x*z", force.SingleParticle)
    force.addComputedValue("C", "B*I", force.SingleParticle)
    force.addComputedValue("D", "2", force.SingleParticle)
    force.addEnergyTerm("q*C/B + y*D", force.SingleParticle)
    force.addEnergyTerm("g", force.SingleParticle)
    force.addEnergyTerm("q1*B2/(r + C1)", force.ParticlePair)
    force.addEnergyTerm("I1*I2^2*D2", force.ParticlePairNoExclusions)
    assert_translated(force)


def test_correction_maps_of_several_sizes():
    force = openmm.CMAPTorsionForce()
    for size in (6, 4, 9):
        force.addMap(size, uniform(size * size, seed=size))
    force.addTorsion(2, 0, 1, 2, 3, 1, 2, 3, 4)
    force.addTorsion(0, 5, 1, 2, 3, 0, 2, 4, 1)
    force.addTorsion(2, 1, 2, 3, 4, 2, 3, 4, 5)
    assert_translated(force)


def test_second_derivatives():
    term = assert_translated(bonds("p*exp(r)/r^6"))
    assert torch.autograd.gradgradcheck(term, scattered(2, 4).requires_grad_())


def test_a_force_with_no_terms_is_dropped():
    for force in (openmm.CustomBondForce("r"), openmm.CMAPTorsionForce()):
        assert as_torch(force, [1] * ATOMS, scattered(4, 1)) is None


def with_a_distant_cutoff():
    force = with_atoms(openmm.CustomNonbondedForce("1/r"))
    force.setNonbondedMethod(force.CutoffNonPeriodic)
    force.setCutoffDistance(5)
    return force


@pytest.mark.parametrize(
    "make", [with_a_distant_cutoff, lambda: compound("pointdistance(x1, y1, z1, x2, y2, z2)")]
)
def test_what_is_left_to_openmm_has_a_name_and_a_cost(make):
    (force := make()).setName("Mine")
    term = as_torch(force, [1] * ATOMS, scattered(4, 1))
    assert isinstance(term, Called)
    assert term.name == "Mine"
    assert 0 < term.seconds < math.inf


def test_a_wrong_translation_is_not_used(monkeypatch):
    wrong = READERS[openmm.CustomBondForce](bonds("1.001*r"))
    monkeypatch.setitem(READERS, openmm.CustomBondForce, lambda _: wrong)
    assert isinstance(as_torch(bonds("r"), [1] * ATOMS, scattered(4, 1)), Called)
