"""Blocks of rows on several cores, for libraries that leave Python's lock while they compute."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Block = TypeVar("Block")
Result = TypeVar("Result")

WORTH_A_THREAD = 2e-3  # seconds of work for each; starting one takes about a twentieth of that


def in_threads(run: Callable[[Block], Result], blocks: Sequence[Block]) -> list[Result]:
    """In their order, on as many threads as torch may use. The first shows whether that pays."""
    started = time.perf_counter()
    first, rest = run(blocks[0]), blocks[1:]
    work = (time.perf_counter() - started) * len(rest)
    count = min(torch.get_num_threads(), len(rest), int(work / WORTH_A_THREAD))
    if count < 2:
        return [first, *map(run, rest)]
    with ThreadPoolExecutor(count) as pool:
        return [first, *pool.map(run, rest)]
