"""The dead time of each input, from ARX models whose input lags slide along."""

from dataclasses import replace

import numpy as np

from sklpv._estimation.records import Records
from sklpv._linear.arx import RIDGE, affordable_lags
from sklpv._linear.subspace import flat, windows
from sklpv._typing import Array

MAX_DELAY = 250
_LAGS = 8
_SIGNIFICANT = 12.0  # a χ² that chance seldom reaches, with a degree of freedom or two


def estimate_delays(records: Records, n_inputs: int) -> tuple[int, ...]:
    """Return, for each input, how many samples of delay leave a strictly proper response."""
    # The line across a slow output's gaps rises before its cause does.
    counts = np.isfinite(records.y).sum(axis=0)
    records = replace(records, y=records.y[:, 2 * counts >= counts.max()])
    lags, delays = affordable_lags(records, n_inputs, _LAGS), [0] * n_inputs
    longest = min(MAX_DELAY, int(np.median(records.lengths)) // 5)
    if lags < 1 or longest < 2:
        return tuple(delays)
    padded = _at_rest_before(records, longest)
    v, y = (w[:, ::-1] for w in windows(padded, longest + lags + 2, n_recent=lags + 1))
    if len(v) < 4 * (lags + 1) * (n_inputs + y.shape[2]):
        return tuple(delays)
    # Twice over, since an input is clearer once the others are placed.
    for j in [*range(n_inputs)] * min(n_inputs, 2):
        others = [v[:, d : d + lags + 1, k] for k, d in enumerate(delays) if k != j]
        known = np.hstack([np.ones((len(v), 1)), flat(y[:, 1:]), *others])
        delays[j] = max(_first_lag(known, v[:, :, j], y[:, 0], lags + 2) - 1, 0)
    return tuple(min(d, longest) for d in delays)


def _at_rest_before(records: Records, n_rows: int) -> Records:
    """Hold each record's first row before it, so that a step at its start is not lost."""
    counts = np.ones(len(records), int)
    counts[records.starts] += n_rows
    starts = records.starts + n_rows * np.arange(len(records.starts))
    v, y = (np.repeat(signal, counts, axis=0) for signal in (records.v, records.y))
    return Records(v, y, starts)


def _first_lag(known: Array, lagged: Array, y: Array, width: int) -> int:
    """Place the window of `width` lags that explains y best, and drop its idle first lags."""
    n, n_lags, both = len(y), lagged.shape[1], np.hstack([lagged, y])
    cross, ridge = known.T @ both, RIDGE * n
    gram = both.T @ both - cross.T @ np.linalg.solve(
        known.T @ known + ridge * np.eye(len(cross)), cross
    )
    gram += ridge * np.eye(len(gram))

    def deviance(first: int, stop: int) -> float:
        c = gram[first:stop, n_lags:]
        explained = np.sum(c * np.linalg.solve(gram[first:stop, first:stop], c), axis=0)
        return float(n * np.log(np.maximum(np.diag(gram)[n_lags:] - explained, ridge)).sum())

    deviances = np.array([deviance(k, k + width) for k in range(n_lags - width + 1)])
    # The best of many windows gains by chance, so a late one must beat the first by the BIC.
    start, price = int(np.argmin(deviances)), width * y.shape[1] * np.log(n)
    if deviances[0] - deviances[start] < price:
        start = 0
    if deviance(0, 0) - deviances[start] < price:
        return 0
    stop, first = start + width, max(start - width, 0)
    whole = deviance(first, stop)
    for dropped, k in enumerate(range(first + 1, stop), 1):
        if deviance(k, stop) - whole > _SIGNIFICANT + 2 * y.shape[1] * dropped:
            return k - 1
    return stop - 1
