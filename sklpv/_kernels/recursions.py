"""The compiled recursions over one fixed-size chunk of time.

Each runs over the first `n` rows of its chunk, so it compiles once for a
structure, whatever the length of the record. `first` marks the rows where a
record begins.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sklpv._kernels.equations import partials, small_matmul, step
from sklpv._kernels.structure import Structure

Pair = tuple[Array, Array]
# Splitting such small arrays between threads gains little, and takes cores from other restarts.
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
_compile = partial(jax.jit, static_argnums=0, compiler_options=_ONE_THREAD)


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
    n_x = structure.n_states
    n_state, n_network, n_output = structure.block_sizes
    d = jax.vmap(partial(partials, structure, structure.unpack(theta)))(x, v)
    whiten = jax.vmap(small_matmul)
    dh_dx, dh_drho = whiten(W, d.dh_dx), whiten(W, d.dh_drho)

    drho_dtheta = jnp.pad(d.drho_dnetwork, ((0, 0), (0, 0), (n_x + n_state, 0)))
    phi_f = jnp.pad(jnp.tile(d.phi_f, (1, n_x)), ((0, 0), (n_x, n_network)))
    own_row = np.pad(np.eye(n_x).repeat(n_state // n_x, axis=1), ((0, 0), (n_x, n_network)))
    direct = (W[..., None] * d.phi_h[:, None, None, :]).reshape(*W.shape[:2], n_output)

    def advance(k: int, carry: Pair) -> Pair:
        s, J = carry
        s = lax.cond(first[k], lambda: jnp.eye(n_x, s.shape[1]), lambda: s)
        J_k = small_matmul(dh_dx[k], s) + small_matmul(dh_drho[k], drho_dtheta[k])
        df_dtheta = own_row * phi_f[k][None] + small_matmul(d.df_drho[k], drho_dtheta[k])
        J = lax.dynamic_update_slice(J, J_k[None], (k, 0, 0))
        return small_matmul(d.df_dx[k], s) + df_dtheta, J

    return lax.fori_loop(0, n, advance, (s, jnp.pad(direct, ((0, 0), (0, 0), (s.shape[1], 0)))))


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
