"""Weighted points, and estimates from them with standard errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import check_memory, whole_number
from .._run.printing import announce
from .._run.random import Random
from ..spaces._variables import Layout, Variable
from ._draws import HEAVY_OBSERVABLE, Draws, Unreached, heavy_columns, part_of
from ._estimate import Estimate, as_evidence
from ._free_energy import Coordinate, Profile, Region, difference, profile
from ._modes import mode_labels
from ._summary import LEGEND, LEVELS, Row, Summary, data_frame, repetition_warnings, to_arviz
from ._weights import (
    barely_seen,
    log_total,
    pareto_k,
    quantiles,
    systematic_indices,
)

INDEPENDENT_BATCHES = 1024  # for independent points; an error bar is then itself good to 2%
ROUNDING = 1e-12  # ample for two float64 sums of the same weights, added in different orders
LAST_BITS = 1e-15  # by which a constant may vary, as on the diagonal of a correlation matrix
SUMMARISED = 32  # rows that fit a screen


class Ensemble:
    """Weighted samples of a potential. Generators, tempering and trained flows make them.

    The points come in consecutive batches that are independent of each other. Errors come from
    the spread between batches, so they hold however the points within one are related.

    `ensemble["name"]` is one variable of the points in its own shape, `(n, *shape)`, or one
    coordinate, `(n,)`. It may be a deterministic variable of a PyMC or NumPyro model too. Its
    rows have the same weights as the points.

    Attributes:
        points: `(n, dim)` in the user's coordinates, or `(n, *shape)` in the shape of a space.
        log_weights: `(n,)`, float64. The mean of their exponentials estimates Z.
        names: the coordinates' names.
    """

    def __init__(
        self,
        points: Tensor,
        log_weights: Tensor,
        names: Sequence[str] | Layout,
        *,
        batches: int = INDEPENDENT_BATCHES,
        log_z: Estimate | None = None,
        caveat: str = "",
        _unreached: Unreached | None = None,
        _draws: Draws | None = None,
    ) -> None:
        if not (log_weights > -torch.inf).any():
            raise ValueError(f"all {len(points):,} points have zero weight; draw more")
        self.points = points
        self.log_weights = log_weights
        self._layout = names if isinstance(names, Layout) else Layout.of_columns(names)
        self.names = self._layout.names
        self._draws = _draws or Draws(
            points, log_weights, min(batches, len(points)), caveat, _unreached
        )
        self._log_z = log_z

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, name: str) -> Tensor:
        return _Named(self._layout, self.points)[name]

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        """To NumPy it is one object, though it has a length and can be indexed."""
        return np.fromiter([self], object).reshape(())

    def __contains__(self, name: object) -> bool:
        return name in self._layout or name in self._layout.derived

    def __repr__(self) -> str:
        size = f"{len(self):,} points in {len(self.names)} dimensions"
        return f"Ensemble({size}, ESS {self.ess:.1%}, log Z = {self.log_z})"

    def _repr_html_(self) -> str:
        return self.summary().html()

    @property
    def weights(self) -> Tensor:
        """`(n,)`, float64, summing to 1."""
        return self._draws.weights

    @cached_property
    def ess(self) -> float:
        """The effective sample size of the weights, as a fraction of n.

        It does not see correlation between points; the errors of the estimates do.
        """
        top = self.log_weights.max()
        first, second = (log_total(self.log_weights, top, power) for power in (1, 2))
        return float((2 * first - second).exp()) / len(self)

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the weights' tail. Above 0.7 it is heavy. It is NaN for too few points."""
        return pareto_k(self.log_weights)

    @property
    def log_z(self) -> Estimate:
        """The log of the integral of exp(-energy). After a warning it may be a lower bound."""
        if self._log_z is None:
            self._log_z = self._draws.log_z()
        return as_evidence(self._log_z, self._layout.no_evidence)

    def expectation(self, f: Callable[[Any], Any], *, named: bool = False) -> Estimate:
        """The mean of `f(points)`, which may have shape `(n,)` or `(n, k)` and any dtype.

        `f` is called on chunks of the points, so it must treat each row on its own. It warns if
        `f` has so heavy a tail that its mean may be infinite, or far beyond the error.

        Args:
            named: give `f` a dict of tensors by name, each as `ensemble[name]` has it.
        """
        if not callable(f):
            raise TypeError(f"f must be a function of the points, got {f!r}. Or use summary.")
        estimate, heavy = self._mean((lambda x: f(_Named(self._layout, x))) if named else f)
        announce([HEAVY_OBSERVABLE] * bool(heavy))
        return estimate

    def _mean(self, f: Callable[[Tensor], Any]) -> tuple[Estimate, list[int]]:
        """And the columns of f whose tails are too heavy for it."""
        sums, shares = self._draws.batch_sums(f)
        if (faint := self._faint_events(f, sums)).any():
            sums = sums * ~faint
        mean = sums.sum(0) / shares.sum()
        excess = sums - torch.outer(shares, mean.reshape(-1)).view(sums.shape)
        error, heavy = self._draws.error(excess), heavy_columns(self._draws, f, excess)
        left_out = self._draws.unreached_sum(f) - self._draws.unreached_share * mean
        # An event that always or never happened has no spread, but is not known exactly.
        seen = (sums != 0).any(0)
        unanimous = ((sums.movedim(0, -1) - shares).abs() <= ROUNDING * shares).all(-1)
        unseen = max(1 / (self.ess * len(self)), self._draws.resolution)
        error = torch.where(seen & ~unanimous, error, unseen)
        error = error.maximum(unseen * self._draws.farthest(f, mean))  # nor is a smooth one
        return self._draws.estimate(mean, error.hypot(left_out.abs()), excess, seen), heavy

    def _faint_events(self, f: Callable[[Tensor], Any], sums: Tensor) -> Tensor:
        """The columns of f that are 1 at a few draws of next to no weight, and 0 at the rest."""
        sizes = sums.abs()
        faint = barely_seen(sizes.sum(0), sizes.square().sum(0), len(self)) & (sizes > 0).any(0)
        if not faint.any():
            return faint
        counted = self._draws.batch_sums(lambda x: torch.as_tensor(f(x)) != 0)[0]
        return faint & (counted == sums).all(0)

    def modes(self) -> list["Mode"]:
        """The modes that the draws show, the heaviest first. It calls no energy.

        Two are told apart if the density between them falls to about a third, and if each holds
        ten or more effective draws. A lesser one is counted with a neighbour.

        Examples:
            >>> import jeffreys as jf
            >>> wells = jf.fit(lambda x: 8 * (x[:, 0] ** 2 - 1) ** 2, 1, seed=0, progress=False)
            >>> [round(mode.weight.value, 1) for mode in wells.sample(9000, seed=0).modes()]
            [0.5, 0.5]
        """
        labels = self._mode_labels
        found = [self._mode(labels == k) for k in labels[self.weights > 0].unique()]
        return sorted(found, key=lambda mode: -mode.weight.value)

    @cached_property
    def _mode_labels(self) -> Tensor:
        return mode_labels(self._draws)

    def _mode(self, inside: Tensor) -> "Mode":
        if inside.all():
            return Mode(Estimate(1.0, math.inf if self.log_z.bound else 0.0), self.log_z, self)
        weight = over_values(self, inside)._mean(lambda x: x[:, 0])[0]  # noqa: SLF001
        own = part_of(self._draws, inside)
        log_z = self.log_z + weight.log()
        if self.log_z.bound:  # its share is unknown, but the mass that its draws show is there
            weights = self.log_weights.where(inside, -torch.inf)
            log_z = replace(self._draws, log_weights=weights).log_z()
        ensemble = Ensemble(own.points, own.log_weights, self._layout, log_z=log_z, _draws=own)
        return Mode(weight, ensemble.log_z, ensemble)

    def free_energy_difference(self, start: Region, end: Region) -> Estimate:
        """F(end) - F(start) = log P(start) - log P(end), in units of kT.

        Args:
            start, end: each says which of `(n, dim)` points lie in a region.
        """
        return difference(self._draws, start, end)

    def free_energy_profile(
        self, coordinate: Coordinate, *, bins: int = 80, limits: tuple[float, float] | None = None
    ) -> Profile:
        """-log density along a coordinate or a function of the points, from its lowest bin.

        It sees only as high as the draws go. The generator's method of this name crosses barriers.

        Args:
            coordinate: an index, a name, or a function from `(n, dim)` to `(n,)`.
            limits: by default, the range of all but a thousandth of the weight.
        """
        draws = self._draws if callable(coordinate) else _by_column(self._draws, self._layout)
        return profile(draws, self.names, coordinate, bins, limits)

    def reweight(self, potential: Any) -> "Ensemble":
        """The same points, weighted to another potential on the same space, at about one call each.

        It may be another temperature, force field, prior or data set. The difference of the two
        `log_z` has its true error. If a brief look shows mass that these draws do not reach, the
        new potential is fitted, and the result is as many fresh draws.

        Examples:
            >>> import jeffreys as jf
            >>> generator = jf.fit(lambda x: x[:, 0] ** 2, 1, seed=0, progress=False)
            >>> cold = generator.sample(10_000, seed=0)
            >>> colder = cold.reweight(lambda x: 4 * x[:, 0] ** 2)
            >>> round((colder.log_z - cold.log_z).exp().value, 1)
            0.5
        """
        from ..sweeps._reweight import reweighted

        return reweighted(self, potential)

    def resample(self, n: int, seed: int | None = None) -> Tensor:
        """`n` equally weighted points, `(n, dim)`, in random order. Heavy points repeat."""
        n = whole_number("n", n)
        check_memory("n", n, 8 * (self.points[0].numel() + 3), self.points.device)
        random = Random(seed, "resample", self.points.device)
        return self.points[systematic_indices(self.log_weights, n, random)[random.permutation(n)]]

    def summary(self, coordinates: Sequence[int | str] | None = None) -> Summary:
        """A table of each coordinate's mean, standard deviation and quantiles. Print it.

        Its `to_pandas()` is a DataFrame.

        Args:
            coordinates: variables, or coordinates by name or index. By default, the first 32
                entries that are not constant by construction or a mirror of another.
        """
        rows, notes, every = summary_parts(self, coordinates)
        return Summary(rows, [*notes, LEGEND, repr(self)], every)

    def to_pandas(self) -> Any:
        """A DataFrame with a column for each coordinate, and a `weight` column that sums to 1.

        If a coordinate has that name already, the weights are in `weight_`.
        """
        points, weights = self.to_numpy()
        frame, name = data_frame(self._layout.flat(points), columns=list(self.names)), "weight"
        while name in self.names:
            name += "_"
        return frame.assign(**{name: weights})

    def to_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the points and of their weights, which sum to 1."""
        return self.points.cpu().numpy().copy(), self.weights.cpu().numpy().copy()

    def to_arviz(
        self,
        n: int | None = None,
        seed: int | None = None,
        *,
        shaped: bool | None = None,
        log_likelihood: bool = False,
    ) -> Any:
        """`n` equally weighted draws as ArviZ data.

        By default `n` is the effective number of points. ArviZ cannot tell that a heavy point
        repeats, so take errors from `expectation`. It needs the `arviz` extra. ArviZ 1 allows no
        "/" in a name, so there it becomes the division slash U+2215, which looks the same.

        Args:
            shaped: whether a vector `w` is one variable, rather than `w[0]`, `w[1]` and so on.
                By default it is, unless the likelihood takes columns and no prior is constrained.
            log_likelihood: add that of each observation, which `az.loo` and `az.compare` need.
                Only a PyMC or NumPyro model says what the observations are.
        """
        effective = round(self.ess * len(self))
        draws = self.resample(effective if n is None else n, seed)
        announce(repetition_warnings(len(draws), effective))
        shaped = self._layout.shaped if shaped is None else shaped
        return to_arviz(self._layout.flat(draws), self._layout, shaped, self.log_z, log_likelihood)


class Mode(NamedTuple):
    """One mode of an ensemble.

    Attributes:
        weight: its share of the mass.
        log_z: the log of its own mass, or its evidence.
        ensemble: its draws.
    """

    weight: Estimate
    log_z: Estimate
    ensemble: Ensemble


def layout_of(ensemble: Ensemble) -> Layout:
    return ensemble._layout  # noqa: SLF001


def mode_masks(ensemble: Ensemble, most: int) -> list[Tensor]:
    """Of each mode's draws, the heaviest first. None if there is one, or more than `most`."""
    labels, weights = ensemble._mode_labels, ensemble.weights  # noqa: SLF001
    numbers = labels[weights > 0].unique()
    masks = [labels == k for k in numbers] if 1 < len(numbers) <= most else []
    return sorted(masks, key=lambda x: -float(weights[x].sum()))


def _by_column(draws: Draws, layout: Layout) -> Draws:
    unreached = draws.unreached and draws.unreached._replace(
        points=layout.flat(draws.unreached.points)
    )
    witnesses = None if draws.witnesses is None else layout.flat(draws.witnesses)
    return replace(
        draws, points=layout.flat(draws.points), unreached=unreached, witnesses=witnesses
    )


def draws_of(ensemble: Ensemble) -> Draws:
    return ensemble._draws  # noqa: SLF001


def as_ensemble(draws: Draws, names: Sequence[str] | Layout) -> Ensemble:
    return Ensemble(draws.points, draws.log_weights, names, _draws=draws)


def over_values(ensemble: Ensemble, values: Tensor, layout: Layout | None = None) -> Ensemble:
    """Other values, `(n,)` or `(n, k)`, in place of the points, with their weights and batches."""
    points = values.reshape(len(values), -1)
    draws = replace(
        draws_of(ensemble), points=points, unreached=None, witnesses=None, energies=None
    )
    return as_ensemble(draws, layout or ["value"])


def with_derived(ensemble: Ensemble, keys: Any) -> Ensemble:
    """With more columns, for any of a model's deterministic variables that the keys name."""
    layout, keys = layout_of(ensemble), keys if isinstance(keys, list | tuple) else [keys]
    if not (
        wanted := [
            x for x in layout.derived if any(isinstance(key, str) and key == x for key in keys)
        ]
    ):
        return ensemble
    arrays = [ensemble[name] for name in wanted]
    variables = (Variable(name, tuple(x.shape[1:])) for name, x in zip(wanted, arrays, strict=True))
    points = torch.cat([x.reshape(len(x), -1).double() for x in (ensemble.points, *arrays)], 1)
    return over_values(ensemble, points, Layout.of([*layout.variables, *variables]))


def summary_parts(
    ensemble: Ensemble, coordinates: Sequence[int | str] | None
) -> tuple[Sequence[Row], list[str], Callable[[], Sequence[Row]]]:
    """The rows of the table, notes of what it leaves out, and a way to get every row."""
    layout = layout_of(ensemble := with_derived(ensemble, coordinates))
    if coordinates is not None:
        rows = _rows(ensemble, layout.chosen("coordinates", coordinates))
        return rows, [], partial(list, rows)
    columns, notes = layout.informative, []
    if len(columns) > SUMMARISED:
        notes.append(f"And {len(columns) - SUMMARISED} more; name them in summary([...]).")
    constant = [each.name for each in layout.variables if not each.shape and each.redundant]
    if constant:
        notes.append(f"Not shown, since they are fixed or mirror others: {', '.join(constant)}.")
    return _rows(ensemble, columns[:SUMMARISED]), notes, partial(_rows, ensemble, columns)


def _rows(ensemble: Ensemble, columns: list[int]) -> list[Row]:
    rows, flat = [], layout_of(ensemble).flat
    means, heavy = ensemble._mean(lambda x: flat(x)[:, columns])  # noqa: SLF001
    for index, column in enumerate(columns):
        name, values = ensemble.names[column], flat(ensemble.points)[:, column].double()
        spread = (ensemble.weights @ (values - means.value[index]).square()).sqrt()
        spread *= values.max() - values.min() > LAST_BITS * values.abs().max()
        numbers = [float(spread), *quantiles(values, ensemble.weights, LEVELS).tolist()]
        # Enough digits to tell the quantiles apart, however far they are from 0.
        digits = 3 + int((values.abs().median() / spread).nan_to_num(0).clamp(1, 1e12).log10())
        rows.append(Row(name, means[index], index in heavy, numbers, digits))
    return rows


class _Named(dict[str, Tensor]):
    """The variables of some points. A deterministic one is computed if it is asked for."""

    def __init__(self, layout: Layout, points: Tensor) -> None:
        self._layout, self._points = layout, layout.flat(points)
        super().__init__(layout.split(self._points))

    def __missing__(self, name: str) -> Tensor:
        layout, points = self._layout, self._points
        if name not in layout.derived:
            return cast(Tensor, layout.select(points, name))
        if not layout.extras:
            raise KeyError(f"{name!r} needs the model, which a pickled ensemble no longer has")
        arrays = layout.extras(layout.split(points.cpu().numpy()))["posterior"]
        self.update({key: torch.tensor(x, device=points.device) for key, x in arrays.items()})
        return self[name]
