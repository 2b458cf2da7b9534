"""The cost of one energy of alanine dipeptide with its forces, in OpenMM's force fields."""

import argparse
import runpy
import statistics
import time
from pathlib import Path

import torch
from openmm import app

import jeffreys as jf
from jeffreys._run.random import Random
from jeffreys.integrations._openmm_forces import Called

EXAMPLE = Path(__file__).parents[1] / "examples" / "alanine.py"
FIELDS = {
    "OBC2": ("amber14-all.xml", "implicit/obc2.xml"),
    "vacuum": ("amber14-all.xml",),
    "OBC1": ("amber14-all.xml", "implicit/obc1.xml"),
    "HCT": ("amber14-all.xml", "implicit/hct.xml"),
    "GBn": ("amber14-all.xml", "implicit/gbn.xml"),
    "GBn2": ("amber14-all.xml", "implicit/gbn2.xml"),
    "amber19 (CMAP)": ("amber19-all.xml",),
    "amber19 in GBn2": ("amber19-all.xml", "implicit/gbn2.xml"),
    "CHARMM36": ("charmm36.xml",),
}


def system_in(files, topology):
    field = app.ForceField(*files)
    if "charmm36.xml" not in files:
        return field.createSystem(topology)
    whole = app.Topology()  # CHARMM36 has this molecule as a single residue
    residue = whole.addResidue("ALAD", whole.addChain())
    atoms = [whole.addAtom(atom.name, atom.element, residue) for atom in topology.atoms()]
    for one, other in topology.bonds():
        whole.addBond(atoms[one.index], atoms[other.index])
    return field.createSystem(whole, residueTemplates={residue: "ALAD"})


def microseconds(potential, x):
    """Of the process's CPU time, for each structure."""
    for _ in range(2):  # the first pays for the memory that the last potential gave back
        started = time.process_time()
        torch.autograd.grad(potential.energy(x.requires_grad_()).sum(), x)
    return 1e6 * (time.process_time() - started) / len(x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        FIELDS, arguments.repeats = {name: FIELDS[name] for name in ("OBC2", "GBn2")}, 2
    topology, _, positions = runpy.run_path(EXAMPLE)["alanine_dipeptide"]()
    potentials = [
        jf.Potential.from_openmm(system_in(files, topology), positions, temperature=300)
        for files in FIELDS.values()
    ]
    space, cpu = potentials[0]._space, torch.device("cpu")
    x = space(Random(0, "benchmark", cpu).normal(arguments.batch, space.dim))[0]
    x = x.view(arguments.batch, -1, 3)
    # They take turns, so that all meet the same machine.
    turns = [[microseconds(each, x) for each in potentials] for _ in range(arguments.repeats)]
    costs = [statistics.median(times) for times in zip(*turns, strict=True)]
    print("| force field | µs | against OBC2 | left to OpenMM |\n|---|---|---|---|")
    for name, potential, cost in zip(FIELDS, potentials, costs, strict=True):
        called = [term.name for term in potential._terms[cpu] if isinstance(term, Called)]
        print(f"| {name} | {cost:.1f} | {cost / costs[0]:.2f} | {', '.join(called) or 'nothing'} |")
