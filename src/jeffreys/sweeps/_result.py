"""What a sweep returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._run.arguments import real_number
from .._run.printing import Table, announce
from .._run.runtime import plain_autograd
from ..ensemble._ensemble import Ensemble, draws_of, over_values
from ..ensemble._estimate import Estimate, as_text, stacked
from ..ensemble._summary import data_frame
from ._reweight import doubts


class Sweep:
    """Estimates at each value of a parameter, from one pool of draws. Print it.

    Estimates at different values share their noise, and arithmetic on them allows for that.

    Attributes:
        values: as they were given, in the same order.
        anchors: those of them at which a generator was fitted.
        calls: of the energies, for the whole sweep.
        warnings: its own, and those of its fits.
    """

    _label = "value"

    def __init__(
        self,
        values: Sequence[float],
        ensemble_at: Callable[[float], Ensemble],
        anchors: Sequence[float],
        spent: Callable[[], int],
        warnings: Sequence[str],
    ) -> None:
        self.values, self.anchors = (
            torch.tensor(values, dtype=torch.float64),
            tuple(sorted(anchors)),
        )
        self._ensemble_at, self._ensembles = ensemble_at, {x: ensemble_at(x) for x in values}
        self.calls = spent()
        own = (
            f"At {self._label} {x:g}: {text}"
            for x, each in self._ensembles.items()
            for text in doubts(each)
        )
        self.warnings = (*warnings, *own)

    def __getstate__(self) -> dict[str, Any]:
        """The potentials may hold code that cannot be pickled."""
        return vars(self) | {"_ensemble_at": _not_kept}

    @property
    def log_z(self) -> Estimate:
        """The log of the integral of exp(-energy) at each value."""
        return self._each(lambda ensemble, _: ensemble.log_z)

    def expectation(self, f: Callable[[Any], Any], *, named: bool = False) -> Estimate:
        """As `Ensemble.expectation`, with the values along the first axis."""
        return self._each(lambda ensemble, _: ensemble.expectation(f, named=named))

    @plain_autograd()
    def at(self, value: float) -> Ensemble:
        """All the draws, weighted to any value in the range."""
        value, (low, high) = real_number("value", value), map(float, self.values.aminmax())
        if not low <= value <= high:
            raise ValueError(f"{value:g} lies outside the sweep, which is from {low:g} to {high:g}")
        ensemble = self._ensembles[value] if value in self._ensembles else self._ensemble_at(value)
        announce(f"{text} Sweep more values near {value:g}." for text in doubts(ensemble))
        return ensemble

    def to_pandas(self) -> Any:
        """A row for each value. Each estimate has a column, and another for its error."""
        columns = {self._label: self.values.numpy()}
        for name, estimate in self._columns().items():
            columns |= {name: estimate.value.numpy(), f"{name}_error": estimate.error.numpy()}
        return data_frame(columns | {"effective_draws": self._sizes()})

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _each(self, estimate: Callable[[Ensemble, float], Estimate]) -> Estimate:
        return stacked([estimate(self._ensembles[x], x) for x in self.values.tolist()])

    def _columns(self) -> dict[str, Estimate]:
        return {"log_z": self.log_z}

    def _sizes(self) -> list[int]:
        return [
            round(self._ensembles[x].ess * len(self._ensembles[x])) for x in self.values.tolist()
        ]

    def _table(self) -> Table:
        columns = self._columns()
        names = ("log Z" if name == "log_z" else name.replace("_", " ") for name in columns)
        rows: list[Sequence[str]] = [(self._label, *names, "effective draws", "fitted")]
        for row, (value, size) in enumerate(zip(self.values.tolist(), self._sizes(), strict=True)):
            cells = (as_text(each[row]) for each in columns.values())
            rows.append((f"{value:.6g}", *cells, f"{size:,}", "yes" * (value in self.anchors)))
        cost = f"{len(self.anchors)} fits, and {self.calls:,} energy calls in all."
        notes = [f"Of log Z: {x}." for x in [columns["log_z"].caveat] if x]
        return Table(
            rows, [cost, *notes, *([f"Warning: {x}" for x in self.warnings] or ["No warnings."])]
        )


class TemperatureSweep(Sweep):
    """A `Sweep` of exp(-E / T), with its thermodynamics. Boltzmann's constant is 1.

    So a molecule's energy is in kelvin, and its heat capacity and entropy are in units of k. All
    three leave out the kinetic energy.
    """

    _label = "temperature"

    @cached_property
    def mean_energy(self) -> Estimate:
        """The mean of E at each temperature."""
        return self._each(lambda ensemble, t: t * _moments(ensemble)[0])

    @cached_property
    def heat_capacity(self) -> Estimate:
        """The variance of E over T^2."""
        return self._each(lambda ensemble, _: _moments(ensemble)[1])

    @property
    def entropy(self) -> Estimate:
        """log Z + E / T."""
        return self.log_z + self.mean_energy / self.values

    def _columns(self) -> dict[str, Estimate]:
        names = "log_z", "mean_energy", "heat_capacity", "entropy"
        return {name: getattr(self, name) for name in names}


def _not_kept(value: float) -> Ensemble:
    raise ValueError(f"a pickled sweep has only the values that were swept, and {value:g} is none")


def _moments(ensemble: Ensemble) -> tuple[Estimate, Estimate]:
    """The mean and the variance of its own energies, which are E / T."""
    energies = draws_of(ensemble).energies
    assert isinstance(energies, Tensor)
    centre = ensemble.weights @ energies.where(ensemble.weights > 0, 0)
    found = over_values(ensemble, energies - centre).expectation(lambda x: torch.cat([x, x**2], 1))
    return found[0] + float(centre), found[1] - found[0] * found[0]
