"""The fitted sampler."""

import copy
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from nflows.transforms import InverseNotAvailable
from torch import Tensor

from .._run.arguments import CPU, Device, Points, as_device, as_points, whole_number
from .._run.printing import announce
from .._run.random import Random
from .._run.run import Run
from .._run.runtime import plain_autograd
from .._storage.records import write_record
from ..core._saved import PROBES, SavedGenerator
from ..diagnostics._report import Report
from ..diagnostics._weights import Outliers, neglected_rows
from ..ensemble._draws import Draws, Origin
from ..ensemble._ensemble import Ensemble, as_ensemble
from ..ensemble._estimate import Estimate
from ..ensemble._free_energy import Profile
from ..ensemble._weights import log_mean_exp
from ..learners._earlier import Earlier
from ..models._external import External, GivenDensity
from ..potentials._energy import TargetEnergy
from ..potentials._evaluator import EnergyFunction
from ..potentials._path import Path
from ..potentials._potential import Potential, evaluator_of
from ..potentials._setting import Setting
from ..rare_events._calls import Calling, free_energy_profile, tail_probability
from ..rare_events._result import TailProbability
from ..rare_events._start import start_from
from ..smc._stage import Stage, basin_centres, flow_model
from ..spaces._space import Space
from ._fitting import run_fit
from ._sampling import Sampling, first_stages
from ._transport import FlowDistribution, StageMap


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
        self._neglected: Tensor | None = None  # draws of huge weight, for `fit(start=...)`

    @staticmethod
    @plain_autograd()
    def from_model(
        model: Any,
        potential: Potential | EnergyFunction,
        *,
        references: Any = None,
        seed: int | None = None,
        progress: bool = False,
    ) -> "BoltzmannGenerator":
        """A generator around a density that was trained elsewhere.

        It is weighed and checked like one of ours. If it is poor or misses mass, its draws are
        annealed. `log_prob` and `flow_only=True` give the model itself. Pass it to `load` again.

        Args:
            model: a torch `Distribution`, such as a zuko flow gives, or an nflows `Flow`. It is
                over the potential's own points, and it is used on the device that it draws on.
            references: samples to check it against, as in `fit`. By default a search finds some.
        """
        given = GivenDensity(model)
        evaluator = evaluator_of(
            potential, None if isinstance(potential, Potential) else given.size
        )
        evaluator.check_supports("start")
        given.check_fits(evaluator.space)
        setting = Setting.checked(evaluator, None, given.device, None)

        def earlier(target: TargetEnergy) -> Earlier:
            return Earlier(External.of(given, target.space))

        fitted = run_fit(setting, seed, progress, references=references, earlier=earlier)
        return BoltzmannGenerator(*fitted)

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
        n: int | None = None,
        *,
        ess: float | None = None,
        seed: int | None = None,
        flow_only: bool = False,
        pooled: bool = False,
        stage: int | None = None,
        resample_below: float | None = None,
        moves: int | None = None,
        progress: bool = False,
        max_calls: int | None = None,
    ) -> Ensemble:
        """Draw `n` fresh weighted points. Working memory does not grow with `n`.

        Args:
            ess: in place of `n`, draw until the points are worth this many independent ones.
            flow_only: independent draws at one energy call each, with no resampling or moves.
            pooled: take half of the draws from hotter rungs, to see regions far rarer than 1 / n.
                It costs several calls a draw, and `n` is rounded up to whole batches.
            stage: stop after this many stages, at `ladder[stage]`. By default, at the target.
            resample_below: resample between stages below this ESS, in place of the fitted one.
            moves: moves after every stage, in place of the fitted numbers.
            max_calls: refuse at once, and say what they would cost, if the draws need more calls.
        """
        choices = Sampling(
            seed, flow_only, pooled, stage, resample_below, moves, progress, max_calls, ess=ess
        )
        draws = choices.draws(n, self._path, self._stages, self.report, self._outliers)
        if stage in (None, len(self._stages)):
            space = self._path.target.space
            reach = partial(_log_reach, self.potential, space, draws.log_weights)
            draws = replace(draws, origin=Origin(reach, space, self))
        draws, warnings = choices.checked(draws, self._stages, self.report)
        ensemble = as_ensemble(draws, self._path.target.evaluator.space.layout)
        if len(rows := neglected_rows(draws)) and not (pooled or stage is not None):
            with suppress(InverseNotAvailable):  # a prior transform has no inverse
                points = self._path.target.space.layout.flat(draws.points[rows]).double()
                self._neglected = self._path.target.space.inverse(points)[0]
        announce(warnings)
        return ensemble

    def expectation(
        self, f: Callable[[Tensor], Any], n: int, *, seed: int | None = None, **options: Any
    ) -> Estimate:
        """The mean of `f` from `n` draws that pool all rungs, for events far rarer than 1 / n.

        It is `sample(n, pooled=True).expectation(f)`, and suits a rare basin. A far tail or a
        small region needs `tail_probability`. For a common event, leave `pooled` off.
        """
        found = self.sample(n, seed=seed, pooled=True, **options).expectation(f)
        return (
            found
            if torch.as_tensor(found.seen, device="cpu").all()
            else _Unseen(found.value, found.error, found.caveat, found.seen)
        )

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
        start = start_from(self._path, self._stages, self.report, seed, progress)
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
        start = start_from(self._path, self._stages, self.report, seed, progress)
        how = Calling.checked(calling)
        return free_energy_profile(start, coordinate, limits, bins, max_calls, how)

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised float64 log-density of the flow-only draws. It calls no energy."""
        self._check_has_density()
        points = as_points("x", x, *self._path.target.space.layout.shape)
        return FlowDistribution(self._path, first_stages(self._stages, stage)).log_prob(points)

    def distribution(self) -> torch.distributions.Distribution:
        """The flow-only draws as a torch distribution, such as a proposal or the next prior.

        It is the flows' approximation of the target, with no weights.
        """
        self._check_has_density()
        return FlowDistribution(self._path, self._stages)

    def transport(self, stage: int = 1) -> StageMap:
        """The paper's map F_k for a stage, counted from 1: `y, log_det = F(x)`, and `F.inverse(y)`.

        A default fit may end in a mixture, which has no map. A ladder always has them.
        """
        number = whole_number("stage", stage, 1, len(self._stages))
        return StageMap(self._path, self._stages[number - 1], number)

    def _check_has_density(self) -> None:
        if self._path.target.space.steps:
            raise TypeError(
                "with discrete parameters or point masses, the draws' own density has no closed "
                "form. Their weights, log Z and averages are exact all the same."
            )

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
        saved = SavedGenerator.of(self._path, self._stages, self.report, self._outliers)
        write_record(path, "generator", saved)


def _log_reach(potential: Potential, space: Space, log_weights: Tensor, points: Tensor) -> Tensor:
    """A point at which the energy fails is one that no draw reaches."""
    rows, evaluator = points.flatten(1), evaluator_of(potential)
    energies = log_weights.new_full((len(rows),), torch.inf)
    if (inside := space.contains(rows.double())).any():
        energies[inside] = evaluator.within(evaluator.run)(rows[inside])
    return energies.nan_to_num(torch.inf, torch.inf, torch.inf) + log_mean_exp(log_weights)


def known_centres(generator: BoltzmannGenerator) -> Tensor | None:
    """The user's points, one for each basin that its fit knows, however faint."""
    stages, target = generator._stages, generator._path.target  # noqa: SLF001
    centres = basin_centres(stages)
    return target.user_points(centres) if centres is not None and len(centres) > 1 else None


def sampling_calls(generator: BoltzmannGenerator, n: int, batches: int | None = None) -> int:
    return Sampling(batches=batches).calls(n, generator._stages)  # noqa: SLF001


def batched_draws(generator: BoltzmannGenerator, n: int, batches: int, seed: int) -> Draws:
    """In so many independent batches."""
    parts = generator._path, generator._stages, generator.report  # noqa: SLF001
    return Sampling(seed, batches=batches).draws(n, *parts)


def with_hints(generator: BoltzmannGenerator, points: Tensor) -> BoltzmannGenerator:
    """A copy, from which a fit also searches at these points of the user's."""
    hinted, space = copy.copy(generator), generator._path.target.space  # noqa: SLF001
    hinted._neglected = space.inverse(points.flatten(1).double())[0]  # noqa: SLF001
    return hinted


def earlier_fit(start: BoltzmannGenerator, setting: Setting) -> Callable[[TargetEnergy], Earlier]:
    """What `fit` takes from a generator that it starts from, once its own target is known."""
    if type(start) is not BoltzmannGenerator:
        raise TypeError(f"start must be a generator that fit returned, got {type(start).__name__}")
    setting.evaluator.check_supports("start")
    own = copy.deepcopy(start._stages)  # noqa: SLF001
    path, stages = start._path, [stage.to(setting.device) for stage in own]  # noqa: SLF001
    old, base = path.target.space, path.base.to(setting.device)
    model = flow_model(base, stages)

    def earlier(target: TargetEnergy) -> Earlier:
        _check_same_space(old, target.space)
        return Earlier(model, stages, base, start._neglected)  # noqa: SLF001

    _check_same_space(path.target.evaluator.space, space := setting.evaluator.space)
    if calibration := old.on(CPU).calibration():
        # A molecule's whitening follows its energy, and the model knows only the earlier one.
        setting.evaluator.space = space.with_calibration(calibration)
        points = old.on(CPU)(model.draw(Random(0, "isomer", setting.device), PROBES).cpu())[0]
        if old.box.names != space.box.names or not space.contains(points).any():
            raise ValueError("start must be a fit of the same molecule, from the same positions")
    return earlier


def is_same_space(old: Space, new: Space) -> bool:
    old, new = old.on(CPU), new.on(CPU)
    same = old.description == new.description and len(old.names) == len(new.names)
    return same and old.box.same_as(new.box)


def _check_same_space(old: Space, new: Space) -> None:
    if not is_same_space(old, new):
        raise ValueError(
            "start must be a fit on the same space: with the same dimension, bounds, periods and "
            "symmetries, and a base that reaches the same points"
        )
