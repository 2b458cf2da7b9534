"""Parallel tempering with nothing to tune."""

import torch
from torch import Tensor

from .._arguments import Device, as_device, check_instance
from .._job import Job
from .._options import TemperingOptions
from .._potentials.bases import Base, BaseEnergy
from .._potentials.energy import TargetEnergy
from .._potentials.noisy_energy import estimator
from .._potentials.path import Path
from .._potentials.potential import EnergyFunction, Potential, as_potential
from .._printing import announce
from .._random import Random
from .._report import TemperingReport
from .._runtime import plain_autograd
from .diagnosis import energy_warnings, mixing_warnings
from .jumps import Teacher
from .noise import check_noise
from .references import References
from .schedule import Schedule
from .search import Search, search


class ParallelTempering:
    """Non-reversible parallel tempering along U_t = (1 - t) U_0 + t U, with nothing to tune.

    On a `FiniteSum` or a `NoisyPotential` it is reSGLD, whose references are slightly biased.

    Args:
        potential: a `Potential`, or an energy function together with `dim`.
        base: a `Gaussian` or a `Uniform` for U_0. By default it is the prior of a `Posterior`,
            or else a search finds one.
        options: a `TemperingOptions`.
        device: where the chains live.
        dtype: what the energy receives; by default float64 if it accepts that, else float32.

    Example:
        >>> references = ParallelTempering(lambda x: x[:, 0] ** 2, 1).run(seed=0, progress=False)
        >>> round(references.ensemble().expectation(lambda x: x[:, 0] ** 2).value, 1)
        0.5
    """

    def __init__(
        self,
        potential: Potential | EnergyFunction,
        dim: int | None = None,
        *,
        base: Base | None = None,
        options: TemperingOptions | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if base is not None and not isinstance(base, Base):
            raise TypeError(f"base must be a Gaussian or a Uniform, got {type(base).__name__}")
        self._potential = as_potential(potential, dim)
        self._base = base
        self._options = options or TemperingOptions()
        check_instance("the tempering options", self._options, TemperingOptions)
        self._device = as_device(device)
        self._dtype = dtype

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> References:
        """Search, tune and sample until the references are good enough."""
        job = Job(self._potential, self._device, seed, progress)
        with job.running(base=self._base, dtype=self._dtype, tempering=self._options):
            references = self._run(job)
        announce(references.report.warnings)
        return references

    def _run(self, job: Job, teacher: Teacher | None = None) -> References:
        random = job.random("tempering")
        target, base = self._ends(job, random)
        with job.recording(target):
            with job.bar("search", "moves") as tick:
                found = search(target, base, job, random, tick)
            job.recognise("basins", target, found.scouts)
            return temper(target, found, self._options, job, random, teacher)

    def _ends(self, job: Job, random: Random) -> tuple[TargetEnergy, BaseEnergy | None]:
        """The energy as the samplers see it, and the base if there is one yet."""
        potential, device = self._potential, self._device
        domain, base = potential._domain, potential._base
        if self._base:
            domain, base = self._base._on(domain)
        base = base and base.to(device)
        full = TargetEnergy.probe(potential, domain, device, self._dtype, base)
        check_noise(full, self._options)
        job.recognise("start", full, full.probes(base))
        return estimator(full, random), base


def temper(
    target: TargetEnergy,
    found: Search,
    options: TemperingOptions,
    job: Job,
    random: Random,
    teacher: Teacher | None = None,
) -> References:
    path = Path(found.base, target)
    with job.bar("tempering", "scans") as tick:
        done = Schedule(path, options, job, random, tick, teacher).run(found)
    last = done.last
    assert last is not None
    rungs = last.rungs()
    limit = "max_calls" if job.budget.capped else "max_scans"
    warnings = (*mixing_warnings(path, found, last, limit), *energy_warnings(path, rungs))
    report = TemperingReport(
        ladder=rungs.ladder,
        acceptance=(1.0, *last.acceptance.tolist()),
        swap_rates=tuple(last.swap_rates.tolist()),
        round_trips=last.round_trips,
        effective_size=last.effective_size(target.chart.periodic),
        log_z=rungs.log_z[-1],
        chains=last.gaps.shape[1],
        scans=done.scans,
        searched=_region(target, found.region),
        warnings=warnings,
        jump_rate=last.jump_rate if done.guide else None,
        **job.meter.read()._asdict(),
    )
    path = path if done.anchors is None else path.anchored(done.anchors)
    references = References(path, rungs, done.move, report)
    references._guide = done.guide
    return references


def _region(target: TargetEnergy, corners: Tensor) -> dict[str, tuple[float, float]]:
    low, high = target.chart(corners)[0].aminmax(dim=0)
    closed = target.chart.closed
    low, high = (
        torch.where(closed, target.chart.low, low),
        torch.where(closed, target.chart.high, high),
    )
    ranges = zip(low.tolist(), high.tolist(), strict=True)
    return dict(zip(target.potential.names, ranges, strict=True))
