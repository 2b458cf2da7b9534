"""How the flat columns of the user's points group into named variables."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._run.arguments import coordinate_index
from .._run.printing import listed

LISTED_NAMES = 20
Arrays = dict[str, np.ndarray]


class Variable(NamedTuple):
    """A run of columns, which are an array's entries in row-major order.

    Attributes:
        redundant: the entries, by flat index, that are constant or mirror another one.
    """

    name: str
    shape: tuple[int, ...] = ()
    redundant: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[str]:
        """Of its columns, such as `w[0]` and `L[1,0]`."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, at))}]" for at in np.ndindex(self.shape)]


@dataclass(frozen=True, eq=False)
class Layout:
    """What a space tells its ensembles. Names are text: no structure is ever read from them.

    Attributes:
        names: of the columns.
        variables: they cover the columns, in order.
        shaped: whether ArviZ gets the variables by default, rather than the columns.
        dims, coords: for ArviZ, the names of each array's axes, and the labels along each axis.
        extras: maps draws of the variables, each `(n, *shape)`, to more arrays for each of
            ArviZ's groups. Those for "posterior" are `(n, *shape)` too. With `log_likelihood=True`,
            it adds that group.
        derived: the names of those for "posterior".
        no_evidence: the reason, if log Z is not an evidence, as in "a prior is improper".
        is_array: whether the user's points have the shape of the only variable, and are not flat.
    """

    names: tuple[str, ...]
    variables: tuple[Variable, ...]
    shaped: bool = True
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    extras: Callable[..., Mapping[str, Arrays]] | None = None
    derived: tuple[str, ...] = ()
    no_evidence: str = ""
    is_array: bool = False

    @classmethod
    def of(cls, variables: Iterable[Variable], **details: Any) -> Self:
        """The columns take their names from the variables."""
        listed = tuple(variables)
        return cls(tuple(name for each in listed for name in each.names), listed, **details)

    @classmethod
    def of_columns(cls, names: Iterable[str]) -> Self:
        return cls.of(map(Variable, names))

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and `extras` may hold a whole model

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one point, as the user sees it."""
        return self.variables[0].shape if self.is_array else (len(self.names),)

    def in_shape(self, rows: Any) -> Any:
        """An array or a tensor `(..., columns)` as `(..., *shape)`."""
        return rows.reshape((*rows.shape[:-1], *self.shape)) if self.is_array else rows

    def flat(self, points: Any) -> Any:
        """The inverse of `in_shape`."""
        if not self.is_array:
            return points
        return points.reshape((*points.shape[: -len(self.shape)], len(self.names)))

    @property
    def informative(self) -> list[int]:
        """The columns that are worth showing."""
        return [column for each in self.variables for column in self.columns(each.name)]

    def columns(self, name: str) -> list[int]:
        """Those of a variable that are worth showing."""
        start, variable = self._place(name)
        return [start + k for k in sorted(set(range(variable.size)) - set(variable.redundant))]

    def chosen(self, argument: str, keys: Iterable[int | str] | int | str) -> list[int]:
        """The columns that a user means by some variables, names of columns and indices."""
        found: list[int] = []
        for key in keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]:
            if isinstance(key, str) and key in self:
                found += self.columns(key) or [self._place(key)[0]]
            else:
                found.append(coordinate_index(argument, key, self.names))
        if not found:
            raise ValueError(f"{argument} is empty")
        return found

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._places

    def select(self, points: Any, name: str) -> Any:
        """A variable, or else a column, of an array or a tensor `(..., columns)`."""
        start, variable = self._place(name)
        entries = points[..., start : start + variable.size]
        return entries.reshape((*points.shape[:-1], *variable.shape))

    def split(self, points: Any) -> dict[str, Any]:
        return {each.name: self.select(points, each.name) for each in self.variables}

    def _place(self, name: str) -> tuple[int, Variable]:
        if name not in self:
            known = [repr(x) for x in (*(each.name for each in self.variables), *self.derived)]
            raise KeyError(
                f"no variable is named {name!r}; there are {listed(known, LISTED_NAMES)}"
            )
        return self._places[name]

    @cached_property
    def _places(self) -> dict[str, tuple[int, Variable]]:
        starts = itertools.accumulate((each.size for each in self.variables), initial=0)
        places = [*enumerate(map(Variable, self.names)), *zip(starts, self.variables, strict=False)]
        return {variable.name: (start, variable) for start, variable in places}
