"""Molecules that no default was tuned on, beside replica exchange in OpenMM's own dynamics."""

import argparse
import math
import warnings
from pathlib import Path

import molecule_systems as systems
import numpy as np
import openmm
import torch
from isolated import Stopwatch, peak_memory
from scipy.special import logsumexp

import jeffreys as jf
from jeffreys.molecules import dihedral, puckering

KELVIN, GAS_CONSTANT, DRAWS, ASE_CALLS = 300, 0.00831446261815324, 100_000, 100_000
HEATS = np.geomspace(KELVIN, 1000, 6)  # at the hottest, a ring flips every few tens of picoseconds
STEP, STEPS_BETWEEN, BLOCKS = 0.002, 125, 10  # ps; between swaps; of the run, for its errors
KEPT = Path("trial-results")
SMALL = {
    "cyclohexane": "C1CCCCC1",
    "methylcyclohexane": "CC1CCCCC1",
    "pentanenitrile": "CCCCC#N",
    "butane by ASE": "CCCC",
}


def between(torsion, low, high):
    return lambda x: (torsion(x).rad2deg() - low) % 360 < high - low


def populations(molecule):
    """Named events, and the condition that they are counted under: trans peptide bonds."""
    events, found = {}, lambda smarts: systems.matches(molecule, smarts)
    for k, (c, n, a, d, m) in enumerate(found("[CX3]N[CX4][CX3]N"), 1):
        events[f"phi{k} in (-110, 0)"] = between(dihedral(c, n, a, d), -110, 0)
        events[f"phi{k} in (0, 120)"] = between(dihedral(c, n, a, d), 0, 120)
        events[f"psi{k} in (-120, 110)"] = between(dihedral(n, a, d, m), -120, 110)
    chains = found("[NX3][CX4;$(CC(=O)N)][CX4][!#1]") or found("[CX4;R0][CX4;R0][CX4;R0][#6]")
    for atoms in chains[:1]:
        for name, low in (("gauche+", 0), ("trans", 120), ("gauche-", 240)):
            events[f"chi {name}"] = between(dihedral(*atoms), low, low + 120)
    for ring in found("C1CCCCC1"):
        events["first chair"] = lambda x, ring=ring: puckering(*ring)(x)[:, 1] < math.pi / 4
        events["second chair"] = lambda x, ring=ring: puckering(*ring)(x)[:, 1] > 3 * math.pi / 4
    for atoms in found("[CH3][C;R][C;R][C;R]")[:1]:
        events["axial"] = between(dihedral(*atoms), -120, 120)
    omegas = [between(dihedral(*x), 90, 270) for x in found("[CX4][CX3;$(C=O)]N[CX4;!$([CH2;R])]")]
    return events, lambda x: torch.stack([f(x) for f in omegas] or [x[:, 0, 0] == x[:, 0, 0]]).all(
        0
    )


def replica_exchange(system, positions, nanoseconds, seed):
    """Structures `(sweeps, replicas, atoms, 3)`, and their weights at 300 K by MBAR."""
    from pymbar import MBAR

    rng, contexts, frames, energies = np.random.default_rng(seed), [], [], []
    step = STEP if system.getNumConstraints() else STEP / 2
    for heat in HEATS:
        integrator = openmm.LangevinMiddleIntegrator(heat, 2, step)
        integrator.setRandomNumberSeed(int(rng.integers(1, 2**30)))
        contexts.append(context := systems.context_of(system, integrator))
        context.setPositions(positions)
        openmm.LocalEnergyMinimizer.minimize(context)
    betas = 1 / (GAS_CONSTANT * HEATS)
    for sweep in range(round(1000 * nanoseconds / (step * STEPS_BETWEEN))):
        for context, heat in zip(contexts, HEATS, strict=True):
            context.getIntegrator().setTemperature(heat)
            context.setVelocitiesToTemperature(heat, int(rng.integers(1, 2**30)))
            context.getIntegrator().step(STEPS_BETWEEN)
        states = [x.getState(getEnergy=True, getPositions=True) for x in contexts]
        frames.append([x.getPositions(asNumpy=True)._value for x in states])
        energies.append(now := [x.getPotentialEnergy()._value for x in states])
        for k in range(sweep % 2, len(HEATS) - 1, 2):
            if math.log(rng.random()) < (betas[k] - betas[k + 1]) * (now[k] - now[k + 1]):
                contexts[k : k + 2] = contexts[k + 1], contexts[k]
    kept = slice(-(len(frames) // (BLOCKS + 1)) * BLOCKS, None)
    reduced = betas[:, None] * np.array(energies[kept]).T.flatten()
    free = np.asarray(MBAR(reduced, [len(energies[kept])] * len(HEATS), initialize="BAR").f_k)
    log_weights = -reduced[0] - logsumexp(free[:, None] - reduced, 0)
    return np.array(frames[kept]), np.exp(log_weights).reshape(len(HEATS), -1).T


def by_dynamics(frames, weights, event, condition):
    """A ratio's error, from the blocks' residuals."""
    x = torch.tensor(frames).flatten(0, 1)
    weights = weights.flatten() * condition(x).numpy()
    hits, totals = ((weights * f).reshape(BLOCKS, -1).sum(1) for f in (event(x).numpy(), 1))
    share = hits.sum() / totals.sum()
    return jf.Estimate(share, (hits - share * totals).std(ddof=1) * BLOCKS**0.5 / totals.sum())


def built(name):
    if name in SMALL:
        return systems.small(SMALL[name], "ASE" not in name)
    solvent = ["implicit/obc2.xml"] * ("-" in name)
    return systems.peptide(*name.split("-"), files=("amber14-all.xml", *solvent))


def reference(name, nanoseconds, seed):
    """It does not depend on our code, so a long run is kept for the next time."""
    if (file := KEPT / f"dynamics of {name}, {nanoseconds:g} ns, seed {seed}.npz").exists():
        return tuple(np.load(file).values())
    run = replica_exchange(*built(name)[1:], nanoseconds, seed)
    if nanoseconds >= 1:
        KEPT.mkdir(exist_ok=True)
        np.savez(file, *run)
    return run


def fitted(name, seed, cap):
    (molecule, system, positions), watch = built(name), Stopwatch()
    if "ASE" in name:
        atoms = systems.as_atoms(molecule, system, positions)
        potential, draws = jf.Potential.from_ase(atoms, temperature=KELVIN), ASE_CALLS // 5
        cap = cap or ASE_CALLS - draws - potential.calls
    else:
        potential, draws = jf.Potential.from_openmm(system, positions, temperature=KELVIN), DRAWS
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        generator = jf.fit(potential, seed=seed, max_calls=cap, progress=False)
        seconds, draws = watch.read(), draws // generator.report.calls_per_draw
        ensemble = generator.sample(draws // 50 if cap and "ASE" not in name else draws, seed=seed)
    model = "annealed" if generator.report.stages[-1].annealing_steps else "flow"
    print(
        f"| {name} | {len(positions)} atoms | {seconds:.0f} s | {potential.calls:,} calls | "
        f"{model} | ESS {ensemble.ess:.0%} | log Z {ensemble.log_z} | "
        f"{peak_memory() / 1e9:.1f} GB |",
        *(f"  {each.message}" for each in caught),
        sep="\n",
        flush=True,
    )
    return molecule, ensemble


def compare(name, seed, nanoseconds, cap):
    molecule, ensemble = fitted(name, seed, cap)
    events, condition = populations(molecule)
    run = nanoseconds and reference(name, nanoseconds, seed)
    for label, event in events.items():
        ours = ensemble.expectation(lambda x, f=event: f(x) & condition(x))
        ours, line = ours / ensemble.expectation(condition), ""
        if run:
            theirs = by_dynamics(*run, event, condition)
            joint = max(math.hypot(ours.error, theirs.error), 1e-12)
            line = f", dynamics {theirs}: {abs(ours.value - theirs.value) / joint:.1f} joint errors"
        print(f"  {label}: {ours}{line}", flush=True)


if __name__ == "__main__":
    lot = np.random.default_rng(0).choice(sorted(set(systems.RESIDUES) - {"ALA", "PRO"}), 5, False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "molecules",
        nargs="*",
        default=[*SMALL, *lot, "PRO"],
        help="capped amino acids, such as SER; a chain in solvent, such as ALA-ALA-ALA; or "
        + ", ".join(SMALL),
    )
    parser.add_argument("--nanoseconds", type=float, default=1, help="of each replica, or 0")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        compare("pentanenitrile", 0, 0.01, 12_000)
    for name in [] if arguments.quick else arguments.molecules:
        compare(name, arguments.seed, arguments.nanoseconds, None)
