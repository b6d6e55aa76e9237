"""One time step of the model, in JAX.

`v` holds the signals that drive the model: the inputs `u`, then the measured
scheduling signals.
"""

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
    """The plant: [f; h] = M(rho) [x; u], with M(rho) = M_0 + sum_i rho_i M_i."""
    phi_f, phi_h = features(structure, schedule(structure, weights.network, x, v), x, v)
    return (
        weights.state.reshape(structure.n_states, -1) @ phi_f,
        weights.output.reshape(structure.n_outputs, -1) @ phi_h,
    )


def predict(structure: Structure, weights: Weights, z: Array, v: Array) -> Array:
    """The output that the whole state z = [x, d] lets one expect: h(x, v) + Θ d."""
    x, d = jnp.split(z, [structure.n_states])
    return step(structure, weights, x, v)[1] + weights.arma @ d


def advance(structure: Structure, weights: Weights, z: Array, v: Array, e: Array) -> Array:
    """The next z, given the innovation e."""
    x, d = jnp.split(z, [structure.n_states])
    w, (F, G) = weights.arma @ d + e, structure.lag_matrices
    x = step(structure, weights, x, v)[0]
    return jnp.concatenate([x + weights.gain @ w if structure.corrected else x, F @ d + G @ w])


def predictor(
    structure: Structure, weights: Weights, z: Array, v: Array, y: Array
) -> tuple[Array, Array]:
    """Return z+ and ŷ. The innovation is y - ŷ, or 0 where y is NaN."""
    if not structure.has_disturbance:
        return step(structure, weights, z, v)
    output = predict(structure, weights, z, v)
    e = jnp.where(jnp.isnan(y), 0.0, y - output)
    return advance(structure, weights, z, v, e), output
