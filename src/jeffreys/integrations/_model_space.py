"""The space of a program: its library's own transforms, and its variables' names and shapes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import CPU
from ..spaces._box import Box
from ..spaces._space import Space, wrap
from ..spaces._variables import Arrays, Layout, Variable
from ._program import Array, Program
from ._steps import Stepped

# Draws from a float32 sampler meet a constraint, such as a sum of one, only to some 1e-6.
CONSTRAINT_TOLERANCE = 1e-4
MOST_CELLS = 2**20  # of one whole number; no table could hold more


class ModelSpace(Space):
    """Its box is the unconstrained coordinates, and autograd does not pass through it."""

    angle_columns: Tensor

    def __init__(self, program: Program, no_evidence: str) -> None:
        layout = _layout(program, no_evidence)
        kinds = [latent.kind for latent in program.latents for _ in range(latent.free_size)]
        ends = [math.pi if kind == "angle" else math.inf for kind in kinds]
        circles = [kind == "angle" for kind in kinds]
        box = Box(list(_free_names(program)), [-end for end in ends], ends, circles)
        logarithmic = torch.tensor([kind == "log" for kind in kinds])
        super().__init__(layout.names, box.periodic, box.closed, logarithmic)
        self.program, self.layout, self.inner = program, layout, box
        angles = [each.kind == "angle" for each in program.latents for _ in np.ndindex(each.shape)]
        self.steps = sum(each.free_size for each in program.latents if each.has_steps)
        self.bounds = {}
        self.periods = {k: (-math.pi, math.pi) for k, is_angle in enumerate(angles) if is_angle}
        self._keep(angle_columns=torch.tensor(angles))

    @property
    def box(self) -> Box:
        return self.inner

    def constrain(self, free: Tensor) -> Tensor:
        """`forward` without the log-determinant, which a fit never needs."""
        return through(lambda rows: [self.program.constrain(rows)], self.wrap_angles(free))[0]

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        points = self.constrain(inputs)
        if isinstance(self.program, Stepped):  # the values do not say where along a step they lay
            return points, through(self.program.log_det, inputs)[0]
        return points, -self.inverse(points)[1]

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        free, log_det = through(self.program.unconstrain, inputs)
        return self.wrap_angles(free), -log_det

    def contains(self, points: Tensor) -> Tensor:
        free = self.inverse(points)[0]
        errors = self.constrain(free) - points
        errors = torch.where(self.angle_columns, wrap(errors), errors).abs()
        met = errors <= CONSTRAINT_TOLERANCE * (1 + points.abs())
        return met.all(-1) & free.isfinite().all(-1)

    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return points.to(dtype)

    def cells(self) -> list[Tensor] | None:
        rows = []
        for latent in self.program.latents:
            if (
                not latent.whole
                or not (count := latent.whole[1] - latent.whole[0] + 1) < MOST_CELLS
            ):
                return None
            shares = torch.linspace(0, 1, int(count) + 1, dtype=torch.float64, device=CPU)
            rows += [torch.special.ndtri(shares)] * latent.free_size
        return rows

    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        return self.box.ranges(corners)


def through(function: Callable[[Array], Iterable[Array]], points: Tensor) -> list[Tensor]:
    """Apply a NumPy function of rows to points `(..., columns)`, on any device."""
    rows = points.detach().reshape(-1, points.shape[-1]).double().cpu().numpy()
    results = [torch.from_numpy(each).to(points.device, torch.float64) for each in function(rows)]
    return [each.reshape((*points.shape[:-1], *each.shape[1:])) for each in results]


def _free_names(program: Program) -> Iterator[str]:
    for latent in program.latents:
        whole = latent.free_size == math.prod(latent.shape)
        names = Variable(latent.name, latent.shape if whole else (latent.free_size,)).names
        yield from (x if latent.kind in ("line", "angle") else f"unconstrained {x}" for x in names)


def _layout(program: Program, no_evidence: str) -> Layout:
    # An entry that is constant, or equal to an earlier one, at random points is so everywhere.
    trial = program.constrain(np.random.default_rng(0).uniform(-1, 1, (3, program.dim)))
    variables = []
    for latent in program.latents:
        entries, trial = np.split(trial, [math.prod(latent.shape)], axis=1)
        redundant = np.ones(entries.shape[1], dtype=bool)
        redundant[np.unique(entries.astype(np.float32), axis=1, return_index=True)[1]] = False
        redundant |= np.isclose(entries, entries[0], rtol=1e-12, atol=0).all(0)
        redundant &= latent.free_size < len(redundant) and not latent.has_steps
        variables.append(Variable(latent.name, latent.shape, tuple(np.flatnonzero(redundant))))
    dims = {
        name: [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(axes)]
        for name, axes in program.dims.items()
    }
    extras = _Extras(program)
    return Layout.of(
        variables,
        dims=dims,
        coords=program.coords,
        extras=extras,
        derived=tuple(program.derived),
        no_evidence=no_evidence,
    )


@dataclass(frozen=True)
class _Extras:
    """What an export to ArviZ adds to the draws."""

    program: Program

    def __call__(self, draws: Arrays, log_likelihood: bool = False) -> dict[str, Arrays]:
        values = np.concatenate([x.reshape(len(x), -1) for x in draws.values()], 1, dtype=float)
        more = {"log_likelihood": self.program.log_likelihoods(values)} if log_likelihood else {}
        return {"posterior": self.program.derive(values)} | self.program.data() | more

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Compiled functions cannot be pickled, so a pickled ensemble has None in its place."""
        return type(None), ()
