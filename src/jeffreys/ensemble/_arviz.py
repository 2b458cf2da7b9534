"""Hand draws over to ArviZ."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ._estimate import Estimate

RESERVED = ("chain", "draw")


def to_arviz(draws: Tensor, names: Sequence[str], log_z: Estimate) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    if clashes := [name for name in names if name in RESERVED]:
        raise ValueError(f"ArviZ keeps the name {clashes[0]!r} for itself; rename that coordinate")
    posterior = dict(zip(names, draws.cpu().movedim(-1, 0)[:, None].numpy(), strict=True))
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior)
    else:
        data = arviz.from_dict({"posterior": posterior})
    data.posterior.attrs |= {"log_z": log_z.value, "log_z_error": log_z.error}
    return data
