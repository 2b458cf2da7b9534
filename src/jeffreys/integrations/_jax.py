"""Run JAX functions in our precision and on several cores, and leave the user's work alone."""

import gc
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.experimental import checkify

from ._program import Array

# One compiled shape serves every batch. Each block costs about 50 microseconds to dispatch, and
# the last is padded, so this is a balance; it also bounds the memory for a model with many rows.
BLOCK = 32
# For what runs rarely, and so costs more to compile than to run.
QUICK_COMPILE = {"xla_backend_optimization_level": 0}
Block = TypeVar("Block")
Result = TypeVar("Result")

WORTH_A_THREAD = 2e-3  # seconds of work for each; starting one takes about a twentieth of that


class InBlocks:
    """A JAX function of one row, which gives several arrays, compiled for NumPy's rows."""

    def __init__(
        self, function: Callable[[Any], Any], width: int, double: bool, quick: bool = False
    ) -> None:
        self._double, self._dtype = double, np.float64 if double else np.float32
        with jax.enable_x64(double):
            block = jax.ShapeDtypeStruct((BLOCK, width), self._dtype)
            options = QUICK_COMPILE if quick else None
            self._compiled = compiled_apart(jax.vmap(function), options, block)

    def __call__(self, rows: Array) -> list[Array]:
        # The padding repeats real rows, since a solver might take for ever on made-up ones.
        count, width = rows.shape
        blocks = np.resize(rows.astype(self._dtype), (max(1, -(-count // BLOCK)), BLOCK, width))
        results = in_threads(self._block, list(blocks))
        return [np.concatenate(parts)[:count] for parts in zip(*results, strict=True)]

    def _block(self, block: Array) -> list[Array]:
        with jax.enable_x64(self._double):
            return [np.asarray(part) for part in self._compiled(block)]


def nan_beyond_bounds(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """JAX would quietly move an index that is out of range to the nearest entry."""

    def checked(row: Any) -> list[Any]:
        error, results = checkify.checkify(function, checkify.index_checks)(row)
        failed = jnp.array([x for x in jax.tree.leaves(error) if x.dtype == bool]).any()
        return [jnp.where(failed, np.nan, x) if x.dtype.kind == "f" else x for x in results]

    return checked


def compiled_apart(function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """Compile it without sharing the user's NumPy arrays with work in another precision.

    JAX remembers its conversion of an array for as long as any trace holds that, whichever
    precision is asked for next. A float32 NUTS run before or after ours would then fail.
    """
    trace = jax.make_jaxpr(function, return_shape=True)
    closed, outputs = trace(*arguments)
    if jax.config.jax_enable_x64 and any(map(_is_narrowed, closed.consts)):
        del closed
        jax.clear_caches()
        gc.collect()
        closed, outputs = trace(*arguments)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(outputs)
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]

    def detached(*inputs: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    return jax.jit(detached).lower(*arguments).compile(options)


def _is_narrowed(constant: Any) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype in (np.float32, np.int32)


def fixed_key() -> Any:
    return jax.random.key(0)


def widened(leaf: Any) -> Any:
    """A model's arguments in float64, with each dict in its order, which JAX would sort.

    NumPy arrays are copied, for the reason that `compiled_apart` gives.
    """
    if type(leaf) is dict:
        return {key: widened(value) for key, value in leaf.items()}
    if type(leaf) in (list, tuple):
        return type(leaf)(map(widened, leaf))
    if not jax.tree_util.all_leaves([leaf]):
        return jax.tree.map(widened, leaf, is_leaf=lambda x: x is not leaf)
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype == np.float32:
        return leaf.astype(np.float64)
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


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
