"""Parallel tempering that tunes itself between doubling rounds."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._arguments import Device, as_device, check_instance, check_memory
from .._cost import Meter
from .._moves.preconditioner import fit_factor
from .._options import TemperingOptions
from .._potentials.bases import Base
from .._potentials.energy import TargetEnergy
from .._potentials.noisy_energy import estimator
from .._potentials.path import Path
from .._potentials.potential import EnergyFunction, Potential, as_potential
from .._printing import announce
from .._progress import Tick, progress_bar
from .._report import TemperingReport
from .._runtime import Random, plain_autograd
from .diagnosis import tempering_warnings
from .exchange import Replicas
from .ladder import first_ladder, is_even, respace
from .noise import calibrate, check_noise, first_move
from .references import References
from .rounds import BLOCK, Round, Sweeper
from .search import Search, search

FIRST_ROUND = 32
MAX_SHORT_ROUNDS = 8  # rounds stay short while the ladder is still far from even
EFFECTIVE_SHARE = 1 / 16
CPU_CHAINS, DEVICE_CHAINS = 128, 2048
NOISY_THRIFT = 4  # SGLD is slower to forget its start, and its bias makes more references idle


class ParallelTempering:
    """Non-reversible parallel tempering along U_t = (1 - t) U_0 + t U, with nothing to tune.

    On a `FiniteSum` or a `NoisyPotential` it is reSGLD, whose references are slightly biased.

    Args:
        potential: a `Potential`, or an energy function together with `dim`.
        base: a `Gaussian` or a `Uniform` for U_0. By default a search finds one.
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
        self._thrift = NOISY_THRIFT if self._potential._noisy else 1
        chains = CPU_CHAINS if self._device.type == "cpu" else DEVICE_CHAINS
        self._chains = self._options.chains or chains // self._thrift

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> References:
        """Search, tune and sample until the references are good enough."""
        references = self._run(seed, progress)
        announce(references.report.warnings)
        return references

    def _run(self, seed: int | None, progress: bool) -> References:
        potential, random = self._potential, Random(seed, "tempering", self._device)
        meter = Meter(potential)
        domain, base = (
            self._base._on(potential._domain) if self._base else (potential._domain, None)
        )
        full = TargetEnergy.probe(potential, domain, self._device, self._dtype)
        check_noise(full, self._options)
        target = estimator(full, random)
        with progress_bar("search", "moves", meter.calls, progress) as tick:
            found = search(target, base.to(self._device) if base else None, random, tick)
        return self._temper(target, found, random, meter, progress)

    def _temper(
        self, target: TargetEnergy, found: Search, random: Random, meter: Meter, progress: bool
    ) -> References:
        path = Path(found.base, target)
        with progress_bar("tempering", "scans", meter.calls, progress) as tick:
            sweeper = self._start(path, found, random, tick)
            last = self._run_rounds(sweeper)

        report = TemperingReport(
            ladder=tuple(last.ladder.tolist()),
            acceptance=(1.0, *last.acceptance.tolist()),
            swap_rates=tuple(last.swap_rates.tolist()),
            round_trips=last.round_trips,
            effective_size=last.effective_size(target.chart.periodic),
            log_z=last.log_z()[-1],
            chains=self._chains,
            scans=sweeper.scans,
            calls=meter.calls(),
            terms=meter.terms(),
            seconds=meter.seconds(),
            searched=_region(target, found.region),
            warnings=tempering_warnings(path, found, last),
        )
        return References(sweeper.path, last.rungs(), sweeper.move, report)

    def _start(self, path: Path, found: Search, random: Random, tick: Tick) -> Sweeper:
        """Hot rungs start mostly from the base, and cold ones from the scouts.

        So a basin that any scout found is in the population, however hard it is to enter.
        """
        if self._options.ladder is None:
            ladder = first_ladder(path.state(path.base.draw(random, 1024)).gap)
        else:
            ladder = torch.tensor(self._options.ladder, dtype=torch.float64, device=self._device)
        shape = (len(ladder), self._chains)
        draws = path.state(path.base.draw(random, *shape))
        scouts = path.state(found.seeds(random, *shape))
        coldness = torch.linspace(0, 1, len(ladder), dtype=ladder.dtype, device=self._device)
        seeded = (random.uniform(*shape) < coldness[:, None]) | draws.gap.isinf()
        state = draws.replaced(seeded, scouts)
        factor = fit_factor(state.points[1:], state.gradient(ladder[:, None])[1:], path.base.scale)
        move = first_move(path, factor, self._options)
        return Sweeper(path, ladder, move, Replicas.start(state), random, tick)

    def _run_rounds(self, sweeper: Sweeper) -> Round:
        """Only the last round is kept. Nothing adapts during it, and the rest is its burn-in."""
        options, periodic = self._options, sweeper.path.base.periodic
        records = math.ceil(options.references / self._chains)
        longest, scans, short_rounds = max(options.max_scans, records), FIRST_ROUND, 0
        while True:
            rung_bytes = 8 * (len(periodic) + 1) * len(sweeper.ladder)
            check_memory("references", options.references, rung_bytes, self._device)
            if sweeper.path.target.noisy:
                calibrate(sweeper, options)
            sweeper.adapt_steps(max(2 * BLOCK, scans // 8))
            last = sweeper.run(scans, min(records, scans))
            size = last.effective_size(periodic)
            sweeper.tick(0, f"{len(last.ladder)} rungs, {size:,.0f} effective references")

            even = options.ladder is not None or is_even(last.rejection)
            flushed = last.renewal(periodic) >= 1
            enough = (
                scans >= records and size * self._thrift >= EFFECTIVE_SHARE * options.references
            )
            if (even and flushed and enough) or scans == longest:
                return last
            _retune(sweeper, last, keep_ladder=even)
            if even or short_rounds == MAX_SHORT_ROUNDS:
                scans = min(2 * scans, longest)
            else:
                short_rounds += 1


def _retune(sweeper: Sweeper, last: Round, keep_ladder: bool) -> None:
    gradients = last.visited.gradient(last.ladder[:, None])
    factor = fit_factor(last.visited.points[1:], gradients[1:], sweeper.path.base.scale)
    # A step that shrank or grew to make up for a poor factor would be wrong for the new one.
    sweeper.move = replace(sweeper.move, step=sweeper.move.step.clamp(0.1, 10), factor=factor)
    if not keep_ladder:
        sweeper.ladder, nearest = respace(last.ladder, last.rejection)
        sweeper.move = sweeper.move.select(nearest[1:] - 1)
        sweeper.replicas = Replicas.start(sweeper.replicas.state.map(lambda field: field[nearest]))


def _region(target: TargetEnergy, corners: Tensor) -> dict[str, tuple[float, float]]:
    low, high = target.chart(corners)[0].aminmax(dim=0)
    closed = target.chart.closed
    low, high = (
        torch.where(closed, target.chart.low, low),
        torch.where(closed, target.chart.high, high),
    )
    ranges = zip(low.tolist(), high.tolist(), strict=True)
    return dict(zip(target.potential.names, ranges, strict=True))
