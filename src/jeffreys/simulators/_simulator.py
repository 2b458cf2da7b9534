"""A simulator and its data as a log-likelihood, which remembers its latest predictions."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import as_float64
from ..potentials._black_box import BlackBox, NumpyFunction
from ..spaces._space import LOG_SQRT_TAU
from ..spaces._variables import Arrays

PREDICTION = "prediction"
REMEMBERED, OVERHEAD = 2**28, 250  # bytes in all; those that Python adds to each entry
LEAST_CALLS, LEAST_CALLS_PER_DIM = 800, 40  # for two descents, and the draws that check them
USUAL_CALLS, USUAL_CALLS_PER_DIM, CHEAPER = 30_000, 400, 10  # planned; more if it is vectorised


class Simulator(BlackBox):
    """data = simulate(parameters) + normal noise.

    Attributes:
        spread: the standard deviation of each datum's noise.
    """

    name = "simulate"

    def __init__(
        self, simulate: NumpyFunction, data: Any, noise: Any, vectorized: bool, **calling: Any
    ) -> None:
        super().__init__(simulate, vectorized, None, **calling)
        self.data = as_float64("data", data).cpu()
        if not (self.data.numel() and self.data.isfinite().all()):
            raise ValueError("data must be finite numbers. Leave out any that are missing.")
        self.shape = tuple(self.data.shape)
        self.spread, self._root = _noise(as_float64("noise", noise).cpu(), self.shape)
        widths = self.spread if self._root is None else self._root.diagonal()
        self.level = float((widths.log() + LOG_SQRT_TAU).sum())
        self._latest: OrderedDict[bytes, bytes] = OrderedDict()

    def __call__(self, points: Tensor) -> Tensor:
        predictions = self.table(points).cpu()
        for key, row in zip(_keys(points), predictions.numpy(), strict=True):
            self._latest[key] = row.tobytes()
            self._latest.move_to_end(key)
        most = max(len(points), REMEMBERED / (OVERHEAD + points[0].nbytes + self.data.nbytes))
        while len(self._latest) > most:
            self._latest.popitem(last=False)
        values = -self.level - self.residuals(predictions).square().sum(1) / 2
        return values.where(~predictions.isinf().any(1), -torch.inf).to(points.device)

    def least_calls(self, dim: int) -> int:
        return LEAST_CALLS + LEAST_CALLS_PER_DIM * dim

    def usual_calls(self, dim: int) -> float:
        return (USUAL_CALLS + USUAL_CALLS_PER_DIM * dim) * (CHEAPER if self.vectorized else 1)

    def residuals(self, predictions: Tensor) -> Tensor:
        """Of flat rows, in units in which the noise is independent and of size 1."""
        offsets = predictions - self.data.flatten()
        if self._root is None:
            return offsets / self.spread.flatten()
        return torch.linalg.solve_triangular(self._root, offsets.T, upper=False).T

    def predictions(self, points: Tensor, evaluate: Callable[[Tensor], Any]) -> Tensor:
        """Flat rows, on the CPU. `evaluate` is called with the points that it has forgotten."""
        keys = _keys(points)
        rows = list(map(self._latest.get, keys))
        if missing := [k for k, row in enumerate(rows) if row is None]:
            evaluate(points[missing])
        walls = np.full(self.data.numel(), math.inf).tobytes()  # outside the prior, it has no value
        found = (row or self._latest.get(key, walls) for key, row in zip(keys, rows, strict=True))
        return torch.tensor(np.frombuffer(b"".join(found))).view(len(points), -1)


@dataclass(frozen=True)
class Predictions:
    """What a simulator's posterior adds to its draws, and to an export to ArviZ."""

    simulator: Simulator
    evaluate: Callable[[Tensor], Any]

    def __call__(self, draws: Arrays, log_likelihood: bool = False) -> dict[str, Arrays]:
        simulator = self.simulator
        points = torch.tensor(np.hstack([x.reshape(len(x), -1) for x in draws.values()]))
        parts = points.split(max(1, REMEMBERED // 2 // (OVERHEAD + 2 * simulator.data.nbytes)))
        rows = torch.cat([simulator.predictions(x, self.evaluate) for x in parts])
        rows = rows.where(~rows.isinf(), torch.nan).view(-1, *simulator.shape)
        return {
            "posterior": {PREDICTION: rows.numpy()},
            "observed_data": {"data": simulator.data.numpy()},
        }

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """The user's function may not be picklable, so a pickled ensemble has None in its place."""
        return type(None), ()


def _keys(points: Tensor) -> list[bytes]:
    return [row.tobytes() for row in points.detach().flatten(1).double().cpu().numpy()]


def _noise(noise: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor | None]:
    """Each datum's standard deviation, and the Cholesky factor of a covariance."""
    size = math.prod(shape)
    if noise.shape == (size, size) != shape:
        root, failed = torch.linalg.cholesky_ex(noise)
        spread = noise.diagonal().sqrt()
        if failed or not ((noise - noise.T).abs() <= 1e-6 * spread.outer(spread)).all():
            raise ValueError("noise is a covariance, so it must be symmetric and positive definite")
        return spread.view(shape), root
    if noise.numel() > 1 and noise.shape != shape:
        raise ValueError(
            f"noise must be a standard deviation, one for each datum in shape {shape}, or a "
            f"covariance of shape {(size, size)}; got shape {tuple(noise.shape)}"
        )
    if not ((noise > 0) & noise.isfinite()).all():
        raise ValueError("noise must be positive and finite")
    return noise.flatten().expand(size).reshape(shape), None
