"""A molecule's bond lengths, bond angles and torsions, as free coordinates."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._run.arguments import CPU
from .._run.random import Random
from ..spaces._array import ArraySpace
from ..spaces._declaration import declare_box
from ..spaces._space import wrap
from ..spaces._variables import Variable
from ._fixed_bonds import FixmanFactor
from ._geometry import angles, by_atom, dihedrals, distances, dot, unit
from ._molecule import Molecule
from ._z_matrix import Placement, Saved, frame, z_matrix

FARTHEST = 15.0  # of a log-length or a logit, beyond which atoms would overflow or fall on a line
NEWTON_STEPS, SETTLED = 30, 1e-3  # a few do from a sound structure; a gain in kT
PROBE = 1e-4  # for the Hessian's differences: a hundredth of the stiffest coordinate's width
SOFTEST = 0.5  # a curvature, in kT: that of an angle with no force on it
FOLD_SCALE = 0.4  # a ring folds by 60 degrees at most, and this spreads that over most of a circle


class _Coordinates(NamedTuple):
    """Before the whitening, with a row for each coordinate."""

    torsions: Tensor
    folds: Tensor
    log_lengths: Tensor
    logits: Tensor  # of the angles, and then of the held dihedrals
    bends: Tensor  # each straight atom's direction, in a stereographic projection


class InternalCoordinates(ArraySpace):
    """The torsions and ring folds that turn freely, and then the stiff coordinates, whitened.

    Points are centred, in one orientation. The inverse ignores both, and the log det includes the
    volume of all orientations, so that Z is that of `Particles`. With fixed bonds, it also has the
    Fixman factor, and the inverse ignores their lengths.
    """

    calibrated = "low", "width", "centre", "root"  # they follow the given positions

    pairs: Tensor
    triples: Tensor
    quadruples: Tensor
    straight: Tensor
    spans: Tensor
    centres: Tensor
    handedness: Tensor
    fixed: Tensor
    powers: Tensor
    low: Tensor
    width: Tensor
    centre: Tensor
    root: Tensor
    lengths_of: Tensor
    turns_of: Tensor
    order: Tensor

    def __init__(self, molecule: Molecule, saved: Saved | None = None) -> None:
        z, count = z_matrix(molecule, saved), len(molecule.positions)
        bent, straight, bridges = (
            [row for row in z.rows[2:] if row.kind == kind]
            for kind in ("bent", "straight", "bridge")
        )
        torsions, folds = ([x for x in rows if not x.range] for rows in (bent[1:], bridges))
        held = [row for row in z.rows if row.range]
        pairs = [pair for row in z.rows for pair in row.pairs]
        rods = [pair for pair in pairs if frozenset(pair) in molecule.fixed]
        pairs = [pair for pair in pairs if pair not in rods]
        groups: dict[str, Sequence[tuple[int, ...]]] = {
            "torsion": [row.atoms for row in torsions],
            "fold": [row.atoms for row in folds],
            "length": pairs,
            "angle": [row.atoms[:3] for row in bent],
            "dihedral": [row.atoms for row in held],
            "bend": [row.atoms for row in straight],
            "side bend": [row.atoms for row in straight],
        }
        names = [f"{kind} {'-'.join(map(str, x))}" for kind, each in groups.items() for x in each]
        self.torsions = len(torsions) + len(folds)
        circles = dict.fromkeys(range(self.torsions), (-math.pi, math.pi))
        super().__init__(declare_box(len(names), None, circles, names), Variable("x", (count, 3)))
        self.bounds, self.periods = {}, {}
        self.description = f"a molecule of {count} atoms"
        self._sizes = (
            len(torsions),
            len(folds),
            len(pairs),
            len(bent) + len(held),
            2 * len(straight),
        )
        self._kinds = len(bent), len(straight), len(bridges)

        ranges = [(0, math.pi)] * len(bent) + [row.range for row in held]
        low, high = torch.tensor(ranges, dtype=torch.float64).view(-1, 2, 1).unbind(1)
        stiff = torch.eye(self.dim - self.torsions, dtype=torch.float64)
        by_kind, turned = [*bent, *straight, *bridges], [*torsions, *folds, *held]
        sides = [row.pairs[0] for row in (z.rows[1], *by_kind)] + [x.pairs[1] for x in bridges]
        bridged = {pair for row in bridges for pair in row.pairs}
        self._keep(
            pairs=_table(pairs, 2),
            triples=_table(groups["angle"], 3),
            quadruples=_table([row.atoms for row in turned], 4),
            straight=_table(groups["bend"], 4),
            spans=_table([row.atoms[1:3] for row in bridges], 2),
            centres=_table(z.centres, 4),
            handedness=low.new_tensor([molecule.dihedral(*x) for x in z.centres]).sign()[:, None],
            fixed=low.new_tensor([molecule.fixed[frozenset(pair)] for pair in rods])[:, None],
            powers=low.new_tensor([3 - (pair in bridged) for pair in pairs]),
            low=low,
            width=high - low,
            centre=stiff.new_zeros(len(stiff), 1),
            root=stiff,
            lengths_of=_places(sides, pairs + rods),
            turns_of=_places(bent[1:] + bridges, turned),
            order=_places(z.rows[2:], by_kind),
        )
        self.placement, self.fixman = Placement(z.rows), FixmanFactor(molecule) if rods else None
        self._log_volume = math.log(4 * math.pi * (math.tau if count > 2 else 1) / count**1.5)
        for pair in rods:
            self._log_volume += (2 - (pair in bridged)) * math.log(molecule.fixed[frozenset(pair)])
        if rods:
            self.description += f" and {len(rods)} fixed bonds"
        self.molecule = molecule
        self.measure = molecule.unit, dict(molecule.fixed), list(molecule.masses) if rods else []

    def as_saved(self, names: Sequence[str]) -> "InternalCoordinates":
        if tuple(names) == self.box.names:
            return self
        rows = [name.rpartition(" ")[::2] for name in names]
        turning = [tuple(map(int, x.split("-"))) for kind, x in rows if kind in ("torsion", "fold")]
        chains = sum(kind == "angle" for kind, _ in rows) == len(self.molecule.positions) - 2
        other = InternalCoordinates(self.molecule, Saved(turning, chains))
        if tuple(names) != other.box.names:
            raise ValueError(
                "the file was fitted to another molecule, or to positions that give other internal "
                "coordinates. Give the positions of the fit."
            )
        return other

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        turns, whitened = inputs.reshape(-1, self.dim).T.tensor_split([self.torsions])
        stiff = torch.addmm(self.centre, self.root, whitened).clamp(-FARTHEST, FARTHEST)
        parts = _Coordinates(*turns.split(self._sizes[:2]), *stiff.split(self._sizes[2:]))
        x, closed = self.placement(*self._offsets(parts))
        log_det = self._log_det(parts, x)
        if len(self.spans):
            log_det = log_det.where(closed & self._is_handed(x), -torch.inf)
        points = (x - x.mean(0)).flatten(0, 1).T.reshape(*inputs.shape[:-1], -1)
        return points, log_det.view(inputs.shape[:-1])

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        parts = self._measured(x := by_atom(inputs.reshape(-1, *self.layout.shape)))
        stiff = torch.cat(parts[2:]).clamp(-FARTHEST, FARTHEST)
        whitened = torch.linalg.solve_triangular(self.root, stiff - self.centre, upper=False)
        points = torch.cat([*parts[:2], whitened]).T.reshape(*inputs.shape[:-1], -1)
        return points, -self._log_det(parts, x).view(inputs.shape[:-1])

    def contains(self, points: Tensor) -> Tensor:
        """Not a mirror image, nor the other isomer of a double bond."""
        parts = self._measured(x := by_atom(points.reshape(-1, *self.layout.shape)))
        sound = parts.log_lengths.isfinite().all(0) & x.isfinite().all(1).all(0)
        return (sound & ~parts.logits.isnan().any(0) & self._is_handed(x)).view(points.shape[:-1])

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return dict(list(self.box.ranges(corners).items())[: self.torsions or None])

    def whitened(self, energy: Callable[[Tensor], Tensor]) -> "InternalCoordinates":
        """With the stiff coordinates a standard normal about this energy's nearest minimum.

        A ring that was given flat may sit on the barrier between its shapes. So it is shaken, and
        if it then relaxes to a puckered one, the coordinates are chosen anew.
        """
        molecule, start = self.molecule, self.molecule.positions.reshape(1, -1)
        flat = [ring for ring in molecule.rings() if len(ring) > 3 and not molecule.puckers(ring)]
        lowest = self._whiten(energy, start)
        if not flat:
            return self
        shake = Random(0, "rings", CPU).normal(1, self.dim) * ~self.periodic
        shaken = self(self.inverse(lowest)[0] + shake)[0]
        positions = copy.deepcopy(self)._whiten(energy, shaken).view(-1, 3)  # noqa: SLF001
        relaxed = replace(molecule, positions=positions)
        if any(map(relaxed.puckers, flat)):
            return InternalCoordinates(relaxed).whitened(energy)
        return self

    def _whiten(self, energy: Callable[[Tensor], Tensor], positions: Tensor) -> Tensor:
        """Return the minimum."""
        point = self.inverse(positions)[0]
        stiff = slice(self.torsions, None)
        point[:, stiff].clamp_(-FARTHEST / 2, FARTHEST / 2)  # the atoms may be given on a line
        steps = torch.eye(self.dim).to(point)[stiff]
        if not len(steps):
            return positions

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
        lowest = self(point)[0]
        self._keep(centre=point[:, stiff].T, root=torch.linalg.cholesky(covariance))
        return lowest

    def _offsets(self, parts: _Coordinates) -> tuple[Tensor, Tensor]:
        """What `Placement` takes."""
        lengths = torch.cat([parts.log_lengths.exp(), self.fixed.expand(-1, parts.logits.shape[1])])
        first, bent, straight, near, far = lengths.index_select(0, self.lengths_of).split(
            [1, *self._kinds, self._kinds[2]]
        )
        bends, held = (self.low + self.width * parts.logits.sigmoid()).tensor_split([len(bent)])
        folds = math.pi + _squeezed(parts.folds, FOLD_SCALE) if len(near) else parts.folds
        turns = torch.cat([parts.torsions, folds, held]).index_select(0, self.turns_of)
        turns, folds = torch.cat([0 * bends[:1], turns]).split([len(bent), len(near)])
        away = bent * bends.sin()
        offsets = torch.stack([bent * bends.cos(), away * turns.cos(), away * turns.sin()], 1)
        if len(straight) or len(near):
            u, v = parts.bends.split([len(straight)] * 2)
            scale = 2 * straight / (1 + u.square() + v.square())
            others = (straight - scale, scale * u, scale * v), (near, far, folds)
            offsets = torch.cat([offsets, *(torch.stack(x, 1) for x in others)])
            offsets = offsets.index_select(0, self.order)
        return first[0], offsets

    def _measured(self, x: Tensor) -> _Coordinates:
        """A dihedral that is outside its range has a logit of NaN."""
        torsions, folds, held = dihedrals(x, self.quadruples).tensor_split(
            [self._sizes[0], self.torsions]
        )
        middle = self.low + self.width / 2
        shares = 0.5 + wrap(torch.cat([angles(x, self.triples), held]) - middle) / self.width
        atom, *others = (x.index_select(0, column) for column in self.straight.T)
        along, u, v = (dot(unit(atom - others[0]), axis) for axis in frame(*others))
        return _Coordinates(
            wrap(torsions),
            wrap(_squeezed(folds - math.pi, 1 / FOLD_SCALE)),
            distances(x, self.pairs).log(),
            shares.logit(),
            torch.cat([u / (1 - along), v / (1 - along)]).nan_to_num(0),  # if all lie on one line
        )

    def _is_handed(self, x: Tensor) -> Tensor:
        if not len(self.centres):
            return torch.ones_like(x[0, 0], dtype=torch.bool)
        return (self.handedness * dihedrals(x, self.centres) > 0).all(0)

    def _log_det(self, parts: _Coordinates, x: Tensor) -> Tensor:
        logits, bent = parts.logits, slice(self._kinds[0])
        ranges = self.width.log() + logsigmoid(logits) + logsigmoid(-logits)
        sines = (math.pi * logits[bent].sigmoid()).sin()
        log_det = self.powers @ parts.log_lengths + sines.log().sum(0) + ranges.sum(0)
        if len(self.straight):
            squares = parts.bends.square().unflatten(0, (2, -1)).sum(0)
            log_det = log_det + (math.log(4) - 2 * squares.log1p()).sum(0)
        if len(self.spans):
            slopes = FOLD_SCALE / (1 - (1 - FOLD_SCALE**2) * (parts.folds / 2).sin().square())
            log_det = log_det + slopes.log().sum(0) - distances(x, self.spans).log().sum(0)
        if self.fixman:
            log_det = log_det + self.fixman(x)
        return log_det + (self._log_volume + self.root.diagonal().log().sum())


def _squeezed(turns: Tensor, scale: float) -> Tensor:
    """The Moebius map of the circle that has this slope at 0."""
    return 2 * (scale * (turns / 2).sin()).atan2((turns / 2).cos())


def _table(rows: Sequence[tuple[int, ...]], size: int) -> Tensor:
    return torch.tensor(rows, dtype=torch.long).view(-1, size)


def _places(wanted: Sequence[object], among: Sequence[object]) -> Tensor:
    return torch.tensor([among.index(each) for each in wanted], dtype=torch.long)
