"""The check of a translated model against the library that it came from, before any fit."""

from typing import Any

import numpy as np

from ._conditionals import refusal
from ._program import Array, PriorDraws, Program

MOST_VALUES = 16  # of a discrete variable, which are each tried
REPEATS = 3  # of one value among the draws. In float32, two can be chance
# Of the others' distances. Rounding leaves a draw so near, and a point mass does not.
PILE_UP = 1e-5
EDGE = 30.0  # a logarithm or a logit beyond which rounding may reach the wall
POINTS = 6  # draws of the prior; a fault in a translation shows at nearly every point
AGREEMENT = {True: 1e-5, False: 2e-3}  # of the terms' total size, in float64 and in float32


def check_translation(program: Program, draws: PriorDraws | None) -> None:
    """Refuse it, and name the variable, unless its density is the library's own."""
    if draws is not None:
        _check_point_masses(program, draws.free)
    free = _with_every_step(program, _points(program, draws))
    values, energies = program.constrain(free), program.energy(free)
    if np.isnan(energies).all() or np.isposinf(energies).all():
        _check_data(program)
    theirs = program.own_terms(values)
    if theirs is None:
        return
    terms = np.array(list(theirs.values()), dtype=float)
    back, log_det = program.unconstrain(values)
    correction, share = program.correction(values), AGREEMENT[program.double]
    with np.errstate(invalid="ignore"):
        # The library is asked at the values, which far out do not tell where they came from.
        same_point = np.isclose(back, free, share, share).all(1)
        compared = same_point & np.isfinite(terms).all(0) & (correction != -np.inf)
        ours, allowed = -energies - log_det - correction, share * (1 + abs(terms).sum(0))
        wrong = compared & ~(abs(ours - terms.sum(0)) <= allowed)
    if not wrong.any():
        return
    row, own = int(wrong.argmax()), program.terms(values)
    gaps = {
        name: np.nan_to_num(abs(own.get(name, np.inf) - x)[row], nan=np.inf)
        for name, x in theirs.items()
    }
    name = max(gaps, key=lambda x: gaps[x])
    where = f"for {name!r}" if gaps[name] > allowed[row] / len(gaps) else "for its transforms"
    raise ValueError(
        f"jeffreys would misread this model: at one point, our log-density is "
        f"{ours[row]:.8g} and the library's own is {terms[:, row].sum():.8g}. They differ {where}. "
        "Write that part in another way, and please report this."
    )


def _check_point_masses(program: Program, free: Array) -> None:
    """A value that the prior draws again and again has a mass of its own, however it was built."""
    for latent, own in program.columns():
        draws = free[:, own]
        if latent.whole and (draws == draws.round()).all():
            continue
        for index, column in enumerate(draws.T if latent.kind != "angle" else ()):
            column = column[abs(column) < (np.inf if latent.kind == "line" else EDGE)]
            if latent.atoms is not None:
                column = column[~np.isin(column, latent.atoms[index])]
            values, counts = np.unique(column, return_counts=True)
            for value in values[counts >= REPEATS] if len(values) > 1 else ():
                others = abs(values[values != value] - value)
                if others.min() > PILE_UP * np.quantile(others, 0.9):
                    raise refusal(latent.name)


def _with_every_step(program: Program, free: Array) -> Array:
    """More points: the first, with each value of a small discrete variable and each point mass."""
    rows = [free]
    for latent, own in program.columns():
        values: Any = [] if latent.atoms is None else latent.atoms.T
        if latent.whole and np.ptp(latent.whole) < MOST_VALUES:
            values = np.arange(latent.whole[0], latent.whole[1] + 1)[:, None]
        if len(values):
            rows.append(free[:1].repeat(len(values), 0))
            rows[-1][:, own] = values
    return np.concatenate(rows)


def _points(program: Program, draws: PriorDraws | None) -> Array:
    """The tamest draws, since those of a wide prior overflow."""
    free = np.empty((0, program.dim)) if draws is None else draws.free
    free = free[np.isfinite(free).all(1)][: 8 * POINTS]
    if len(free) >= POINTS:
        return np.asarray(free[abs(free - np.median(free, 0)).max(1).argsort()[:POINTS]])
    steps = np.repeat(
        [bool(x.whole) for x in program.latents], [x.free_size for x in program.latents]
    )
    return np.where(steps, 1.0, np.random.default_rng(0).uniform(-1, 1, (POINTS, program.dim)))


def _check_data(program: Program) -> None:
    for name, array in program.inputs().items():
        if array.dtype.kind == "f" and (count := int(np.isnan(array).sum())):
            raise ValueError(
                f"the data of {name!r} have {count} NaN, which leave the model with no density. "
                "Drop those rows, or have the model impute them."
            )
