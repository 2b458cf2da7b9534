"""Internal coordinates of any molecule are a bijection, with the exact Jacobian."""

import math
from itertools import combinations, pairwise

import pytest
import torch
from helpers import rng
from hypothesis import given, settings
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.molecules._internal import InternalCoordinates
from jeffreys.molecules._molecule import Molecule

META = torch.device("meta")


def space_of(bonds, positions, **special):
    return InternalCoordinates(Molecule(positions, set(map(frozenset, bonds)), **special))


def scattered(bonds, random):
    """Random positions, in which no atom lies flat among four neighbours."""
    count = 1 + max(map(max, bonds))
    shape = Molecule(random.normal(count, 3), set(map(frozenset, bonds)))
    flat = any(len(shape.neighbours(x)) == 4 and shape.is_flat(x) for x in range(count))
    return scattered(bonds, random) if flat else shape.positions


def ring(count, pucker=0.0):
    turns = torch.arange(count).double() * math.tau / count
    positions = torch.stack([turns.cos(), turns.sin(), pucker * (-1) ** torch.arange(count)], 1)
    return [(k, (k + 1) % count) for k in range(count)], positions


def coefficient(x, space):
    """What the delta functions of the fixed bonds leave of a volume, times Fixman's factor."""
    if not (fixed := space.molecule.fixed):
        return 0
    masses = space.molecule.masses
    i, j = torch.tensor(list(map(sorted, fixed))).T
    slopes = torch.autograd.functional.jacobian(lambda x: (x[i] - x[j]).norm(dim=1), x)
    torch.testing.assert_close((x[i] - x[j]).norm(dim=1), x.new_tensor(list(fixed.values())))
    weighed = torch.nn.functional.normalize(
        (slopes / x.new_tensor(masses)[:, None].sqrt()).flatten(1)
    )
    return (
        torch.linalg.svdvals(weighed).log().sum()
        - torch.linalg.svdvals(slopes.flatten(1)).log().sum()
    )


def assert_exact(space, z):
    """The volume of the free directions together with the rigid rotations, over all of those."""
    points, log_det = space(z)
    torch.testing.assert_close(space.inverse(points + 3), (z, -log_det))
    assert space.contains(points).all()
    x, slopes = points.view(-1, 3), torch.autograd.functional.jacobian(lambda z: space(z)[0], z)
    axes = torch.eye(3).double()[len(x) == 2 :]
    turns = torch.linalg.cross(axes[:, None], x[None]).flatten(1).T
    volume = torch.linalg.svdvals(torch.cat([slopes[0, :, 0], turns], 1)).log().sum()
    orientations = 4 * math.pi * (math.tau if len(x) > 2 else 1)
    torch.testing.assert_close(log_det[0], volume + math.log(orientations) + coefficient(x, space))


def rods(bonds, positions, random):
    """About half of the bonds, or all, with masses."""
    share = 0.3 + float(random.uniform(1))
    chosen = [bond for bond in bonds if random.uniform(1) < share]
    fixed = {frozenset((i, j)): float((positions[i] - positions[j]).norm()) for i, j in chosen}
    return {"fixed": fixed, "masses": (1 + 15 * random.uniform(len(positions))).tolist()}


def assert_exact_nearby(space, positions, random):
    assert space.contains(positions.view(1, -1))
    z = space.inverse(positions.view(1, -1))[0]
    torch.testing.assert_close(torch.pdist(space(z)[0].view(-1, 3)), torch.pdist(positions))
    assert_exact(space, space.wrap_angles(z + 1e-4 * random.normal(1, space.dim)))


@given(st.integers(2, 9), st.integers(0, 99), st.booleans())
def test_a_tree_of_atoms(count, seed, rigid):
    random = rng(seed)
    order = random.permutation(count).tolist()
    bonds = [(order[k], order[int(random.integers(k, 1))]) for k in range(1, count)]
    positions = scattered(bonds, random)
    space = space_of(
        bonds, positions, **rods(bonds, positions, random) if rigid and count > 2 else {}
    )
    assert_exact_nearby(space, positions, random)
    assert_exact(space, 0.5 * random.normal(1, space.dim))


def bonds_in(*chains):
    return [pair for chain in chains for pair in pairwise(int(x, 36) for x in chain)]


SKELETONS = {
    **{f"ring of {k}": ring(k)[0] for k in range(4, 8)},
    "a substituted ring": bonds_in("5012340", "06", "67", "28", "29a"),
    "decalin": bonds_in("0123450", "067895", "0a", "5b"),
    "norbornane": bonds_in("0123450", "063", "07", "38"),
    "adamantane": bonds_in("0123450", "06972", "984"),
    "spiro": bonds_in("012340", "056780"),
    "epoxide": bonds_in("0123450", "061", "07", "18"),
    "two rings apart": bonds_in("012340", "056789a6"),
}


@pytest.mark.parametrize("name", SKELETONS)
@settings(max_examples=8)
@given(st.integers(0, 99), st.booleans())
def test_rings_that_pucker(name, seed, rigid):
    random, bonds = rng(seed), SKELETONS[name]
    count = 1 + max(map(max, bonds))
    order = random.permutation(count).tolist()
    positions = scattered(bonds := [(order[i], order[j]) for i, j in bonds], random)
    space = space_of(bonds, positions, **rods(bonds, positions, random) if rigid else {})
    assert_exact_nearby(space, positions, random)


@pytest.mark.parametrize("name", ["decalin", "norbornane", "epoxide", "spiro"])
def test_no_atom_of_a_ring_changes_its_handedness(name):
    bonds = SKELETONS[name]
    positions = rng(3).normal(1 + max(map(max, bonds)), 3)
    space, shape = space_of(bonds, positions), Molecule(positions, set(map(frozenset, bonds)))
    start = space.inverse(positions.view(1, -1))[0]
    points, log_det = space(start + 0.5 * rng().normal(4000, space.dim))
    assert points.isfinite().all()
    kept = log_det.isfinite()
    assert kept.sum() > 40
    assert not space.contains(-points[kept]).any()
    # Each pair of a centre's first two bonds, with any third, has the given sense.
    x = points[kept].view(-1, *positions.shape)
    for atom in range(len(positions)):
        if len(around := shape.neighbours(atom)) == 4:
            senses = [
                (
                    (x[:, three] - x[:, [atom]]).det() * (positions[three] - positions[atom]).det()
                    > 0
                ).all()
                for three in map(list, combinations(around, 3))
            ]
            assert sum(senses) >= 2


def test_a_flat_ring_has_no_free_torsion_and_a_puckered_one_has_its_folds():
    space = space_of(*ring(6))
    assert space.torsions == 0
    assert_exact(space, 0.3 * rng().normal(1, space.dim))
    assert space_of(*ring(6, pucker=0.2)).torsions == 3


@pytest.mark.parametrize("name", ["norbornane", "adamantane"])
def test_a_bridged_ring_is_accepted_in_any_order_of_its_atoms(name):
    skeleton = SKELETONS[name]
    count = 1 + max(map(max, skeleton))
    skeleton = skeleton + [(k, count + k) for k in range(count)]
    for seed in range(30):
        order = rng(seed).permutation(2 * count).tolist()
        bonds = [(order[i], order[j]) for i, j in skeleton]
        assert space_of(bonds, scattered(bonds, rng())).dim == 6 * count - 6


def test_an_amine_in_a_ring_of_three_turns_inside_out():
    bonds, positions = bonds_in("0120", "03", "14", "15"), rng(2).normal(6, 3)
    assert [space_of(bonds, positions, amines=x).torsions > 0 for x in ([], [0])] == [False, True]
    space, random = space_of(bonds, positions, amines=[0]), rng()
    z = space.inverse(positions.view(1, -1))[0].repeat(200, 1)
    z[:, : space.torsions] = math.tau * random.uniform(200, space.torsions)
    points, log_det = space(z)
    x = points[log_det.isfinite()].view(-1, 6, 3)
    assert 0.2 < ((x[:, 1:4] - x[:, :1]).det() > 0).double().mean() < 0.8


def test_a_file_s_coordinates_are_rebuilt_from_positions_that_would_give_others():
    flat = torch.cat([torch.zeros(1, 3), ring(3)[1]])
    bent = flat + torch.tensor([0, 0, 0.5]) * (torch.arange(4) == 0)[:, None]
    spaces = [space_of(bonds_in("102", "03"), x, amines=[0]) for x in (flat, bent)]
    assert [each.torsions for each in spaces] == [0, 1]
    for own, other in (spaces, spaces[::-1]):
        assert own.as_saved(other.box.names).box.names == other.box.names
    with pytest.raises(ValueError, match="another molecule"):
        spaces[0].as_saved(space_of(bonds_in("0123"), bent).box.names)


def test_a_flat_centre_is_refused_by_name():
    with pytest.raises(ValueError, match="atom 0 lies in one plane"):
        space_of(bonds_in("102", "304"), torch.cat([torch.zeros(1, 3), ring(4)[1]]))


def test_large_rings_and_rigid_cages_are_refused_by_name():
    with pytest.raises(ValueError, match="a ring of 8, as in a macrocycle"):
        space_of(*ring(8, pucker=0.2))
    with pytest.raises(ValueError, match="rigid cage"):
        space_of(bonds_in("01230", "45674", "04", "15", "26", "37"), rng().normal(8, 3))


@pytest.mark.parametrize("bent", [[], [0], [0, 5]], ids=["acetylene", "nitrile", "alkyne"])
def test_atoms_on_a_line(bent):
    positions = torch.arange(6).double()[:, None] * torch.tensor([1, 0, 0])
    positions[bent, 1:] = rng().normal(len(bent), 2)
    space = space_of(bonds_in("012345"), positions)
    assert space.torsions == (len(bent) == 2)
    assert space.contains(positions.view(1, -1))
    assert space.inverse(positions.view(1, -1))[0].isfinite().all()
    assert_exact(space, 0.3 * rng().normal(1, space.dim))


@given(st.integers(4, 8), st.floats(0.05, 0.4), st.floats(0.1, 6.2))
def test_puckering_gives_back_the_pattern_that_was_put_in(count, amplitude, phase):
    """Cremer and Pople number a ring clockwise, as seen from above."""
    positions = ring(count)[1] * torch.tensor([1, -1, 0])
    waves = (phase * (count > 4) + 2 * torch.arange(count).double() * math.tau / count).cos()
    positions[:, 2] = amplitude * waves / waves.norm()
    turn = torch.linalg.matrix_exp((skew := rng().normal(3, 3)) - skew.T)
    found = jf.molecules.puckering(*range(count))((positions @ turn + 2)[None])[0].tolist()
    expected = [amplitude, *[math.pi / 2] * (count == 6), phase][: count - 3]
    assert found[: len(expected)] == pytest.approx(expected)
    assert len(found) == count - 3


def test_the_chairs_lie_at_the_poles():
    chairs = torch.stack([ring(6, pucker)[1] for pucker in (-0.2, 0.2)])
    found = jf.molecules.puckering(*range(6))(chairs)[:, :2]
    assert found.flatten().tolist() == pytest.approx(
        [0.2 * 6**0.5, 0, 0.2 * 6**0.5, math.pi], abs=1e-6
    )


@pytest.mark.parametrize("amines", [(), (0,)])
def test_a_pyramid_keeps_its_handedness_unless_it_is_an_amine(amines):
    positions = torch.cat([torch.zeros(1, 3), torch.eye(3)]).double()
    space = space_of([(0, 1), (0, 2), (0, 3)], positions, amines=amines)
    x = space(3 * rng().normal(1000, space.dim))[0].view(-1, 4, 3)
    assert ((x[:, 1:] - x[:, :1]).det() > 0).all() == (not amines)
    assert space.contains(-positions.view(1, -1)) == bool(amines)


def test_the_coordinates_never_wait_for_the_device():
    bonds, positions = SKELETONS["norbornane"], rng(1).normal(9, 3)
    space = space_of(bonds, positions, **rods(bonds, positions, rng())).on(META)
    assert space.inverse(space(rng(device=META).normal(7, space.dim))[0])[1].is_meta


def test_coordinates_refuse_atoms_that_the_points_lack():
    with pytest.raises(ValueError, match=r"need points of shape \(n, 6 or more, 3\)"):
        jf.molecules.distance(0, 5)(torch.zeros(2, 4, 3))
    with pytest.raises(ValueError, match="must differ"):
        jf.molecules.dihedral(0, 1, 1, 2)
