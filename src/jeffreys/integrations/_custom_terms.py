"""The terms of a force field that are given by formulas or tables.

Each maps positions `(atoms, 3, n)` in nm to energies `(n,)` in kJ/mol.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..molecules._geometry import angles, dihedrals, distances
from ._formula import Formula
from ._tabulated import Spline

Measure = tuple[str, list[int]]  # a kind, and the columns of the atoms that it is taken on
AXES = {"x": 0, "y": 1, "z": 2}
GEOMETRY = {"distance": distances, "angle": angles, "dihedral": dihedrals}


class Custom(nn.Module):
    """A sum of one formula over the rows of a table of atoms."""

    atoms: Tensor

    def __init__(self, atoms: Tensor, formula: Formula, measures: Mapping[str, Measure]) -> None:
        super().__init__()
        formula.check_variables(measures)
        self.register_buffer("atoms", atoms)
        self._formula, self._measures = formula, dict(measures)

    def forward(self, x: Tensor) -> Tensor:
        def measured(name: str) -> Tensor:
            kind, columns = self._measures[name]
            atoms = self.atoms[:, columns]
            return x[atoms[:, 0], AXES[kind]] if kind in AXES else GEOMETRY[kind](x, atoms)

        return self._formula(measured).expand(len(self.atoms), x.shape[2]).sum(0)


class CorrectionMaps(nn.Module):
    """CMAP. Each map is a function of two torsions, and has a table of their eight atoms."""

    atoms: Tensor

    def __init__(self, maps: Sequence[Spline], tables: Sequence[list[list[int]]]) -> None:
        super().__init__()
        self.register_buffer("atoms", torch.tensor([row for rows in tables for row in rows]))
        self._maps, self._counts = nn.ModuleList(maps), [len(rows) for rows in tables]

    def forward(self, x: Tensor) -> Tensor:
        torsions = dihedrals(x, self.atoms.view(-1, 4)).unflatten(0, (-1, 2)).split(self._counts)
        pairs = zip(self._maps, torsions, strict=True)
        return torch.cat([energy(*both.unbind(1)) for energy, both in pairs]).sum(0)


class OverAtoms(nn.Module):
    """A formula of each atom's coordinates and computed values."""

    def __init__(self, formula: Formula) -> None:
        super().__init__()
        self._formula = formula

    def forward(self, x: Tensor, _: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        found = self._formula(lambda name: values[name] if name in values else x[:, AXES[name]])
        return found.expand(len(x), x.shape[2])


class OverPairs(nn.Module):
    """A formula of the distance and the computed values of some pairs, summed for each atom."""

    rows: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, formula: Formula, rows: Tensor, first: Tensor, second: Tensor) -> None:
        """`rows` are these pairs' among all. To take both orders, give `first` two rows."""
        super().__init__()
        self._formula = formula
        for name, indices in (("rows", rows), ("first", first), ("second", second)):
            self.register_buffer(name, indices)

    def forward(self, x: Tensor, r: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        def variable(name: str) -> Tensor:
            if name == "r":
                return r if len(r) == len(self.rows) else r.index_select(0, self.rows)
            atoms = self.first if name[-1] == "1" else self.second
            return values[name[:-1]].index_select(0, atoms.flatten()).unflatten(0, atoms.shape)

        found = self._formula(variable).expand(*self.first.shape, x.shape[2]).flatten(0, -2)
        return x.new_zeros(len(x), x.shape[2]).index_add(0, self.first.flatten(), found)


class CustomGeneralisedBorn(nn.Module):
    """Values for each atom, each computed from those before it, and then energies from them."""

    pairs: Tensor

    def __init__(
        self, pairs: Tensor, values: Mapping[str, nn.Module], energies: Sequence[nn.Module]
    ) -> None:
        super().__init__()
        self.register_buffer("pairs", pairs)
        self._names, self._values = list(values), nn.ModuleList(values.values())
        self._energies = nn.ModuleList(energies)

    def forward(self, x: Tensor) -> Tensor:
        r = distances(x, self.pairs)
        values: dict[str, Tensor] = {}
        for name, value in zip(self._names, self._values, strict=True):
            values[name] = value(x, r, values)
        return torch.cat([energy(x, r, values) for energy in self._energies]).sum(0)
