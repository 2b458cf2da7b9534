"""The fitted sampler of ring polymers."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from .. import _storage
from .._arguments import Points, as_float64, whole_number
from .._generator import BoltzmannGenerator
from .._options import FlowFactory
from .._potentials.domain import Domain
from .._potentials.path import Path
from .._potentials.potential import EnergyFunction, Potential
from .._printing import announce
from .._random import Random
from .._replay import replay
from .._report import Report
from .._runtime import chunk_size, plain_autograd
from .._stages import Stage
from .._storage.identity import on_domain
from ._lifting import lift, stiffness
from ._modes import to_beads, to_modes
from ._paths import PathEnsemble
from ._polymer import RingPolymer, System

BEADS_PER_QUANTUM = 8  # a harmonic variance is then within 0.2% of its limit
TRIAL_DRAWS = 2**14
LACKING_ENERGY, SEVERAL_WELLS = 5.0, 7.0  # kT; the width of the base over that of a well
LIFTING_LOSS = 0.1  # the share of the ESS below which the modes are too few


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
        polymer = path.target.potential
        assert isinstance(polymer, RingPolymer)
        self._system, self._modes = polymer.system, polymer.beads

    @property
    def potential(self) -> Potential:
        """The classical V."""
        return self._system.potential

    @property
    def beta(self) -> float:
        return self._system.beta

    @property
    def modes(self) -> int:
        return self._modes

    @property
    def beads(self) -> int:
        """The default: 8 beta omega, for the stiffest coordinate's mean frequency omega."""
        return max(self.modes, BEADS_PER_QUANTUM * math.ceil(self._quanta()))

    @plain_autograd()
    def sample(self, n: int, *, beads: int | None = None, **options: Any) -> PathEnsemble:
        """Draw `n` weighted polymers, `(n, beads, dim)`, with no retraining.

        Args:
            beads: `modes` or more.
            options: `seed` and the others of `BoltzmannGenerator.sample`.
        """
        beads = self._checked(beads)
        ensemble = self._lifted(beads).sample(n, **options)
        announce(self._bead_warnings(beads))
        paths = ensemble.points.view(len(ensemble), beads, -1)
        for chunk in paths.split(chunk_size(self.device, paths[0].numel())):
            chunk.copy_(to_beads(chunk))
        return PathEnsemble(paths, ensemble, self._system)

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised log-density of flow-only polymers, `(n, beads, dim)`."""
        paths, dim = as_float64("x", x), self.potential.dim
        if paths.ndim != 3 or paths.shape[2] != dim:
            raise ValueError(f"x must have shape (n, beads, {dim}), got {tuple(paths.shape)}")
        beads = self._checked(paths.shape[1])
        in_modes = self._lifted(beads).log_prob(to_modes(paths).flatten(1), stage=stage)
        return in_modes - 0.5 * beads * dim * math.log(beads)

    def distribution(self) -> torch.distributions.Distribution:
        """Not offered, since paths have no fixed shape. Use `sample` and `log_prob`."""
        raise TypeError("a PathGenerator has no single distribution; use sample and log_prob")

    @plain_autograd()
    def report_at(self, beads: int, *, seed: int | None = None) -> Report:
        """The report, with CESS, ESS, acceptance and log Z from a trial with this many beads."""
        beads, random = self._checked(beads), Random(seed, "trial", self.device)
        path, stages = lift(self._path, self._stages, beads)
        ensemble, measured = replay(path, stages, TRIAL_DRAWS, False, random)
        rows = tuple(
            replace(row, cess=cess, ess=ess, resampled=share, acceptance=row.acceptance and rate)
            for row, (cess, ess, share, rate) in zip(
                self.report.stages, measured.tolist(), strict=True
            )
        )
        return replace(
            self.report,
            stages=rows,
            log_z=ensemble.log_z,
            flow_only_ess=replay(path, stages, TRIAL_DRAWS, True, random)[0].ess,
            warnings=(*self.report.warnings, *self._bead_warnings(beads)),
        )

    @plain_autograd()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but V to one safetensors file, atomically. `jeffreys.load` opens it."""
        system = self._system
        settings = {
            "beta": system.beta,
            "mass": system.mass.tolist(),
            "modes": self.modes,
            "names": system.potential.names,
            "differentiable": system.differentiable,
            "first_report": asdict(self.first_report),
        }
        _storage.write(path, self._path, self._stages, self.report, None, path_integral=settings)

    @classmethod
    def _restore(
        cls,
        saved: _storage.Saved,
        potential: Potential | EnergyFunction,
        device: torch.device,
        flow: FlowFactory | None,
    ) -> "PathGenerator":
        with saved.blaming():
            settings, nan_is_wall = saved.settings["path_integral"], saved.settings["nan_is_wall"]
            domain = Domain.declare(len(settings["names"]), names=settings["names"])
            beta, mass, modes = settings["beta"], settings["mass"], settings["modes"]
            first_report = _storage.restore_report(settings["first_report"])
            differentiable = settings["differentiable"]
        potential = on_domain(saved.file, potential, domain, nan_is_wall, None)
        system = replace(System.declare(potential, beta, mass), differentiable=differentiable)
        return cls(*saved.read(RingPolymer(system, modes), device, flow)[:3], first_report)

    def _checked(self, beads: int | None) -> int:
        beads = self.beads if beads is None else whole_number("beads", beads)
        if beads < self.modes:
            raise ValueError(
                f"beads = {beads} is fewer than the {self.modes} modes that the flows act on. "
                "Use more beads, or refit with fewer modes."
            )
        return beads

    def _lifted(self, beads: int) -> BoltzmannGenerator:
        lifted = BoltzmannGenerator(*lift(self._path, self._stages, beads), self.report)
        lifted._called = self.potential
        return lifted

    def _each_quanta(self) -> Tensor:
        """beta omega, for each coordinate."""
        curvature = stiffness(self._stages[-1], self._system).cpu()
        return (self.beta * curvature / self._system.mass).sqrt()

    def _quanta(self) -> float:
        return float(self._each_quanta().max())

    def _bead_warnings(self, beads: int) -> Iterator[str]:
        if beads < self._quanta():
            yield (
                f"{beads} beads are too few for this temperature, where beta omega is about "
                f"{self._quanta():.0f}. Estimates hold for this polymer, but may be 10% or more "
                f"from the quantum answer. Use {self.beads} beads."
            )

    def _mode_warnings(self) -> Iterator[str]:
        half = self._each_quanta() / 2
        lacking = float((half - self.modes * (half / self.modes).asinh()).sum())
        spans = (
            self._path.base.scale[: len(half)] * stiffness(self._stages[-1], self._system).sqrt()
        )
        if lacking > LACKING_ENERGY and spans.max() > SEVERAL_WELLS:
            yield (
                f"{self.modes} modes are too few for this temperature: they leave out "
                f"{lacking:.0f} kT of zero-point energy, so a softer well that holds the mass may "
                f"be missed. Refit with modes={math.ceil(self._quanta())}."
            )
        trained, lifted = (
            math.prod(stage.cess for stage in report.stages)
            for report in (self.report, self.report_at(self.beads, seed=0))
        )
        if lifted < LIFTING_LOSS * trained:
            yield (
                f"{self.modes} modes are too few for this temperature: with {self.beads} beads, "
                f"only {lifted / trained:.1%} of the ESS is left, and errors may be too small. "
                f"Refit with modes={max(2 * self.modes, math.ceil(self._quanta() / 2))}."
            )
