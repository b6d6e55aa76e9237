"""Simulated benchmark data."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, check_array, check_random_state

from sklpv._typing import Array

__all__ = ["make_msd", "simulate_msd", "step_msd"]

_DT = 0.05
_MASS = 0.5
_GRID = np.array([(column, row) for column in range(3) for row in range(2)])
_WALL = _GRID[:, :1] == 0


def _links(squared_length: int) -> Array:
    """The matrix from the masses' motion to the relative motion across each link."""
    unit = np.eye(len(_GRID))
    pairs = combinations(range(len(_GRID)), 2)
    return np.array(
        [
            unit[j] - unit[i]
            for i, j in pairs
            if np.sum((_GRID[j] - _GRID[i]) ** 2) == squared_length
        ]
    )


_NEIGHBOURS, _DIAGONALS = _links(1), _links(2)


def _derivative(state: Array, force: Array, spacing: float) -> Array:
    q, dq = state
    stretch = _NEIGHBOURS @ q
    tension = stretch + _NEIGHBOURS @ dq
    tension[:, 1] += stretch[:, 1] ** 3

    link = _DIAGONALS @ (spacing * _GRID + q)
    length = np.hypot(*link.T)[:, None]
    direction = link / np.maximum(length, np.finfo(float).tiny)
    rate = (direction * (_DIAGONALS @ dq)).sum(axis=1, keepdims=True)
    diagonal = (5 * np.tanh(length - spacing * np.sqrt(2)) + 0.5 * np.sin(rate)) * direction

    total = -_NEIGHBOURS.T @ tension - _DIAGONALS.T @ diagonal - _WALL * (q * (1, 2) + dq)
    total[0] += force
    return np.array([dq, total / _MASS])


def step_msd(state: ArrayLike, force: ArrayLike, *, spacing: float = 0.5) -> Array:
    """Advance the mass-spring-damper grid by 0.05 s, to close a loop around it.

    Parameters
    ----------
    state : array-like of shape (24,)
        The x and y displacements of the six masses, then their velocities.
        The measured output is ``state[10:12]``.
    force : array-like of shape (2,)
        The x and y force on the first mass, held over the step.
    spacing : float, default=0.5
        See :func:`make_msd`.

    Returns
    -------
    ndarray of shape (24,)
        The state after one fourth-order Runge-Kutta step.
    """
    x, u = np.asarray(state, float).reshape(2, 6, 2), np.asarray(force, float)
    k1 = _derivative(x, u, spacing)
    k2 = _derivative(x + _DT / 2 * k1, u, spacing)
    k3 = _derivative(x + _DT / 2 * k2, u, spacing)
    k4 = _derivative(x + _DT * k3, u, spacing)
    return (x + _DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)).ravel()


def simulate_msd(X: ArrayLike, *, spacing: float = 0.5) -> Array:
    """Simulate the mass-spring-damper grid from rest, without noise.

    Parameters
    ----------
    X : array-like of shape (n_samples, 2)
        The x and y force on the first mass in newtons, every 0.05 s.
    spacing : float, default=0.5
        See :func:`make_msd`.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The x and y displacement of the opposite corner, in metres.
    """
    forces = check_array(X, input_name="X")
    if forces.shape[1] != 2:
        raise ValueError(f"X must have 2 columns, the x and y force; it has {forces.shape[1]}.")
    if not 0 <= spacing < np.inf:
        raise ValueError(f"spacing must be a distance of 0 or more; got {spacing!r}.")
    state, outputs = np.zeros(24), np.empty((len(forces), 2))
    for k, force in enumerate(forces):
        outputs[k] = state[10:12]
        state = step_msd(state, force, spacing=spacing)
    return outputs


def make_msd(
    spacing: float = 0.5,
    snr_db: float = 35,
    random_state: int | np.random.RandomState | None = None,
) -> Bunch:
    """Simulate the paper's benchmark: six masses on nonlinear springs and dampers.

    The training input is a chirp and then multisines. The test input has a step
    and a tone above the training band, so it asks a model to extrapolate.

    Parameters
    ----------
    spacing : float, default=0.5
        The distance between masses at rest, in metres. With 0, the paper's
        equations read literally, the system is nearly linear.
    snr_db : float, default=35
        How far the white output noise lies below each channel's mean square.
    random_state : int, RandomState or None, default=None
        Seeds the multisines' phases and the noise.

    Returns
    -------
    Bunch
        ``X_train`` and ``y_train`` of shape (3460, 2), ``X_test`` and ``y_test``
        of shape (600, 2), the sampling time ``dt``, and the noise-free outputs
        ``w_train`` and ``w_test``.

    Examples
    --------
    >>> from sklpv.datasets import make_msd
    >>> make_msd(random_state=0).X_train.shape
    (3460, 2)
    """
    if not snr_db > -np.inf:
        raise ValueError(f"snr_db must be a number of decibels, or inf; got {snr_db!r}.")
    rng = check_random_state(random_state)
    data = Bunch(dt=_DT)
    for name, X in ("train", _training_input(rng)), ("test", _test_input()):
        w = simulate_msd(X, spacing=spacing)
        noise_std = np.sqrt(np.mean(w**2, axis=0)) * 10 ** (-snr_db / 20)
        y = w + noise_std * rng.standard_normal(w.shape)
        data.update({f"X_{name}": X, f"y_{name}": y, f"w_{name}": w})
    return data


def _training_input(rng: np.random.RandomState) -> Array:
    t = _DT * np.arange(3460)[:, None]
    growth = np.log(0.7 / 0.01) / 90
    chirp = np.sin(2 * np.pi * 0.01 * np.expm1(growth * t) / growth + (0, np.pi / 2)) * (t <= 90)
    tones = 0.05 * np.arange(14)[:, None, None]
    multisine = 0.1 * np.sin(2 * np.pi * (tones * t + rng.uniform(size=(14, 1, 2)))).sum(axis=0)
    active = ((t >= (96, 122)) & (t <= (116, 142))) | ((t >= 148) & (t <= 168))
    return 2 * chirp + multisine * active


def _test_input() -> Array:
    t = _DT * np.arange(600)
    x = 2 * np.sin(1.6 * np.pi * t + np.pi / 3) + 2 * ((t >= 1) & (t <= 4))
    y = np.sin(0.2 * np.pi * t + np.pi / 2) - 2 * np.sin(0.1 * np.pi * t + np.pi / 7)
    return np.column_stack([x, y])
