"""The sampler that bilby finds under the name "jeffreys". Only its entry point imports this."""

import datetime
import math
import multiprocessing
import re
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler
from bilby.core.utils import logger, random
from pandas import DataFrame

from .._fit import fit
from .._run.printing import SamplingWarning, announce
from ..bayes._posterior import Posterior
from ..ensemble._ensemble import Ensemble
from ..generator._generator import BoltzmannGenerator
from ..potentials._pools import Workers
from ._bilby_cube import Cube

HUGE = 1e300  # bilby's likelihoods pass infinities through nan_to_num, which leaves about 1.8e308
OVERDRAW = 2  # effective draws for each row of the posterior, so that few rows repeat
CALLS_PER_ROW = 40  # the draws may cost this, or as much as the fit did; then there are fewer rows
DRAWS_SHARE = 0.25  # of max_calls, which the fit leaves for the draws
PROBES = 64  # calls at most, outside the fit's count, by which a checkpoint knows its likelihood

LogLikelihood = Callable[[np.ndarray], float]


class Jeffreys(NestedSampler):
    """Parallel tempering distilled into a flow: `bilby.run_sampler(..., sampler="jeffreys")`.

    It is not a nested sampler, but it takes priors and constraints as bilby's nested samplers do.

    Args:
        seed: makes the run repeatable. By default it is drawn from bilby's random numbers.
        nsamples: the rows of the posterior. There are fewer if the draws are not worth so many.
        max_calls: a cap on the likelihood calls of the fit and the draws together.
        resume: whether to go on from the checkpoint in `{outdir}/jeffreys_{label}/`.
        npool, pool: a number of processes, or your own pool. Neither changes the result.
        nan_is_wall: whether a NaN likelihood counts as zero, with a warning, or is an error.
        thorough, device, progress: as in `jeffreys.fit`.
    """

    sampler_name = "jeffreys"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "seed": None,
        "nsamples": 5000,
        "max_calls": None,
        "resume": True,
        "npool": None,
        "pool": None,
        "nan_is_wall": True,
        "thorough": False,
        "device": "cpu",
        "progress": True,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        super()._translate_kwargs(kwargs)
        sizes = [kwargs.pop(key) for key in self.npool_equiv_kwargs if key in kwargs]
        kwargs["npool"] = next(filter(None, sizes), self._npool)
        # The keywords are saved in the result, which can hold neither a pool nor a torch device.
        self._own_pool = kwargs.pop("pool", None)
        kwargs["device"] = str(kwargs.get("device") or "cpu")
        for name, least in (("seed", 0), ("nsamples", 1), ("max_calls", 1), ("npool", 1)):
            value = kwargs.get(name)
            if value is None:
                kwargs.pop(name, None)
            elif isinstance(value, Real) and float(value).is_integer() and float(value) >= least:
                kwargs[name] = int(kwargs[name])
            else:
                raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}")

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs the likelihood and the priors, but no pool and no results."""
        return vars(self) | dict.fromkeys(("_own_pool", "result", "cached_result", "meta_data"))

    def run_sampler(self) -> Any:
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        folder.mkdir(parents=True, exist_ok=True)
        seed = self.kwargs["seed"] = self._seed(folder / "seed.txt")
        self._cube = Cube(self.priors, self.search_parameter_keys)
        with self._workers() as (log_likelihood, pool), self._exiting(), _logged() as messages:
            self._cube.check()
            announce(
                f"The constraint on {key!r} has no effect, since the priors' conversion_function "
                "does not compute that key."
                for key in self._cube.idle_constraints()
            )
            allowed = self._cube.log_allowed_share(seed)
            posterior = Posterior.from_unit_cube(
                log_likelihood,
                self._cube.transform,
                self._cube.dim,
                pool=pool,
                periodic=self._cube.periodic,
                names=self.search_parameter_keys,
                nan_is_wall=self.kwargs["nan_is_wall"],
            )
            generator = self._fit(posterior, folder / "checkpoint.safetensors", allowed.value)
            fitted, calls_before = time.perf_counter(), posterior.calls
            ensemble = self._draw(generator)
            effective = _effective_size(ensemble, (generator.report.calls_per_draw or 1) > 1)
            rows = self._rows(ensemble, effective)
            distinct, copies = np.unique(rows, axis=0, return_inverse=True)
            values = np.array(
                list((Workers(pool).map if pool else map)(log_likelihood, [*distinct]))
            )

        # The report's costs include those from before an interruption.
        result, report, log_z = self.result, generator.report, ensemble.log_z
        calls = report.calls + posterior.calls - calls_before + len(distinct)
        seconds = report.seconds + time.perf_counter() - fitted
        result.samples, result.log_likelihood_evaluations = rows, values[copies.ravel()]
        # `ResultList.combine` pools the evidence only of results that have these.
        result.nested_samples = DataFrame(rows, columns=self.search_parameter_keys).assign(
            weights=1 / len(rows), log_likelihood=result.log_likelihood_evaluations
        )
        result.log_evidence = log_z.value - allowed.value
        result.log_evidence_err = math.hypot(log_z.error, allowed.error)
        result.information_gain = result.log_likelihood_evaluations.mean() - result.log_evidence
        result.num_likelihood_evaluations = calls
        result.sampling_time = datetime.timedelta(seconds=seconds)
        result.meta_data["run_statistics"] = {
            "nlikelihood": calls,
            "neffsamples": min(effective, len(distinct)),
            "sampling_time_s": seconds,
            "ncores": self.npool or 1,
        }
        result.meta_data["jeffreys"] = {
            "warnings": messages,
            "report": repr(report),
            "log_allowed_share": allowed.value,
        }
        return result

    def _run_test(self) -> Any:
        """A short run, for `--bilby-test-mode`."""
        self.kwargs.update(nsamples=100, max_calls=4000 + 1000 * self.ndim)
        return self.run_sampler()

    def log_likelihood(self, theta: np.ndarray) -> float:
        """bilby's, with its stand-ins for infinity undone."""
        value = np.asarray(super().log_likelihood(theta), dtype=float).item()
        return math.copysign(math.inf, value) if abs(value) > HUGE else value

    def _bounded_log_likelihood(self, theta: np.ndarray) -> float:
        return self.log_likelihood(theta) if self._cube.within_joint_bounds(theta) else -math.inf

    def _seed(self, file: Path) -> int:
        """A checkpoint resumes only with its own seed, so that is kept beside it."""
        seed, kept = self.kwargs["seed"], file.read_text() if file.exists() else ""
        if seed is None:
            seed = kept if self.kwargs["resume"] and kept.isdigit() else random.rng.integers(2**63)
        file.write_text(str(seed))
        return int(seed)

    def _fit(self, posterior: Posterior, checkpoint: Path, allowed: float) -> BoltzmannGenerator:
        options = {name: self.kwargs[name] for name in ("seed", "thorough", "device", "progress")}
        if cap := self.kwargs["max_calls"]:
            options["max_calls"] = cap - math.ceil(DRAWS_SHARE * cap)
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        # A constraint that is loosened leaves the likelihood at the fit's own points as it was.
        # So does another conversion function, which shows only in the share that is allowed.
        for name, text in (("priors", _described(self.priors)), ("allowed", f"{allowed:.9g}")):
            described = checkpoint.with_name(f"{name}.txt")
            if checkpoint.exists() and described.exists() and described.read_text() != text:
                _set_aside(checkpoint, "The priors differ.")
            described.write_text(text)
        if checkpoint.exists():
            logger.info(f"Resuming from {checkpoint}")
        try:
            return fit(posterior, checkpoint=checkpoint, **options)
        except ValueError as error:
            if cap and "max_calls" in str(error):
                error.add_note(f"The fit gets {1 - DRAWS_SHARE:.0%} of max_calls={cap}.")
            if not str(error).startswith(str(checkpoint)):
                raise
            # Editing a script and running it again under the same label is usual with bilby.
            _set_aside(checkpoint, str(error))
            return fit(posterior, checkpoint=checkpoint, **options)

    def _draw(self, generator: BoltzmannGenerator) -> Ensemble:
        report, rows = generator.report, self.kwargs["nsamples"]
        each = report.calls_per_draw or 1
        # The evidence deserves as many draws when few rows are asked for.
        effective = OVERDRAW * max(rows, self.default_kwargs["nsamples"])
        wanted = math.ceil(effective / report.stages[-1].ess)
        if cap := self.kwargs["max_calls"]:
            # A row's likelihood is one more call, and there are no more rows than draws.
            left = cap - report.calls - PROBES
            affordable = max(left // (each + 1), (left - rows) // each)
        else:
            affordable = max(CALLS_PER_ROW * rows, report.calls) // each
        draws = min(wanted, affordable)
        logger.info(
            f"Fitted in {report.calls:,} calls. {draws:,} draws take {draws * each:,} more."
        )
        return generator.sample(draws, seed=self.kwargs["seed"], progress=self.kwargs["progress"])

    def _rows(self, ensemble: Ensemble, effective: int) -> np.ndarray:
        wanted = self.kwargs["nsamples"]
        if effective < wanted:
            logger.warning(
                f"The posterior has {effective:,} rows, not {wanted:,}, since the "
                f"{len(ensemble):,} weighted draws are worth no more. Raise "
                f"{'max_calls' if self.kwargs['max_calls'] else 'nsamples'} for more draws."
            )
        return ensemble.resample(min(wanted, effective), self.kwargs["seed"]).cpu().numpy()

    @contextmanager
    def _workers(self) -> Iterator[tuple[LogLikelihood, Any]]:
        """The likelihood and its pool. Our own workers get the data once, not with each task."""
        function = self._bounded_log_likelihood
        if self._own_pool is not None or (self.npool or 1) == 1:
            yield function, self._own_pool
        else:
            with multiprocessing.Pool(self.npool, _start_worker, (function,)) as pool:
                yield _in_worker, pool

    @contextmanager
    def _exiting(self) -> Iterator[None]:
        """Exit with `exit_code` at a signal, by which bilby_pipe knows to restart the job.

        bilby's own decorator leaves its handlers behind when the run raises.
        """

        def leave(number: int, frame: object) -> None:
            self._log_interruption(number)
            raise SystemExit(self.exit_code)

        names = {"SIGINT", "SIGTERM", "SIGALRM"} if _in_main_thread() else ()
        before = {each: signal.signal(each, leave) for each in signal.Signals if each.name in names}
        try:
            yield
        finally:
            for each, handler in before.items():
                signal.signal(each, signal.SIG_DFL if handler is None else handler)


def _set_aside(checkpoint: Path, reason: str) -> None:
    kept = checkpoint.replace(f"{checkpoint}.old")
    logger.warning(f"Starting afresh, and keeping the old checkpoint as {kept}. ({reason})")


def _described(priors: Any) -> str:
    """In ASCII, and without the addresses of functions, which differ from run to run."""
    return re.sub(r" at 0x\w+", "", ascii({key: repr(prior) for key, prior in priors.items()}))


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _effective_size(ensemble: Ensemble, annealed: bool) -> int:
    """Annealed draws share ancestors, which the errors of their means see and the ESS does not."""
    size = ensemble.ess * len(ensemble)
    if annealed:
        means = ensemble.expectation(lambda x: x)
        variances = ensemble.weights.cpu() @ (ensemble.points.cpu() - means.value).square()
        size = min([size, *(variances / means.error.square())[variances > 0].tolist()])
    return max(1, int(size))


@contextmanager
def _logged() -> Iterator[list[str]]:
    """Collect our warnings and write them to bilby's log. They are raised again at the end."""
    messages: list[str] = []
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, SamplingWarning):
            show_other(message, category, *rest, **named)
        elif str(message) not in messages:
            messages.append(str(message))
            logger.warning(f"jeffreys: {message}")

    with warnings.catch_warnings(action="always", category=SamplingWarning):
        warnings.showwarning = show
        yield messages
    for message in messages:
        # Past this function, contextlib, the sampler and bilby is the user's line.
        warnings.warn(message, SamplingWarning, stacklevel=5)


_worker_log_likelihood: LogLikelihood


def _start_worker(log_likelihood: LogLikelihood) -> None:
    global _worker_log_likelihood
    _worker_log_likelihood = log_likelihood
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # at Ctrl-C, the parent ends its workers


def _in_worker(theta: np.ndarray) -> float:
    return _worker_log_likelihood(theta)
