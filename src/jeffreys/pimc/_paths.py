"""Weighted ring polymers, and the thermal averages that they give."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._run.printing import announce
from ..ensemble._draws import Draws
from ..ensemble._ensemble import Ensemble, as_ensemble, summary_parts
from ..ensemble._estimate import Estimate
from ..ensemble._summary import Summary
from ._polymer import System


class PathEnsemble(Ensemble):
    """An ensemble whose `points` are bead positions, `(n, beads, dim)`.

    `log_z` is the N-bead log Tr exp(-beta H), and the `f` of `expectation` receives whole paths.
    """

    def __init__(self, paths: Tensor, weighted: Draws, system: System) -> None:
        names = system.evaluator.space.names
        draws = Draws(paths, weighted.log_weights, weighted.batches, converged=weighted.converged)
        super().__init__(paths, weighted.log_weights, names, _draws=draws)
        self._system = system

    def __repr__(self) -> str:
        size = f"{len(self):,} paths of {self.beads} beads in {len(self.names)} dimensions"
        return f"PathEnsemble({size}, ESS {self.ess:.1%}, log Z = {self.log_z})"

    @property
    def beads(self) -> int:
        """The number of beads in each path."""
        return self.points.shape[1]

    @property
    def positions(self) -> Ensemble:
        """Every bead as a point of the quantum density, `(n x beads, dim)`, for plots."""
        log_weights = self.log_weights.repeat_interleave(self.beads)
        draws = replace(self._draws, points=self.points.flatten(0, 1), log_weights=log_weights)
        return as_ensemble(draws, self.names)

    def summary(self, coordinates: Sequence[int | str] | None = None) -> Summary:
        """The same table as an ensemble's, for the position of a bead."""
        first = as_ensemble(replace(self._draws, points=self.points[:, 0]), self.names)
        rows, notes, every = summary_parts(first, coordinates)
        return Summary(rows, [*notes, repr(self)], every)

    def bead_average(self, f: Callable[[Tensor], Any]) -> Estimate:
        """The thermal average of a function of position, from `(m, dim)` to `(m,)` or `(m, k)`."""

        def averaged(paths: Tensor) -> Tensor:
            points = paths.flatten(0, 1)
            values = torch.as_tensor(f(points), device=paths.device)
            if values.shape[:1] != points.shape[:1]:
                wanted = f"({len(points)},) or ({len(points)}, k)"
                raise ValueError(f"f must return shape {wanted}, got {tuple(values.shape)}")
            total = torch.promote_types(values.dtype, torch.float64)
            return values.unflatten(0, paths.shape[:2]).mean(1, dtype=total)

        return self.expectation(averaged)

    @property
    def free_energy(self) -> Estimate:
        """-log Z / beta."""
        beta = self._system.beta
        return Estimate(-self.log_z.value / beta, self.log_z.error / beta)

    @cached_property
    def energy(self) -> Estimate:
        """The mean of H, by the centroid-virial estimator. It calls V twice for each bead."""
        if self.log_weights.isneginf().any():
            announce(["V has a wall, whose force the virial cannot see, so the energy is too low."])
        system, dtypes = self._system, (self.points.dtype, self._system.evaluator.result_dtype)
        stretch = max(torch.finfo(dtype).eps for dtype in dtypes) ** (1 / 3)

        def virial(paths: Tensor) -> Tensor:
            # A central difference along the path's own dilation needs no gradient of V.
            change = stretch * (paths - paths.mean(1, keepdim=True))
            wider, narrower = (system.bead_energies(paths + c).mean(1) for c in (change, -change))
            kinetic = len(self.names) / (2 * system.beta) + (wider - narrower) / (4 * stretch)
            return (wider + narrower) / 2 + kinetic

        return self.expectation(virial)
