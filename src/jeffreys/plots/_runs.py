"""Pictures of reports."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._run.arguments import check_instance
from ..diagnostics._report import Report, TemperingReport
from ._axes import grid, single

VISIBLE_SHARE = 0.01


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
