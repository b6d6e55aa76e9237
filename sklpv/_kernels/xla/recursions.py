"""The compiled simulation of a scheduled model, over one fixed-size chunk of time.

It runs over the first `n` rows of its chunk, so it compiles once for a
structure, whatever the length of the record.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sklpv._kernels.runtime import ONE_THREAD
from sklpv._kernels.structure import Structure
from sklpv._kernels.xla import equations


def call(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel in float64, whatever the user's settings, and return NumPy arrays."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.transfer_guard("allow"),
    ):
        # np.asarray would wait too, but holding the GIL.
        return jax.tree.map(lambda a: np.asarray(a.block_until_ready()), kernel(*arguments))


@partial(jax.jit, static_argnums=0, compiler_options=ONE_THREAD)
def simulate_chunk(
    structure: Structure, theta: Array, z: Array, n: int, v: Array, y: Array, z0: Array
) -> tuple[Array, Array, Array]:
    """Return the state after the chunk, and the states and predictions within it.

    `z0` is NaN, but for the rows where a record begins. `y` is NaN where not measured.
    """
    weights = structure.unpack(theta)

    def step(k: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, states, outputs = carry
        z = jnp.where(jnp.isnan(z0[k]), z, z0[k])
        z_next, output = equations.predictor(structure, weights, z, v[k], y[k])
        return z_next, states.at[k].set(z), outputs.at[k].set(output)

    return lax.fori_loop(0, n, step, (z, jnp.zeros_like(z0), jnp.zeros_like(y)))
