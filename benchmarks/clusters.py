"""Two clusters that flows find hard, in plain centred coordinates and with no symmetry declared."""

import argparse
import time

import scipy.linalg
import torch

import jeffreys as jf


def cluster(count, dim, energy):
    """Its coordinates are orthonormal, and keep the centre at 0."""
    basis = torch.from_numpy(scipy.linalg.helmert(count).T)
    first, second = torch.triu_indices(count, count, 1)
    pairs = basis[first] - basis[second]

    def centred(z):
        squares = (pairs @ z.view(len(z), count - 1, dim)).square().sum(2)
        return energy(squares, z)

    return jf.Potential(centred, (count - 1) * dim)


def double_well(squares, z):
    offsets = (squares.sqrt() - 4).square()
    return (0.9 * offsets.square() - 4 * offsets).sum(1)


def lennard_jones(squares, z):
    sixth = (squares * squares * squares).reciprocal()
    return 2 * (sixth * (sixth - 2)).sum(1) + 0.5 * z.square().sum(1)


# The potential, log Z from long independent runs, and the draws to make.
CLUSTERS = {
    "DW-4": (cluster(4, 2, double_well), 29.6672, 100_000),
    "LJ-13": (cluster(13, 3, lennard_jones), 59.91, 20_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print each report")
    arguments = parser.parse_args()
    print(
        "| cluster | fit | its calls | flow-only ESS | calls a draw "
        "| draws | sampling | log Z - reference |"
    )
    print("|---" * 8 + "|")
    for name in arguments.targets:
        potential, log_z, draws = CLUSTERS[name]
        generator = jf.fit(potential, seed=arguments.seed, progress=arguments.verbose)
        report, started = generator.report, time.perf_counter()
        if arguments.verbose:
            print(report, flush=True)
        found = generator.sample(draws, seed=arguments.seed).log_z
        print(
            f"| {name} | {report.seconds:.0f} s | {report.calls / 1e6:.1f} M "
            f"| {report.flow_only_ess:.1%} "
            f"| {report.calls_per_draw} | {draws:,} | {time.perf_counter() - started:.0f} s "
            f"| {jf.Estimate(found.value - log_z, found.error)} |",
            flush=True,
        )
