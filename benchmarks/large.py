"""Five large posteriors, sampled by jeffreys, by NumPyro's NUTS and by nutpie if it is installed.

Each run has a process of its own, and times include compilation. We get each model as it is first
written. NUTS gets the way of writing it that usually suits it. PATH is a copy of
github.com/stan-dev/posteriordb.
"""

import argparse
import importlib.util
import math
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from isolated import isolated
from large_models import MODELS, numpyro_library, pymc_library
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from posteriordb import CHAINS, WARM_UP, read

import jeffreys as jf

FIRST, WANTED = 1000, 10_000  # effective samples of the worst parameter
SCALES = "s_", "sigma", "sdgp", "lscale", "tau", "lam", "step", "noise"
BETTER_CENTRED = {"latent path"}  # for NUTS


def load(folder, name):
    model, source = MODELS[name]
    if callable(source):
        return model, source(np.random.default_rng(0))
    data = read(folder / "posterior_database" / "data" / "data" / f"{source}.json")
    return model, {key: np.array(value) for key, value in data.items()}


def table(draws):
    """The variables of every parametrisation, and the scales by their logarithms."""
    kept = {name: x for name, x in sorted(draws.items()) if not name.endswith(("_raw", "__"))}
    columns = (np.log(x) if name.startswith(SCALES) else np.asarray(x) for name, x in kept.items())
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in columns], 2)


def times(fixed, sampling, worth):
    """To reach each number of effective samples, at the measured rate."""
    return {
        count: fixed + sampling * count / worth if worth else math.inf for count in (FIRST, WANTED)
    }


def ours(folder, name, seed):
    (model, data), library = load(folder, name), numpyro_library()
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        posterior = jf.Posterior.from_numpyro(lambda: model(library, data))
        generator = jf.fit(posterior, seed=seed, progress=False)
        fitted = time.perf_counter()
        ensemble = generator.sample(2 * WANTED, seed=seed)
        sampling = time.perf_counter() - fitted
    positive = (ensemble.points > 0).all(0)
    first, second = (
        ensemble.expectation(lambda x, k=k: x.log().where(positive, x) ** k) for k in (1, 2)
    )
    worth = float(((second.value - first.value**2) / first.error**2).min())
    with warnings.catch_warnings(action="ignore"):  # of repeated draws; only their means are used
        draws = ensemble.to_arviz(len(ensemble), seed=seed).posterior
    draws = table({key: draws[key].values for key in draws.data_vars})
    figures = times(fitted - started, sampling, worth)
    if generator.report.calls_per_draw > 1:  # even a few draws need all their batches annealed
        figures[FIRST] = max(figures[FIRST], fitted - started + sampling / 2)
    notes = [str(x.message) for x in caught if x.category is jf.SamplingWarning]
    yield figures | {"mean": draws.mean((0, 1)), "log Z": ensemble.log_z, "notes": notes}


def summary(draws, fixed, sampling, divergences):
    draws = table(draws)
    worth = effective_sample_size(draws).min()
    moments = {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "worth": worth}
    return times(fixed, sampling, worth) | moments | {"divergences": int(divergences.sum())}


def nuts(folder, name, seed, centred):
    (model, data), library = load(folder, name), numpyro_library()
    sizes = {"num_warmup": WARM_UP, "num_samples": WARM_UP, "num_chains": CHAINS}
    sampler = MCMC(NUTS(lambda: model(library, data, centred)), progress_bar=False, **sizes)
    compiling, started = [], time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    sampler.run(jax.random.key(seed))
    draws = jax.block_until_ready(sampler.get_samples(group_by_chain=True))
    # The warm-up is as long as the sampling, and its steps are no quicker.
    whole = time.perf_counter() - started
    sampling = (whole - sum(compiling)) / 2
    yield summary(draws, whole - sampling, sampling, sampler.get_extra_fields()["diverging"])


def nutpie(folder, name, seed, centred):
    import nutpie
    import pymc as pm

    model, data = load(folder, name)
    started = time.perf_counter()
    with pm.Model() as written:
        model(pymc_library(), data, centred)
    compiled, sampled = nutpie.compile_pymc_model(written), time.perf_counter()
    sizes = {"draws": 2 * WARM_UP, "tune": WARM_UP // 2, "chains": CHAINS}
    trace = nutpie.sample(compiled, seed=seed, progress_bar=False, **sizes)
    steps = [int(x.n_steps.sum()) for x in (trace.sample_stats, trace.warmup_sample_stats)]
    sampling = (time.perf_counter() - sampled) * steps[0] / sum(steps)
    draws = {key: trace.posterior[key].values for key in trace.posterior.data_vars}
    fixed = time.perf_counter() - started - sampling
    yield summary(draws, fixed, sampling, trace.sample_stats.diverging)


def cells(run):
    if not run:
        return "out of time | "
    note = f" ({run['divergences']} divergences)" if run.get("divergences") else ""
    return f"{run[FIRST]:.0f} s | {run[WANTED]:.0f} s{note}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?", metavar="PATH")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--both", action="store_true", help="NUTS tries both ways of writing")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=200, help="seconds of each core, for a run")
    parser.add_argument("--quick", action="store_true", help="only our fit of the horseshoe")
    arguments = parser.parse_args()
    peers = [] if arguments.quick else [nuts, *[nutpie] * bool(importlib.util.find_spec("nutpie"))]
    names = ["ours", *(x.__name__ for x in peers)]
    header = " | ".join(f"{x}: {FIRST:,} | {WANTED:,}" for x in names)
    print(f"| model | log Z | worst mean, in sd | {header} |\n{'|---' * (3 + 2 * len(names))}|")
    for name in ["horseshoe"] if arguments.quick else arguments.models:
        task = arguments.path, name, arguments.seed
        ways = [True, False] if arguments.both else [name in BETTER_CENTRED]
        own = isolated(ours, *task, limit=2 * arguments.limit)
        runs = [[isolated(x, *task, way, limit=arguments.limit) for way in ways] for x in peers]
        best = [min(each, key=lambda run: run.get(WANTED, math.inf)) for each in runs]
        reference = max(best, key=lambda run: run.get("worth", 0), default={})
        error = (
            f"{np.abs((own['mean'] - reference['mean']) / reference['sd']).max():.2f}"
            if own and reference
            else ""
        )
        print(
            f"| {name} | {own.get('log Z')} | {error} | {' | '.join(map(cells, [own, *best]))} |",
            *own.get("notes", ()),
            flush=True,
        )
