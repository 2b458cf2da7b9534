"""What can be wrong with a tempering run, in plain words."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._potentials.path import Path
from .references import Rungs
from .rounds import Round
from .search import Search

FEW_EFFECTIVE, FEW_PER_CHAIN = 500, 4
REPEATED = 8
LITTLE_RENEWAL = 0.1
COARSE_ENERGY = 0.01  # rounding in the energy is a relative error in every weight
FACE_LAYER, FACE_SHARE = 0.01, 2e-4  # of the box's width; of the references


def energy_warnings(path: Path, rungs: Rungs) -> tuple[str, ...]:
    points, gaps = rungs.points[-1].flatten(0, 1), rungs.gaps[-1].flatten()
    energies = gaps + path.base.value(points)
    return (*_faults(path), *_repeatability(path, points, energies), *_walls(path, points))


def mixing_warnings(path: Path, found: Search, last: Round, limit: str) -> Iterator[str]:
    """`limit` is the argument that would let the run go on."""
    if not found.settled:
        yield (
            "The search still found mass farther out when it stopped. The target may have heavy "
            "tails or remote modes. Pass a base or bounds that cover it."
        )
    _, chains, records = last.gaps.shape
    size = last.effective_size(path.base.periodic)
    if last.renewal(path.base.periodic) < LITTLE_RENEWAL and last.round_trips < chains / 2:
        yield (
            "Tempering made too few round trips between the base and the target "
            f"({last.round_trips:,}), so it may have missed a mode that the search did not find. "
            f"Raise {limit}, or pass a base that is closer to the target."
        )
    elif size < min(FEW_EFFECTIVE, chains * min(FEW_PER_CHAIN, records / 8)):
        yield (
            f"The chains disagree: the references are worth only about {size:,.0f} independent "
            f"points. Raise {limit}."
        )


def _faults(path: Path) -> Iterator[str]:
    target, potential = path.target, path.target.potential
    if count := int(target.faults.nan_energies):
        yield f"The energy was NaN at {count:,} points, which counted as walls."
    counts = zip(potential.names, target.faults.nan_gradients.tolist(), strict=True)
    if names := [repr(name) for name, count in counts if count]:
        yield (
            f"The gradient along {', '.join(names)} was NaN at some points, where moves went on "
            "without it. Results stay right but may come slowly. A torch.where whose unused "
            "branch is not finite is a common cause."
        )


def _repeatability(path: Path, points: Tensor, energies: Tensor) -> Iterator[str]:
    target, potential = path.target, path.target.potential
    size = float(energies.abs().median())
    rounding = size * max(torch.finfo(d).eps for d in (target.dtype, potential._result_dtype))
    if rounding > COARSE_ENERGY:
        yield (
            f"The energy is about {size:.3g}, where its floating-point precision is only "
            f"{rounding:.2g}, so the weights are rounded. Subtract a constant, or use float64."
        )
    if target.noisy:
        return
    rows = slice(None, None, math.ceil(len(points) / REPEATED))
    change = float((target.value(points[rows]) - energies[rows]).abs().median())
    if change > max(COARSE_ENERGY, 100 * rounding):
        yield (
            f"The energy changes by about {change:.2g} between calls at the same point, which "
            "biases every result. Declare it as a NoisyPotential or a FiniteSum, which are "
            "sampled by stochastic gradients."
        )


def _walls(path: Path, points: Tensor) -> Iterator[str]:
    chart, declared = path.target.chart, path.target.potential._domain
    points = chart(points)[0]
    for index, name in enumerate(declared.names):
        low, high = chart.domain.low[index], chart.domain.high[index]
        for wall, own_wall in ((low, declared.low[index]), (high, declared.high[index])):
            distance = (points[:, index] - wall).abs()
            near = float((distance < FACE_LAYER * (high - low)).double().mean())
            if wall != own_wall and near > FACE_SHARE:
                yield (
                    f"The uniform base cuts the target off at {name!r} = {wall:g}, so results "
                    "hold for its box alone. Widen the box, or declare it as bounds."
                )
