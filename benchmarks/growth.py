"""Time and peak memory against draws, chains, rungs and dimension, as Markdown tables."""

import argparse
import tempfile
import warnings
from pathlib import Path

import torch
from isolated import Stopwatch, isolated, peak_memory

import jeffreys as jf
from jeffreys._run.runtime import chunk_size

DRAWS, DIMS = (10**5, 10**6, 10**7), (8, 32)
SHAPES = ((128, 16), (512, 16), (2048, 16), (128, 64), (128, 256))  # chains, rungs
CHECKING_DRAWS, SCANS = 100_000, 32


def drawing(file, n, device):
    generator = jf.load(file, jf.targets.Mixture3D(), device=device)
    before, watch = peak_memory(), Stopwatch()
    ensemble = generator.sample(n, seed=0)
    # Each point keeps its weight, and its energy for reweighting.
    seconds, result = watch.read(), ensemble.points.nbytes + 2 * ensemble.log_weights.nbytes
    working = peak_memory() - before - result * ensemble.points.is_cpu
    cells = f"{seconds:.2f} s | {result / 1e6:,.0f} MB | {working / 1e6:,.0f} MB"
    yield {"row": f"| {n:,} | {cells} | {ensemble.log_z} |"}


def scanning(chains, rungs, device):
    warnings.simplefilter("ignore", jf.SamplingWarning)
    ladder = torch.linspace(0, 1, rungs) ** 2
    sizes = {"chains": chains, "references": chains, "max_scans": SCANS}
    options = jf.TemperingOptions(ladder=ladder, compile=False, **sizes)
    energy, watches = jf.targets.ManyWell(8).energy, []
    last_chunk = (chains * (rungs - 1) - 1) % chunk_size(torch.device(device), 8) + 1

    def timed(x):
        if len(x) == last_chunk:  # once in each scan
            watches.append(Stopwatch())
        return energy(x)

    sampler = jf.ParallelTempering(
        timed, 8, base=jf.Gaussian(0, 2), options=options, device=device, dtype=torch.float64
    )
    before = peak_memory()
    sampler.run(seed=0, progress=False)
    each = (watches[-SCANS].read() - watches[-1].read()) / (SCANS - 1)
    cells = f"{1e3 * each:.1f} ms | {1e6 * each / (chains * rungs):.2f} µs"
    yield {"row": f"| {chains:,} | {rungs} | {cells} | {(peak_memory() - before) / 1e6:,.0f} MB |"}


def fitting(dim, device):
    target, watch = jf.targets.ManyWell(dim), Stopwatch()
    generator = jf.fit(target.energy, dim, seed=0, device=device, progress=False)
    seconds, report, watch = watch.read(), generator.report, Stopwatch()
    ensemble = generator.sample(CHECKING_DRAWS, seed=0)
    error = jf.Estimate(ensemble.log_z.value - target.log_z, ensemble.log_z.error)
    yield {
        "row": f"| {dim} | {seconds:.0f} s | {report.calls / 1e6:.1f} M "
        f"| {len(report.tempering.ladder)} | {peak_memory() / 1e9:.1f} GB "
        f"| {1e6 * watch.read() / CHECKING_DRAWS:.0f} µs | {ensemble.ess:.0%} | {error} "
        f"| {len(report.warnings)} |"
    }


def show(header, measure, cases):
    print(f"\n| {header} |\n{'|---' * (header.count('|') + 1)}|")
    for case in cases:
        print(isolated(measure, *case, arguments.device)["row"], flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, help="only these dimensions' table")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        DRAWS, SHAPES, DIMS = DRAWS[:1], SHAPES[2:3], (2,)
    if not arguments.dims:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "mixture"
            jf.fit(jf.targets.Mixture3D(), seed=0, progress=False).save(file)
            header = "draws | time | result | working memory | log Z"
            show(header, drawing, [(file, n) for n in DRAWS])
        show("chains | rungs | a scan | a point | memory", scanning, SHAPES)
    header = (
        "dimension | fit | calls | rungs | peak memory | a draw | ESS | log Z - exact | warnings"
    )
    show(header, fitting, [(dim,) for dim in arguments.dims or DIMS])
