"""Time and peak memory, measured in a process of their own."""

import multiprocessing
import resource
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import torch


def peak_memory():
    """In bytes. Linux's `getrusage` would count the parent's peak too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


class Stopwatch:
    """On one thread it reads processor time: the wall time of a machine with no other work."""

    def __init__(self):
        on_one_core = torch.get_num_threads() == 1 and not torch.cuda.is_initialized()
        self._clock = time.process_time if on_one_core else time.perf_counter
        self._started = self._clock()

    def read(self):
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return self._clock() - self._started


def _report(pipe, measure, arguments, limit):
    signal.setitimer(signal.ITIMER_PROF, limit * torch.get_num_threads())
    for figures in measure(*arguments):
        pipe.send(figures)


def isolated(measure, *arguments, limit=0):
    """Merge the dicts that `measure` yields, until it ends or has had `limit` seconds a thread."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_report, args=(theirs, measure, arguments, limit))
    child.start()
    theirs.close()
    found = {}
    with suppress(EOFError):
        while True:
            found |= ours.recv()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        raise RuntimeError(f"the measurement of {arguments} failed")
    return found
