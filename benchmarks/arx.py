"""The yardstick: an ARX model by least squares, with its order chosen by the BIC."""

from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def history(signal: np.ndarray, n_lags: int) -> np.ndarray:
    """For each row, itself and then `n_lags` earlier ones. The first row is held before it."""
    padded = np.pad(signal, ((n_lags, 0), (0, 0)), mode="edge")
    return sliding_window_view(padded, n_lags + 1, axis=0).mT[:, ::-1]


class Arx:
    """It has the methods that `common.score` calls, and bands of one output's spread."""

    def fit(self, u: np.ndarray, y: np.ndarray, records: Any = None) -> Self:
        self.u_mean, self.u_std, self.y_mean, self.y_std = u.mean(0), u.std(0), y.mean(0), y.std(0)
        u, y = (u - self.u_mean) / self.u_std, (y - self.y_mean) / self.y_std
        orders = [n for n in ORDERS if 4 * n * (u.shape[1] + y.shape[1]) < len(y)] or [1]
        labels = np.zeros(len(y)) if records is None else records
        rows = orders[-1] + np.flatnonzero(labels[orders[-1] :] == labels[: -orders[-1]])
        fits = []
        for order in orders:
            past = history(y, order)[rows, 1:].reshape(len(rows), -1)
            X = np.hstack([past, self._inputs(u, order)[rows]])
            ridge = 1e-9 * len(X) * np.eye(X.shape[1])
            weights = np.linalg.solve(X.T @ X + ridge, X.T @ y[rows])
            errors = y[rows] - X @ weights
            covariance = errors.T @ errors / len(X) + 1e-14 * np.eye(y.shape[1])
            bic = len(X) * np.linalg.slogdet(covariance)[1] + weights.size * np.log(len(X))
            fits.append((bic, order, np.split(weights, [past.shape[1]])))
        _, self.order, (self.a, self.b) = min(fits, key=lambda fit: fit[0])
        return self

    def predict(self, u: np.ndarray, y_init: Any, return_std: bool) -> tuple[np.ndarray, ...]:
        drive, n = self._drive(u), self.order
        known = np.zeros((0, len(self.y_std))) if y_init is None else self._scaled(y_init)
        y = np.zeros((n + len(u), len(self.y_std)))
        if len(known):
            y[: n + len(known)] = np.pad(known, ((n, 0), (0, 0)), mode="edge")
        for k in range(len(known), len(u)):
            y[n + k] = np.clip(y[k : n + k][::-1].ravel() @ self.a + drive[k], -1e6, 1e6)
        return self._band(y[n:])

    def predict_ahead(
        self, u: np.ndarray, y: np.ndarray, horizon: int, return_std: bool
    ) -> tuple[np.ndarray, ...]:
        drive = self._drive(u)
        past = history(self._scaled(y), self.order)[:, 1:].reshape(len(y), -1)
        for _ in range(horizon):
            forecast = past @ self.a + drive
            past = history(np.hstack([forecast, past])[:, : past.shape[1]], 1)[:, 1]
        return self._band(forecast)

    def _scaled(self, y: np.ndarray) -> np.ndarray:
        return (y - self.y_mean) / self.y_std

    def _band(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.y_mean + self.y_std * y, np.broadcast_to(self.y_std, y.shape)

    def _drive(self, u: np.ndarray) -> np.ndarray:
        return self._inputs((u - self.u_mean) / self.u_std, self.order) @ self.b

    def _inputs(self, u: np.ndarray, order: int) -> np.ndarray:
        return np.column_stack([history(u, order).reshape(len(u), -1), np.ones(len(u))])
