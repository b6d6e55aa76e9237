"""The compiled recursions over one fixed-size chunk of time.

Each runs over the first `n` rows of its chunk, so it compiles once for a
structure, whatever the length of the record. `first` marks the rows where a
record begins.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from sklpv._kernels.equations import partials, small_matmul, step
from sklpv._kernels.runtime import ONE_THREAD
from sklpv._kernels.structure import Structure

Pair = tuple[Array, Array]
_compile = partial(jax.jit, static_argnums=0, compiler_options=ONE_THREAD)


@_compile
def simulate_chunk(
    structure: Structure, theta: Array, x: Array, n: int, v: Array, first: Array, x0: Array
) -> tuple[Array, Array, Array]:
    """Return the state after the chunk, and the states and outputs within it."""
    weights = structure.unpack(theta)

    def advance(k: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, states, outputs = carry
        x = jnp.where(first[k], x0[k], x)
        x_next, y = step(structure, weights, x, v[k])
        return x_next, states.at[k].set(x), outputs.at[k].set(y)

    return lax.fori_loop(0, n, advance, (x, x0, jnp.zeros((len(v), structure.n_outputs))))


@_compile
def sensitivity_chunk(
    structure: Structure, theta: Array, s: Array, n: int, v: Array, first: Array, x: Array, W: Array
) -> Pair:
    """The sensitivity recursion: J = ∂h/∂x s + ∂h/∂θ and s+ = ∂f/∂x s + ∂f/∂θ.

    Return `s` after the chunk, and W_k J_k within it. Columns are the initial
    state, then θ. `s` stops short of the output matrices, which move no state.
    """
    n_x, (n_state, _, n_output) = structure.n_states, structure.block_sizes
    partials_of_rows = jax.vmap(partial(partials, structure, structure.unpack(theta)))(x, v)

    def advance(k: int, carry: Pair) -> Pair:
        s, J = carry
        d = jax.tree.map(lambda rows: rows[k], partials_of_rows)
        s = lax.cond(first[k], lambda: jnp.eye(n_x, s.shape[1]), lambda: s)
        # s+ and J stacked, so that one product serves both equations.
        both = small_matmul(jnp.vstack([d.df_dx, small_matmul(W[k], d.dh_dx)]), s)
        d_drho = jnp.vstack([d.df_drho, small_matmul(W[k], d.dh_drho)])
        both = _add_block(both, small_matmul(d_drho, d.drho_dnetwork), 0, n_x + n_state)
        for row in range(n_x):
            both = _add_block(both, d.phi_f[None], row, n_x + row * len(d.phi_f))
        direct = (W[k, :, :, None] * d.phi_h).reshape(1, -1, n_output)
        J = lax.dynamic_update_slice(J, both[None, n_x:], (k, 0, 0))
        return both[:n_x], lax.dynamic_update_slice(J, direct, (k, 0, s.shape[1]))

    J = jnp.zeros((len(v), structure.n_outputs, n_x + structure.n_parameters))
    return lax.fori_loop(0, n, advance, (s, J))


@_compile
def adjoint_chunk(
    structure: Structure, theta: Array, c: Array, n: int, v: Array, first: Array, x: Array, w: Array
) -> tuple[Array, Array, Array]:
    """Sum J_kᵀ w_k backwards in time, at the cost of a few simulations.

    Return the costate `c` before the chunk, the sum for θ, and the sum's
    derivative with respect to each state.
    """
    weights = structure.unpack(theta)

    def retreat(i: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        c, after, before = carry
        k = n - 1 - i
        (dx,) = jax.vjp(lambda x: step(structure, weights, x, v[k]), x[k])[1]((c, w[k]))
        return jnp.where(first[k], 0.0, dx), after.at[k].set(c), before.at[k].set(dx)

    def all_steps(theta: Array) -> Pair:
        return jax.vmap(partial(step, structure, structure.unpack(theta)))(x, v)

    c, after, before = lax.fori_loop(0, n, retreat, (c, jnp.zeros_like(x), jnp.zeros_like(x)))
    (gradient,) = jax.vjp(all_steps, theta)[1]((after, w))
    return c, gradient, before


def _add_block(matrix: Array, block: Array, row: int, column: int) -> Array:
    """In place, which XLA's scatter for `.at[].add` is not."""
    old = lax.dynamic_slice(matrix, (row, column), block.shape)
    return lax.dynamic_update_slice(matrix, old + block, (row, column))
