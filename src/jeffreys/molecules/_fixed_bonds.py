"""The factor by which fixed bonds differ from very stiff springs (Fixman, 1974)."""

import torch
from torch import Tensor, nn

from ._geometry import unit
from ._molecule import Molecule

SMALL = 4  # bonds in a group. Up to so many, elimination over the batch beats LAPACK severalfold


class FixmanFactor(nn.Module):
    """Half the log det of the bonds' inverse mass metric, scaled to a unit diagonal.

    It has a block for each group of fixed bonds that touch. A lone bond adds nothing.
    """

    ends: Tensor
    coupling: Tensor

    def __init__(self, molecule: Molecule) -> None:
        super().__init__()
        rigid = Molecule(molecule.positions, molecule.fixed)
        clusters = {frozenset(rigid.walk(min(bond))) for bond in molecule.fixed}
        groups = [
            sorted(sorted(bond) for bond in molecule.fixed if bond <= cluster)
            for cluster in sorted(clusters, key=min)
        ]
        groups = [group for group in groups if len(group) > 1]
        size = max(map(len, groups), default=0)
        ends = torch.tensor([(x * size)[:size] for x in groups], dtype=torch.long)
        ends = ends.view(len(groups), size, 2)
        coupling = torch.eye(size, dtype=torch.float64).repeat(len(groups), 1, 1)
        atoms = torch.eye(len(molecule.masses), dtype=torch.float64)
        for block, group in zip(coupling, map(torch.tensor, groups), strict=True):
            slopes = (atoms[group[:, 1]] - atoms[group[:, 0]]) / atoms.new_tensor(
                molecule.masses
            ).sqrt()
            slopes = nn.functional.normalize(slopes)
            block[: len(group), : len(group)] = slopes @ slopes.T
        self.register_buffer("ends", ends.transpose(0, 1), persistent=False)
        self.register_buffer("coupling", coupling.permute(1, 2, 0)[..., None], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """From positions `(atoms, 3, n)`."""
        starts, ends = (x.index_select(0, each.flatten()) for each in self.ends.unbind(2))
        axes = unit(ends - starts).unflatten(0, self.ends.shape[:2])
        if len(axes) > SMALL:
            rows = axes.permute(1, 3, 0, 2)
            metric = self.coupling.permute(2, 3, 0, 1) * (rows @ rows.mT)
            return torch.linalg.slogdet(metric).logabsdet.sum(0) / 2
        metric, log_det = self.coupling * (axes[:, None] * axes).sum(3), x.new_zeros(x.shape[2])
        while len(metric):
            log_det = log_det + metric[0, 0].log().sum(0)
            metric = metric[1:, 1:] - metric[1:, :1] * (metric[:1, 1:] / metric[0, 0])
        return log_det / 2
