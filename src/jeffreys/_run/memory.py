"""How much memory a device has for this process."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import torch

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIMITS = "memory.limit_in_bytes", "memory.max"  # in versions 1 and 2
UNKNOWN = 2**42  # where the system does not say: 4 TB, so that only the absurd is refused


def memory_limit(device: torch.device) -> int:
    """In bytes. A container, a Slurm job or `ulimit -v` may allow less than the machine has."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    return min([*_system_limits(), *_cgroup_limits()], default=UNKNOWN)


@cache
def keep_freed_memory() -> None:
    """Spare a loop from getting its memory from the system again at every step.

    That can be a third of its time. The C library of Linux keeps up to twice the largest block
    that it has freed, if that was under 32 MB. So free such a block, which is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _system_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource  # here, since Windows has none

        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        yield from (limit for limit in (machine, address_space) if limit > 0)  # -1 is no limit


def _cgroup_limits() -> Iterator[int]:
    """Slurm limits a group above the task's, and a container mounts its own group as the root."""
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else ():
        _, controller, group = line.split(":", 2)
        own = PurePosixPath(group.lstrip("/"))
        for folder, name in itertools.product((own, *own.parents), LIMITS):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((CGROUPS / controller / folder / name).read_text())
