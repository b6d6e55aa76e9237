"""One time step of the model, and its derivatives.

`v` holds the signals that drive the model: the inputs `u`, then the measured
scheduling signals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sklpv._kernels.structure import Structure, Weights

_ACTIVATIONS = {
    "tanh": jnp.tanh,
    "relu": jax.nn.relu,
    "logistic": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "identity": lambda a: a,
}


def schedule(structure: Structure, network: Array, x: Array, v: Array) -> Array:
    """The scheduling map, rho = eta(x, u)."""
    if structure.n_scheduling == 0:
        return jnp.zeros(0)
    if structure.scheduling_map == "measured":
        return v[structure.n_inputs :]
    a = jnp.concatenate([x, v])
    for depth, (W, b) in enumerate(structure.layers(network)):
        if depth:
            a = _ACTIVATIONS[structure.activation](a)
        a = W @ a if b is None else W @ a + b
    return jnp.tanh(a) if structure.scheduling_map == "bounded" else a


def features(structure: Structure, rho: Array, x: Array, v: Array) -> tuple[Array, Array]:
    """What the state and the output equations are linear in: [1, rho] ⊗ [x, u, 1]."""
    u, one = v[: structure.n_inputs], jnp.ones(int(structure.intercept))
    z_state = jnp.concatenate([x, u, one])
    z_output = z_state if structure.feedthrough else jnp.concatenate([x, one])
    basis = jnp.concatenate([jnp.ones(1), rho])
    return jnp.outer(basis, z_state).ravel(), jnp.outer(basis, z_output).ravel()


def step(structure: Structure, weights: Weights, x: Array, v: Array) -> tuple[Array, Array]:
    """[x+; y] = M(rho) [x; u], with M(rho) = M_0 + sum_i rho_i M_i."""
    phi_f, phi_h = features(structure, schedule(structure, weights.network, x, v), x, v)
    return (
        weights.state.reshape(structure.n_states, -1) @ phi_f,
        weights.output.reshape(structure.n_outputs, -1) @ phi_h,
    )


class Partials(NamedTuple):
    """The partial derivatives of one step, in factored form.

    ∂f/∂θ is I ⊗ phi_f for the matrices and df_drho @ drho_dnetwork for the
    network; likewise for h. Forming it densely would dominate the run time.
    """

    df_dx: Array
    df_drho: Array
    phi_f: Array
    dh_dx: Array
    dh_drho: Array
    phi_h: Array
    drho_dnetwork: Array


def partials(structure: Structure, weights: Weights, x: Array, v: Array) -> Partials:
    rho = schedule(structure, weights.network, x, v)
    drho_dnetwork, drho_dx = jax.jacrev(schedule, (1, 2))(structure, weights.network, x, v)
    basis = jnp.concatenate([jnp.ones(1), rho])

    def differentiate(M: Array, phi: Array) -> tuple[Array, Array, Array]:
        d_drho = M[:, 1:] @ phi[: M.shape[2]]
        frozen = jnp.einsum("rix,i->rx", M[:, :, : structure.n_states], basis)
        return frozen + small_matmul(d_drho, drho_dx), d_drho, phi

    phi_f, phi_h = features(structure, rho, x, v)
    return Partials(
        *differentiate(weights.state, phi_f), *differentiate(weights.output, phi_h), drho_dnetwork
    )


def small_matmul(A: Array, B: Array) -> Array:
    """A @ B as a sum of outer products, which XLA fuses: twice as fast at these sizes."""
    terms = (A[:, j, None] * B[j][None] for j in range(A.shape[1]))
    return sum(terms, start=jnp.zeros((A.shape[0], B.shape[1])))
