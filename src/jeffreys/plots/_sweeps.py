"""A sweep's estimates against its values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._run.arguments import check_instance
from .._run.runtime import cpu_by_default
from ..ensemble._estimate import Estimate
from ..sweeps._result import Sweep
from ._axes import as_numpy, single

BAND = 2  # standard errors to each side
WIDE = 20  # a ratio of the ends, beyond which values that crowd at the low one get a log scale


@cpu_by_default()
def sweep(
    result: Sweep, estimate: Estimate | str = "log_z", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """An estimate against the values, in a band of two errors. `style` goes to `Axes.plot`.

    Args:
        estimate: the name of one of the sweep's, which then labels the axis, or any with the
            values along its first axis.
    """
    check_instance("result", result, Sweep)
    name = estimate if isinstance(estimate, str) else ""
    found = getattr(result, name, None) if name else estimate
    if (
        not isinstance(found, Estimate)
        or getattr(found.value, "shape", ())[:1] != result.values.shape
    ):
        raise ValueError(
            "estimate must be one of the sweep's, with an entry for each of its values"
        )
    ax, order = single(ax, (4.5, 3.2)), result.values.argsort()
    values, style = as_numpy(result.values[order]), {"marker": "o", "markersize": 2.5, **style}
    columns = (as_numpy(x[order]).reshape(len(values), -1).T for x in (found.value, found.error))
    for middle, error in zip(*columns, strict=True):
        (line,) = ax.plot(values, middle, **style)
        ends = middle - BAND * error, middle + BAND * error
        ax.fill_between(values, *ends, color=line.get_color(), alpha=0.25, linewidth=0)
    if values[0] > 0 and values[-1] > WIDE * values[0] and np.median(values) < values[-1] / 4:
        ax.set_xscale("log")
    ax.set_xlabel(result._label)  # noqa: SLF001
    if name:
        ax.set_ylabel("log Z" if name == "log_z" else name.replace("_", " "))
    return ax
