"""What a run measured, as plain values that print well."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from .._run.printing import Table
from .._storage.codec import record
from ..ensemble._estimate import Estimate

LISTED_COORDINATES = 6
EMULATED = "emulated"
NAN_WALLS = "The energy was NaN at {:,} points, which counted as walls."
RAISED_WALLS = "The function raised one of its walls at {:,} points."


class _Printable:
    """A table, some lines of text and the warnings."""

    warnings: tuple[str, ...]

    def _table(self) -> list[Sequence[str]]:
        raise NotImplementedError

    def _summary(self) -> list[str]:
        raise NotImplementedError

    def _shown(self) -> Table:
        warnings = [f"Warning: {text}" for text in self.warnings] or ["No warnings."]
        return Table(self._table(), self._summary() + warnings)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown().html()


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


@record("tempering report")
@dataclass(frozen=True, repr=False, kw_only=True)
class TemperingReport(_Printable):
    """The last round of a tempering run. The scans and the costs count the whole run.

    With the user's own references there is no run: `chains` is 0, and `log_z` is unknown.

    Attributes:
        ladder: t at each rung.
        acceptance: of the moves at each rung. Rung 0 is drawn exactly. SGLD has no test, so for it
            this is a score of the steps' smallness, which is tuned in the same way.
        swap_rates: between each rung and the next.
        round_trips: journeys from the base to the target and back, over all chains.
        effective_size: how many independent points the target's references are worth.
        searched: for each coordinate, the range in which the search for basins started.
        terms: of a `FiniteSum` that were evaluated; else 0.
        nan_energies: the points at which the energy was NaN, and which counted as walls.
        walls: the points at which the function raised one of its `walls`.
        screened: the trial points of the search for basins, or its walkers if it screened none.
        modes: of a large target, which were learnt one at a time in place of tempering; else 0.
            `log_z` is then from bridge sampling.
        own_model: whether the references came from a model that the space itself gave.
        jump_rate: `None`, except in a fit from release 0.1 in which a flow proposed moves.
        notes: how its scans were run. A file keeps that in the notes of the whole fit.
    """

    ladder: tuple[float, ...]
    acceptance: tuple[float, ...] = ()
    swap_rates: tuple[float, ...] = ()
    round_trips: int = 0
    effective_size: float = 0.0
    log_z: Estimate
    chains: int = 0
    scans: int = 0
    calls: int
    seconds: float
    searched: dict[str, tuple[float, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    terms: int = 0
    jump_rate: float | None = None
    nan_energies: int = 0
    walls: int = 0
    screened: int = 0
    modes: int = 0
    own_model: bool = False
    notes: tuple[str, ...] = field(default=(), compare=False)

    def to_fields(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "notes"}

    @property
    def smallest_basin(self) -> float:
        """How hard the search looked. It meets a basin that would hold this share of its trial
        points 19 times in 20, and may miss a smaller one. It is 1 if nothing was searched.
        """
        return min(1.0, 3 / max(1, self.screened))

    def _table(self) -> list[Sequence[str]]:
        rows = enumerate(zip_longest(self.ladder, self.acceptance, self.swap_rates))
        return [
            ("rung", "t", "acceptance", "swap rate"),
            *(
                (str(k), f"{t:.4g}", _percent(moves), _percent(swaps))
                for k, (t, moves, swaps) in rows
            ),
        ]

    def _summary(self) -> list[str]:
        return [*_tempering_lines(self), *_wall_lines(self.nan_energies, self.walls), *self.notes]


@record("stage report")
@dataclass(frozen=True)
class StageReport:
    """One stage, measured on fresh draws through the frozen flows.

    Attributes:
        t: where the stage ends.
        flow: the kind of model, such as "spline", or "mixture" if normals were enough.
        theta: the balance of the loss that gave the best weights; `None` if no training did.
        steps: optimiser steps spent on it.
        skipped_steps: those of them that were skipped because the loss was not finite.
        cess: the conditional effective sample size: the ESS of this stage's own weights.
        reference_cess: the same, seen from held-out references. It falls when a mode is missed.
            It is `None` for emulated draws.
        ess: the ESS of the running weights, before any resampling.
        resampled: the share of batches that were then resampled.
        moves: moves after it.
        acceptance: of those moves.
        true_cess: with surrogate weights, the CESS that exact ones would have. `cess` and `ess`
            are then the surrogate's, which cannot see its own error.
        surrogate_error: the rms error of the surrogate's log-weights.
        annealing_steps: if the flow was too poor, the rungs that lead on from it to the target.
    """

    t: float
    flow: str
    theta: float | None
    steps: int
    skipped_steps: int
    cess: float
    reference_cess: float | None
    ess: float
    resampled: float
    moves: int
    acceptance: float | None
    true_cess: float | None = None
    surrogate_error: float | None = None
    annealing_steps: int = 0


@record("report")
@dataclass(frozen=True, repr=False)
class Report(_Printable):
    """How a generator was fitted, and how good it is.

    Attributes:
        stages: a row for each stage.
        tempering: the report of the references.
        log_z: from a small validation run. `sample` gives a better one. If the fit has not
            converged, both are lower bounds.
        flow_only_ess: the ESS of `flow_only=True` draws.
        pareto_k: the shape of the tail of that run's weights. Above 0.7 it is heavy.
        calls: energy calls of the whole fit.
        terms: of a `FiniteSum` that they evaluated; else 0.
        seconds: its duration.
        calls_per_draw: what `sample` costs; `None` in a file from before this was kept.
        warnings: tempering's and the distiller's, in plain words.
        second_opinion: log Z by a route that uses none of the models, if the fit could afford it.
        notes: on the potential, such as which of a molecule's forces are slow, and on how each
            inner loop was run.
        finished: `False` for the best generator so far of a checkpoint, whose log Z is a bound.
        nan_energies: the points of the whole fit at which the energy was NaN.
        walls: those at which the function raised one of its `walls`.
    """

    stages: tuple[StageReport, ...]
    tempering: TemperingReport
    log_z: Estimate
    flow_only_ess: float
    calls: int
    seconds: float
    warnings: tuple[str, ...]
    terms: int = 0
    pareto_k: float = field(default=math.nan, compare=False)
    calls_per_draw: int | None = None
    second_opinion: Estimate | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)
    finished: bool = True
    nan_energies: int = 0
    walls: int = 0

    def _table(self) -> list[Sequence[str]]:
        header = "stage,t,flow,theta,steps,CESS,reference CESS,ESS,resampled,moves,acceptance"
        table: list[Sequence[str]] = [header.split(",")]
        for number, stage in enumerate(self.stages, start=1):
            theta = "-" if stage.theta is None else f"{stage.theta:.2g}"
            training = (str(number), f"{stage.t:.4g}", stage.flow, theta, f"{stage.steps:,}")
            shares = map(_percent, (stage.cess, stage.reference_cess, stage.ess, stage.resampled))
            table.append((*training, *shares, str(stage.moves), _percent(stage.acceptance)))
        if any(stage.true_cess is not None for stage in self.stages):
            audits = [(_percent(s.true_cess), f"{s.surrogate_error:.3f}") for s in self.stages]
            extras = [("true CESS", "surrogate error"), *audits]
            table = [(*row, *extra) for row, extra in zip(table, extras, strict=True)]
        return table

    def _summary(self) -> list[str]:
        terms = f", which evaluated {self.terms:,} terms" if self.terms else ""
        steps = sum(stage.annealing_steps for stage in self.stages)
        annealed = (
            f"No flow fitted well, so each draw is annealed to the target in {steps} steps. "
            f"A draw costs {self.calls_per_draw} energy calls."
        )
        if any(stage.flow == EMULATED for stage in self.stages):
            annealed = (
                f"Each draw is annealed to an emulator in {steps} steps, and then costs one call."
            )
        tail = "" if math.isnan(self.pareto_k) else f"Pareto k {self.pareto_k:.2f}, "
        opinion = self.second_opinion
        verdict = "That is lower, as it is if that route misses a narrow mode." * bool(
            opinion
            and not self.tempering.modes
            and self.log_z.value - opinion.value > 3 * math.hypot(opinion.error, self.log_z.error)
        )
        route = "by bridge sampling" if self.tempering.modes else "from the base with no model"
        second = f"Second opinion, {route}: log Z = {opinion}. {verdict}"
        return [
            f"Generator: flow-only ESS {self.flow_only_ess:.1%}, {tail}"
            f"log Z = {self.log_z}. "
            f"Fitted in {self.seconds:.1f} s with {self.calls:,} energy calls{terms}.",
            *[annealed] * bool(steps),
            *[second.strip()] * bool(opinion),
            *_tempering_lines(self.tempering),
            *_wall_lines(max(self.nan_energies, self.tempering.nan_energies), self.walls),
            *self.notes,
        ]


def _range(low: float, high: float) -> str:
    """With digits enough to tell its ends apart."""
    ratio = abs(low) / (high - low) if high > low else 1
    digits = 3 + int(math.log10(ratio)) if 1 < ratio < 1e14 else 3
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def _tempering_lines(report: TemperingReport) -> list[str]:
    if report.own_model:
        return ["References: drawn from a model of the whole space, which needs no search."]
    if not report.searched:
        return [
            f"References: given, at {len(report.ladder) - 1} of the rungs. Nothing was searched, "
            "so a mode that they lack can be missed."
        ]
    ranges = [f"{name} in {_range(*ends)}" for name, ends in report.searched.items()]
    if len(ranges) > LISTED_COORDINATES:
        ranges[LISTED_COORDINATES:] = [f"and {len(ranges) - LISTED_COORDINATES} more"]
    log_z = f", log Z = {report.log_z}" if report.log_z.error < math.inf else ""
    share = report.smallest_basin
    small = "one with a very small basin, can be missed."
    if report.screened:
        small = (
            f"one whose basin would hold less than {share:.1g} of the {report.screened:,} trial "
            f"points, can be missed. That is a basin {share ** (1 / len(report.searched)):.2g} "
            "times as wide as their spread."
        )
    modes = f"The walkers found {report.modes} mode{'s' * (report.modes > 1)} with mass."
    jumps = "" if report.jump_rate is None else f"{report.jump_rate:.0%} of jumps accepted, "
    tempering = (
        f"Tempering: {len(report.ladder)} rungs x {report.chains} chains, {report.scans:,} scans, "
        f"{report.round_trips:,} round trips, {jumps}about {report.effective_size:,.0f} "
        f"effective references{log_z}."
    )
    return [
        *([modes] if report.modes else [tempering] if report.chains else []),
        f"Searched: {', '.join(ranges)}. A mode outside this region, or {small}",
    ]


def recounted(warnings: Sequence[str], nan_energies: int) -> list[str]:
    """With any earlier count of NaN energies brought up to date."""
    start = NAN_WALLS.partition("{")[0]
    return [NAN_WALLS.format(nan_energies) if x.startswith(start) else x for x in warnings]


def _wall_lines(nans: int, raised: int) -> list[str]:
    lines = (NAN_WALLS, nans), (RAISED_WALLS, raised)
    return [text.format(count) for text, count in lines if count]
