"""The phi^4 model across its transition. As the quartic coupling falls, one phase becomes two."""

import matplotlib.pyplot as plt
import torch
from common import parse_arguments, save

import jeffreys as jf

arguments = parse_arguments(__doc__)
side, couplings, draws, options = 8, [9.0, 7.0, 6.0, 5.0, 4.0], 100_000, {}
if arguments.quick:
    side, couplings, draws = 4, [12.0, 4.0], 4000
    options["training"] = jf.TrainingOptions(max_steps=100)


def action(coupling):
    def energy(phi):
        links = (phi - phi.roll(1, 1)) ** 2 + (phi - phi.roll(1, 2)) ** 2
        return (links - 4 * phi**2 + coupling * phi**4).sum((1, 2))

    return energy


def magnetisation(phi):
    return phi.mean((1, 2))


def virial(energy):
    """The mean over sites of phi dU/dphi. Integration by parts shows that it averages to 1."""
    return lambda phi: (phi * torch.func.grad(lambda x: energy(x).sum())(phi)).mean((1, 2))


figure = plt.figure(figsize=(9, 5.2), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=[2, 1])
(left, right), pictures = top.subplots(1, 2), bottom.subplots(1, len(couplings))
colours, results = plt.cm.viridis(torch.linspace(0, 0.85, len(couplings))), {}
for coupling, colour, picture in zip(couplings, colours, pictures, strict=True):
    energy, space = action(coupling), jf.spaces.Lattice((side, side))
    potential = jf.Potential(energy, space=space, symmetries=[lambda phi: -phi])
    generator = jf.fit(potential, seed=arguments.seed, device=arguments.device, **options)
    ensemble = generator.sample(draws, seed=arguments.seed)
    order = ensemble.expectation(lambda phi: magnetisation(phi).abs())
    check = ensemble.expectation(virial(energy))
    print(f"coupling {coupling}: ESS {ensemble.ess:.0%}, |magnetisation| {order}, virial {check}")
    results[f"virial at {coupling}, off by, in errors"] = abs(check.value - 1) / check.error

    centres, free = ensemble.free_energy_profile(magnetisation, bins=45, limits=(-0.8, 0.8))
    left.plot(centres, free.value.where(free.error < 0.5, torch.nan), c=colour, label=coupling)
    right.errorbar(coupling, order.value, order.error, fmt="o", c=colour)
    field = ensemble.resample(1, seed=arguments.seed)[0].cpu()
    tiles = picture.imshow(field, cmap="coolwarm", clim=(-1.2, 1.2))
    picture.set(title=f"a draw at λ = {coupling:g}", xticks=[], yticks=[])

left.set(xlabel="magnetisation", ylabel="free energy (kT)")
top.legend(title="λ", loc="outside left center")
right.set(xlabel="coupling λ", ylabel="mean |magnetisation|", ylim=(0, None))
right.invert_xaxis()
bottom.colorbar(tiles, ax=pictures, label="φ")
save(figure, arguments, "phi4", results)
