"""The time of the three inner loops and of whole fits, on one core and on a GPU, beside JAX."""

import argparse
import importlib.util
import itertools
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import inner_loops
import torch
from inner_loops import RUNGS, path_on

import jeffreys as jf

PARTS = "tempering", "training", "smc", "fits"
WAYS = {"eager": False, "graph": None, "compiled": True}
PEER = "JAX, or the networks alone"
# (dimension, width), and whether a scan is in float32. One core is at its best in the narrow ones.
NARROW = {
    "tempering": [(8, 128, False), *((d, 1024, x) for d in (8, 32) for x in (False, True))],
    "training": [(2, 512), (8, 512), (32, 512)],
    "smc": [(8, 256)],
}
# Each of these is compiled for the card, which takes up to a minute.
WIDE = {
    "tempering": [(8, 1024, True), (8, 2**16, True), (32, 2**14, True)],
    "training": [(8, 512), (8, 4096)],
    "smc": [(8, 256), (8, 4096)],
}
STEPS, FEW_STEPS, BATCHES = 240, 48, 64
SPANS = {"tempering": 16, "training": 20, "smc": 16}  # steps that hold all of the periodic work
FITS = {"Mixture3D": jf.targets.Mixture3D, "ManyWell in 8D": partial(jf.targets.ManyWell, 8)}


def timed(steps, count, span):
    """The median seconds of a step, and what the first steps took beyond that."""
    marks, done = [time.perf_counter()], 0

    def tick(more):
        nonlocal done
        if (done := done + more) % span == 0:
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            marks.append(time.perf_counter())

    steps(count, tick)
    first, *later = (b - a for a, b in itertools.pairwise(marks))
    return statistics.median(later) / span, first - statistics.median(later)


def networks_alone(flow, size):
    """A flow's networks, forward and backward: the least that an eager training step could cost."""
    networks = flow.layers[0].conditioners
    values = torch.randn(len(flow.periodic), size, device=flow.periodic.device)

    @torch.enable_grad()
    def steps(count, tick):
        for _ in range(count):
            outputs = networks(networks.features(values, slice(None)), slice(None))
            torch.autograd.grad(outputs, list(flow.parameters()), outputs)
            tick(1)

    return steps


def peer(run, part, dim, width, single):
    if part == "training":
        return networks_alone(inner_loops.spline_flow(run, dim), width)
    if part == "tempering" and importlib.util.find_spec("jax"):
        import jax_scan

        if (jax_scan.jax.default_backend() == "cpu") == (run.device.type == "cpu"):
            return jax_scan.tempering(dim, width, single)
    return None


@torch.no_grad()
def loop_cells(device, ways, count, part, dim, width, single=False):
    """By the way that it ran: the seconds of a step, and those of getting ready."""
    cells = {}
    for way in ways:
        (path, run), compile = path_on(device, dim), WAYS[way]
        if part == "tempering":
            steps = inner_loops.tempering(path, run, width, compile, single)
        elif part == "training":
            flow = inner_loops.spline_flow(run, dim)
            steps = inner_loops.training(path, run, flow, width, compile)
        else:
            steps = inner_loops.smc(path, run, BATCHES, width, compile)
        cells[way] = timed(steps, count, SPANS[part])
        for ran in (x for each in run.ways.values() for x in each if way not in x):
            print(f"{part} on {device} was to be {way}, but ran {ran}", file=sys.stderr)
    if steps := peer(run, part, dim, width, single):
        cells[PEER] = timed(steps, count, SPANS[part])
    return cells


def fit_cells(device, name):
    target, started = FITS[name](), time.perf_counter()
    generator = jf.fit(target, seed=0, device=device, progress=False)
    log_z = generator.sample(10**6, seed=0).log_z
    if abs(log_z.value - target.log_z) > 5 * log_z.error:
        raise RuntimeError(f"{name} on {device} gave {log_z}, and not {target.log_z}")
    return {"eager" if device == "cpu" else "graph": (time.perf_counter() - started, 0)}


def measure(device, cases, quick):
    """In a process of its own, which can be held to one core, and has compiled nothing yet."""
    ways = [x for x in WAYS if not (x == "graph" and device == "cpu")]
    loop = partial(loop_cells, device, *((ways[:-1], FEW_STEPS) if quick else (ways, STEPS)))
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", JAX_ENABLE_X64="1")
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
        torch.set_num_threads(1)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
        return {x: fit_cells(device, x[1]) if x[0] == "fits" else loop(*x) for x in cases}


def label(part, dim, width=0, single=False):
    return {
        "tempering": f"a scan of {RUNGS} x {width:,} chains, {dim}D, float{32 if single else 64}",
        "training": f"a training step of {width:,} points, {dim}D",
        "smc": f"a rung of {BATCHES} x {width:,} particles, {dim}D",
        "fits": f"a default fit of {dim}, and a million draws",
    }[part]


def cell(found, way):
    if way not in found:
        return ""
    seconds, waited = found[way]
    text = f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.2f} ms"
    return f"{text}, after {waited:.0f} s" if way == "compiled" else text


def cases_of(parts, sizes, quick):
    if quick:
        return [(part, *each[0]) for part, each in sizes.items()]
    loops = [(part, *size) for part in parts for size in sizes.get(part, ())]
    return loops + [("fits", name) for name in FITS if "fits" in parts]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--gpu", action="store_true", help="measure on the card too")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.gpu and not torch.cuda.is_available():
        sys.exit("There is no CUDA card here, or this build of torch cannot use one.")
    cases = {"cpu": cases_of(arguments.parts, NARROW, arguments.quick)}
    columns = [("cpu", "one core", way) for way in ("eager", "compiled", PEER)]
    if arguments.gpu:
        cases["cuda"] = cases_of(arguments.parts, WIDE, arguments.quick)
        columns += [("cuda", torch.cuda.get_device_name(), way) for way in (*WAYS, PEER)]
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        jobs = {x: pool.submit(measure, x, each, arguments.quick) for x, each in cases.items()}
    print(f"| what | {' | '.join(f'{name}: {way}' for _, name, way in columns)} |")
    print(f"{'|---' * (1 + len(columns))}|")
    rows = dict.fromkeys(itertools.chain(*cases.values()))
    for case in sorted(rows, key=lambda x: PARTS.index(x[0])):
        cells = (cell(jobs[x].result().get(case, {}), way) for x, _, way in columns)
        print(f"| {label(*case)} | {' | '.join(cells)} |")
