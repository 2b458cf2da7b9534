"""Pictures of reports and of sweeps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._run.arguments import check_instance
from .._run.runtime import cpu_by_default
from ..diagnostics._report import Report, TemperingReport
from ..ensemble._estimate import Estimate
from ..sweeps._result import Sweep
from ._axes import as_numpy, grid, single

VISIBLE_SHARE = 0.01
BAND = 2  # standard errors to each side
WIDE = 20  # a ratio of the ends, beyond which values that crowd at the low one get a log scale


def stages(report: Report, *, ax: Axes | None = None) -> Axes:
    """CESS and ESS after each stage of `generator.report`. ESS is taken before resampling."""
    check_instance("report", report, Report)
    ax, rows = single(ax), report.stages
    numbers = np.arange(1, len(rows) + 1)
    ess = np.array([row.ess for row in rows])
    ax.plot(numbers, [row.cess for row in rows], "o-", markersize=4, label="CESS")
    ax.plot(numbers, ess, "s--", markersize=3, label="ESS")
    if any(row.resampled >= VISIBLE_SHARE for row in rows):
        shares = [row.resampled * (row.resampled >= VISIBLE_SHARE) for row in rows]
        ax.bar(numbers, shares, color="0.88", zorder=0, label="resampled")
    ax.set(xlabel="stage", xlim=(0.5, len(rows) + 0.5))
    _rates_by_count(ax)
    return ax


def tempering(report: Report | TemperingReport, *, axes: Any = None) -> np.ndarray:
    """On two axes: the ladder, and the rates of moves and swaps along it."""
    run = report.tempering if isinstance(report, Report) else report
    check_instance("report", run, TemperingReport)
    if not run.chains:
        raise ValueError("this fit was given its references, so it has no tempering to plot")
    panels = grid(axes, 1, 2, (4.2, 3.2))[0]
    ladder, rates = panels
    rungs = np.arange(1, len(run.ladder))
    ladder.semilogy(rungs, run.ladder[1:], "o-", markersize=4)
    ladder.set(xlabel="rung (0 is the base)", ylabel="t", title="Tempering ladder")
    ladder.xaxis.set_major_locator(MaxNLocator(integer=True))
    rates.plot(rungs, run.acceptance[1:], "o-", markersize=4, label="moves accepted")
    rates.plot(rungs - 0.5, run.swap_rates, "s--", markersize=3, label="swaps accepted")
    rates.set(xlabel="rung", title=f"{run.round_trips:,} round trips")
    _rates_by_count(rates)
    return panels


def _rates_by_count(ax: Axes) -> None:
    ax.set(ylim=(0, 1.17), yticks=np.linspace(0, 1, 6))  # the strip above 100% holds the legend
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False, columnspacing=1)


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
