"""Whole numbers and point masses, as maps from a line that are flat in places.

A flat stretch stands for one value, and a normalised density along it leaves that value its mass.
So the program within sees only the values, and its log Z is still the evidence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

from .._run.arguments import CPU
from ..potentials._energy import is_worth_a_gradient
from ..spaces._box import Box
from ..spaces._charts import spread_evenly
from ._program import Array, Latent, PriorDraws, Program

MOST_WHOLE_NUMBERS = 64  # entries. They have no gradient, so more would take hours
NORMAL_WIDTH = math.sqrt(math.tau)  # over its sd: of a flat stretch as high as a normal's peak


class Steps(Protocol):
    def values(self, free: Array) -> tuple[Array, Array, Array]:
        """For `(n, size)` coordinates: the values, their slopes, and the rows' log-densities."""

    def force(self, free: Array) -> Array:
        """The gradient of those log-densities."""

    def free(self, values: Array, shares: Array) -> Array:
        """Coordinates that give these values, so far along any flat stretch."""


class WholeNumbers:
    """The floor of a number between the least value and one more than the greatest."""

    def __init__(self, size: int, low: float, high: float) -> None:
        self._box = Box(
            [str(k) for k in range(size)], [low] * size, [high + 1] * size, [False] * size
        )
        self._high = high

    def values(self, free: Array) -> tuple[Array, Array, Array]:
        numbers, log_det = self._box(torch.from_numpy(free))
        return (
            np.floor(numbers.numpy()).clip(-(2**53), min(self._high, 2**53)),
            0 * free,
            log_det.numpy(),
        )

    def force(self, free: Array) -> Array:
        return np.where(self._box.closed.numpy(), -free, self._box.logarithmic.numpy())

    def free(self, values: Array, shares: Array) -> Array:
        return self._box.inverse(torch.from_numpy(values + shares))[0].numpy()


class PointMasses(NamedTuple):
    """The line is cut at each point, and a flat stretch is put in. Both are `(size, points)`."""

    points: Array
    widths: Array

    @classmethod
    def at(cls, points: Array, draws: Array | None) -> "PointMasses":
        """Each stretch is about as high as the prior beside it, so that moves cross to it."""
        points = np.sort(points, 1)
        if draws is None:
            return cls(points, np.ones_like(points))
        hits = draws[..., None] == points
        others = np.ma.masked_where(hits.any(2) | ~np.isfinite(draws), draws)
        spread = np.ma.median(abs(others - np.ma.median(others, 0)), 0).filled(1) / 0.6745
        odds = hits.sum(0).clip(1) / others.count(0).clip(1)[:, None]
        return cls(
            points, NORMAL_WIDTH * np.where(spread > 0, spread, 1)[:, None] * odds.clip(0.1, 10)
        )

    def values(self, free: Array) -> tuple[Array, Array, Array]:
        passed = free[..., None] - self._starts
        flat = (passed >= 0) & (passed < self.widths)
        values = np.where(
            flat.any(2), (flat * self.points).sum(2), free - passed.clip(0, self.widths).sum(2)
        )
        return values, np.asarray(~flat.any(2)), -(flat * np.log(self.widths)).sum((1, 2))

    def force(self, free: Array) -> Array:
        return np.zeros_like(free)

    def free(self, values: Array, shares: Array) -> Array:
        passed = (values[..., None] > self.points) + (values[..., None] == self.points) * shares[
            ..., None
        ]
        return np.asarray(values + (passed * self.widths).sum(2))

    @property
    def _starts(self) -> Array:
        return np.asarray(self.points + self.widths.cumsum(1) - self.widths)


class Stepped(Program):
    """A program whose discrete and mixed variables are given lines of their own."""

    def __init__(self, inner: Program, draws: PriorDraws | None) -> None:
        self._inner, self._draws = inner, draws
        self.latents, self.dims, self.coords = inner.latents, inner.dims, inner.coords
        self.doubts, self.double, self.slow = inner.doubts, inner.double, inner.slow
        self.derived = inner.derived
        self._steps: list[tuple[slice, Steps]] = []
        _check_count(inner.latents)
        for latent, own in inner.columns():
            if latent.whole:
                self._steps.append((own, WholeNumbers(latent.free_size, *latent.whole)))
            elif latent.atoms is not None:
                self._steps.append(
                    (own, PointMasses.at(latent.atoms, draws and draws.free[:, own]))
                )

    @property
    def differentiable(self) -> bool:
        whole = sum(x.free_size for x in self.latents if x.whole)
        return is_worth_a_gradient(self.dim, whole) and self._inner.differentiable

    def energy(self, free: Array) -> Array:
        inner, _, log_density = self._inward(free)
        return np.asarray(self._inner.energy(inner) - log_density)

    def energy_and_gradient(self, free: Array) -> tuple[Array, Array]:
        inner, slopes, log_density = self._inward(free)
        energies, gradients = self._inner.energy_and_gradient(inner)
        gradients = np.where(slopes, gradients, 0)
        for own, steps in self._steps:
            gradients[:, own] -= steps.force(free[:, own])
        return energies - log_density, gradients

    def constrain(self, free: Array) -> Array:
        return self._inner.constrain(self._inward(free)[0])

    def unconstrain(self, values: Array) -> tuple[Array, Array]:
        inner, log_det = self._inner.unconstrain(values)
        return (free := self._outward(inner)), log_det + self._inward(free)[2]

    def log_det(self, free: Array) -> list[Array]:
        inner, _, log_density = self._inward(free)
        return [self._inner.unconstrain(self._inner.constrain(inner))[1] + log_density]

    def derive(self, values: Array) -> dict[str, Array]:
        return self._inner.derive(values)

    def log_likelihoods(self, values: Array) -> dict[str, Array]:
        return self._inner.log_likelihoods(values)

    def draw_prior(self) -> PriorDraws | None:
        return self._draws and self._draws._replace(free=self._outward(self._draws.free))

    def data(self) -> dict[str, dict[str, Array]]:
        return self._inner.data()

    def _inward(self, free: Array) -> tuple[Array, Array, Array]:
        inner, slopes, total = free.copy(), np.ones_like(free), np.zeros(len(free))
        for own, steps in self._steps:
            inner[:, own], slopes[:, own], log_density = steps.values(free[:, own])
            total += log_density
        return inner, slopes, total

    def _outward(self, inner: Array) -> Array:
        free, shares = inner.astype(float), spread_evenly(len(inner), self.dim, CPU).numpy()
        for own, steps in self._steps:
            free[:, own] = steps.free(free[:, own], shares[:, own])
        return free


def _check_count(latents: Sequence[Latent]) -> None:
    whole = sorted((x for x in latents if x.whole), key=lambda x: -x.free_size)
    if (count := sum(x.free_size for x in whole)) > MOST_WHOLE_NUMBERS:
        raise ValueError(
            f"the model has {count} discrete values to sample, most of them in {whole[0].name!r}, "
            f"and the limit is {MOST_WHOLE_NUMBERS}. Sum them out, for example with a mixture."
        )
