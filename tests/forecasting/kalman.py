"""A textbook Kalman filter in plain NumPy, written without sklpv."""

from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    """x+ = A x + B u + w and y = C x + D u + v, with Q = E wwᵀ, R = E vvᵀ and S = E wvᵀ."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray

    def step(self, x, P, u, y):
        """From the estimate at this row to that at the next. NaN in y is not measured."""
        seen = np.isfinite(y)
        C, R = self.C[seen], self.R[np.ix_(seen, seen)]
        spread = C @ P @ C.T + R
        gain = (self.A @ P @ C.T + self.S[:, seen]) @ np.linalg.inv(spread)
        x = self.A @ x + self.B @ u + gain @ (y[seen] - C @ x - self.D[seen] @ u)
        return x, self.A @ P @ self.A.T + self.Q - gain @ spread @ gain.T

    def filter(self, x, P, U, Y):
        """The estimate before each row, and after the last."""
        estimates = [(x, P)]
        for u, y in zip(U, Y, strict=True):
            estimates.append(self.step(*estimates[-1], u, y))
        return estimates

    def forecast(self, x, P, U, Y, horizon):
        """The mean and the std of each row, from the outputs `horizon` rows back."""
        estimates, means, stds = self.filter(x, P, U, Y), [], []
        for k, u in enumerate(U):
            first = max(k - horizon + 1, 0)
            x, P = self.filter(*estimates[first], U[first:k], np.nan * Y[first:k])[-1]
            means.append(self.C @ x + self.D @ u)
            stds.append(np.sqrt(np.diag(self.C @ P @ self.C.T + self.R)))
        return np.array(means), np.array(stds)

    def record(self, U, seed):
        joint = np.block([[self.Q, self.S], [self.S.T, self.R]])
        noises = np.random.default_rng([seed, 2]).multivariate_normal(0 * joint[0], joint, len(U))
        x, Y = np.zeros(len(self.A)), []
        for u, noise in zip(U, noises, strict=True):
            Y.append(self.C @ x + self.D @ u + noise[len(x) :])
            x = self.A @ x + self.B @ u + noise[: len(x)]
        return np.array(Y)
