"""What a user may fix about tempering. `None` leaves the choice to the library."""

from dataclasses import dataclass, field
from functools import partial

from .._run.arguments import Numbers, whole_number
from .._run.options import check_fields, check_ladder, check_switch, one_of
from ..moves._move import Move, check_move

ANCHORS = 64  # so that each of a few dozen modes has one; each costs a call of the whole sum
# Either needs tens of gigabytes even in one dimension. The device's own limit is checked later.
MOST_CHAINS, MOST_REFERENCES = 2**24, 2**32


@dataclass(frozen=True, kw_only=True)
class TemperingOptions:
    """Options of parallel tempering.

    Attributes:
        references: points kept at each rung. The run goes on until they are worth a sixteenth as
            many independent ones. A quarter of that will do on a noisy energy, or once a round
            has reached 2,048 scans. A tight `max_calls` keeps fewer, and so does `fit`, which
            needs only a rough run unless this or `ladder` is set.
        chains: independent copies of the ladder. The default suits the device.
        ladder: fixed values of t, rising to 1. By default the rungs adapt.
        max_scans: the longest round. The run ends there, good enough or not.
        move: what moves the chains between swaps, from `jeffreys.moves` or your own. By default
            it is `MALA()`, or `RandomWalk()` if the energy has no gradient.
        swaps: how reSGLD swaps on a noisy energy: "naive", "corrected" for the noise's variance,
            or "exact", on all the terms of a `FiniteSum`. By default they are exact if that
            costs at most 16 mini-batches, and else corrected.
        anchors: points at which a `FiniteSum` is evaluated in full before each round, to take the
            noise out of estimates near them (SVRG). 0 gives plain mini-batches.
        compile: whether to compile each scan, with the energy in it. By default a long run is
            compiled, and a GPU replays its scans. `False` runs every scan eagerly.
    """

    references: int = 32_768
    chains: int | None = None
    ladder: Numbers | None = None
    max_scans: int = 8_192
    move: Move | None = None
    swaps: str | None = None
    anchors: int = ANCHORS
    compile: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_fields(
            self,
            references=partial(whole_number, low=64, high=MOST_REFERENCES),
            chains=partial(whole_number, low=8, high=MOST_CHAINS),
            ladder=check_ladder,
            max_scans=partial(whole_number, low=32),
            move=check_move,
            swaps=one_of("naive", "corrected", "exact"),
            anchors=partial(whole_number, low=0, high=4096),
            compile=check_switch,
        )
