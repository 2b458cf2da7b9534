"""How ESS, acceptance and the time for a draw change with the number of beads."""

import argparse
import math
import time

import jeffreys as jf

BEADS, DRAWS = (32, 64, 160, 320), 50_000


def potential(x):
    return (20 * (x - 1) ** 2 * (x + 0.9) * (x + 1.1))[:, 0]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="only show that it runs")
arguments = parser.parse_args()
if arguments.quick:
    BEADS, DRAWS = BEADS[:1], 2000
stages = jf.StageOptions(ladder=[0.2, 1], moves=4)  # two stages, so that there are moves to measure
options = {"training": jf.TrainingOptions(max_steps=20)} if arguments.quick else {}
generator = jf.pimc.fit(
    potential, 1, beta=1, seed=0, device=arguments.device, progress=False, stages=stages, **options
)

print("| beads | ESS | acceptance | time for a draw | over N log N |\n|---|---|---|---|---|")
for beads in BEADS:
    started = time.perf_counter()
    paths = generator.sample(DRAWS, beads=beads, seed=0)
    each = (time.perf_counter() - started) / DRAWS
    acceptance = generator.report_at(beads, seed=0).stages[-1].acceptance
    print(
        f"| {beads} | {paths.ess:.1%} | {acceptance:.1%} | {1e6 * each:.0f} µs "
        f"| {1e9 * each / (beads * math.log(beads)):.0f} ns |"
    )
