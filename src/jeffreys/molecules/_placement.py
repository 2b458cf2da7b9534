"""Positions from the lengths and angles of a Z-matrix. Points lie along the last axis."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._geometry import cross, dot, unit
from ._z_matrix import Row


def frame(parent: Tensor, behind: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unit vectors: along the bond behind, toward a dihedral of 0, and toward a right angle."""
    axis = unit(behind - parent)
    normal = unit(cross(last - behind, axis))
    return axis, cross(axis, normal), normal


class Placement(nn.Module):
    """It places at once each run of rows that need none of each other."""

    placed: Tensor

    def __init__(self, rows: Sequence[Row]) -> None:
        super().__init__()
        place = {row.atoms[0]: k for k, row in enumerate(rows)}
        runs: list[tuple[int, bool, list[list[int]]]] = []
        for k, row in enumerate(rows[3:], 3):
            needed, bridge = [place[atom] for atom in row.atoms[1:]], row.kind == "bridge"
            if not runs or max(needed) >= runs[-1][0] or bridge != runs[-1][1]:
                runs.append((k, bridge, []))
            runs[-1][2].append(needed)
        self._runs = [(k, bridge, list(zip(*each, strict=True))) for k, bridge, each in runs]
        self.register_buffer("placed", torch.tensor(list(place)).argsort(), persistent=False)

    def forward(self, length: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms `(atoms, 3, n)`, and where all the rings close.

        Args:
            length: between the first two atoms.
            offsets: `(atoms - 2, 3, n)`, of each later atom from its parent, in its `frame`. For a
                bridge, they are its two lengths and its dihedral.
        """
        zero, closed = 0 * length, torch.ones_like(length, dtype=torch.bool)
        first = [[zero, zero, zero], [length, zero, zero]]
        first += [[length - along, away, zero] for along, away, _ in offsets[:1]]
        x = torch.stack([torch.stack(atom) for atom in first])
        for start, bridge, references in self._runs:
            parent, behind, last = (
                x.index_select(0, self.placed.new_tensor(k)) for k in references
            )
            axis, side, normal = frame(parent, behind, last)
            a, b, c = offsets[start - 2 : start - 2 + len(parent)].unbind(1)
            if bridge:
                span = dot(behind - parent, axis)
                along = (a.square() + span.square() - b.square()) / (2 * span)
                reached = along.abs() < a
                # A ring that cannot close has no weight, but its atoms still need finite places.
                away = (a.square() - along.square().where(reached, 0)).sqrt()
                a, b, c, closed = along, away * c.cos(), away * c.sin(), closed & reached.all(0)
            step = a[:, None] * axis + b[:, None] * side + c[:, None] * normal
            x = torch.cat([x, parent + step])
        return x.index_select(0, self.placed), closed
