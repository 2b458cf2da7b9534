"""Each coordinate's mean, spread and quantiles, as text or as a DataFrame."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._run.printing import Table
from ._estimate import Estimate, as_text

LEVELS = 0.05, 0.5, 0.95
QUANTILES = tuple(f"{level:.0%}" for level in LEVELS)
LEGEND = "Each +/- is the Monte Carlo error of a mean. The spread of the distribution is sd."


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
