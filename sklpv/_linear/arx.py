"""A high-order ARX model, unbiased by feedback and coloured noise, and its realisations."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from sklpv._compat.functools import cached_property
from sklpv._estimation.records import Records
from sklpv._linear.basis import Affine
from sklpv._linear.subspace import flat, triangle, windows
from sklpv._typing import Array

MAX_LAGS = 40
RIDGE = 1e-7  # keeps a regression on collinear signals finite


def affordable_lags(records: Records, n_inputs: int, most: int = MAX_LAGS) -> int:
    width = n_inputs + records.y.shape[1]
    return int(min(most, len(records) // (8 * width), records.lengths.max() // 3))


def ridge_triangle(X: Array) -> Array:
    return triangle(np.vstack([X, RIDGE * np.sqrt(len(X)) * np.eye(X.shape[1])]))


@dataclass(frozen=True)
class Arx:
    coefficients: Array  # (lags, inputs and then outputs, outputs)
    signals: Array  # windows of those signals, newest first, with one more row than lags
    n_inputs: int
    n_lags: int  # the order by the BIC; `coefficients` may have more
    variances: Array  # Akaike's final prediction error of each output, at that order

    @classmethod
    def of(
        cls, records: Records, n_inputs: int, feedthrough: bool, min_lags: int = 1
    ) -> "Arx | None":
        """Return None if the records are too short."""
        n_outputs, lags = records.y.shape[1], affordable_lags(records, n_inputs)
        v, y = windows(records, lags + 1)
        n, width = len(v), n_inputs + n_outputs
        if lags < 1 or n < 3 * lags * width:
            return None
        # Lags in rising order, so that one QR factorisation holds every lower order's fit.
        signals = np.concatenate([v[:, ::-1, :n_inputs], y[:, ::-1]], axis=2)
        present = np.hstack([np.ones((n, 1)), signals[:, 0, : n_inputs * feedthrough]])
        R = ridge_triangle(np.hstack([present, flat(signals[:, 1:]), y[:, -1]]))
        sizes = present.shape[1] + width * np.arange(1, lags + 1)
        bic = [
            n * np.log((R[k:, -n_outputs:] ** 2).sum(axis=0)).mean() + k * np.log(n) for k in sizes
        ]
        best = int(np.argmin(bic)) + 1
        size = sizes[min(max(best, min_lags), lags) - 1]
        solved = np.linalg.solve(R[:size, :size], R[:size, -n_outputs:])
        coefficients, k = solved[present.shape[1] :].reshape(-1, width, n_outputs), sizes[best - 1]
        variances = (R[k:, -n_outputs:] ** 2).sum(axis=0) / n * (n + k) / (n - k)
        return cls(coefficients, signals, n_inputs, best, variances)

    @property
    def order(self) -> int:
        """The states that `n_lags` take. Without noise, many cancel."""
        return int(min(self.n_lags * len(self.variances), self._states[0].shape[1]))

    @property
    def spectral_radius(self) -> float:
        feedback = self.coefficients[:, self.n_inputs :]
        companion = np.eye(len(feedback) * feedback.shape[1], k=-feedback.shape[1])
        companion[: feedback.shape[1]] = feedback.reshape(len(companion), -1).T
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def realisation(self, n_states: int, feedthrough: bool) -> tuple[Affine, Array] | None:
        """Return a model and its Kalman gain, by predictor-based subspace identification."""
        before, after = self._states
        if n_states > before.shape[1]:
            return None
        x, (u, y) = before[:, :n_states], np.split(self.signals[:, 0], [self.n_inputs], axis=1)
        regressors = np.column_stack([x, u, np.ones(len(x))])
        f = np.linalg.lstsq(regressors, after[:, :n_states])[0].T
        used = np.repeat([True, feedthrough, True], [n_states, self.n_inputs, 1])
        h = np.linalg.lstsq(regressors * used, y)[0].T * used
        (A, B, b), (C, D, d) = ((M[:, :n_states], M[:, n_states:-1], M[:, -1]) for M in (f, h))
        errors = np.hstack([after[:, :n_states] - regressors @ f.T, y - regressors @ h.T])
        joint = errors.T @ errors / len(errors)
        joint += 1e-6 * np.diag(np.diag(joint)) + 1e-14 * np.eye(len(joint))
        Q, S, R = (
            joint[:n_states, :n_states],
            joint[:n_states, n_states:],
            joint[n_states:, n_states:],
        )
        try:
            P = solve_discrete_are(A.T, C.T, Q, R, s=S)
        except (np.linalg.LinAlgError, ValueError):
            return None
        return Affine(A, B, b, C, D, d), np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T

    @cached_property
    def _states(self) -> tuple[Array, Array]:
        """The principal components of what the past says of the future, at two rows running."""
        lags, width, n_outputs = self.coefficients.shape
        future = np.zeros((2 * lags, lags, width, n_outputs))
        for ahead in range(2 * lags):
            future[ahead, : max(lags - ahead, 0)] = self.coefficients[ahead:]
            for lag, block in enumerate(self.coefficients[:ahead], 1):
                future[ahead] += future[ahead - lag] @ block[self.n_inputs :]
        predictor = future.transpose(1, 2, 0, 3).reshape(lags * width, -1)
        before, after = flat(self.signals[:, 1 : lags + 1]), flat(self.signals[:, :lags])
        centre = before.mean(axis=0)
        _, values, Vt = np.linalg.svd(triangle(before - centre) @ predictor, full_matrices=False)
        rank = int(np.sum(values > 1e-9 * values[0]))
        basis = predictor @ Vt[:rank].T / values[:rank] * np.sqrt(len(before))
        return (before - centre) @ basis, (after - centre) @ basis
