"""Compile JAX functions in our precision, and leave the user's own work in theirs."""

import gc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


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
