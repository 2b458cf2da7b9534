"""The standard terms of a molecular force field, in torch.

Each maps positions `(atoms, 3, n)` in nm to energies `(n,)` in kJ/mol.
"""

import torch
from torch import Tensor, nn

from ..molecules._geometry import angles, dihedrals, distances

COULOMB = 138.93545764438198  # kJ nm / mol, between two elementary charges
OBC_OFFSET, PROBE_RADIUS = 0.009, 0.14  # nm, as in Onufriev, Bashford and Case's model
OBC1, OBC2 = (0.8, 0.0, 2.909125), (1.0, -0.8, 4.85)  # the coefficients of its two variants


class Term(nn.Module):
    """A sum over a table, whose rows are `size` atoms and then their parameters."""

    size: int
    atoms: Tensor
    parameters_of: Tensor

    def __init__(self, table: list[list[float]]) -> None:
        super().__init__()
        rows = torch.tensor(table, dtype=torch.float64)
        self.register_buffer("atoms", rows[:, : self.size].long())
        self.register_buffer("parameters_of", rows[:, self.size :].T[..., None].contiguous())


class Bonds(Term):
    size = 2

    def forward(self, x: Tensor) -> Tensor:
        length, k = self.parameters_of
        return (k / 2 * (distances(x, self.atoms) - length).square()).sum(0)


class Angles(Term):
    size = 3

    def forward(self, x: Tensor) -> Tensor:
        angle, k = self.parameters_of
        return (k / 2 * (angles(x, self.atoms) - angle).square()).sum(0)


class PeriodicTorsions(Term):
    size = 4

    def forward(self, x: Tensor) -> Tensor:
        periodicity, phase, k = self.parameters_of
        return (k * (1 + (periodicity * dihedrals(x, self.atoms) - phase).cos())).sum(0)


class RyckaertBellemans(Term):
    size = 4

    def forward(self, x: Tensor) -> Tensor:
        cosine, total = -dihedrals(x, self.atoms).cos(), x.new_zeros(())
        for coefficient in self.parameters_of.flip(0):
            total = total * cosine + coefficient
        return total.sum(0)


class Pairs(Term):
    """Coulomb and Lennard-Jones."""

    size = 2

    def forward(self, x: Tensor) -> Tensor:
        charges, sigma, epsilon = self.parameters_of
        inverse = distances(x, self.atoms).reciprocal()
        sixth = (sigma * inverse).square() ** 3
        return (COULOMB * charges * inverse + 4 * epsilon * sixth * (sixth - 1)).sum(0)


class GeneralisedBorn(Term):
    """Implicit solvent. Each atom has a charge, a radius less the offset, and a scaled radius."""

    size = 0
    pairs: Tensor

    def __init__(
        self, table: list[list[float]], variant: tuple[float, ...], screening: float, tension: float
    ) -> None:
        """`screening` is 1 / (solute's dielectric) - 1 / (solvent's); `tension` is per nm^2."""
        super().__init__(table)
        self.register_buffer("pairs", torch.triu_indices(len(table), len(table), 1).T)
        self._variant, self._screening, self._tension = variant, screening, tension

    def forward(self, x: Tensor) -> Tensor:
        (charge, inner, _), (i, j) = self.parameters_of, self.pairs.T
        r, radius = distances(x, self.pairs), inner + OBC_OFFSET
        psi = x.new_zeros(len(x), x.shape[2])
        for own, other in ((i, j), (j, i)):
            psi = psi.index_add(0, own, self._descreening(r, own, other))
        a, b, c = self._variant
        born = 1 / (1 / inner - (psi * (a + psi * (b + psi * c))).tanh() / radius)
        product, squares = born.index_select(0, i) * born.index_select(0, j), r.square()
        effective = (squares + product * (squares / (-4 * product)).exp()).rsqrt()
        polar = (charge.square() / born).sum(0) / 2 + (charge[i] * charge[j] * effective).sum(0)
        area = 4 * torch.pi * (radius + PROBE_RADIUS).square() * (radius / born) ** 6
        return self._tension * area.sum(0) - COULOMB * self._screening * polar

    def _descreening(self, r: Tensor, own: Tensor, other: Tensor) -> Tensor:
        """How much of the solvent around one atom the other displaces."""
        inner, scaled = self.parameters_of[1][own], self.parameters_of[2][other]
        near, far = (r - scaled).abs().maximum(inner).reciprocal(), (r + scaled).reciprocal()
        shell = (r - scaled.square() / r) * (far.square() - near.square()) / 4
        integral = near - far + shell + (far / near).log() / (2 * r)
        return integral * (inner / 2 * (r + scaled > inner))
