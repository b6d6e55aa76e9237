"""Whether the inputs were set by a controller that watched the outputs."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sklpv._estimation.records import Records
from sklpv._linear.arx import Arx, affordable_lags, ridge_triangle
from sklpv._linear.subspace import flat, windows
from sklpv._typing import Array

_LAGS = 4  # of the output. The input gets many more, or the output would stand in for them.
_FALSE_ALARM = 1e-4
_LEAST_SHARE = 0.02  # of the input's surprise, which the outputs must explain
_SMOOTH = 1e-3  # an input whose surprise is less than this share of its variance tells nothing
_EXACT = 0.01  # the error of a control law, over the input's surprise
_UNSTABLE = 1.01  # an ARX pole closer to the unit circle may be an integrator
_GROWTH = 20.0  # of an unstable mode within a record, or it is a slow one


class Loop(NamedTuple):
    feedback: bool = False
    hidden: bool = False  # nothing but the controller moved some input
    unstable: bool = False


def inspect_loop(records: Records, n_inputs: int) -> Loop:
    lags = affordable_lags(records, n_inputs, 24)
    v, y = windows(records, lags + 1)
    if lags < 2 or len(v) < 4 * lags * (n_inputs + y.shape[2]):
        return Loop()
    u, y = v[:, ::-1, :n_inputs], y[:, ::-1][:, : min(_LAGS, lags) + 1]  # newest first
    laws = [_control_law(u[:, : y.shape[1], k], y) for k in range(n_inputs)]
    hidden = "autonomous" in laws
    if not (hidden or "set point" in laws or _granger_causes(u, y)):
        return Loop()
    arx = Arx.of(records, n_inputs, feedthrough=False)
    radius = arx.spectral_radius if arx else 0.0
    grows = radius > _UNSTABLE and np.log(radius) * records.lengths.max() > np.log(_GROWTH)
    return Loop(True, hidden, bool(grows))


def _granger_causes(u: Array, y: Array) -> bool:
    """Whether past outputs predict an input better than past inputs alone."""
    n, n_inputs, own, others = len(u), u.shape[2], flat(u[:, 1:]), flat(y[:, 1:])
    R = ridge_triangle(np.hstack([np.ones((n, 1)), own, others, u[:, 0]]))
    surprise = np.sum(R[1 + own.shape[1] :, -n_inputs:] ** 2, axis=0)
    share = 1 - np.sum(R[-n_inputs:, -n_inputs:] ** 2, axis=0) / surprise
    chance = chdtrc(others.shape[1], -(n - len(R)) * np.log1p(-share.clip(max=1 - 1e-12)))
    informative = surprise > _SMOOTH * n * np.maximum(u[:, 0].var(axis=0), _SMOOTH)
    return bool(np.any(informative & (share > _LEAST_SHARE) & (chance < _FALSE_ALARM / n_inputs)))


def _control_law(u: Array, y: Array) -> str | None:
    """Look for a linear law that gives the input exactly, on most rows.

    A controller that acts within the sample escapes Granger's test, but it acts
    on the very numbers that were logged, whereas a plant's output is noisy.
    """
    own = np.column_stack([np.ones(len(u)), u[:, 1:]])
    surprise = np.median(np.abs(_robust_errors(own, u[:, 0])[0]))
    errors, law = _robust_errors(np.hstack([own, flat(y)]), u[:, 0])
    if not (surprise > 1e-4 and np.median(np.abs(errors)) < _EXACT * surprise):
        return None
    if np.abs(errors).max() > surprise:
        return "set point"
    # Exact on every row. So is the inverse of a noise-free plant, but that has dynamics of its
    # own, where a controller is static, integrates, or does without the present output.
    earlier = _robust_errors(np.hstack([own, flat(y[:, 1:])]), u[:, 0])[0]
    static = _robust_errors(np.column_stack([np.ones(len(u)), y[:, 0]]), u[:, 0])[0]
    integrates = abs(1 - law[1 : own.shape[1]].sum()) < _EXACT
    simpler = min(np.abs(earlier).mean(), np.abs(static).mean()) < _EXACT * surprise
    return "autonomous" if integrates or simpler else None


def _robust_errors(X: Array, target: Array) -> tuple[Array, Array]:
    """A regression that ignores the rows that it cannot explain, by reweighting as Cauchy would."""
    weights = np.ones(len(X))
    for _ in range(15):
        gram = (X.T * weights) @ X
        law = np.linalg.solve(
            gram + 1e-13 * np.trace(gram) * np.eye(len(gram)), (X.T * weights) @ target
        )
        errors = target - X @ law
        weights = 1 / (1 + (errors / max(np.median(np.abs(errors)), 1e-7)) ** 2)
    return errors, law
