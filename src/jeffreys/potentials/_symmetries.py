"""A user's symmetries: read from their maps, and checked against the energy."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import as_float64
from .._run.random import Random
from .._run.runtime import plain_autograd
from ..spaces._box import Box
from ..spaces._custom import CustomSpace
from ..spaces._group import DeclaredGroup
from ..spaces._space import Space
from ..spaces._symmetry import scrambled
from ..spaces._variables import Layout
from ._black_box import BlackBox
from ._energy import TargetEnergy

Symmetries = Sequence[Callable[[Any], Any]]

CHECKED = 32  # points; each shows a false exchange of two particles at least half of the time
HARMLESS = 1e-3  # in kT: less than the error of log Z from a million independent draws
ROUNDINGS = 1000  # of the energy's last bit, which a long sum in another order may differ by
STEEP = 1e-3  # of the energy. Far up a wall, rounding the point changes it by many last bits
SHIFTS = (1.0, 1e3, 1e6)  # any sound confinement shows at one of these
FLAT = 1e-6  # of what moving one coordinate does


@plain_autograd()
def declare_symmetries(space: Space, maps: object, function: object, named: bool = False) -> None:
    """Add their group to the space. They take points as the user's `function` does."""
    if maps is None:
        return
    if not isinstance(maps, list | tuple) or not all(map(callable, maps)):
        raise TypeError(f"symmetries must be a list of functions, got {maps!r}")
    box, on_rows = function if isinstance(function, BlackBox) else None, []
    for index, f in enumerate(maps):
        name = getattr(f, "__name__", "")
        label = f"symmetries[{index}]" + f" ({name})" * name.isidentifier()
        on_rows.append((label, _OnRows(f, label, space.layout, box, named)))
    if on_rows:
        space.symmetries.append(group := DeclaredGroup(on_rows, space))
        space.description += " with " * bool(space.description) + f"{group.copies:,} symmetries"


@dataclass(frozen=True)
class _OnRows:
    """The one place where a user's map is called."""

    f: Callable[[Any], Any]
    label: str
    layout: Layout
    black_box: BlackBox | None
    named: bool

    def __call__(self, rows: Tensor) -> Tensor:
        rows = rows.clone()  # the map may write to its argument
        if self.black_box and not self.black_box.vectorized:
            return torch.stack([self._image(row) for row in rows.numpy()])
        return self._image(rows.numpy() if self.black_box else rows)

    def _image(self, rows: Tensor | np.ndarray) -> Tensor:
        given = self.layout.split(rows) if self.named else self.layout.in_shape(rows)
        try:
            result = self.f(dict(given) if self.named else given)
        except Exception as error:
            error.add_note(f"{self.label} gets points just as the energy does, in float64.")
            raise
        if not self.named:
            return self._like(given, result).reshape(rows.shape)
        if not isinstance(result, Mapping) or not set(result) <= set(given):
            raise TypeError(f"{self.label} must return a dict of some of {list(given)}")
        parts = (self._like(x, result.get(name, x)) for name, x in given.items())
        return torch.cat([part.reshape(*rows.shape[:-1], -1) for part in parts], -1)

    def _like(self, given: Any, result: Any) -> Tensor:
        image = as_float64(f"what {self.label} returns", result).cpu()
        if image.shape != given.shape:
            raise ValueError(
                f"{self.label} must return the shape that it gets, {tuple(given.shape)}, got "
                f"{tuple(image.shape)}"
            )
        return image


def any_copy(target: TargetEnergy, points: Tensor, random: Random) -> Tensor:
    """The user's points, each under a random symmetry. That is a move, so it keeps the weights."""
    space = target.space
    if not space.symmetries:
        return points
    rows = scrambled(space.symmetries, space.layout.flat(points).flatten(0, -2).double(), random)
    return space.round_inside(rows, points.dtype).view(points.shape)


def check_symmetries(target: TargetEnergy, points: Tensor, typical: bool = True) -> None:
    """Refuse a symmetry that changes the energy at these free points."""
    symmetries = target.evaluator.space.on(target.device).symmetries
    if not symmetries:
        return
    x = target.space(points[:: math.ceil(len(points) / CHECKED)])[0]
    energies, random = _energies(target, x), Random(0, "symmetries", target.device)
    share = max(ROUNDINGS * target.resolution, 0 if typical else STEEP)
    for symmetry in symmetries:
        for complaint, images in symmetry.trials(x, random):
            others = _energies(target, images)
            differs = ~others.isclose(energies, rtol=share, atol=HARMLESS)
            differs &= typical | (energies.isfinite() & others.isfinite())
            if differs.any():
                row = int(differs.nonzero()[0])
                raise ValueError(
                    f"{complaint}. At one point it goes from {energies[row]:.8g} to "
                    f"{others[row]:.8g}."
                )


def check_not_adrift(target: TargetEnergy, points: Tensor) -> None:
    """Refuse an energy that lets everything drift together, as free particles do in any order."""
    space, x = target.space, points[:1]
    if space.layout.is_array:
        could_be = space.dim == len(space.names) and not isinstance(space, CustomSpace)
        advice = "For a lattice of angles, pass angles=True. Else give it a mass term or a trap"
    else:
        could_be = isinstance(space, Box) and space.dim >= 4 and math.gcd(space.dim, 6) > 1
        advice = (
            "For particles, use Potential(energy, space=jf.spaces.Particles(count, dim)). "
            "Otherwise confine it"
        )
    plain = target.evaluator.kind is None and not target.evaluator.is_posterior
    if not (could_be and plain and space.box.is_identity):
        return
    at = partial(_energies, target)
    here, shifted = at(torch.cat([x, x + SHIFTS[0]]))
    if not (shifted - here).abs() < ROUNDINGS * target.resolution * (1 + here.abs()):
        return
    effect = (at(x + torch.eye(space.dim).to(x)[:4]) - here).abs().max()
    shifts = x.new_tensor(SHIFTS)[:, None]
    allowed = effect * (ROUNDINGS * target.resolution * shifts[:, 0]).clamp(FLAT, 1)
    changes = (at(x + shifts) - here).abs()
    if effect.isfinite() and (changes < allowed)[allowed < effect].all() and effect > HARMLESS:
        raise ValueError(
            "exp(-energy) cannot be normalised: the energy ignores translation, since adding one "
            f"number to every coordinate leaves it unchanged. {advice}, or pass a base."
        )


def _energies(target: TargetEnergy, x: Tensor) -> Tensor:
    return target.at_user_points(x).detach().nan_to_num(torch.inf, torch.inf, torch.inf)
