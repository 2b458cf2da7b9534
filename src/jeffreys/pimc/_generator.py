"""The fitted sampler of ring polymers."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from .._run.arguments import Points, as_float64, as_points, whole_number
from .._run.printing import announce
from .._run.runtime import chunk_size, plain_autograd
from .._storage.codec import record
from .._storage.records import write_record
from ..core._saved import SavedGenerator, check_space
from ..diagnostics._report import Report
from ..generator._generator import BoltzmannGenerator
from ..generator._sampling import Sampling, first_stages
from ..generator._transport import FlowDistribution
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path
from ..smc._stage import Stage
from ..spaces._box import Box
from ..spaces._declaration import declare_box
from ._lifting import lift, lifted_report, quanta
from ._modes import to_beads, to_modes
from ._paths import PathEnsemble
from ._polymer import RingPolymer, System

BEADS_PER_QUANTUM = 8  # a harmonic variance is then within 0.2% of its limit


class PathGenerator(BoltzmannGenerator):
    """Frozen flows on the low modes of a ring polymer. `pimc.fit` and `load` make one.

    Attributes:
        report: of the refined flows, on the polymer with `modes` beads.
        first_report: the same before refinement.
    """

    def __init__(
        self, path: Path, stages: Sequence[Stage], report: Report, first_report: Report
    ) -> None:
        super().__init__(path, stages, report)
        self.first_report = first_report
        polymer = self._path.target.evaluator
        assert isinstance(polymer, RingPolymer)
        self._system, self._modes = polymer.system, polymer.beads

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return self._system.beta

    @property
    def modes(self) -> int:
        """How many normal modes of each coordinate the flows act on."""
        return self._modes

    @property
    def beads(self) -> int:
        """The default: 8 beta omega, for the stiffest coordinate's mean frequency omega."""
        return max(self.modes, BEADS_PER_QUANTUM * math.ceil(self._quanta()))

    @plain_autograd()
    def sample(
        self, n: int | None = None, *, beads: int | None = None, **options: Any
    ) -> PathEnsemble:
        """Draw `n` weighted polymers, `(n, beads, dim)`, with no retraining.

        Args:
            beads: `modes` or more.
            options: `seed` and the others of `BoltzmannGenerator.sample`.
        """
        beads = self._checked(beads)
        choices, (path, stages) = Sampling(**options), lift(self._path, self._stages, beads)
        draws = choices.draws(n, path, stages, self.report)
        paths = draws.points.view(len(draws.points), beads, -1)
        for chunk in paths.split(chunk_size(self.device, paths[0].numel())):
            chunk.copy_(to_beads(chunk))
        draws, warnings = choices.checked(draws, stages, self.report)
        announce([*warnings, *self._bead_warnings(beads)])
        return PathEnsemble(paths, draws, cast(RingPolymer, path.target.evaluator).system)

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised log-density of flow-only polymers, `(n, beads, dim)`."""
        paths, dim = as_float64("x", x), self.potential.dim
        if paths.ndim != 3 or paths.shape[2] != dim:
            raise ValueError(f"x must have shape (n, beads, {dim}), got {tuple(paths.shape)}")
        beads = self._checked(paths.shape[1])
        lifted = FlowDistribution(*lift(self._path, first_stages(self._stages, stage), beads))
        in_modes = lifted.log_prob(as_points("x", to_modes(paths).flatten(1), beads * dim))
        return in_modes - 0.5 * beads * dim * math.log(beads)

    def transport(self, stage: int = 1) -> NoReturn:
        """Not offered, since the flows act on a path's lowest modes, and not on its beads."""
        raise TypeError("a PathGenerator has no map of its own points; use sample and log_prob")

    def distribution(self) -> torch.distributions.Distribution:
        """Not offered, since paths have no fixed shape. Use `sample` and `log_prob`."""
        raise TypeError("a PathGenerator has no single distribution; use sample and log_prob")

    @plain_autograd()
    def report_at(self, beads: int, *, seed: int | None = None) -> Report:
        """The report, with its CESS, ESS, acceptance and log Z measured with this many beads."""
        beads = self._checked(beads)
        report = lifted_report(self._path, self._stages, self.report, beads, seed)
        if beads != self.modes:  # Z depends on the beads, so the fit's other estimates do not apply
            note = f"Tempering ran with {self.modes} beads, so any log Z of its own is for those."
            report = replace(report, second_opinion=None, notes=(*report.notes, note))
        return replace(report, warnings=(*report.warnings, *self._bead_warnings(beads)))

    @plain_autograd()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but V to one safetensors file, atomically. `jeffreys.load` opens it."""
        system = self._system
        polymer = SavedGenerator.of(self._path, self._stages, self.report, None)
        physics = system.beta, system.mass.tolist(), self.modes, self.potential.names
        saved = SavedPathGenerator(polymer, *physics, system.differentiable, self.first_report)
        write_record(path, "generator", saved)

    def _checked(self, beads: int | None) -> int:
        beads = self.beads if beads is None else whole_number("beads", beads)
        if beads < self.modes:
            raise ValueError(
                f"beads = {beads} is fewer than the {self.modes} modes that the flows act on. "
                "Use more beads, or refit with fewer modes."
            )
        return beads

    def _quanta(self) -> float:
        return float(quanta(self._stages[-1], self._system).max())

    def _bead_warnings(self, beads: int) -> Iterator[str]:
        if beads < self._quanta():
            yield (
                f"{beads} beads are too few for this temperature, where beta omega is about "
                f"{self._quanta():.0f}. Estimates hold for this polymer, but may be 10% or more "
                f"from the quantum answer. Use {self.beads} beads."
            )


@record("path generator")
@dataclass(frozen=True)
class SavedPathGenerator:
    """To `load` it looks like a saved generator of the classical V."""

    polymer: SavedGenerator
    beta: float
    mass: Sequence[float]
    modes: int
    names: Sequence[str]
    differentiable: bool
    first_report: Report

    @property
    def declared_space(self) -> Box:
        return declare_box(len(self.names), names=self.names)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.polymer, name)

    def restored(
        self, file: object, evaluator: Evaluator, base: Any, device: torch.device
    ) -> PathGenerator:
        check_space(file, evaluator, self.declared_space, None)
        system = replace(
            System.declare(evaluator, self.beta, self.mass), differentiable=self.differentiable
        )
        path, stages, report, _ = self.polymer.restored(
            file, RingPolymer(system, self.modes), base, device
        )
        return PathGenerator(path, stages, report, self.first_report)
