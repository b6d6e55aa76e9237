"""The extended Kalman filter of the model, and forecasts from it.

The filter's state is z = [x, d], and then any drifts of the inputs. Beside its
covariance it carries its derivatives along some directions in θ, which give the
model's own share of a forecast's variance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sklpv._kernels.runtime import SMALL_PRODUCTS
from sklpv._kernels.structure import Structure
from sklpv._kernels.xla import adaptation, equations

compiled = partial(jax.jit, static_argnums=0, compiler_options=SMALL_PRODUCTS)

# While the state is vague, its linearisation cannot be trusted to remove all doubt at once.
_UNDERWEIGHTING = 0.5
_JITTER = 1e-13  # outweighs rounding, which would turn a vanishing covariance indefinite
_LOST = 1e4  # a scaled state beyond this has run away


class Estimate(NamedTuple):
    """Of the state at the next row."""

    mean: Any
    covariance: Any
    sensitivity: Any  # (states, directions)
    hypotheses: adaptation.Hypotheses


class Constants(NamedTuple):
    theta: Any
    directions: Any  # (n_parameters, directions), a root of θ's covariance or a sketch of it
    noise: Any  # the innovations' covariance
    drift_columns: Any  # (n_signals, n_drifts)
    drift_variance: Any
    prior: Estimate  # where the filter starts, and starts again if it is lost
    largest: Any  # innovation that counts in full, in standard deviations
    fading: Any = np.array(1.0)  # see `adaptation.band`; older pickles lack it


class Forecast(NamedTuple):
    mean: Any
    variance: Any


def _output(structure: Structure, c: Constants, theta: Array, z: Array, v: Array) -> Array:
    z, drift = jnp.split(z, [structure.order])
    return equations.predict(structure, structure.unpack(theta), z, v + c.drift_columns @ drift)


def _next(structure: Structure, c: Constants, theta: Array, joint: Array, v: Array) -> Array:
    """`joint` is the state, and then the innovation."""
    z, drift, e = jnp.split(joint, [structure.order, len(joint) - structure.n_outputs])
    z = equations.advance(structure, structure.unpack(theta), z, v + c.drift_columns @ drift, e)
    return jnp.concatenate([z, drift])


def _linearised(
    function: Any, c: Constants, at: Array, sensitivity: Array
) -> tuple[Array, Array, Array]:
    """Return the value, the Jacobian in the state, and the derivatives along the directions."""
    value, linear = jax.linearize(function, c.theta, at)
    jacobian = jax.jacfwd(function, 1)(c.theta, at)
    return value, jacobian, jax.vmap(linear, 1, 1)(c.directions, sensitivity)


def _step(
    structure: Structure, c: Constants, state: Estimate, v: Array, y: Array | None
) -> tuple[Estimate, Forecast]:
    """Forecast this row, take in its measurement if there is one, and advance."""
    n, n_y, noise_std = len(state.mean), structure.n_outputs, jnp.sqrt(jnp.diag(c.noise))
    output, C, d_output = _linearised(
        partial(_output, structure, c, v=v), c, state.mean, state.sensitivity
    )
    seen = C @ state.covariance @ C.T
    variance, (bias, scale) = jnp.diag(seen + c.noise), adaptation.moments(state.hypotheses)
    epistemic = jnp.sum(d_output**2, axis=1)
    band = adaptation.band(state.hypotheses, scale, variance, epistemic, c.fading)
    offset = bias * adaptation.unit(state.hypotheses, jnp.sqrt(variance), noise_std)
    forecast = Forecast(output + offset, band)
    # The innovation drives the next state, so it is estimated with this one.
    measured = jnp.zeros(n_y, bool) if y is None else ~jnp.isnan(y)
    joint = jnp.append(state.mean, bias * noise_std * ~measured)
    S = jnp.pad(state.sensitivity, ((0, n_y), (0, 0)))
    P = jax.scipy.linalg.block_diag(state.covariance, c.noise)
    innovation = jnp.full(n_y, jnp.nan)
    if y is not None:
        limit = c.largest * jnp.sqrt(scale * variance)
        innovation = forecast.mean - output + jnp.clip(y - forecast.mean, -limit, limit)
        H = jnp.hstack([C, jnp.eye(n_y)]) * measured[:, None]
        extra = (
            _UNDERWEIGHTING * bool(structure.n_scheduling) * seen * jnp.outer(measured, measured)
        )
        gain = _solve(H @ P @ H.T + extra + jnp.diag(1.0 * ~measured), H @ P).T
        rounding = _JITTER * jnp.diag(jnp.diag(P))  # that of the terms, not of their difference
        P -= gain @ (H @ P)
        P -= (P @ H.T - gain @ extra) @ gain.T  # with the line above, Joseph's form
        P += rounding
        if structure.n_scheduling and structure.corrected:
            # A constant K need not hold the state everywhere. Where the innovations are too
            # large, some go down to process noise, which gives the filter a gain of its own.
            P += jnp.diag(jnp.pad(jnp.maximum(scale - 1, 0) * noise_std**2, (n, 0)))
        joint, S = joint + gain @ jnp.where(measured, innovation, 0.0), S - gain @ d_output
    mean, A, S = _linearised(partial(_next, structure, c, v=v), c, joint, S)
    P = A @ P @ A.T + jnp.diag(jnp.pad(c.drift_variance, (n - len(c.drift_variance), 0)))
    P += _JITTER * jnp.diag(jnp.diag(P))
    hypotheses = adaptation.update(state.hypotheses, innovation, offset, epistemic, variance)
    return Estimate(mean, (P + P.T) / 2, S, hypotheses), forecast


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan on a small definite matrix, unrolled: LAPACK would break up the loop."""
    both = jnp.hstack([matrix, right])
    for k in range(len(matrix)):
        row = both[k] / both[k, k]
        both = (both - jnp.outer(both[:, k], row)).at[k].set(row)
    return both[:, len(matrix) :]


def _restarted(
    c: Constants, state: Estimate, vague: Array, measured: Array
) -> tuple[Estimate, Array]:
    """Forget the covariance if `vague`, and all if a measurement finds the state run away."""
    sane = (jnp.abs(state.mean).max() < _LOST) & (jnp.abs(state.covariance).max() < _LOST**2)
    lost = measured & ~sane
    state = state._replace(covariance=jnp.where(vague, c.prior.covariance, state.covariance))
    return jax.tree.map(lambda fresh, kept: jnp.where(lost, fresh, kept), c.prior, state), lost


def update(
    structure: Structure, c: Constants, state: Estimate, v: Array, y: Array, vague: Array
) -> tuple[Estimate, Forecast, Array]:
    """One row. `vague` says that it depends on inputs from before the record."""
    state, lost = _restarted(c, state, vague, ~jnp.isnan(y).all())
    return *_step(structure, c, state, v, y), lost


@compiled
def forecast_chunk(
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
    `v` and `vague` reach `horizon - 1` rows further than y.
    """

    def row(k: int, carry: Any) -> Any:
        state, results = carry
        after, first, lost = update(structure, c, state, v[k], y[k], vague[k])

        def ahead(j: int, carry: tuple[Estimate, Forecast]) -> tuple[Estimate, Forecast]:
            blind, _ = _restarted(c, carry[0], vague[k + j], jnp.array(False))
            return _step(structure, c, blind, v[k + j], None)

        _, last = lax.fori_loop(0, jnp.where(horizon > 1, horizon, 0), ahead, (state, first))
        return after, jax.tree.map(lambda rows, new: rows.at[k].set(new), results, (last, lost))

    empty = Forecast(jnp.zeros_like(y), jnp.zeros_like(y))
    state, results = lax.fori_loop(0, n, row, (state, (empty, jnp.zeros(len(y), bool))))
    return state, results[0], results[1]
