"""Call a small kernel often. Passing an array then costs more than its sums, so all go as one."""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sklpv._kernels.runtime import ONE_TURN
from sklpv._kernels.structure import Structure

Layout = tuple[Any, tuple[tuple[int, ...], ...]]  # a tree, and the shapes of its arrays


def packed(function: Any, structure: Structure, constants: Any, *examples: Any) -> Callable:
    """Return `function(structure, constants, ...)` for arguments shaped like the `examples`.

    They are trees of NumPy arrays. It gets them, and returns its results, as float64.
    """
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
    ):
        kernel, unpack = _compile(function, structure, _layout(constants), _layout(examples))
        fixed = jax.device_put(_pack((constants, 1)))  # the 1 is the number of turns below

    def call(*arguments: Any) -> Any:
        allowed = jax.transfer_guard_host_to_device("allow")
        with jax.enable_x64(True), jax.debug_nans(False), allowed:
            return unpack(np.asarray(kernel(fixed, _pack(arguments)).block_until_ready()))

    return call


@lru_cache(64)
def _compile(function: Any, structure: Structure, constants: Layout, arguments: Layout) -> Any:
    """Return a kernel from two vectors to a third, and what cuts up the last."""

    def results(fixed: Array, vector: Array) -> Any:
        return function(structure, _unpacker(constants)(fixed), *_unpacker(arguments)(vector))

    def kernel(fixed: Array, vector: Array) -> Array:
        def turn(*_: Any) -> Array:
            arrays = jax.tree.leaves(results(fixed, vector))
            return jnp.concatenate([array.ravel() for array in arrays], dtype=float)

        # Only a loop is compiled as a single kernel. That it has one turn, XLA cannot know.
        return lax.fori_loop(0, fixed[-1].astype(int), turn, jnp.zeros(_edges(layout)[-1]))

    vectors = np.zeros(_edges(constants)[-1] + 1), np.zeros(_edges(arguments)[-1])
    layout = _layout(jax.eval_shape(results, *vectors))
    return jax.jit(kernel, compiler_options=ONE_TURN).lower(*vectors).compile(), _unpacker(layout)


def _pack(tree: Any) -> Any:
    return np.concatenate(jax.tree.leaves(tree), axis=None, dtype=float)


def _layout(template: Any) -> Layout:
    arrays, tree = jax.tree.flatten(template)
    return tree, tuple(array.shape for array in arrays)


def _edges(layout: Layout) -> list[int]:
    return [0, *accumulate(map(prod, layout[1]))]


def _unpacker(layout: Layout) -> Callable[[Any], Any]:
    (tree, shapes), edges = layout, _edges(layout)
    parts = list(zip(map(slice, edges, edges[1:]), shapes, strict=True))
    return lambda vector: tree.unflatten([vector[part].reshape(shape) for part, shape in parts])
