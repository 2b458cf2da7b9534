"""A nested sampler's map from the unit cube to the parameters, called and checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._run.arguments import as_float64
from ..potentials._black_box import NumpyFunction


@dataclass(frozen=True)
class PriorTransform:
    function: NumpyFunction
    vectorized: bool

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"prior_transform must be a function, got {type(self.function).__name__}"
            )

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        given = cube.copy()  # many transforms write to their argument
        results = self._applied(given) if self.vectorized else list(map(self._applied, given))
        points = as_float64("the result of prior_transform", results).numpy()
        if points.ndim > 2 or points.shape[:1] != cube.shape[:1]:
            raise ValueError(
                f"prior_transform must return a vector for each point, but {len(cube)} gave shape "
                f"{points.shape}. Is vectorized= right?"
            )
        points = points.reshape(len(cube), -1)
        if (bad := np.isnan(points).any(1)).any():
            raise ValueError(f"prior_transform gives NaN at {cube[bad][0].tolist()}")
        return points

    def _applied(self, given: np.ndarray) -> Any:
        result = self.function(given)
        return given if result is None else result
