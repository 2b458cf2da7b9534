"""A molecule's flow: splines for the torsions, and then couplings for what is stiff."""

from typing import Any, Self, cast

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..flows._autoregressive import AutoregressiveSpline
from ..flows._transport import Transport, check_claim
from ..spaces._space import wrap
from ._couplings import Couplings

BINS, HIDDEN, OCTAVES = 24, 48, 3  # a methyl group's three wells need eight bins each


@record("torsion transport")
class TorsionTransport(Transport):
    """From uniform angles and unit normals. The torsions come first, and hold all the modes."""

    def __init__(self, torsions: int, lines: int, bins: int = BINS, hidden: int = HIDDEN) -> None:
        super().__init__([True] * torsions + [False] * lines)
        self.kind, self.torsions = "molecule", torsions
        self._sizes = {"torsions": torsions, "lines": lines, "bins": bins, "hidden": hidden}
        self.stiff = Couplings(torsions, lines, hidden)
        self.splines = None
        if torsions:
            circles = self._circles[:torsions]
            self.splines = AutoregressiveSpline(circles, range(torsions), bins, hidden, OCTAVES)

    def randomise(self, random: Random) -> Self:
        """Draw the hidden weights. The last ones stay 0, so the map does not change."""
        self.to(random.device).stiff.randomise(random)
        if self.splines:
            self.splines.conditioners.randomise(random)
        return self

    def to_fields(self) -> dict[str, Any]:
        return {"sizes": self._sizes, "weights": dict(self.state_dict())}

    @classmethod
    def from_fields(  # type: ignore[override]
        cls, sizes: dict[str, int], weights: dict[str, Tensor]
    ) -> Self:
        torsions, hidden = sizes["torsions"], sizes["hidden"]
        each = torsions * (torsions + hidden + sizes["bins"])
        check_claim(hidden * (hidden + sizes["lines"] + each), weights)
        flow = cls(**sizes)
        flow.load_state_dict(weights)
        return flow

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        angles, lines = inputs.float().tensor_split([self.torsions], 1)
        angles, log_det = self.splines.forward(angles) if self.splines else (angles, 0.0)
        lines, more = self.stiff.forward(lines, self.stiff.given(angles))
        return _joined(angles, lines), cast(Tensor, log_det + more).double()

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        angles, lines = inputs.float().tensor_split([self.torsions], 1)
        lines, more = self.stiff.inverse(lines, self.stiff.given(angles))
        angles, log_det = self.splines.inverse(angles) if self.splines else (angles, 0.0)
        return _joined(angles, lines), cast(Tensor, log_det + more).double()


def _joined(angles: Tensor, lines: Tensor) -> Tensor:
    return torch.cat([wrap(angles.double()), lines.double()], 1)
