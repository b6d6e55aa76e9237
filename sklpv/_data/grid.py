"""Find the even grid under a logger's time stamps, and count the samples between its rows."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sklpv._typing import Array

_JITTER = 0.3  # how far a step may be from a whole number of samples
_NEAR = 10.5  # samples; over a longer step the logger may have restarted, off its grid
_WINDOW = 41  # rows over which the phase of the grid is averaged
_COHERENT = 0.3  # twice what stamps with no grid reach in such a window
_FEW = 20  # steps, too few to overrule a sampling time that is known


class Grid(NamedTuple):
    step: float
    counts: Array  # samples since the row before: 1 if none was lost, NaN at a record's start


def find_grid(steps: Array, expected: float | None) -> Grid | None:
    """Return the coarsest grid that the steps lie on, or None if they are irregular."""
    forward = steps[steps > 0]
    grid = _own_grid(steps, forward)
    if expected is None or (grid and np.isclose(grid.step, expected, rtol=0.02, atol=0)):
        return grid
    # Few rows, or a log of changes, may never show two samples in a row.
    single = np.mean(grid.counts[steps > 0] == 1) if grid else 0.0
    uneven = np.ptp(forward) > expected / 2
    doubtful = single < 0.2 or (len(forward) < _FEW and uneven)
    short = len(forward) < _FEW and np.all(np.rint(forward / expected) == 1) and uneven
    if short or (doubtful and np.median(forward) < 100 * expected and _fits(forward, expected)):
        return Grid(expected, np.rint(steps / expected))
    return grid


def _own_grid(steps: Array, forward: Array) -> Grid | None:
    guesses = np.unique(np.quantile(forward, [0.5, 0.25, 0.1, 0.02, 0], method="lower"))[::-1]
    for guess in guesses:
        step = _refined(forward, guess)
        rounded = np.rint(steps / step)
        locked = _phase_locked(steps, step)
        fits = _fits(forward, step)
        if locked is not None and (not fits or np.sum(locked != 1) < np.sum(rounded != 1)):
            return _measured(steps, locked)
        if fits:
            return _measured(steps, rounded)
    for step in guesses[-1] / np.arange(2, 5):
        if np.allclose(forward / step, np.rint(forward / step), rtol=0, atol=0.01):
            return _measured(steps, np.rint(steps / step))
    return None


def _refined(forward: Array, step: float) -> float:
    for _ in range(2):
        step = forward[(forward > 0.501 * step) & (forward < 1.501 * step)].mean()
    near = forward[forward < _NEAR * step]
    # Jitter cancels in the sum. If it is large, the window above is too narrow for it.
    overall = near.sum() / np.rint(near / step).sum()
    return float(overall if abs(overall / step - 1) < 0.03 else step)


def _fits(forward: Array, step: float) -> bool:
    judged = forward[forward <= max(_NEAR * step, np.quantile(forward, 0.8, method="lower"))] / step
    counts = np.maximum(np.rint(judged), 1)
    on_grid = np.abs(judged - counts) <= _JITTER
    # A regular log may have extra rows for events.
    return bool(on_grid.mean() >= 0.95 or np.mean(on_grid & (counts == 1)) >= 0.85)


def _phase_locked(steps: Array, step: float) -> Array | None:
    """Round the stamps, not their steps, which carry the jitter of two stamps each."""
    samples = np.nan_to_num(steps / step)
    if len(steps) < 2 * _WINDOW or np.quantile(np.abs(samples - np.rint(samples)), 0.9) < 0.1:
        return None
    near = (samples > -0.5) & (samples < _NEAR) & ~np.isnan(steps)
    times = np.cumsum(np.where(near, samples, 0))
    # Such jitter also blurs the step, so try its neighbours, on the first rows.
    factors = np.linspace(0.95, 1.05, 21)
    times *= max(factors, key=lambda f: np.abs(_mean_phasor(f * times[:4000])).sum())
    # The logger's phase is lost over a long gap, so each run is averaged on its own.
    counts, coherence = np.rint(steps / step), 0.0
    for rows in np.split(np.arange(len(steps)), np.flatnonzero(~near)[1:]):
        if len(rows) >= _WINDOW:
            mean = _mean_phasor(times[rows])
            positions = np.rint(times[rows] - np.unwrap(np.angle(mean)) / (2 * np.pi))
            counts[rows[1:]] = np.diff(positions)
            coherence += np.abs(mean).sum()
    return counts if coherence > _COHERENT * len(steps) and np.mean(counts == 1) > 0.7 else None


def _mean_phasor(times: Array) -> Array:
    return uniform_filter1d(np.exp(2j * np.pi * times), _WINDOW)


def _measured(steps: Array, counts: Array) -> Grid:
    """A few odd stamps do not move the sampling time of a log that is otherwise exact."""
    near = (steps > 0) & (counts >= 0) & (counts < _NEAR)
    whole = near & (counts > 0)
    each = steps[whole] / counts[whole]
    exact = np.abs(each / np.median(each) - 1) < 1e-6
    step = each[exact].mean() if exact.mean() > 0.9 else steps[near].sum() / counts[near].sum()
    return Grid(float(f"{step:.12g}"), counts)
