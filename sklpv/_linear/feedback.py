"""Whether the inputs were set by a controller that watched the outputs."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sklpv._estimation.noise import robust_std
from sklpv._estimation.records import Records
from sklpv._linear.arx import Arx, affordable_lags, ridge_triangle
from sklpv._linear.subspace import flat, windows
from sklpv._typing import Array

_LAGS = 4  # of the output. The input gets many more, or the output would stand in for them.
_FALSE_ALARM = 1e-4
_FALSE_ALARM_IF_UNSTABLE = 1e-2  # such a plant is seldom recorded without a controller
_LEAST_SHARE = 0.02  # of the input's surprise, which the outputs must explain
_SMOOTH = 1e-3  # an input whose surprise is less than this share of its variance tells nothing
_EXACT = 0.01  # the error of a control law, over the input's surprise
_CALM = 0.75  # of the rows, those in which an input moves least
_JUMP = 4.0  # standard deviations of an input's surprise
_INSTANT = 0.2  # of an output's surprise, which the present input must explain to earn a D
_SLIGHT = 1e-3  # a D, between signals of size 1, that no simulation would miss
_UNSTABLE = 1.01  # an ARX pole closer to the unit circle may be an integrator
_GROWTH = 20.0  # of an unstable mode within a record, or it is a slow one


class Loop(NamedTuple):
    feedback: bool = False
    hidden: bool = False  # nothing but the controller moved some input
    unstable: bool = False  # a suspicion, which the linear search tests
    feedthrough: bool = True  # whether D can be told from a controller's instant answer


def inspect_loop(records: Records, n_inputs: int) -> Loop:
    lags = affordable_lags(records, n_inputs, 24)
    v, y = windows(records, lags + 1, hold=True)
    if lags < 2 or len(v) < 4 * lags * (n_inputs + y.shape[2]):
        return Loop()
    u, y = v[:, ::-1, :n_inputs], y[:, ::-1][:, : min(_LAGS, lags) + 1]  # newest first
    # A control law is exact only on the windows in which no output was filled in.
    bridged = windows(records, lags + 1)[1][:, ::-1][:, : y.shape[1]]
    whole = np.all(y == bridged, axis=(1, 2))
    whole |= whole.sum() < 10 * y[0].size
    laws = [_control_law(u[whole, : y.shape[1], k], y[whole]) for k in range(n_inputs)]
    hidden, (du, dy) = "autonomous" in laws, _surprises(u[whole, : y.shape[1]], y[whole])
    instant = hidden or "set point" in laws or _jumps_tell_of_a_controller(du, dy)
    (chance, smooth), D = _granger_test(u, y), np.linalg.lstsq(du, dy)[0]
    # Steps on a fixed clock correlate at its multiples. The outputs stand in for one that lies
    # just beyond the input's lags, so the test must also hold with fewer.
    chance = np.maximum(chance, _granger_test(u[:, : max(lags - 2, y.shape[1])], y)[0])
    # A slow loop leaves a real D identifiable. A weak D is given up, since it may be no real one.
    rest = dy - du @ D
    feedthrough = not instant and bool(np.any(rest.var(axis=0) < (1 - _INSTANT) * dy.var(axis=0)))
    doubt = 0.0 if instant else chance[~smooth].min(initial=1)
    unstable = doubt < _FALSE_ALARM_IF_UNSTABLE and _looks_unstable(records, n_inputs, feedthrough)
    if doubt < _FALSE_ALARM or unstable:
        return Loop(True, hidden, bool(unstable), feedthrough)
    # A smooth input proves no loop, but a slight D may still be a servo's answer to the noise.
    return Loop(feedthrough=not (chance.min() < _FALSE_ALARM and np.abs(D).max() < _SLIGHT))


def grows(radius: float, records: Records) -> bool:
    """Whether a pole of this radius is plainly unstable, within the longest record.

    More records are no help: a drift that they share passes for slower growth in each.
    """
    return bool(radius > _UNSTABLE and np.log(radius) * records.lengths.max() > np.log(_GROWTH))


def _looks_unstable(records: Records, n_inputs: int, feedthrough: bool) -> bool:
    """Bridged gaps bias the poles, and unbroken stretches may be few: either may show it."""
    versions, gaps = [records], np.isnan(records.y.sum(axis=1))
    if 0 < gaps.mean() < 1:
        versions.append(records.broken_at(gaps))
    models = (Arx.of(version, n_inputs, feedthrough) for version in versions)
    return any(arx and grows(arx.spectral_radius, records) for arx in models)


def _surprises(u: Array, y: Array) -> tuple[Array, Array]:
    """What the past leaves open of the present inputs and outputs."""
    past = np.hstack([np.ones((len(u), 1)), flat(u[:, 1:]), flat(y[:, 1:])])
    present = np.hstack([u[:, 0], y[:, 0]])
    surprises = present - past @ np.linalg.lstsq(past, present)[0]
    return surprises[:, : u.shape[2]], surprises[:, u.shape[2] :]


def _jumps_tell_of_a_controller(du: Array, dy: Array) -> bool:
    """Whether an output moves with an input's small surprises, but not with its jumps.

    A feedthrough passes both. A controller makes the small ones from the output, and
    the jumps from its set point (identification by heteroscedasticity).
    """
    for u, y in product(du.T, dy.T):
        jump = np.abs(u) > _JUMP * robust_std(u[:, None])
        if jump.any() and u[~jump].std() > _SMOOTH:
            small, large = (u[r] @ y[r] / (u[r] @ u[r]) for r in (~jump, jump))
            explained = small**2 * np.sum(u[~jump] ** 2) > 1.5 * _INSTANT * np.sum(y[~jump] ** 2)
            if explained and abs(large) < abs(small) / _JUMP:
                return True
    return False


def _granger_test(u: Array, y: Array) -> tuple[Array, Array]:
    """For each input, a p-value for "past outputs do not help", and whether it needs no help."""
    n, n_inputs, own, others = len(u), u.shape[2], flat(u[:, 1:]), flat(y[:, 1:])
    R = ridge_triangle(np.hstack([np.ones((n, 1)), own, others, u[:, 0]]))
    surprise = np.sum(R[1 + own.shape[1] :, -n_inputs:] ** 2, axis=0)
    share = 1 - np.sum(R[-n_inputs:, -n_inputs:] ** 2, axis=0) / surprise
    chance = chdtrc(others.shape[1], -(n - len(R)) * np.log1p(-share.clip(max=1 - 1e-12)))
    smooth = surprise <= _SMOOTH * n * np.maximum(u[:, 0].var(axis=0), _SMOOTH)
    return np.where(share > _LEAST_SHARE, n_inputs * chance, 1), smooth


def _control_law(u: Array, y: Array) -> str | None:
    """Look for a linear law that gives the input exactly, on most rows.

    A controller that acts within the sample escapes Granger's test, but it acts
    on the very numbers that were logged, whereas a plant's output is noisy.
    """
    own = np.column_stack([np.ones(len(u)), u[:, 1:]])
    surprise = np.median(np.abs(_robust_errors(own, u[:, 0])[0]))
    # A step of the set point has such leverage that it would hold the regression at a wrong law.
    moves = np.abs(np.diff(u, axis=1)).max(axis=1)
    calm = moves <= np.quantile(moves, _CALM)
    errors, law = _robust_errors(np.hstack([own, flat(y)]), u[:, 0], first=calm)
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


def _robust_errors(X: Array, target: Array, first: Array | bool = True) -> tuple[Array, Array]:
    """A regression that ignores the rows that it cannot explain, by reweighting as Cauchy would.

    It starts from the `first` rows alone.
    """
    weights = first * np.ones(len(X))
    for _ in range(15):
        gram = (X.T * weights) @ X
        law = np.linalg.solve(
            gram + 1e-13 * np.trace(gram) * np.eye(len(gram)), (X.T * weights) @ target
        )
        errors = target - X @ law
        weights = 1 / (1 + (errors / max(np.median(np.abs(errors)), 1e-7)) ** 2)
    return errors, law
