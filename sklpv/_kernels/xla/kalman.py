"""The extended Kalman filter of the model, one row at a time.

The filter's state is z = [x, d], and then any drifts of the inputs. Beside its
covariance it carries its derivatives along some directions in θ, which give the
model's own share of a forecast's variance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sklpv._kernels.structure import Structure
from sklpv._kernels.xla import adaptation, equations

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


def output_equation(structure: Structure, c: Constants, theta: Array, z: Array, v: Array) -> Array:
    z, drift = jnp.split(z, [structure.order])
    return equations.predict(structure, structure.unpack(theta), z, v + c.drift_columns @ drift)


def state_equation(
    structure: Structure, c: Constants, theta: Array, joint: Array, v: Array
) -> Array:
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


def adapted(
    c: Constants, h: adaptation.Hypotheses, output: Array, variance: Array, epistemic: Array
) -> Forecast:
    """The model's own forecast, corrected by what the recent innovations say."""
    bias, scale = adaptation.moments(h)
    offset = bias * adaptation.unit(h, jnp.sqrt(variance), jnp.sqrt(jnp.diag(c.noise)))
    return Forecast(output + offset, adaptation.band(h, scale, variance, epistemic, c.fading))


def _step(
    structure: Structure, c: Constants, state: Estimate, v: Array, y: Array
) -> tuple[Estimate, Forecast]:
    """Forecast this row, take in the outputs that are not NaN, and advance."""
    n, n_y, noise_std = len(state.mean), structure.n_outputs, jnp.sqrt(jnp.diag(c.noise))
    output, C, d_output = _linearised(
        partial(output_equation, structure, c, v=v), c, state.mean, state.sensitivity
    )
    seen = C @ state.covariance @ C.T
    variance, (bias, scale) = jnp.diag(seen + c.noise), adaptation.moments(state.hypotheses)
    epistemic = jnp.sum(d_output**2, axis=1)
    forecast = adapted(c, state.hypotheses, output, variance, epistemic)
    offset = forecast.mean - output
    # The innovation drives the next state, so it is estimated with this one.
    measured = ~jnp.isnan(y)
    joint = jnp.append(state.mean, bias * noise_std * ~measured)
    S = jnp.pad(state.sensitivity, ((0, n_y), (0, 0)))
    P = jax.scipy.linalg.block_diag(state.covariance, c.noise)
    limit = c.largest * jnp.sqrt(scale * variance)
    innovation = offset + jnp.clip(y - forecast.mean, -limit, limit)
    H = jnp.hstack([C, jnp.eye(n_y)]) * measured[:, None]
    extra = _UNDERWEIGHTING * bool(structure.n_scheduling) * seen * jnp.outer(measured, measured)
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
    mean, A, S = _linearised(partial(state_equation, structure, c, v=v), c, joint, S)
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
