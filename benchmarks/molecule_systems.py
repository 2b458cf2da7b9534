"""Molecules for OpenMM from SMILES strings: capped peptides, and small ones of C, H and N."""

import itertools
import math

import numpy as np
import openmm
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from openmm import app
from rdkit import Chem
from rdkit.Chem import AllChem

SIDE_CHAINS = {
    "ALA": "C",
    "ARG": "CCCNC(N)=[NH2+]",
    "ASN": "CC(N)=O",
    "ASP": "CC([O-])=O",
    "CYS": "CS",
    "GLN": "CCC(N)=O",
    "GLU": "CCC([O-])=O",
    "HIS": "Cc1c[nH]cn1",
    "ILE": "[C@@H](C)CC",
    "LEU": "CC(C)C",
    "LYS": "CCCC[NH3+]",
    "MET": "CCSC",
    "PHE": "Cc1ccccc1",
    "SER": "CO",
    "THR": "[C@H](O)C",
    "TRP": "Cc1c[nH]c2ccccc12",
    "TYR": "Cc1ccc(O)cc1",
    "VAL": "C(C)C",
}
RESIDUES = {name: f"N[C@@H]({side})C(=O)" for name, side in SIDE_CHAINS.items()}
RESIDUES |= {"GLY": "NCC(=O)", "PRO": "N1[C@@H](CCC1)C(=O)"}

# Round values like those of Amber's general force field, in nm and kJ/mol.
LENGTHS = {"CC": 0.1535, "CH": 0.109, "CX": 0.147, "NX": 0.115, "XX": 0.12, "HX": 0.106}
SIZES = {"C": (0.34, 0.46), "X": (0.34, 0.88), "H": (0.265, 0.066), "N": (0.325, 0.71)}
STRETCH, BEND, TWIST = 2.6e5, 420, 0.65


def embedded(smiles):
    """The first `Chem.Mol`, and its positions in nm."""
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(molecule, randomSeed=1)
    AllChem.MMFFOptimizeMolecule(molecule, maxIters=2000)
    return molecule, molecule.GetConformer().GetPositions() / 10


def matches(molecule, smarts):
    return molecule.GetSubstructMatches(Chem.MolFromSmarts(smarts))


def bonds_of(molecule):
    return [(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds()]


def peptide(*residues, files=("amber14-all.xml",), constraints=app.HBonds):
    """The molecule, a system and positions. Caps of ACE and NME end the chain."""
    molecule, positions = embedded("CC(=O)" + "".join(map(RESIDUES.get, residues)) + "NC")
    links = [
        molecule.GetBondBetweenAtoms(c, n).GetIdx() for _, c, n, _ in matches(molecule, "O=CNC")
    ]
    parts = Chem.GetMolFrags(Chem.FragmentOnBonds(molecule, set(links), addDummies=False))
    order = [atom for part in parts for atom in part]
    molecule, topology = Chem.RenumberAtoms(molecule, order), app.Topology()
    chain, atoms = topology.addChain(), []
    for name, part in zip(["ACE", *residues, "NME"], parts, strict=True):
        residue = topology.addResidue(name, chain)
        for _ in part:
            symbol = molecule.GetAtomWithIdx(len(atoms)).GetSymbol()
            element = app.Element.getBySymbol(symbol)
            atoms.append(topology.addAtom(f"{symbol}{len(atoms)}", element, residue))
    for i, j in bonds_of(molecule):
        topology.addBond(atoms[i], atoms[j])
    system = app.ForceField(*files).createSystem(topology, constraints=constraints)
    return molecule, system, positions[order]


def small(smiles, constrained=True):
    """Saturated carbons and triple bonds. A carbon of a triple bond has the kind X."""
    (molecule, positions), system = embedded(smiles), openmm.System()
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    torsions, pairs = openmm.PeriodicTorsionForce(), openmm.NonbondedForce()
    kinds, around = [], [[x.GetIdx() for x in atom.GetNeighbors()] for atom in molecule.GetAtoms()]
    for atom in molecule.GetAtoms():
        kinds.append("X" if atom.GetDegree() == 2 else atom.GetSymbol())
        system.addParticle(atom.GetMass())
        pairs.addParticle(0, *SIZES[kinds[-1]])
        rest = math.pi if kinds[-1] == "X" else math.acos(-1 / 3)
        for i, k in itertools.combinations(around[atom.GetIdx()], 2):
            angles.addAngle(i, atom.GetIdx(), k, rest, BEND)
    for j, k in bonds_of(molecule):
        length = LENGTHS[kind := "".join(sorted(kinds[j] + kinds[k]))]
        if constrained and "H" in kind:
            system.addConstraint(j, k, length)
        else:
            bonds.addBond(j, k, length, STRETCH)
        for first, last in itertools.product(around[j], around[k]):
            if kind == "CC" and len({first, j, k, last}) == 4:
                torsions.addTorsion(first, j, k, last, 3, 0, TWIST)
    pairs.createExceptionsFromBonds(bonds_of(molecule), 1 / 1.2, 0.5)
    for force in (bonds, angles, torsions, pairs):
        system.addForce(force)
    return molecule, system, positions


def context_of(system, integrator=None):
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, integrator or openmm.VerletIntegrator(1), platform)


class ThroughOpenMM(Calculator):
    """An ASE calculator whose answers dynamics can check."""

    implemented_properties = ("energy", "forces")

    def __init__(self, system):
        super().__init__()
        self.context, self.calculations = context_of(system), 0

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.context.setPositions(atoms.positions / 10)
        state, unit = self.context.getState(getEnergy=True, getForces=True), units.kJ / units.mol
        self.calculations += 1
        self.results = {
            "energy": unit * state.getPotentialEnergy()._value,
            "forces": unit / 10 * np.array(state.getForces(asNumpy=True)._value),
        }


def as_atoms(molecule, system, positions):
    symbols = [atom.GetSymbol() for atom in molecule.GetAtoms()]
    return Atoms(symbols, 10 * positions, calculator=ThroughOpenMM(system))
