"""A stage's map, on the user's own points."""

from collections.abc import Sequence

from nflows.transforms import Transform
from torch import Tensor

from .._run.arguments import Points, as_float64
from .._run.runtime import in_chunks
from ..flows._autoregressive import Direction
from ..models._composed import Bijection
from ..models._model import Normal
from ..potentials._path import Path
from ..smc._stage import Stage


class StageMap(Transform):
    """The paper's F_k, as an nflows `Transform`. `BoltzmannGenerator.transport` makes it.

    `y, log_det = F(x)` carries points of U at `ladder[k - 1]` close to U at `ladder[k]`, and
    `F.inverse(y)` carries them back. Both are float64 and differentiable, and call no energy.
    """

    def __init__(self, path: Path, stage: Stage, number: int) -> None:
        super().__init__()
        self._space, self._device = path.target.space, path.target.device
        self._parts: list[Bijection] = [stage.flow, *filter(None, [stage.coordinates])]
        if self._space.steps:
            raise ValueError("with discrete parameters or point masses, a stage has no map")
        if source := stage.source:
            has_map = stage.flow.kind != "identity" or stage.coordinates
            if not (has_map and isinstance(source, Normal) and isinstance(path.base, Normal)):
                raise ValueError(
                    f"stage {number} has no map from the base: it draws from a model of its own "
                    f"({stage.kind(path.base)}). To get maps, fit with "
                    "stages=jf.StageOptions(ladder=[1]), or with a longer ladder."
                )
            self._parts.insert(0, _Rescaling(path.base, source))

    def forward(self, inputs: Points, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through(inputs, [part.forward for part in self._parts])

    def inverse(self, inputs: Points, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through(inputs, [part.inverse for part in reversed(self._parts)])

    def _through(self, inputs: Points, steps: Sequence[Direction]) -> tuple[Tensor, Tensor]:
        space, shape = self._space, self._space.layout.shape
        x = inputs.double() if isinstance(inputs, Tensor) else as_float64("the points", inputs)
        if x.shape[1:] != shape:
            wanted = ", ".join(map(str, shape))
            raise ValueError(f"the points must have shape (n, {wanted}), got {tuple(x.shape)}")
        x = x.to(self._device).flatten(1)
        if len(outside := (~space.contains(x)).nonzero()):
            raise ValueError(f"row {int(outside[0])} of the points lies outside the bounds")
        x, log_det = space.inverse(x)
        for step in steps:
            x, more = in_chunks(step, x)
            log_det = log_det + more
        x, more = space(x)
        return space.layout.in_shape(x), log_det + more


class _Rescaling:
    """From one normal to another."""

    def __init__(self, first: Normal, second: Normal) -> None:
        self._ends = first, second

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return _rescaled(inputs, *self._ends)

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return _rescaled(inputs, *reversed(self._ends))


def _rescaled(points: Tensor, first: Normal, second: Normal) -> tuple[Tensor, Tensor]:
    ratio = second.scale / first.scale
    return second.mean + ratio * (points - first.mean), ratio.log().sum().expand(len(points))
