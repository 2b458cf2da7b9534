"""Which draws share a mode, from the draws alone.

They are cut in two wherever their density dips along some line, and each part is cut again. Parts
that show no dip when they are put together are then joined, as in ISO-SPLIT (Magland and Barnett).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.arguments import CPU
from .._run.random import Random
from ..spaces._space import wrap
from ._draws import Draws
from ._weights import effective_fraction, systematic_indices

USED, USED_NUMBERS, ASSIGNED = (
    8192,
    2**19,
    2**16,
)  # draws that show the modes; that are dealt at once
WINDOWS = 4, 12, 40, 160  # draws to each side, over which a density is measured
LEAST_DIP, CHANCE = 1.0, 4.5  # in kT; in standard errors, which the many that are tried seldom pass
GAP, SURE = 4.0, 3.5  # a dip so deep is no side of a ring; standard errors of a hill
RANDOM_LINES, REFINED, NEIGHBOURS = 16, 4, 4


class Cut(NamedTuple):
    """At a `level` of the height along a line, or else of the log-distance from its origin."""

    circles: Tensor
    origin: Tensor
    line: Tensor | None
    metric: Tensor
    level: float

    def beyond(self, points: Tensor) -> Tensor:
        offsets = _offsets(points, self.origin, self.circles)
        if self.line is None:
            return (offsets @ self.metric).norm(dim=1).log() > self.level
        return offsets @ self.line > self.level


def mode_labels(draws: Draws) -> Tensor:
    """For each draw, a number that the others of its mode have too."""
    random, circles = (
        Random(0, "modes", CPU),
        torch.zeros(draws.points[0].numel(), dtype=torch.bool),
    )
    points, log_weights = draws.points.flatten(1).cpu().double(), draws.log_weights.cpu()
    worth = len(points) * float(effective_fraction(log_weights))
    count = int(max(1, min(USED, USED_NUMBERS // len(circles), worth)))
    rows = systematic_indices(log_weights, count, random).unique()
    # Neighbouring whole numbers belong together, so each is spread over its own unit.
    whole = (points[rows] == points[rows].round()).all(0) & (points[rows] != points[rows[:1]]).any(
        0
    )
    turns = torch.ones_like(points[0])
    for index, (low, high) in (draws.space.periods if draws.space else {}).items():
        circles[index], turns[index] = True, math.tau / (high - low)
    points = points * turns
    used = points[rows] + whole * (random.uniform(len(rows), len(whole)) - 0.5)
    energies = None if draws.energies is None else draws.energies.cpu()[rows]

    def cut_of(part: Tensor) -> Cut | None:
        return _deepest_cut(
            used[part], None if energies is None else energies[part], circles, random
        )

    leaves, waiting = [], [(torch.arange(len(rows)), torch.arange(len(points)))]
    while waiting:
        part, every = waiting.pop()
        if cut := cut_of(part):
            ours = cut.beyond(used[part])
            theirs = torch.cat([cut.beyond(points[x]) for x in every.split(ASSIGNED)])
            waiting += [(part[ours], every[theirs]), (part[~ours], every[~theirs])]
        else:
            leaves.append((part, every))

    # A cut may have taken a slice off a third mode. The smallest parts go back first.
    units, labels = used.std(0).nan_to_num(1).clamp(min=1e-300), torch.zeros(len(points)).long()
    leaves.sort(key=lambda x: -len(x[0]))
    while leaves:
        part, every = leaves.pop()
        gaps = [_offsets(used[x].mean(0), used[part].mean(0), circles) / units for x, _ in leaves]
        for k in sorted(range(len(leaves)), key=lambda k: gaps[k].norm())[:NEIGHBOURS]:
            if not cut_of(both := torch.cat([part, leaves[k][0]])):
                leaves[k] = both, torch.cat([every, leaves[k][1]])
                break
        else:
            labels[every] = len(leaves)
    return labels.to(draws.points.device)


def _deepest_cut(
    points: Tensor, energies: Tensor | None, circles: Tensor, random: Random
) -> Cut | None:
    n, dim = points.shape
    if n < 8 * WINDOWS[0]:
        return None
    origin = points.mean(0).where(~circles, _opposite_the_widest_gap(points))
    offsets = _offsets(points, origin, circles)
    centred, spread = offsets - offsets.mean(0), offsets.std(0)
    spread = spread.where(spread > 1e-12 * points.abs().amax(0), torch.inf)
    values, axes = torch.linalg.eigh((centred / spread).T @ (centred / spread) / n)
    metric = (axes * values.clamp(min=1e-10).rsqrt())[:, values > 1e-10] / spread[:, None]
    if not metric.numel():
        return None
    lines = [(1 / spread).diag()[:, spread < torch.inf], metric[:, -RANDOM_LINES:]]
    if n > 10 * dim:  # with fewer, some line parts them by chance
        lines.append(metric @ _unlike_a_normal(centred @ metric, random))
    lowest = 0 if energies is None else int(energies.argmin())
    ways = torch.cat(lines, 1)
    centres = [offsets.mean(0), offsets[lowest]]
    distances = [((offsets - x) @ metric).norm(dim=1).clamp(min=1e-300).log() for x in centres]
    column, level = _deepest_dip(torch.cat([(offsets @ ways).T, torch.stack(distances)]), energies)
    if column is None:
        return None
    if column < ways.shape[1]:
        return Cut(circles, origin, ways[:, column], metric, level)
    return Cut(circles, origin + centres[column - ways.shape[1]], None, metric, level)


def _unlike_a_normal(white: Tensor, random: Random) -> Tensor:
    """Lines along which whitened points are skewed, flat or in two groups, as columns."""
    squares = white.square().sum(1, keepdim=True)
    flattest = torch.linalg.eigh((squares * white).T @ white).eigenvectors[:, :REFINED]
    lines = torch.cat([flattest, white.T @ squares, random.normal(white.shape[1], RANDOM_LINES)], 1)
    refined = lines
    for _ in range(2 * REFINED):  # two means, which in these coordinates is Fisher's discriminant
        heights = white @ refined
        above = heights > 0
        middle = sum((heights * x).sum(0) / x.sum(0).clamp(min=1) for x in (above, ~above)) / 2
        refined = white.T @ (heights > middle).double()
    return torch.cat([lines, refined], 1)


def _deepest_dip(heights: Tensor, energies: Tensor | None) -> tuple[int | None, float]:
    """The row whose density lies the most below its peaks on both sides, and where."""
    (ordered, order), best = heights.sort(1), 0.0
    found: tuple[int | None, float] = None, 0.0
    for window in (x for x in WINDOWS if 8 * x <= heights.shape[1]):
        density = -(ordered[:, 2 * window :] - ordered[:, : -2 * window]).clamp(min=1e-300).log()
        peaks = density.cummax(1).values.minimum(density.flip(1).cummax(1).values.flip(1))
        depths, places = (peaks - density).max(1)
        excess = depths - LEAST_DIP - CHANCE / math.sqrt(window)
        for row in excess.argsort(descending=True)[: int((excess > best).sum())].tolist():
            near = slice(first := int(places[row]), first + 2 * window + 1)
            widest = first + int(ordered[row, near].diff().argmax())
            if (
                depths[row] > GAP
                or energies is None
                or _has_a_hill(energies[order[row]], widest, window)
            ):
                best, found = (
                    float(excess[row]),
                    (row, float(ordered[row, widest : widest + 2].mean())),
                )
                break
    return found


def _has_a_hill(energies: Tensor, last: int, window: int) -> bool:
    """Whether those beside a cut lie above the rest of their side. On a ring they do not."""
    sides = energies[: last + 1].flip(0), energies[last + 1 :]
    noise = SURE * float(energies.std()) / math.sqrt(window)
    return any(x[:window].mean() - x.mean() > max(LEAST_DIP / 2, noise) for x in sides)


def _offsets(points: Tensor, origin: Tensor, circles: Tensor) -> Tensor:
    return wrap(points - origin).where(circles, points - origin)


def _opposite_the_widest_gap(angles: Tensor) -> Tensor:
    ordered = wrap(angles).sort(0).values
    gaps, rows = ordered.diff(dim=0, append=ordered[:1] + math.tau).max(0)
    return ordered.gather(0, rows[None])[0] + gaps / 2 + math.pi
