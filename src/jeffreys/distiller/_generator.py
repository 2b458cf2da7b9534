"""The fitted sampler."""

import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._run.arguments import Device, Points, as_device, as_points
from .._run.printing import announce
from .._run.run import Run
from .._run.runtime import plain_autograd
from .._storage.generator import write_generator
from ..diagnostics._outliers import Outliers
from ..diagnostics._report import Report
from ..ensemble._ensemble import Ensemble, as_ensemble
from ..ensemble._estimate import Estimate
from ..ensemble._free_energy import Profile
from ..potentials._path import Path
from ..potentials._potential import Potential
from ..rare_events._calls import Calling, free_energy_profile, tail_probability
from ..rare_events._result import TailProbability
from ._distribution import FlowDistribution
from ._rare import start_from
from ._sampling import Sampling, first_stages
from ._saved import SavedGenerator
from ._stage import Stage


class _Unseen(Estimate):
    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}. To reach it, use tail_probability with a score that rises "
            "toward the event, or free_energy_profile along a coordinate that leads there."
        )


class BoltzmannGenerator:
    """A fitted model of a target, which makes weighted draws. `fit` and `load` return one.

    Attributes:
        report: a row for each stage, and any warnings. Print it.
    """

    def __init__(
        self, path: Path, stages: Sequence[Stage], report: Report, outliers: Outliers | None = None
    ) -> None:
        self.report = report
        self._outliers = outliers
        self._path = path.within(Run(path.target.evaluator.potential, path.target.device))
        self._stages = tuple(stages)

    def __repr__(self) -> str:
        quality = (
            f"flow-only ESS {self.report.flow_only_ess:.1%}, {len(self.report.warnings)} warnings"
        )
        size = f"dim={self.potential.dim}, stages={len(self._stages)}"
        return f"{type(self).__name__}({size}, {quality})"

    @property
    def potential(self) -> Potential:
        """The one that it was fitted to, or loaded with."""
        return cast(Potential, self._path.target.evaluator.potential)

    @property
    def ladder(self) -> tuple[float, ...]:
        """The value of t after each number of stages: 0 for none, 1 for all."""
        return (0.0, *(stage.t for stage in self._stages))

    @property
    def device(self) -> torch.device:
        """Where it draws. `to` moves it."""
        return self._path.target.device

    @plain_autograd()
    def sample(
        self,
        n: int,
        *,
        seed: int | None = None,
        flow_only: bool = False,
        pooled: bool = False,
        stage: int | None = None,
        resample_below: float | None = None,
        moves: int | None = None,
        progress: bool = False,
    ) -> Ensemble:
        """Draw `n` fresh weighted points. Working memory does not grow with `n`.

        Args:
            flow_only: independent draws at one energy call each, with no resampling or moves.
            pooled: take half of the draws from hotter rungs, to see regions far rarer than 1 / n.
                It costs several calls a draw, and `n` is rounded up to whole batches.
            stage: stop after this many stages, at `ladder[stage]`. By default, at the target.
            resample_below: resample between stages below this ESS, in place of the fitted one.
            moves: moves after every stage, in place of the fitted numbers.
        """
        choices = Sampling(seed, flow_only, pooled, stage, resample_below, moves, progress)
        draws = choices.draws(n, self._path, self._stages, self.report, self._outliers)
        ensemble = as_ensemble(draws, self._path.target.evaluator.space.layout)
        announce(choices.warnings(ensemble, draws, self._stages))
        return ensemble

    def expectation(
        self, f: Callable[[Tensor], Any], n: int, *, seed: int | None = None, **options: Any
    ) -> Estimate:
        """The mean of `f` from `n` draws that pool all rungs, for events far rarer than 1 / n.

        It is `sample(n, pooled=True).expectation(f)`, and suits a rare basin. A far tail or a
        small region needs `tail_probability`. For a common event, leave `pooled` off.
        """
        found = self.sample(n, seed=seed, pooled=True, **options).expectation(f)
        return found if torch.as_tensor(found.seen, device="cpu").all() else _Unseen(**vars(found))

    @plain_autograd()
    def tail_probability(
        self,
        score: Callable[..., Any],
        level: float,
        *,
        seed: int | None = None,
        max_calls: int | None = None,
        progress: bool = True,
        **calling: Any,
    ) -> TailProbability:
        """P(score(x) > level), however small, with draws from the event and the curve up to it.

        Args:
            score: maps torch points `(n, dim)` to `(n,)`, and should rise toward the event. It
                needs no gradient, and may have steps.
            max_calls: a hard cap on the points at which the score is called.
            calling: `numpy=True` for a NumPy function of one point, or `vectorized=True` for one of
                a batch; `pool`, `args` and `kwargs` as in `Potential.from_numpy`; `named=True` to
                get a dict of variables.

        Examples:
            >>> import jeffreys as jf
            >>> normal = jf.fit(lambda x: x.square().sum(1) / 2, 2, seed=0, progress=False)
            >>> found = normal.tail_probability(lambda x: x[:, 0], 6, seed=0, progress=False)
            >>> f"{found.value:.0e}"
            '1e-09'
        """
        start = start_from(self._path, self._stages, seed, progress)
        return tail_probability(start, score, level, max_calls, Calling.checked(calling))

    @plain_autograd()
    def free_energy_profile(
        self,
        coordinate: Any,
        *,
        limits: Any = None,
        bins: int | tuple[int, int] = 40,
        seed: int | None = None,
        max_calls: int | None = None,
        progress: bool = True,
        **calling: Any,
    ) -> Profile:
        """Bin centres and free energies in kT, as accurate on a barrier as in the wells.

        Args:
            coordinate: an index, a name, or a function from `(n, dim)` to `(n,)`. A pair of these
                gives a surface.
            limits: `(low, high)`, or a pair of those. By default, an angle's period, or else the
                range of ordinary draws.
            max_calls: a hard cap on the points at which the coordinate is called.
            calling: as in `tail_probability`.
        """
        start = start_from(self._path, self._stages, seed, progress)
        how = Calling.checked(calling)
        return free_energy_profile(start, coordinate, limits, bins, max_calls, how)

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised float64 log-density of the flow-only draws. It calls no energy."""
        points = as_points("x", x, *self._path.target.space.layout.shape)
        return FlowDistribution(self._path, first_stages(self._stages, stage)).log_prob(points)

    def distribution(self) -> torch.distributions.Distribution:
        """The flow-only draws as a torch distribution, such as a proposal or the next prior.

        It is the flows' approximation of the target, with no weights.
        """
        return FlowDistribution(self._path, self._stages)

    @plain_autograd()
    def to(self, device: Device) -> "BoltzmannGenerator":
        """Move the generator, and return it. The energy must accept points on that device."""
        where = as_device(device)
        self._path = self._path.within(Run(self.potential, where))
        self._stages = tuple(stage.to(where) for stage in self._stages)
        self._outliers = self._outliers and self._outliers.to(where)
        return self

    @plain_autograd()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the energy to one safetensors file, atomically."""
        write_generator(
            path, SavedGenerator.of(self._path, self._stages, self.report, self._outliers)
        )
