"""Internal coordinates of any tree of atoms are a bijection, with the exact Jacobian."""

import math

import pytest
import torch
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys.spaces._internal import InternalCoordinates
from jeffreys.spaces._z_matrix import Molecule, z_matrix

META = torch.device("meta")


def space_of(bonds, positions, **special):
    return InternalCoordinates(z_matrix(Molecule(positions, set(map(frozenset, bonds)), **special)))


def ring(count, pucker=0.0):
    turns = torch.arange(count).double() * math.tau / count
    positions = torch.stack([turns.cos(), turns.sin(), pucker * (-1) ** torch.arange(count)], 1)
    return [(k, (k + 1) % count) for k in range(count)], positions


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
    torch.testing.assert_close(log_det[0], volume + math.log(orientations))


@given(st.integers(2, 9), st.integers(0, 99))
def test_a_tree_of_atoms(count, seed):
    random = rng(seed)
    order = random.permutation(count).tolist()
    bonds = [(order[k], order[int(random.integers(k, 1))]) for k in range(1, count)]
    positions = torch.eye(count).double()[:, :3] if count == 3 else random.normal(count, 3)
    try:
        space = space_of(bonds, positions)
    except ValueError as error:
        assert "lie on a line" in str(error)  # noqa: PT017
        return
    assert space.contains(positions.view(1, -1))
    assert_exact(space, 0.5 * random.normal(1, space.dim))


def test_a_flat_ring_has_no_free_torsion_and_a_puckered_one_is_refused():
    space = space_of(*ring(6))
    assert space.torsions == 0
    assert_exact(space, 0.3 * rng().normal(1, space.dim))
    with pytest.raises(ValueError, match=r"ring of atoms \[0, 1, 2, 3, 4, 5\] can pucker"):
        space_of(*ring(6, pucker=0.2))


@pytest.mark.parametrize("amines", [(), (0,)])
def test_a_pyramid_keeps_its_handedness_unless_it_is_an_amine(amines):
    positions = torch.cat([torch.zeros(1, 3), torch.eye(3)]).double()
    space = space_of([(0, 1), (0, 2), (0, 3)], positions, amines=amines)
    x = space(3 * rng().normal(1000, space.dim))[0].view(-1, 4, 3)
    assert ((x[:, 1:] - x[:, :1]).det() > 0).all() == (not amines)
    assert space.contains(-positions.view(1, -1)) == bool(amines)


def test_the_coordinates_never_wait_for_the_device():
    space = space_of([(0, 1), (1, 2), (2, 3), (2, 4), (4, 5)], rng(1).normal(6, 3)).on(META)
    assert space.inverse(space(rng(device=META).normal(7, space.dim))[0])[1].is_meta


def test_coordinates_refuse_atoms_that_the_points_lack():
    with pytest.raises(ValueError, match=r"need points of shape \(n, 6 or more, 3\)"):
        jf.molecules.distance(0, 5)(torch.zeros(2, 4, 3))
    with pytest.raises(ValueError, match="must differ"):
        jf.molecules.dihedral(0, 1, 1, 2)
