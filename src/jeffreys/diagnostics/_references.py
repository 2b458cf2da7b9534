"""What can be wrong with a tempering run, in plain words."""

import math
from collections.abc import Iterator

from torch import Tensor

from ..potentials._energy import TargetEnergy
from ._precision import COARSE_ENERGY, dtype_warnings, rounding_warnings
from ._report import NAN_WALLS, TemperingReport

FEW_PER_CHAIN = 4  # independent points; a chain that is stuck is worth 1, however many there are
REPEATED = 8  # points; few, since each costs a call
LITTLE_RENEWAL = 0.1  # of the replicas; the references are then mostly where they started
FACE_LAYER, FACE_SHARE = 0.01, 2e-4  # of the box's width; of the references


def energy_warnings(
    target: TargetEnergy, points: Tensor, energies: Tensor, is_noisy: bool = False
) -> tuple[str, ...]:
    """What references of the target, and their energies, show to be wrong with the energy."""
    if target.space.steps:
        target.space.check_reaches(target.space(points)[0])
    found = *_faults(target), *dtype_warnings(target, points, energies), *_walls(target, points)
    return found if is_noisy else (*found, *_repeatability(target, points, energies))


def _repeatability(target: TargetEnergy, points: Tensor, energies: Tensor) -> Iterator[str]:
    """What more calls show: noise, or else hidden rounding."""
    rows = slice(None, None, math.ceil(len(points) / REPEATED))
    change = float((target.value(points[rows]) - energies[rows]).abs().median())
    if change > max(COARSE_ENERGY, 100 * target.resolution * float(energies.abs().median())):
        yield (
            f"The energy changes by about {change:.2g} between calls at the same point, which "
            "biases every result. Declare it as a NoisyPotential or a FiniteSum, which are "
            "sampled by stochastic gradients."
        )
    elif not any(dtype_warnings(target, points, energies)):
        yield from rounding_warnings(target, points)


def search_warnings(settled: bool) -> Iterator[str]:
    if not settled:
        yield (
            "The search still found mass farther out when it stopped. The target may have heavy "
            "tails or remote modes. Pass a base or bounds that cover it."
        )


def mixing_warnings(
    report: TemperingReport, renewal: float, records: int, limit: str
) -> Iterator[str]:
    """`limit` is the argument that would let the run go on."""
    chains, size = report.chains, report.effective_size
    if renewal < LITTLE_RENEWAL and report.round_trips < chains / 2:
        yield (
            "Tempering made too few round trips between the base and the target "
            f"({report.round_trips:,}), so it may have missed a mode that the search did not find. "
            f"Raise {limit}, or pass a base that is closer to the target."
        )
    elif size < chains * min(FEW_PER_CHAIN, records / 8):
        yield (
            f"The chains disagree: the references are worth only about {size:,.0f} independent "
            f"points. Raise {limit}."
        )


def _faults(target: TargetEnergy) -> Iterator[str]:
    if target.evaluator.nan_is_wall and target.faults.nan_counts[0]:
        yield NAN_WALLS.format(target.evaluator.run.meter.read().nan_energies)
    counts = zip(target.space.box.names, target.faults.nan_counts[1].tolist(), strict=True)
    if names := [repr(name) for name, count in counts if count]:
        yield (
            f"The gradient along {', '.join(names)} was NaN at some points, where moves went on "
            "without it. Results stay right but may come slowly. A torch.where whose unused "
            "branch is not finite is a common cause."
        )


def _walls(target: TargetEnergy, points: Tensor) -> Iterator[str]:
    sampled, declared = target.space.box, target.evaluator.space.box
    points = sampled(points)[0]
    for x, name, (low, high), (own_low, own_high) in zip(
        points.T, declared.names, sampled.ends, declared.ends, strict=True
    ):
        layer = FACE_LAYER * (high - low if high - low < math.inf else float(x.std()))
        for wall in [low] * (low > own_low) + [high] * (high < own_high):
            if ((x - wall).abs() < layer).double().mean() > FACE_SHARE:
                yield (
                    f"The base cuts the target off at {name!r} = {wall:g}, so results hold for its "
                    "support alone. Widen the base, or declare that wall as a bound."
                )
