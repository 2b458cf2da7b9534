"""An ensemble for other tools: each coordinate's summary as a table, and draws for ArviZ."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._run.printing import Table
from ..spaces._variables import Layout
from ._estimate import Estimate, as_text

LEVELS = 0.05, 0.5, 0.95
QUANTILES = tuple(f"{level:.0%}" for level in LEVELS)
LEGEND = "Each +/- is the Monte Carlo error of a mean. The spread of the distribution is sd."
RESERVED = ("chain", "draw")
OVERSTATED = 4  # times the effective draws. ArviZ's errors are then half of the true ones


class Row(NamedTuple):
    name: str
    mean: Estimate
    heavy: bool  # whether its tail is too heavy for that mean
    numbers: list[float]  # the standard deviation, and then the quantiles
    digits: int  # that tell those apart


def as_cells(rows: Sequence[Row]) -> list[Sequence[str]]:
    cells: list[Sequence[str]] = [("", "mean", "sd", *QUANTILES)]
    for name, mean, heavy, (spread, *ends), digits in rows:
        text = as_text(mean) + " (heavy tail)" * heavy
        cells.append((name, text, f"{spread:.3g}", *(f"{x:.{digits}g}" for x in ends)))
    return cells


class Summary(Table):
    """A table to print, or to take to pandas."""

    def __init__(
        self, shown: Sequence[Row], notes: Sequence[str], every: Callable[[], Sequence[Row]]
    ) -> None:
        super().__init__(as_cells(shown), notes)
        self._every = every

    def to_pandas(self) -> Any:
        """A row for each coordinate, with those that the text leaves out. `error` is the mean's."""
        rows = self._every()
        return data_frame(
            [[x.mean.value, x.mean.error, *x.numbers] for x in rows],
            index=[x.name for x in rows],
            columns=["mean", "error", "sd", *QUANTILES],
        )


def data_frame(*arguments: Any, **keywords: Any) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    return pandas.DataFrame(*arguments, **keywords)


def repetition_warnings(n: int, effective: int) -> Iterator[str]:
    if n > OVERSTATED * effective:
        yield (
            f"These {n:,} draws are worth only {effective:,}, since heavy points repeat. ArviZ "
            "cannot see that, so its errors will be too small. Leave n out, or draw more."
        )


def to_arviz(
    draws: Tensor, layout: Layout, shaped: bool, log_z: Estimate, log_likelihood: bool = False
) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    points = draws.cpu().numpy()
    asked = {"log_likelihood": True} if log_likelihood else {}
    groups = dict(layout.extras(layout.split(points), **asked)) if layout.extras else {}
    if log_likelihood:
        if not groups.get("log_likelihood"):
            raise ValueError(
                "log_likelihood=True needs a PyMC or NumPyro model with an observed variable, "
                "since only that says what the observations are. A pickled ensemble has lost it."
            )
        groups["log_likelihood"] = {name: x[None] for name, x in groups["log_likelihood"].items()}
    own = (layout if shaped else Layout.of_columns(layout.names)).split(points)
    posterior = own | groups.get("posterior", {})
    if clashes := [name for name in posterior if name in RESERVED]:
        raise ValueError(f"ArviZ keeps the name {clashes[0]!r} for itself; rename that coordinate")
    groups["posterior"] = {name: values[None] for name, values in posterior.items()}  # one chain
    dims = {name: list(axes) for name, axes in layout.dims.items()}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, dims=dims, coords=dict(layout.coords))
    else:
        tree = {group: _for_tree(arrays) for group, arrays in groups.items()}
        data = arviz.from_dict(tree, dims=_for_tree(dims), coords=dict(layout.coords))
    data.posterior.attrs |= {"log_z": log_z.value, "log_z_error": log_z.error}
    if log_z.caveat:
        data.posterior.attrs["log_z_caveat"] = log_z.caveat
    return data


def _for_tree(named: Mapping[str, Any]) -> dict[str, Any]:
    """ArviZ 1 keeps its data in a tree, where "/" parts a path."""
    labels = [name.replace("/", "\N{DIVISION SLASH}") for name in named]
    for name, label in zip(named, labels, strict=True):
        if label != name and labels.count(label) > 1:
            raise ValueError(f"in ArviZ {name!r} becomes {label!r}, which is taken; rename one")
    return dict(zip(labels, named.values(), strict=True))
