"""A molecule's bond lengths, bond angles and torsions, as free coordinates."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ._array import ArraySpace
from ._declaration import declare_box
from ._geometry import angles, by_atom, cross, dihedrals, distances, unit
from ._space import wrap
from ._variables import Variable
from ._z_matrix import ZMatrix

FARTHEST = 15.0  # of a log-length or a logit, beyond which atoms would overflow or fall on a line
NEWTON_STEPS, SETTLED = 30, 1e-3  # a few do from a sound structure; a gain in kT
PROBE = 1e-4  # for the Hessian's differences: a hundredth of the stiffest coordinate's width
SOFTEST = 0.5  # a curvature, in kT: that of an angle with no force on it


class InternalCoordinates(ArraySpace):
    """The torsions that turn freely, and then the stiff coordinates, whitened.

    A stiff coordinate is the logarithm of a length, or the logit of an angle within its range.
    Points are centred, in one orientation. The inverse ignores both, and the log det includes the
    volume of all orientations, so that Z is that of `Particles`.
    """

    calibrated = "low", "width", "centre", "root"  # they follow the given positions

    pairs: Tensor
    triples: Tensor
    quadruples: Tensor
    low: Tensor
    width: Tensor
    centre: Tensor
    root: Tensor
    unmixed: Tensor
    placed: Tensor

    def __init__(self, z: ZMatrix) -> None:
        count, spans = len(z.rows), dict(enumerate(z.ranges))
        free = [k for k, span in spans.items() if span is None]
        held = {k: span for k, span in spans.items() if span}
        quadruples = [z.rows[3 + k] for k in (*free, *held)]
        pairs, triples = [row[:2] for row in z.rows[1:]], [row[:3] for row in z.rows[2:]]
        self.torsions = len(free)
        names = [
            f"{kind} {'-'.join(map(str, atoms))}"
            for kind, each in (
                ("torsion", quadruples[: len(free)]),
                ("length", pairs),
                ("angle", triples),
                ("dihedral", quadruples[len(free) :]),
            )
            for atoms in each
        ]
        circles = dict.fromkeys(range(len(free)), (-math.pi, math.pi))
        super().__init__(declare_box(len(names), None, circles, names), Variable("x", (count, 3)))
        self.bounds, self.periods = {}, {}
        low, high = (
            torch.tensor([(0, math.pi)] * len(triples) + list(held.values()), dtype=torch.float64)
            .view(-1, 2, 1)
            .unbind(1)
        )
        stiff = torch.eye(self.dim - len(free), dtype=torch.float64)
        self._keep(
            pairs=torch.tensor(pairs),
            triples=torch.tensor(triples, dtype=torch.long).view(-1, 3),
            quadruples=torch.tensor(quadruples, dtype=torch.long).view(-1, 4),
            low=low,
            width=high - low,
            centre=stiff.new_zeros(len(stiff), 1),
            root=stiff,
            unmixed=torch.tensor([*free, *held], dtype=torch.long).argsort(),
            placed=torch.tensor([row[0] for row in z.rows]).argsort(),
        )
        self._levels = _levels(z)
        self._log_volume = math.log(4 * math.pi * (math.tau if count > 2 else 1) / count**1.5)

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        rows, bonds = inputs.reshape(-1, self.dim).T, len(self.pairs)
        stiff = torch.addmm(self.centre, self.root, rows[self.torsions :]).clamp(
            -FARTHEST, FARTHEST
        )
        bends, held = (self.low + self.width * stiff[bonds:].sigmoid()).tensor_split([bonds - 1])
        turns = torch.cat([rows[: self.torsions], held]).index_select(0, self.unmixed)
        x = self._built(stiff[:bonds].exp(), bends, turns).index_select(0, self.placed)
        points = (x - x.mean(0)).flatten(0, 1).T.reshape(*inputs.shape[:-1], -1)
        return points, self._log_det(stiff, bends).view(inputs.shape[:-1])

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        torsions, lengths, bends, shares = self._measured(inputs)
        stiff = torch.cat([lengths.log(), shares.logit()])
        whitened = torch.linalg.solve_triangular(self.root, stiff - self.centre, upper=False)
        points = torch.cat([torsions, whitened]).T.reshape(*inputs.shape[:-1], -1)
        return points, -self._log_det(stiff, bends).view(inputs.shape[:-1])

    def contains(self, points: Tensor) -> Tensor:
        """Not a mirror image, nor the other isomer of a double bond."""
        _, lengths, _, shares = self._measured(points)
        inside = ((shares > 0) & (shares < 1)).all(0) & ((lengths > 0) & lengths.isfinite()).all(0)
        return inside.view(points.shape[:-1])

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return dict(list(self.box.ranges(corners).items())[: self.torsions or None])

    def whiten(self, energy: Callable[[Tensor], Tensor], positions: Tensor) -> None:
        """Make the stiff coordinates a standard normal about this energy's nearest minimum."""
        point = self.inverse(positions.reshape(1, -1))[0]
        stiff = slice(self.torsions, None)
        steps = torch.eye(self.dim).to(point)[stiff]

        def values(points: Tensor) -> Tensor:
            x, log_det = self(points)
            return energy(self.layout.in_shape(x)) - log_det

        for _ in range(NEWTON_STEPS):
            with torch.enable_grad():
                probes = (point + PROBE * torch.cat([0 * point, steps, -steps])).requires_grad_()
                slopes = torch.autograd.grad(values(probes).sum(), probes)[0][:, stiff]
            hessian = torch.sub(*slopes[1:].chunk(2)) / (2 * PROBE)
            curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
            covariance = axes / curvatures.abs().clamp(min=SOFTEST) @ axes.T
            shares = point.new_tensor([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])[:, None]
            trials = point - shares * (slopes[0] @ covariance @ steps)
            heights = values(trials).nan_to_num(torch.inf)
            point = trials[heights.argmin(), None]
            if heights[0] - heights.min() < SETTLED:
                break
        self._keep(centre=point[:, stiff].T, root=torch.linalg.cholesky(covariance))

    def _measured(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Free torsions, lengths, angles, and how far along its range each stiff angle lies."""
        x = by_atom(points.reshape(-1, *self.layout.shape))
        bends, turns = angles(x, self.triples), dihedrals(x, self.quadruples)
        middle = self.low + self.width / 2
        shares = 0.5 + wrap(torch.cat([bends, turns[self.torsions :]]) - middle) / self.width
        return wrap(turns[: self.torsions]), distances(x, self.pairs), bends, shares

    def _log_det(self, stiff: Tensor, bends: Tensor) -> Tensor:
        logs, logits = stiff.tensor_split([len(self.pairs)])
        ranges = self.width.log() + logsigmoid(logits) + logsigmoid(-logits)
        constant = self._log_volume + self.root.diagonal().log().sum()
        return 3 * logs.sum(0) + bends.sin().log().sum(0) + ranges.sum(0) + constant

    def _built(self, lengths: Tensor, bends: Tensor, turns: Tensor) -> Tensor:
        """The atoms in the order of the Z-matrix, `(atoms, 3, n)`."""
        zero, along, away = 0 * lengths[0], lengths[1:] * bends.cos(), lengths[1:] * bends.sin()
        first = [[zero, zero, zero], [lengths[0], zero, zero]]
        first += [[lengths[0] - along[0], away[0], zero]] if len(bends) else []
        x = torch.stack([torch.stack(atom) for atom in first])
        offsets = torch.stack([along[1:], away[1:] * turns.cos(), away[1:] * turns.sin()], 1)
        for start, references in self._levels:
            parent, behind, last = (
                x.index_select(0, self.placed.new_tensor(k)) for k in references
            )
            axis = unit(behind - parent)
            normal = unit(cross(last - behind, axis))
            a, b, c = offsets[start : start + len(parent), :, None].unbind(1)
            x = torch.cat([x, parent + a * axis + b * cross(axis, normal) + c * normal])
        return x


def _levels(z: ZMatrix) -> list[tuple[int, list[tuple[int, ...]]]]:
    """Runs of rows that need none of each other, with the rows that they do need."""
    place, runs = {row[0]: k for k, row in enumerate(z.rows)}, list[tuple[int, list[list[int]]]]()
    for k, row in enumerate(z.rows[3:]):
        needed = [place[atom] for atom in row[1:]]
        if not runs or max(needed) >= 3 + runs[-1][0]:
            runs.append((k, []))
        runs[-1][1].append(needed)
    return [(start, list(zip(*rows, strict=True))) for start, rows in runs]
