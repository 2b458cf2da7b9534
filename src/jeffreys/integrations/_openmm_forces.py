"""OpenMM's forces as torch functions: translated where that is seen to be right, else called."""

import contextlib
import copy
import itertools
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import openmm
import torch
from torch import Tensor, nn

from ._force_field import (
    OBC1,
    OBC2,
    OBC_OFFSET,
    Angles,
    Bonds,
    GeneralisedBorn,
    Pairs,
    PeriodicTorsions,
    RyckaertBellemans,
)
from ._lepton import Untranslatable
from ._openmm_custom import READERS
from ._openmm_tables import plain, table

# OpenMM's own constants differ from force to force in their seventh digit.
AGREEMENT = 1e-6, 1e-4  # relative; in kJ/mol, or that for each nm
ACE_TENSION = 2.25936  # kJ/mol/nm^2, in the implicit solvents that OpenMM ships


class Called(nn.Module):
    """One force, which OpenMM evaluates point by point in double precision.

    `seconds` is the least time that one point has taken with its forces, and infinite until then.
    """

    def __init__(self, force: Any, masses: Sequence[float]) -> None:
        super().__init__()
        self.name: str = force.getName()
        self.seconds = math.inf
        system = openmm.System()
        for mass in masses:
            system.addParticle(mass)
        system.addForce(copy.deepcopy(force))
        platform = openmm.Platform.getPlatformByName("Reference")
        self._context = openmm.Context(system, openmm.VerletIntegrator(1), platform)

    def __deepcopy__(self, memo: object) -> "Called":
        return self  # it holds no tensor, and a context cannot be copied

    def forward(self, x: Tensor) -> Tensor:
        points = x.detach().permute(2, 0, 1).cpu().numpy()
        energies, forces = np.full(len(points), np.nan), np.zeros_like(points)
        for row in np.flatnonzero(np.isfinite(points).all((1, 2))):
            started = time.perf_counter()
            self._context.setPositions(np.ascontiguousarray(points[row]))
            state = self._context.getState(getEnergy=True, getForces=x.requires_grad)
            energies[row] = plain(state.getPotentialEnergy())
            if x.requires_grad:
                forces[row] = plain(state.getForces(asNumpy=True))
                self.seconds = min(self.seconds, time.perf_counter() - started)
        # The second term is 0, and has the gradient.
        work = (x - x.detach()) * torch.from_numpy(forces).to(x).permute(1, 2, 0).nan_to_num(
            0, 0, 0
        )
        return torch.from_numpy(energies).to(x) - work.sum((0, 1))


def as_torch(force: Any, masses: Sequence[float], trials: Tensor) -> nn.Module | None:
    """The first translation that has OpenMM's energies and forces at the trial positions."""
    called = Called(force, masses)
    expected = _with_gradient(called, trials)
    for term in _translations(force):
        found = _with_gradient(term, trials) if term else (0 * expected[0], 0 * trials)
        if all(a.allclose(b, *AGREEMENT) for a, b in zip(found, expected, strict=True)):
            return term
    return called


def _with_gradient(term: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        energies = term(x := x.clone().requires_grad_())
        if not energies.requires_grad:  # a formula may be a constant
            return energies, torch.zeros_like(x)
        return energies.detach(), torch.autograd.grad(energies.sum(), x)[0]


def _translations(force: Any) -> Iterator[nn.Module | None]:
    """`None` stands for a force with no terms."""
    simple = {
        openmm.HarmonicBondForce: (Bonds, "Bond"),
        openmm.HarmonicAngleForce: (Angles, "Angle"),
        openmm.PeriodicTorsionForce: (PeriodicTorsions, "Torsion"),
        openmm.RBTorsionForce: (RyckaertBellemans, "Torsion"),
    }
    # The trial positions may all lie within a cutoff or a box that others do not.
    has_cutoff = hasattr(force, "NoCutoff") and force.getNonbondedMethod() != force.NoCutoff
    if has_cutoff or force.usesPeriodicBoundaryConditions():
        return
    if type(force) in simple:
        term, kind = simple[type(force)]
        yield term(rows) if (rows := table(force, kind)) else None
    elif isinstance(force, openmm.NonbondedForce):
        yield Pairs(rows) if (rows := _pairs(force)) else None
    elif isinstance(force, openmm.GBSAOBCForce):
        atoms = [[q, r - OBC_OFFSET, s * (r - OBC_OFFSET)] for q, r, s in table(force, "Particle")]
        screening = 1 / force.getSoluteDielectric() - 1 / force.getSolventDielectric()
        yield GeneralisedBorn(atoms, OBC2, screening, plain(force.getSurfaceAreaEnergy()))
    elif isinstance(force, openmm.CustomGBForce):
        yield from _custom_obc(force)
    for custom, read in READERS.items():
        if isinstance(force, custom):
            with contextlib.suppress(Untranslatable, RecursionError):
                yield read(force)


def _pairs(force: Any) -> list[list[float]]:
    atoms = enumerate(table(force, "Particle"))
    pairs = {
        (i, j): [a[0] * b[0], (a[1] + b[1]) / 2, math.sqrt(a[2] * b[2])]
        for (i, a), (j, b) in itertools.combinations(atoms, 2)
    }
    pairs |= {(min(i, j), max(i, j)): own for i, j, *own in table(force, "Exception")}
    return [[*pair, *own] for pair, own in pairs.items() if own[0] or own[2]]


def _custom_obc(force: Any) -> Iterator[nn.Module]:
    """OpenMM writes these models as formulas. We recognise them by their values.

    On alanine dipeptide the formulas take a quarter longer for energies alone, and about as long
    with forces.
    """
    formulas = " ".join(row[0] for row in table(force, "EnergyTerm"))
    found = [re.search(rf"{x}Dielectric=([\d.]+)", formulas) for x in ("solute", "solvent")]
    if force.getNumPerParticleParameters() == 3 and found[0] and found[1]:
        screening = 1 / float(found[0][1]) - 1 / float(found[1][1])
        for variant, tension in itertools.product((OBC1, OBC2), (ACE_TENSION, 0)):
            yield GeneralisedBorn(table(force, "Particle"), variant, screening, tension)
