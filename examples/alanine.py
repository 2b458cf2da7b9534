"""Alanine dipeptide, built in code: acetyl, L-alanine and N-methyl, 22 atoms."""

import numpy as np
import openmm
from openmm import app

import jeffreys as jf

# A rough extended chain, in Angstroms. Its side chain points up, which makes it the L form.
RESIDUES = {
    "ACE": {
        "H1": (-0.9, 0.6, 0),
        "CH3": (0, 0, 0),
        "H2": (0, -0.6, 0.9),
        "H3": (0, -0.6, -0.9),
        "C": (1.2, 0.9, 0),
        "O": (1.1, 2.1, 0),
    },
    "ALA": {
        "N": (2.4, 0.3, 0),
        "H": (2.5, -0.7, 0),
        "CA": (3.7, 1.0, 0),
        "HA": (3.7, 1.6, -0.9),
        "CB": (3.8, 1.9, 1.2),
        "HB1": (4.7, 2.5, 1.2),
        "HB2": (2.9, 2.6, 1.2),
        "HB3": (3.8, 1.3, 2.1),
        "C": (4.8, 0.0, 0),
        "O": (4.6, -1.2, 0),
    },
    "NME": {
        "N": (6.1, 0.5, 0),
        "H": (6.2, 1.5, 0),
        "C": (7.3, -0.4, 0),
        "H1": (8.2, 0.2, 0),
        "H2": (7.3, -1.0, 0.9),
        "H3": (7.3, -1.0, -0.9),
    },
}
PHI, PSI = jf.molecules.dihedral(4, 6, 8, 14), jf.molecules.dihedral(6, 8, 14, 16)


def alanine_dipeptide(solvent=False):
    """Its topology, its system in the amber96 force field, and minimised positions in nm."""
    topology, rough = app.Topology(), []
    chain = topology.addChain()
    for name, atoms in RESIDUES.items():
        residue = topology.addResidue(name, chain)
        for atom, place in atoms.items():
            topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
            rough.append(place)
    topology.createStandardBonds()
    field = app.ForceField("amber96.xml", *["implicit/obc1.xml"] * solvent)
    system = field.createSystem(topology, nonbondedMethod=app.NoCutoff, constraints=None)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    context.setPositions(np.array(rough) / 10)
    openmm.LocalEnergyMinimizer.minimize(context)
    return topology, system, context.getState(getPositions=True).getPositions(asNumpy=True)


def positive_phi(x):
    return (PHI(x) > 0) & (PHI(x) < 2.15)
