"""Forecasts several rows ahead, from each state of the Kalman filter.

Only a forecast's last row is wanted. So the mean runs forward alone, and the adjoint of that
row's outputs runs back and gathers its variance. A step then costs one derivative for each
output, where the filter's costs one for each state and each direction in θ.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sklpv._kernels.runtime import ONE_THREAD, SMALL_PRODUCTS
from sklpv._kernels.structure import Structure
from sklpv._kernels.xla import adaptation, kalman
from sklpv._kernels.xla.kalman import Constants, Estimate, Forecast

_MANY_STATES = 32  # from here on, a library's matrix products repay the calls


def forecast_chunk(structure: Structure, *arguments: Any) -> tuple[Estimate, Forecast, Array]:
    """`_forecast_chunk`, compiled to suit the size of the model."""
    return (_small if structure.order < _MANY_STATES else _large)(structure, *arguments)


def _forecast_chunk(
    structure: Structure,
    c: Constants,
    state: Estimate,
    n: int,
    horizon: int,
    v: Array,
    y: Array,
    vague: Array,
) -> tuple[Estimate, Forecast, Array]:
    """Filter `n` rows, and from the state before each, forecast `horizon` rows.

    Return the last state, the last row of each forecast, and where the filter was lost.
    `v` and `vague` reach `horizon - 1` rows further than y. The vague rows come first.
    """

    def row(k: int, carry: Any) -> Any:
        state, path, results = carry
        after, first, lost = kalman.update(structure, c, state, v[k], y[k], vague[k])
        ahead = partial(_ahead, structure, c, state, v, vague, k, k + horizon - 1)
        last, path = lax.cond(horizon > 1, ahead, lambda path: (first, path), path)
        results = jax.tree.map(lambda rows, new: rows.at[k].set(new), results, (last, lost))
        return after, path, results

    path = jnp.zeros((len(v), len(state.mean) + structure.n_outputs))
    empty = Forecast(jnp.zeros_like(y), jnp.zeros_like(y)), jnp.zeros(len(y), bool)
    state, _, (forecast, lost) = lax.fori_loop(0, n, row, (state, path, empty))
    return state, forecast, lost


_small = jax.jit(_forecast_chunk, static_argnums=0, compiler_options=SMALL_PRODUCTS)
_large = jax.jit(_forecast_chunk, static_argnums=0, compiler_options=ONE_THREAD)


def _ahead(
    structure: Structure,
    c: Constants,
    state: Estimate,
    v: Array,
    vague: Array,
    first: int,
    last: int,
    path: Array,
) -> tuple[Forecast, Array]:
    """Forecast row `last` from the state at row `first`. `path` is room for the states between."""
    n, n_y = len(state.mean), structure.n_outputs
    advance = partial(kalman.state_equation, structure, c)
    noise_std, unmeasured = jnp.sqrt(jnp.diag(c.noise)), jnp.full(n_y, jnp.nan)

    def forward(k: int, carry: Any) -> Any:
        mean, h, path = carry
        joint = jnp.append(mean, adaptation.moments(h)[0] * noise_std)
        h = adaptation.update(h, *4 * [unmeasured])
        return advance(c.theta, joint, v[k]), h, path.at[k].set(joint)

    mean, h, path = lax.fori_loop(first, last, forward, (state.mean, state.hypotheses, path))
    output, pull = jax.vjp(partial(kalman.output_equation, structure, c, v=v[last]), c.theta, mean)
    d_theta, d_state = jax.vmap(pull)(jnp.eye(n_y))

    def backward(i: int, carry: Any) -> Any:
        (d_theta, d_state, d_start, variance), k = carry, last - 1 - i
        drift = d_state[:, structure.order :] ** 2 @ c.drift_variance
        more, d_joint = jax.vmap(jax.vjp(partial(advance, v=v[k]), c.theta, path[k])[1])(d_state)
        d_state, d_innovation = jnp.split(d_joint, [n], axis=1)
        # The covariance starts afresh at the last vague row, so what came before adds nothing.
        added = jnp.where(vague[k + 1], 0.0, drift + _variance(d_innovation, c.noise))
        return d_theta + more, d_state, jnp.where(vague[k + 1], d_start, d_state), variance + added

    carry = d_theta, d_state, d_state, jnp.diag(c.noise)
    d_theta, d_state, d_start, variance = lax.fori_loop(0, last - first, backward, carry)
    variance += _variance(d_start, jnp.where(vague[first], c.prior.covariance, state.covariance))
    epistemic = jnp.sum((d_theta @ c.directions + d_state @ state.sensitivity) ** 2, axis=1)
    return kalman.adapted(c, h, output, variance, epistemic), path


def _variance(jacobian: Array, covariance: Array) -> Array:
    """The diagonal of J P Jᵀ."""
    return jnp.sum(jacobian @ covariance * jacobian, axis=1)
