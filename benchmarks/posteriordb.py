"""Ten published posteriors, sampled by jeffreys and by NumPyro's NUTS from the same model.

Each sampler gets a process of its own, and runs until it has 10,000 effective samples of every
parameter. Times include compilation. PATH is a copy of github.com/stan-dev/posteriordb.
"""

import argparse
import json
import math
import os
import re
import time
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro
from isolated import isolated
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS
from posteriordb_models import MODELS

import jeffreys as jf

WANTED, CHAINS, WARM_UP = 10_000, 4, 1000  # effective samples; NUTS's chains, and their steps
FIRST_DRAWS = 12_000  # of ours, which is enough at an ESS of 84%
FIRST_CALLS = 4_000_000  # at most, if draws are annealed
numpyro.set_host_device_count(os.cpu_count() * 2)
numpyro.enable_x64()


def read(path):
    if path.exists():
        return json.loads(path.read_text())
    with zipfile.ZipFile(f"{path}.zip") as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def load(folder, name):
    """The data, and each parameter's reference mean and standard deviation."""
    folder = folder / "posterior_database"
    data = read(folder / "data" / "data" / f"{name.split('-')[0]}.json")
    summaries = folder / "reference_posteriors" / "summary_statistics"
    first, second = (
        read(summaries / kind / kind / f"{name}.json")
        for kind in ("mean_value", "mean_squared_value")
    )
    means, squares = np.array(first["mean_value"]), np.array(second["mean_squared_value"])
    reference = first["names"], means, np.sqrt(squares - means**2)
    return {key: np.array(value) for key, value in data.items()}, reference


def columns(draws, names):
    """`(chains, draws, parameters)`. The references count from 1."""
    found = [re.fullmatch(r"(\w+)(?:\[(\d+)\])?", name).groups() for name in names]
    return np.stack([draws[x] if k is None else draws[x][..., int(k) - 1] for x, k in found], -1)


def ours(folder, name, seed):
    data, (names, means, scales) = load(folder, name)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        posterior = jf.Posterior.from_numpyro(MODELS[name], data)
        generator = jf.fit(posterior, seed=seed, progress=False)
        size, worth = min(FIRST_DRAWS, FIRST_CALLS // generator.report.calls_per_draw), 0
        while worth < WANTED:
            ensemble = generator.sample(size, seed=seed)
            # Annealed draws are related, so this is taken from the errors, and not the weights.
            first, second = (ensemble.expectation(lambda x, k=k: x**k) for k in (1, 2))
            worth = float(((second.value - first.value**2) / first.error**2).min())
            worth = len(ensemble) * ensemble.ess if generator.report.calls_per_draw == 1 else worth
            if ensemble.log_z.bound:
                yield {"note": "It gave only a bound."}
                return
            size, seconds = math.ceil(1.2 * size * WANTED / worth), time.perf_counter() - started
            exported = ensemble.to_arviz(len(ensemble), seed=seed).posterior
            draws = columns({key: exported[key].values for key in exported.data_vars}, names)
            said = (str(x.message) for x in caught if x.category is jf.SamplingWarning)
            yield {
                "seconds": seconds,
                "fit": generator.report.calls,
                "calls": posterior.calls,
                "worth": worth,
                "error": np.abs((draws.mean((0, 1)) - means) / scales).max(),
                "note": " ".join(said),
            }


def nuts(folder, name, seed):
    """Only its last run counts, so it gets the right length for free. Calls omit the warm-up."""
    data, (names, means, scales) = load(folder, name)
    length, worth = WARM_UP, 0
    while worth < WANTED:
        jax.clear_caches()
        started = time.perf_counter()
        sizes = {"num_warmup": WARM_UP, "num_samples": length, "num_chains": CHAINS}
        sampler = MCMC(NUTS(MODELS[name]), progress_bar=False, **sizes)
        sampler.run(jax.random.key(seed), data, extra_fields=("num_steps",))
        draws = columns(sampler.get_samples(group_by_chain=True), names)
        seconds, worth = time.perf_counter() - started, effective_sample_size(draws).min()
        length = math.ceil(length * min(1.1 * WANTED / worth, 20))
        yield {
            "seconds": seconds,
            "calls": int(sampler.get_extra_fields()["num_steps"].sum()),
            "worth": worth,
            "error": np.abs((draws.mean((0, 1)) - means) / scales).max(),
            "note": f"R-hat {split_gelman_rubin(draws).max():.2f}",
        }


def cells(run):
    if "seconds" not in run:
        return "no answer | | | "
    return f"{run['seconds']:.0f} s | {run['calls']:,} | {run['worth']:,.0f} | {run['error']:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, metavar="PATH")
    parser.add_argument("--posteriors", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=45, help="seconds of each core, for a run")
    parser.add_argument("--quick", action="store_true", help="only the autoregression")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.posteriors = ["arK-arK"]
    each = "time | calls | effective samples | worst error"
    print(f"| posterior | calls of the fit | ours: {each} | NUTS: {each} | notes |\n{'|---' * 11}|")
    for name in arguments.posteriors:
        task = arguments.path, name, arguments.seed
        first, second = (isolated(x, *task, limit=arguments.limit) for x in (ours, nuts))
        notes = " ".join(run.get("note", "") for run in (first, second)).strip()
        print(
            f"| {name} | {first.get('fit', 0):,} | {cells(first)} | {cells(second)} | {notes} |",
            flush=True,
        )
