"""The check of a translated model against the library that it came from, before any fit."""

import numpy as np

from ._program import Array, PriorDraws, Program

POINTS = 6  # draws of the prior; a fault in a translation shows at nearly every point
AGREEMENT = {True: 1e-5, False: 2e-3}  # of the terms' total size, in float64 and in float32


def check_translation(program: Program, draws: PriorDraws | None) -> None:
    """Refuse it, and name the variable, unless its density is the library's own."""
    free = _points(program, draws)
    values, energies = program.constrain(free), program.energy(free)
    if np.isnan(energies).all() or np.isposinf(energies).all():
        _check_data(program)
    theirs = program.own_terms(values)
    if theirs is None:
        return
    terms = np.array(list(theirs.values()), dtype=float)
    ours = -energies - program.unconstrain(values)[1] - program.correction(values)
    allowed = AGREEMENT[program.double] * (1 + abs(terms).sum(0))
    with np.errstate(invalid="ignore"):
        # Far out, a round trip through the values overflows, so one point is not enough.
        wrong = np.isfinite(terms).all(0) & ~(abs(ours - terms.sum(0)) <= allowed)
    if wrong.sum() <= np.isfinite(terms).all(0).sum() / 2:
        return
    row, own = int(wrong.argmax()), program.terms(values)
    gaps = {
        name: np.nan_to_num(abs(own.get(name, np.inf) - x)[row], nan=np.inf)
        for name, x in theirs.items()
    }
    name = max(gaps, key=lambda x: gaps[x])
    where = f"for {name!r}" if gaps[name] > allowed[row] / len(gaps) else "for its transforms"
    raise ValueError(
        f"jeffreys would misread this model: at a draw of its prior, our log-density is "
        f"{ours[row]:.8g} and the library's own is {terms[:, row].sum():.8g}. They differ {where}. "
        "Write that part in another way, and please report this."
    )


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
