"""The free energy of alanine dipeptide's positive-phi basin: ours, and by OpenMM's dynamics.

The dynamics runs plain and under a bias, and is read at our processor time and at our force calls.
"""

import argparse
import math
import runpy
import time
from pathlib import Path

import numpy as np
import openmm
import torch
from isolated import peak_memory

import jeffreys as jf

EXAMPLE = runpy.run_path(Path(__file__).parents[1] / "examples" / "alanine.py")
PHI, positive_phi = EXAMPLE["PHI"], EXAMPLE["positive_phi"]
TEMPERATURE, KT, DRAWS = 300, 2.4943, 500_000
STRIDE, BLOCKS = 100, 10  # steps of 1 fs between frames; stretches of a run, for its error
WAVES, WIDTH, HEIGHT = np.arange(1, 9), 0.3, 0.1  # of the bias; of each hill, in radians and kT
LEARNING = 0.25  # of the shorter run, in which metadynamics builds the bias. It is then frozen


def rise(ensemble):
    return ensemble.free_energy_difference(lambda x: ~positive_phi(x), positive_phi)


def ours(solvent, seed, training):
    _, system, positions = EXAMPLE["alanine_dipeptide"](solvent)
    started = time.process_time()
    potential = jf.Potential.from_openmm(system, positions, temperature=TEMPERATURE)
    generator = jf.fit(potential, seed=seed, progress=False, training=training)
    ensemble = generator.sample(max(4000, DRAWS // generator.report.calls_per_draw), seed=seed)
    seconds, calls = time.process_time() - started, potential.calls
    print(
        f"{generator.report}\n\n{len(ensemble):,} draws have an ESS of {ensemble.ess:.1%}, and "
        f"phi > 0 has {ensemble.expectation(lambda x: PHI(x) > 0)} of their weight. "
        f"The peak memory is {peak_memory() / 1e9:.1f} GB.\n"
    )
    return seconds, calls, rise(ensemble)


def dynamics(solvent, seed, learning):
    """Yield each frame, with its log-weight once the bias is frozen after `learning` steps."""
    _, system, positions = EXAMPLE["alanine_dipeptide"](solvent)
    names = [f"{kind}{k}" for kind in "ab" for k in WAVES]
    terms = (f"a{k}*cos({k}*theta)+b{k}*sin({k}*theta)" for k in WAVES)
    bias, heights = openmm.CustomTorsionForce(f"{KT}*({'+'.join(terms)})"), np.zeros(len(names))
    for name in names:
        bias.addGlobalParameter(name, 0)
    bias.addTorsion(*PHI.atoms)
    if learning:
        system.addForce(bias)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1, 0.001)
    integrator.setRandomNumberSeed(seed + 1)
    platform = openmm.Platform.getPlatformByName("CPU" if solvent else "Reference")  # the quicker
    context = openmm.Context(system, integrator, platform, {"Threads": "1"} if solvent else {})
    context.setPositions(positions)
    context.setVelocitiesToTemperature(TEMPERATURE, seed + 1)
    hill = np.tile(np.exp(-((WAVES * WIDTH) ** 2) / 2), 2) * WIDTH * math.sqrt(2 / math.pi)
    while True:
        integrator.step(STRIDE)
        x = context.getState(getPositions=True).getPositions(asNumpy=True)._value
        phi = float(PHI(x[None]))
        waves = np.concatenate([np.cos(WAVES * phi), np.sin(WAVES * phi)])
        if (left := 1 - context.getStepCount() / max(learning, 1)) > 0:
            heights += 2 * left * HEIGHT * hill * waves
            for name, height in zip(names, heights, strict=True):
                context.setParameter(name, height)
        yield x, heights @ waves if left <= 0 else None


def theirs(solvent, seed, biased, seconds, calls):
    """Yield the time, the calls and the estimate, as each budget is reached."""
    started, frames = time.process_time(), []
    budgets = {"time": lambda: spent >= seconds, "calls": lambda: steps >= calls}
    for count, frame in enumerate(dynamics(solvent, seed, biased * LEARNING * calls), start=1):
        spent, steps = time.process_time() - started, count * STRIDE
        frames += [frame] * (frame[1] is not None)
        for name in [name for name, reached in budgets.items() if reached() and frames]:
            points, log_weights = (torch.tensor(np.array(x)) for x in zip(*frames, strict=True))
            ensemble = jf.Ensemble(points, log_weights, ["x"], batches=BLOCKS)
            yield name, spent, steps, rise(ensemble)
            del budgets[name]
        if not budgets:
            return


def row(label, seconds, calls, estimate):
    print(f"| {label} | {seconds:.0f} s | {calls / 1e6:.1f} M | {estimate} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvent", action="store_true", help="implicit, in place of vacuum")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--reference", type=float, metavar="NS", help="only a biased run this long")
    parser.add_argument("--enough-cess", type=float, default=jf.TrainingOptions.enough_cess)
    parser.add_argument("--ours-only", action="store_true", help="run no dynamics")
    parser.add_argument("--quick", action="store_true", help="only a short biased run")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.reference = 0.1
    task = arguments.solvent, arguments.seed
    if arguments.reference:
        *_, (_, *found) = theirs(*task, True, 0, arguments.reference * 1e6)
        row("biased dynamics", *found)
    else:
        seconds, calls, estimate = ours(
            *task, jf.TrainingOptions(enough_cess=arguments.enough_cess)
        )
        print("| method | processor time | force calls | free energy, kT |\n|---|---|---|---|")
        row("jeffreys", seconds, calls, estimate)
        for label, biased in () if arguments.ours_only else (("plain", False), ("biased", True)):
            for budget, *found in theirs(*task, biased, seconds, calls):
                row(f"{label} dynamics, at equal {budget}", *found)
