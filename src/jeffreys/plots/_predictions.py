"""A simulator's predictions beside its data."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from .._run.arguments import as_float64
from .._run.runtime import cpu_by_default
from ..ensemble._ensemble import Ensemble, layout_of
from ..ensemble._weights import quantiles
from ..simulators._simulator import PREDICTION, Predictions
from ._axes import as_numpy, single

LEVELS = 0.025, 0.16, 0.5, 0.84, 0.975  # the median, and the ends of the 68% and 95% bands
FEW = 60  # data, above which their error bars would hide the bands


@cpu_by_default()
def predictions(
    ensemble: Ensemble, x: Any = None, *, residuals: bool = False, ax: Axes | None = None
) -> Axes:
    """The data of `Posterior.from_simulator`, over the median and the bands of its predictions.

    The bands hold 68% and 95% of the predictions, with no noise added.

    Args:
        x: where each datum was taken. By default it is the index in the flattened data.
        residuals: subtract the median from everything, which shows a close fit better.
    """
    if not isinstance(extras := layout_of(ensemble).extras, Predictions):
        raise TypeError("predictions needs draws of Posterior.from_simulator, and not pickled ones")
    data, noise = (as_numpy(x).ravel() for x in (extras.simulator.data, extras.simulator.spread))
    x = np.arange(len(data)) if x is None else as_numpy(as_float64("x", x)).ravel()
    if len(x) != len(data):
        raise ValueError(f"x must have a number for each of the {len(data)} data, got {len(x)}")
    counted = ensemble.weights > 0
    columns = ensemble[PREDICTION][counted].reshape(int(counted.sum()), -1).T
    bands = as_numpy(
        torch.stack([quantiles(y, ensemble.weights[counted], LEVELS) for y in columns], 1)
    )
    order, zero = x.argsort(kind="stable"), bands[2] * residuals
    x, data, noise, bands = x[order], (data - zero)[order], noise[order], (bands - zero)[:, order]

    ax = single(ax)
    for k, (share, alpha) in enumerate((("95%", 0.2), ("68%", 0.4))):
        ax.fill_between(
            x, bands[k], bands[-1 - k], color="C0", alpha=alpha, linewidth=0, label=share
        )
    ax.plot(x, bands[2], color="C0", linewidth=1, label="median")
    faint: dict[str, Any] = {"ecolor": "0.75", "zorder": 0.5} if len(x) > FEW else {}
    ax.errorbar(x, data, noise, fmt="k.", markersize=3, elinewidth=0.8, label="data", **faint)
    ax.set_ylabel("data - median" if residuals else "data")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))  # room for the legend
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax
