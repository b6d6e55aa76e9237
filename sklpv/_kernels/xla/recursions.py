"""The compiled recursions of a scheduled model, over one fixed-size chunk of time.

Each runs over the first `n` rows of its chunk, so it compiles once for a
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
from sklpv._kernels.structure import Structure, Weights
from sklpv._kernels.xla import equations

compiled = partial(jax.jit, static_argnums=0, compiler_options=ONE_THREAD)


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


@compiled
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


@compiled
def sensitivity_chunk(
    structure: Structure, theta: Array, s: Array, n: int, first: Array, W: Array, *signals: Array
) -> tuple[Array, Array]:
    """The sensitivity recursion: J = ∂ŷ/∂z s + ∂ŷ/∂θ and s+ = ∂z+/∂z s + ∂z+/∂θ.

    Return `s` after the chunk, and W_k J_k within it. Columns are the initial state, then θ.
    """
    order = structure.order
    edges = order + np.cumsum([0, *structure.block_sizes])
    partials = jax.vmap(partial(_partials, structure, structure.unpack(theta)))(W, *signals)

    def step(k: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        s, J = carry
        d_dz, d_drho, drho_dnetwork, phi_f, via_h, phi_h, w, via_arma, d = (p[k] for p in partials)
        s = lax.cond(first[k], lambda: jnp.eye(order, s.shape[1]), lambda: s)
        both = _matmul(d_dz, s)  # s+ over J
        for row in range(structure.n_states):
            both = _add_block(both, phi_f[None], row, edges[0] + row * len(phi_f))
            if structure.corrected:
                both = _add_block(both, w[None], row, edges[3] + row * len(w))
        both = _add_block(both, _matmul(d_drho, drho_dnetwork), 0, edges[1])
        for effect, features, column in (via_h, phi_h, edges[2]), (via_arma, d, edges[4]):
            both = _add_block(
                both, (effect[..., None] * features).reshape(len(both), -1), 0, column
            )
        return both[:order], lax.dynamic_update_slice(J, both[None, order:], (k, 0, 0))

    return lax.fori_loop(0, n, step, (s, jnp.zeros((len(W), structure.n_outputs, s.shape[1]))))


@compiled
def adjoint_chunk(
    structure: Structure, theta: Array, c: Array, n: int, first: Array, w: Array, *signals: Array
) -> tuple[Array, Array, Array]:
    """Sum J_kᵀ w_k backwards in time, at the cost of a few simulations.

    Return the costate `c` before the chunk, the sum for θ, and the sum's
    derivative with respect to each state.
    """
    z, v, y = signals
    predictor = partial(equations.predictor, structure, structure.unpack(theta))

    def retreat(i: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        c, after, before = carry
        k = n - 1 - i
        (dz,) = jax.vjp(lambda z: predictor(z, v[k], y[k]), z[k])[1]((c, w[k]))
        return jnp.where(first[k], 0.0, dz), after.at[k].set(c), before.at[k].set(dz)

    def all_steps(theta: Array) -> tuple[Array, Array]:
        return jax.vmap(partial(equations.predictor, structure, structure.unpack(theta)))(z, v, y)

    c, after, before = lax.fori_loop(0, n, retreat, (c, jnp.zeros_like(z), jnp.zeros_like(z)))
    (gradient,) = jax.vjp(all_steps, theta)[1]((after, w))
    return c, gradient, before


def _partials(
    structure: Structure, weights: Weights, W: Array, z: Array, v: Array, y: Array
) -> tuple[Array, ...]:
    """The derivatives of [z+; W ŷ] at one row, in the factored form of `partials.py`."""
    n, (F, G) = structure.n_states, structure.lag_matrices
    x, d = z[:n], z[n:]
    rho = equations.schedule(structure, weights.network, x, v)
    drho_dnetwork, drho_dx = jax.jacrev(equations.schedule, (1, 2))(
        structure, weights.network, x, v
    )
    phi_f, phi_h = equations.features(structure, rho, x, v)
    K = jnp.vstack([weights.gain if structure.corrected else jnp.zeros((n, len(y))), G])
    missing = jnp.isnan(y)
    via_h, via_arma = jnp.vstack([-K * ~missing[None], W]), jnp.vstack([K * missing[None], W])

    def effect(of_f: Array, of_h: Array) -> Array:
        return _add_block(_matmul(via_h, of_h), of_f, 0, 0)

    pairs = (weights.state, phi_f), (weights.output, phi_h)
    d_drho = effect(*(M[:, 1:] @ phi[: M.shape[2]] for M, phi in pairs))
    frozen = effect(*(jnp.einsum("rix,i->rx", M[..., :n], jnp.append(1.0, rho)) for M, _ in pairs))
    d_dd = _add_block(_matmul(via_arma, weights.arma), jnp.asarray(F), n, 0)
    w = jnp.where(missing, weights.arma @ d, y - weights.output.reshape(len(y), -1) @ phi_h)
    d_dz = jnp.hstack([frozen + _matmul(d_drho, drho_dx), d_dd])
    return d_dz, d_drho, drho_dnetwork, phi_f, via_h, phi_h, w, via_arma, d


def _matmul(A: Array, B: Array) -> Array:
    """A @ B as a sum of outer products, which XLA fuses: twice as fast at these sizes."""
    terms = (A[:, j, None] * B[j][None] for j in range(A.shape[1]))
    return sum(terms, start=jnp.zeros((A.shape[0], B.shape[1])))


def _add_block(matrix: Array, block: Array, row: int, column: int) -> Array:
    """In place, which XLA's scatter for `.at[].add` is not."""
    old = lax.dynamic_slice(matrix, (row, int(column)), block.shape)
    return lax.dynamic_update_slice(matrix, old + block, (row, int(column)))
