"""Give a fitted model more states, and leave its response as it is."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.fitting import Fit
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import state_speeds
from sklpv._typing import Array

_LEAST_STD = 1e-6  # of a state that nothing excites


def grown(fit: Fit, n_states: int, records: Records, rng: np.random.Generator) -> Fit:
    """Each new state lags a random blend of the other states and the inputs. Nothing reads it yet.

    It has the prior variances of the last state, so the fit goes on at the stage it had reached.
    """
    x = simulate(fit.structure, fit.point, records).states[:, : fit.structure.n_states]
    fastest = state_speeds(x / np.maximum(x.std(axis=0), _LEAST_STD), records.starts).max()
    # Equal poles in a chain would be a Jordan block, where their price has no derivative.
    for speed in fastest * rng.uniform(0.5, 1, n_states - fit.structure.n_states):
        fit = _with_lag(fit, 1 - speed, records, rng)
    return replace(fit, damping=None)


def _with_lag(fit: Fit, pole: float, records: Records, rng: np.random.Generator) -> Fit:
    old, n = fit.structure, fit.structure.n_states
    new = replace(old, n_states=n + 1)
    theta, mean = (_padded(old, values, copy=False) for values in (fit.point.theta, fit.prior_mean))
    point, equation = Point(theta, np.insert(fit.point.x0, n, 0, 1)), new.unpack(theta).state[n, 0]
    drives = np.r_[:n, n + 1 : n + 1 + new.n_inputs]
    equation[n], equation[drives] = pole, rng.normal(size=len(drives))
    equation[drives] /= max(simulate(new, point, records).states[:, n].std(), _LEAST_STD)
    new.unpack(mean).state[n, 0] = equation
    variance, per_noise = (_padded(old, v, copy=True) for v in (fit.prior_variance, fit.per_noise))
    return replace(
        fit,
        structure=new,
        point=point,
        prior_mean=mean,
        prior_variance=variance,
        per_noise=per_noise,
    )


def _padded(structure: Structure, values: Array, copy: bool) -> Array:
    """Add the entries of one more state: copies of the last one's, or zeros."""
    n, (state, network, output, gain, arma) = structure.n_states, structure.unpack(values)

    def pad(block: Array, axis: int) -> Array:
        return np.insert(block, n, block.take(n - 1, axis) * copy, axis)

    for W, _ in structure.layers(network)[:1]:
        network = np.append(pad(W, 1), network[W.size :])
    blocks = pad(pad(state, 0), 2), network, pad(output, 2), pad(gain, 0), arma
    return np.concatenate([block.ravel() for block in blocks])
