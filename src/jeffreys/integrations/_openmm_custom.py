"""Reading OpenMM's custom forces and correction maps. `None` stands for a force with no terms."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import openmm
import torch
from torch import Tensor, nn

from ._custom_terms import (
    AXES,
    GEOMETRY,
    CorrectionMaps,
    Custom,
    CustomGeneralisedBorn,
    Measure,
    OverAtoms,
    OverPairs,
)
from ._formula import Formula
from ._lepton import Untranslatable
from ._openmm_tables import plain, table
from ._tabulated import Lookup, Spline

Pair = tuple[int, int]


class _Scope:
    """What all the formulas of one force can use."""

    def __init__(self, force: Any) -> None:
        names, values = (_each(force, "GlobalParameter", x) for x in ("Name", "DefaultValue"))
        self._globals = dict(zip(names, torch.tensor(values, dtype=torch.float64), strict=True))
        self._tables = {}
        if hasattr(force, "getNumTabulatedFunctions"):
            names, functions = (_each(force, "TabulatedFunction", x) for x in ("Name", ""))
            self._tables = dict(zip(names, map(_tabulated, functions), strict=True))

    def formula(self, text: str, parameters: Mapping[str, Tensor]) -> Formula:
        return Formula(text, self._globals | dict(parameters), self._tables)


def _each(force: Any, kind: str, what: str) -> list[Any]:
    return [
        getattr(force, f"get{kind}{what}")(k) for k in range(getattr(force, f"getNum{kind}s")())
    ]


def _tabulated(function: Any) -> Lookup | Spline:
    kind = re.fullmatch(r"(Discrete|Continuous)(\d)DFunction", type(function).__name__)
    if not kind:
        raise Untranslatable(f"unknown table {type(function).__name__}")
    given, dim, discrete = function.getFunctionParameters(), int(kind[2]), kind[1] == "Discrete"
    if dim == 1:  # which alone does not give its size
        given = [-1, given] if discrete else [-1, *given]
    values = np.reshape(given[dim], given[:dim], order="F")
    if discrete:
        return Lookup(values)
    return Spline(values, np.reshape(given[dim + 1 :], (dim, 2)).tolist(), function.getPeriodic())


def _parameters(force: Any, kind: str, rows: Sequence[Sequence[float]]) -> dict[str, Tensor]:
    """A column `(rows, 1)` for each name."""
    columns = torch.tensor(rows, dtype=torch.float64).T[..., None].contiguous()
    return dict(zip(_each(force, f"Per{kind}Parameter", "Name"), columns, strict=True))


def _of_pairs(parameters: Mapping[str, Tensor], first: Tensor, second: Tensor) -> dict[str, Tensor]:
    ends = ("1", first), ("2", second)
    return {name + end: x[atoms] for name, x in parameters.items() for end, atoms in ends}


def _excluded(force: Any) -> set[Pair]:
    return {pair for i, j in _each(force, "Exclusion", "Particles") for pair in ((i, j), (j, i))}


def _bonded(force: Any, kind: str, text: str, measures: Mapping[str, Measure]) -> nn.Module | None:
    if not (rows := table(force, kind)):
        return None
    formula = _Scope(force).formula(text, _parameters(force, kind, [row[-1] for row in rows]))
    return Custom(torch.tensor([row[:-1] for row in rows]).flatten(1), formula, measures)


def _bonds(force: Any) -> nn.Module | None:
    return _bonded(force, "Bond", force.getEnergyFunction(), {"r": ("distance", [0, 1])})


def _angles(force: Any) -> nn.Module | None:
    return _bonded(force, "Angle", force.getEnergyFunction(), {"theta": ("angle", [0, 1, 2])})


def _torsions(force: Any) -> nn.Module | None:
    measures = {"theta": ("dihedral", [0, 1, 2, 3])}
    return _bonded(force, "Torsion", force.getEnergyFunction(), measures)


def _compound_bonds(force: Any) -> nn.Module | None:
    size = force.getNumParticlesPerBond()
    measures = {f"{axis}{k + 1}": (axis, [k]) for axis in AXES for k in range(size)}

    def as_variable(call: re.Match[str]) -> str:
        particles = re.findall(r"\d+", call[2])
        name = ":".join([call[1], *particles])
        measures[name] = call[1], [int(k) - 1 for k in particles]
        return name

    calls = rf"\b({'|'.join(GEOMETRY)})\(((?:\s*p\d+\s*,?)+)\)"
    return _bonded(force, "Bond", re.sub(calls, as_variable, force.getEnergyFunction()), measures)


def _nonbonded(force: Any) -> nn.Module | None:
    atoms, excluded = range(force.getNumParticles()), _excluded(force)
    pairs = []
    for one, other in _each(force, "InteractionGroup", "Parameters") or [(atoms, atoms)]:
        # A pair counts once in each group that has it.
        own = set(itertools.product(one, other)) - excluded
        pairs += sorted((i, j) for i, j in own if i < j or (j, i) not in own)
    if not pairs:
        return None
    scope, indices = _Scope(force), torch.tensor(pairs)
    parameters = _parameters(force, "Particle", _each(force, "Particle", "Parameters"))
    computed = {name: scope.formula(x, parameters) for name, x in table(force, "ComputedValue")}
    for name, value in computed.items():
        value.check_variables([])
        parameters[name] = value(parameters.__getitem__).expand(len(atoms), 1)
    formula = scope.formula(force.getEnergyFunction(), _of_pairs(parameters, *indices.T))
    return Custom(indices, formula, {"r": ("distance", [0, 1])})


def _generalised_born(force: Any) -> nn.Module | None:
    scope, excluded = _Scope(force), _excluded(force)
    parameters = _parameters(force, "Particle", _each(force, "Particle", "Parameters"))
    pairs = torch.triu_indices(force.getNumParticles(), force.getNumParticles(), 1).T
    values: dict[str, nn.Module] = {}

    def part(text: str, kind: int, both_orders: bool) -> nn.Module:
        if kind == force.SingleParticle:
            formula = scope.formula(text, parameters)
            formula.check_variables([*values, *AXES])
            return OverAtoms(formula)
        skipped = excluded if kind == force.ParticlePair else set()
        rows = torch.tensor([tuple(x) not in skipped for x in pairs.tolist()]).nonzero()[:, 0]
        ends = pairs[rows].T.contiguous()
        first, second = (ends, ends.flip(0)) if both_orders else ends
        formula = scope.formula(text, _of_pairs(parameters, first, second))
        formula.check_variables(["r", *(name + end for name in values for end in "12")])
        return OverPairs(formula, rows, first, second)

    for name, text, kind in table(force, "ComputedValue"):
        values[name] = part(text, kind, both_orders=True)
    energies = [part(text, kind, both_orders=False) for text, kind in table(force, "EnergyTerm")]
    return CustomGeneralisedBorn(pairs, values, energies) if energies else None


def _correction_maps(force: Any) -> nn.Module | None:
    tables: dict[int, list[list[int]]] = {}
    for index, *atoms in table(force, "Torsion"):
        tables.setdefault(index, []).append(atoms)
    maps = []
    for size, energies in (map(plain, force.getMapParameters(index)) for index in tables):
        closed = np.pad(np.reshape(energies, (size, size), order="F"), (0, 1), "wrap")
        maps.append(Spline(closed, [(0, math.tau)] * 2, periodic=True))
    return CorrectionMaps(maps, list(tables.values())) if maps else None


READERS: dict[type, Callable[[Any], nn.Module | None]] = {
    openmm.CustomBondForce: _bonds,
    openmm.CustomAngleForce: _angles,
    openmm.CustomTorsionForce: _torsions,
    openmm.CustomCompoundBondForce: _compound_bonds,
    openmm.CustomNonbondedForce: _nonbonded,
    openmm.CustomGBForce: _generalised_born,
    openmm.CMAPTorsionForce: _correction_maps,
}
