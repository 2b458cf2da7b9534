"""bilby's priors as a map from the unit cube, checked against bilby's own draws."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, JointPrior
from bilby.core.utils import random
from scipy import stats
from scipy.stats import qmc

from ..ensemble._estimate import Estimate

CHECKED = 1024  # draws on each side. They show a gap of 0.14 in a distribution function
FALSE_ALARM, ERRORS = 1e-9, 6.5  # the chance that sound priors are refused; about that, in errors


class Cube:
    """bilby's priors as a map from the unit cube, and the part of its image that they allow.

    bilby's own map returns a joint prior's values in one lump, ignores their bounds, and picks a
    mixture's component at random. Here each mixture has one more coordinate, which picks it.
    """

    def __init__(self, priors: Any, keys: Sequence[str]) -> None:
        self._priors, self._keys = priors, keys
        self.periodic = [k for k, key in enumerate(keys) if priors[key].boundary == "periodic"]
        joint = {
            k: priors[key] for k, key in enumerate(keys) if isinstance(priors[key], JointPrior)
        }
        column = {prior.name: k for k, prior in joint.items()}
        self._joints: dict[tuple[int, ...], Any] = {}
        for prior in joint.values():
            if missing := [name for name in prior.dist.names if name not in column]:
                raise ValueError(f"the joint prior of {prior.name} must also be given to {missing}")
            self._joints[tuple(column[name] for name in prior.dist.names)] = prior.dist
        self.dim = len(keys) + sum(map(_is_mixture, self._joints.values()))

    def transform(self, cube: np.ndarray) -> np.ndarray:
        theta = self._rescale(cube)
        if np.isfinite(theta).all():
            return theta
        edge = np.finfo(float).epsneg  # nearer to 0 than this, bilby's normal priors give -inf
        return self._rescale(cube.clip(edge, 1 - edge))

    def _rescale(self, cube: np.ndarray) -> np.ndarray:
        priors, keys = self._priors, self._keys
        if not self._joints:
            return np.array([np.asarray(x).item() for x in priors.rescale(keys, cube)], dtype=float)
        values, picks = dict[str, Any](), iter(cube[len(keys) :])
        for columns, dist in self._joints.items():
            options = {}
            if _is_mixture(dist):
                options["mode"] = np.searchsorted(dist.cumweights[:-1], next(picks))
            own = np.ravel(dist.rescale(cube[list(columns)], **options))
            values |= {keys[column]: value for column, value in zip(columns, own, strict=True)}
        conditional = isinstance(priors, ConditionalPriorDict)
        for key in priors.sorted_keys if conditional else keys:
            if key in keys and key not in values:
                given = priors.get_required_variables(key) if conditional else {}
                values[key] = priors[key].rescale(cube[keys.index(key)], **given)
            if key in keys:
                priors[key].least_recently_sampled = values[key]
        return np.array([np.asarray(values[key]).item() for key in keys], dtype=float)

    def check(self) -> None:
        """Refuse priors whose map is random, or gives other draws than their own `sample`."""
        cube, state = qmc.Sobol(self.dim, seed=0).random(CHECKED), random.rng.bit_generator.state
        try:
            ours = np.array(list(map(self.transform, cube)))
            again = np.array(list(map(self.transform, cube[:8])))
            random.rng.bit_generator.state = np.random.default_rng(0).bit_generator.state
            drawn = self._priors.sample_subset(list(self._priors), size=CHECKED)
        finally:
            random.rng.bit_generator.state = state
        if (varies := (again != ours[:8]).any(0)).any():
            raise ValueError(
                f"the prior of {self._keys[varies.argmax()]!r} rescales at random, so it is no map "
                "from the unit cube. Use a prior whose rescale is a function."
            )
        joints = self._joints.values()
        if any(_is_mixture(x) and np.isfinite(list(x.bounds.values())).any() for x in joints):
            return  # its `sample` gives each mode its full weight, and its density does not
        ours = ours[list(map(self.within_joint_bounds, ours))]
        theirs = np.column_stack([drawn[key] for key in self._keys])
        if len(ours) > CHECKED / 8 and (name := next(self._differing(ours, theirs), None)):
            raise ValueError(
                f"jeffreys would misread these priors: for {name}, the draws that rescale gives "
                "differ from those of sample."
            )

    def _differing(self, ours: np.ndarray, theirs: np.ndarray) -> Iterator[str]:
        for key, first, second in zip(self._keys, ours.T, theirs.T, strict=True):
            if stats.ks_2samp(first, second, method="asymp").pvalue < FALSE_ALARM:
                yield repr(key)
        with np.errstate(all="ignore"):
            a, b = (np.corrcoef(stats.rankdata(x, axis=0).T) for x in (ours, theirs))
        gaps = np.atleast_2d(abs(a - b)) > ERRORS * math.sqrt(1 / len(ours) + 1 / len(theirs))
        for row, column in np.argwhere(gaps):
            yield f"{self._keys[row]!r} given {self._keys[column]!r}"

    def idle_constraints(self) -> list[str]:
        """Those whose key nothing computes, which bilby passes over in silence."""
        sample = dict(zip(self._keys, self.transform(np.full(self.dim, 0.5)), strict=True))
        known = self._priors.conversion_function(sample)
        return [key for key in self._priors.constraint_keys if key not in known]

    def within_joint_bounds(self, theta: np.ndarray) -> bool:
        return all(
            low <= theta[column] <= high
            for columns, dist in self._joints.items()
            for column, (low, high) in zip(columns, dist.bounds.values(), strict=True)
        )

    def log_allowed_share(self, seed: int, error: float = 0.002, most: int = 2**20) -> Estimate:
        """The log of the prior mass that constraints and joint bounds leave, from Sobol points.

        bilby's own estimate is rounded, has no error, and differs from run to run.

        Args:
            error: enough for a Bayes factor, and about that of log Z itself.
            most: points, which take a minute or more through a conversion function.
        """
        bounds = [pair for dist in self._joints.values() for pair in dist.bounds.values()]
        if not self._priors.constraint_keys and not np.isfinite(bounds).any():
            return Estimate(0.0, 0.0)
        # Independent scramblings give the error. Sobol points are balanced in powers of two.
        streams = [qmc.Sobol(self.dim, seed=rng) for rng in np.random.default_rng(seed).spawn(16)]
        hits, each = np.zeros(len(streams)), 0
        while each * len(streams) < most:
            more = each or 512
            hits += [sum(map(self._allows, stream.random(more))) for stream in streams]
            each += more
            spread = hits.std(ddof=1) / math.sqrt(len(streams))
            if spread < error * hits.mean():
                break
        if not hits.any():
            raise ValueError(f"the priors' constraints and bounds allow none of {most:,} draws")
        return Estimate(math.log(hits.mean() / each), spread / hits.mean())

    def _allows(self, cube: np.ndarray) -> bool:
        theta = self.transform(cube)
        sample = dict(zip(self._keys, theta, strict=True))
        return self.within_joint_bounds(theta) and bool(self._priors.evaluate_constraints(sample))


def _is_mixture(dist: Any) -> bool:
    return getattr(dist, "nmodes", 1) > 1
