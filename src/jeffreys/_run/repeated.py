"""The one way in which an inner loop runs its step: eagerly, compiled, or as a CUDA graph."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from .memory import keep_freed_memory, memory_limit
from .replays import CudaGraph, Program, compiled
from .run import Run
from .tape import Tape

Result = TypeVar("Result")

EAGER, COMPILED, GRAPH = "eagerly", "compiled", "as a CUDA graph"
CHANGES = "it changes from one call to the next"
STRAYS = 0.002  # of a result's entries, since rounding may tip a Metropolis test the other way
LARGE = 0.99  # the quantile of the entries whose rounding the smaller ones may inherit


class Economy(NamedTuple):
    """What a replay saves on a device. These are fixed, so that no choice depends on the clock."""

    fewest: int  # steps that repay being recorded
    operation: float  # seconds that compiling saves on each
    byte: float  # and on each byte that they write

    def repays_compiling(self, tape: Tape, steps: float) -> bool:
        saved = steps * (tape.operations * self.operation + tape.written * self.byte)
        return saved > COMPILING + tape.operations * COMPILING_EACH


COMPILING, COMPILING_EACH = 10.0, 0.04  # seconds in all, and more for each operation
TIME_TO_COMPILE = 16  # times the first, which must be left of `max_time`: it cannot be cut short
# The first is measured by benchmarks/loops.py. The second is a card's launch time and bandwidth.
ON_A_CPU, ON_A_GPU = Economy(256, 4e-6, 4.5e-11), Economy(24, 2e-6, 2e-12)
# Calls with one shape, which cost what a recording does; graphs that a run keeps; memory for each.
RECURRING, KEPT, MEMORY_SHARE = 12, 8, 1 / 128

_in_a_step = ContextVar("whether a repeated step is running", default=False)


class Repeated(Generic[Result]):
    """A step that is called many times, on tensors of the same shapes.

    It must be a function of its arguments, with no side effects but those that `tape` marks. Its
    first call is a plain one, the next two are recorded, and the second of those checks the replay
    that then takes over. So each call does the same work, and draws the same numbers, in every way.

    Args:
        name: of the loop, for the report.
        steps: how many there will be, with any that share its compiled code.
        compile: `True` always does, `False` never replays, and `None` chooses.
    """

    def __init__(
        self,
        name: str,
        step: Callable[..., Result],
        run: Run,
        steps: float,
        compile: bool | None = None,
    ) -> None:
        self._step, self._steps, self._compile = step, steps, compile
        self._device, self._ways = run.device, run.ways.setdefault(name, {})
        self._budget = run.budget
        self._economy = ON_A_CPU if run.device.type == "cpu" else ON_A_GPU
        keep_freed_memory()
        self._next: Callable[..., Result] = self._warm_up
        if not (steps >= self._economy.fewest if compile is None else compile):
            self._stay_eager()
        elif run.processes.spreads:
            self._stay_eager("several processes share the call")

    def __call__(self, *arguments: Any) -> Result:
        token = _in_a_step.set(True)
        try:
            return self._next(*arguments)
        finally:
            _in_a_step.reset(token)

    def _stay_eager(self, reason: str = "") -> None:
        self._next = self._step
        self._ways[f"{EAGER}, since {reason}" if reason else EAGER] = None

    def _warm_up(self, *arguments: Any) -> Result:
        """Whatever is worked out once and kept must not be recorded."""
        self._next = self._record
        return self._step(*arguments)

    def _record(self, *arguments: Any) -> Result:
        tape = Tape(self._step, arguments := _contiguous(arguments), self._device)
        if tape.unfit or not any(self._candidates(tape)):
            self._stay_eager(tape.unfit)
        else:
            self._next = partial(self._check, tape, _form(arguments))
        return cast(Result, tape.result)

    def _check(self, first: Tape, form: Any, *arguments: Any) -> Result:
        """The replay is made from one call and tried on the next, which has other numbers."""
        if _form(arguments := _contiguous(arguments)) != form:
            return self._record(*arguments)
        second = Tape(self._step, arguments, self._device)
        reason = second.unfit or ("" if second.repeats(first) else CHANGES)
        for way, build in () if reason else self._candidates(first):
            try:
                program = build()
                outputs = program(*second.given, *second.drawn, *first.constants)
            except Exception as error:  # no compiler, or an operation that it or a graph refuses
                reason = f"running it {way} failed ({type(error).__name__})"
                continue
            agreed = map(partial(_agree, first.coarsest**0.5), outputs, second.outputs)
            if torch.stack(list(agreed)).all():
                self._next, self._ways[way] = self._replay(first, form, program), None
                break
            reason = f"running it {way} gave other numbers"
        else:
            self._stay_eager(reason)
        return cast(Result, second.result)

    def _candidates(self, tape: Tape) -> Iterator[tuple[str, Callable[[], Program]]]:
        """The quickest first."""
        has_time = self._budget.seconds_left() > TIME_TO_COMPILE * COMPILING
        fuses = self._compile or (has_time and self._economy.repays_compiling(tape, self._steps))
        if self._device.type == "cpu":
            if fuses:
                yield COMPILED, lambda: compiled(tape)
            return
        if fuses:
            yield f"{COMPILED}, {GRAPH}", lambda: CudaGraph(compiled(tape), tape)
        yield GRAPH, lambda: CudaGraph(tape.play, tape)

    def _replay(self, tape: Tape, form: Any, program: Program) -> Callable[..., Result]:
        """It does not hold `self`, or the collector might free its graph during a capture."""
        step, before, after, constants = self._step, tape.before, tape.after, tape.constants
        leaves, layout = tree_flatten(tape.result)
        leaves = [Tensor if isinstance(x, Tensor) else x for x in leaves]

        def replay(*arguments: Any) -> Result:
            given, structure = tree_flatten(arguments)
            if (structure, _shapes(given)) != form:
                return step(*arguments)
            given = [x.contiguous() for x in given if isinstance(x, Tensor)]
            drawn = [x for call in before if (x := call()) is not None]
            outputs = iter(program(*given, *drawn, *constants))
            result = tree_unflatten([next(outputs) if x is Tensor else x for x in leaves], layout)
            for call, count in after:
                call(*islice(outputs, count))
            return cast(Result, result)

        return replay


class _Recurring(Repeated[Result]):
    """One of which nobody knows how often it will come."""

    _calls = 0

    def _warm_up(self, *arguments: Any) -> Result:
        self._calls += 1
        return (self._step if self._calls < RECURRING else super()._warm_up)(*arguments)

    def _candidates(self, tape: Tape) -> Iterator[tuple[str, Callable[[], Program]]]:
        if tape.written <= MEMORY_SHARE * memory_limit(self._device):  # else launches cost little
            yield from super()._candidates(tape)


def recurring(energy: Callable[[Tensor], Result], points: Tensor, run: Run) -> Result:
    """`energy(points)`, which a GPU replays once any loops have asked for this shape often."""
    if run.replays is None or _in_a_step.get():
        return energy(points)
    key = energy, points.shape, points.dtype, run.archive.is_recording
    step = run.replays.pop(key, None) or _Recurring("the energy", energy, run, ON_A_GPU.fewest)
    if len(run.replays) == KEPT:
        del run.replays[next(iter(run.replays))]
    run.replays[key] = step
    return cast(Result, step(points.detach()))


def ways_of(run: Run) -> tuple[str, ...]:
    """For a report: how each loop ran."""
    told = [f"{name} ran {', and '.join(ways)}" for name, ways in run.ways.items() if ways]
    return (f"Inner loops: {'; '.join(told)}.",) if told else ()


def _contiguous(arguments: Any) -> Any:
    return tree_map_only(Tensor, Tensor.contiguous, arguments)


def _form(arguments: Any) -> Any:
    leaves, structure = tree_flatten(arguments)
    return structure, _shapes(leaves)


def _shapes(leaves: Sequence[Any]) -> list[Any]:
    return [(x.shape, x.dtype) if isinstance(x, Tensor) else x for x in leaves]


def _agree(tolerance: float, found: Tensor, expected: Tensor) -> Tensor:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return expected.new_zeros((), dtype=torch.bool)
    if expected.is_floating_point() and expected.numel():
        sizes = expected.abs().nan_to_num(0, 0).flatten()
        usual = sizes.kthvalue(math.ceil(LARGE * len(sizes))).values
        same = (found - expected).abs() <= tolerance * (usual + expected.abs().nan_to_num(0, 0))
        same |= (found == expected) | (found.isnan() & expected.isnan())
    else:
        same = found == expected
    return (~same).sum() <= STRAYS * same.numel()
