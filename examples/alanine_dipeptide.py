"""Alanine dipeptide in vacuum at 300 K: its Ramachandran plot, and the basin at positive phi."""

from alanine import PHI, PSI, alanine_dipeptide, positive_phi
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
topology, system, positions = alanine_dipeptide()
potential = jf.Potential.from_openmm(system, positions, temperature=300)

short = {"max_calls": 100_000, "stages": jf.StageOptions(min_cess=0)} if arguments.quick else {}
generator = jf.fit(potential, seed=arguments.seed, device=arguments.device, **short)
ensemble = generator.sample(10_000 if arguments.quick else 500_000, seed=arguments.seed)
rise = ensemble.free_energy_difference(lambda x: ~positive_phi(x), positive_phi)
print(f"{generator.report}\n\nThe basin at positive phi lies {rise} kT above the rest.")
jf.molecules.write_trajectory(arguments.output / "alanine_dipeptide.pdb", ensemble, topology, 100)

figure = jf.plots.ramachandran(ensemble, PHI, PSI).figure

# The neighbours of the alpha carbon (N, C and CB) are right-handed in the L form.
handedness = (ensemble.points[:, [6, 14, 10]] - ensemble.points[:, 8:9]).det()
results = {
    "ESS": ensemble.ess,
    "positive phi": rise.value,
    "mirror images": int((handedness < 0).sum()),
}
save(figure, arguments, "alanine_dipeptide", results)
