"""The mean and covariance of `make_filter`'s recursion, as CasADi functions.

They take microseconds where a call into JAX takes most of a millisecond, and they turn into C.
The recursion is that of `_kernels.xla.kalman` when a drift is given, in two halves, so that a
controller can act between them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklpv._export.casadi import to_casadi
from sklpv._extras import require
from sklpv._forecasting.filter import Filter

_LARGEST = 1e100  # NaN fails this comparison too, which no simplification can remove


class Memory(NamedTuple):
    """All that the filter knows. Between calls it is one vector."""

    mean: Any  # of [x, d, drifts], and then of this sample's innovation; scaled
    covariance: Any
    past: Any  # a column for each earlier row of X that is in transit, oldest first
    n_samples: Any

    def pack(self) -> Any:
        return require("casadi", "mpc").veccat(*self)


class Kalman:
    """Builds the functions. Their u is a row of X, and their y is in the user's units."""

    def __init__(self, running: Filter) -> None:
        ca, forecaster = require("casadi", "mpc"), running._forecaster
        self.ca, self.units = ca, running._units
        self.structure, self.constants = forecaster.structure, forecaster.constants
        self.lags = np.zeros(len(self.units.order), int)
        self.lags[self.units.order[: len(forecaster.delay)]] = forecaster.delay
        prior, noise = self.constants.prior, self.constants.noise
        self.prior = Memory(
            ca.DM(np.pad(prior.mean, (0, len(noise)))),
            ca.DM(block_diag(prior.covariance, noise)),
            ca.DM.zeros(len(self.lags), forecaster.n_past),
            ca.DM(0),
        )
        self.start = self.prior.pack().full().ravel()
        self.stage = self._stage()

    def memory(self) -> tuple[Any, Memory]:
        """Return a symbolic vector, and its parts."""
        ca, ends = self.ca, np.cumsum([0, *(part.numel() for part in self.prior)])
        vector = ca.MX.sym("memory", len(self.start))
        parts = zip(ca.vertsplit(vector, ends.tolist()), self.prior, strict=True)
        return vector, Memory(*(ca.reshape(part, like.shape) for part, like in parts))

    def late(self, past: Any, U: Any) -> Any:
        """What reaches the plant at each column of U."""
        both, n = self.ca.horzcat(past, U), U.shape[1]
        first = (past.shape[1] - self.lags).tolist()
        return self.ca.vertcat(*(both[j, k : k + n] for j, k in enumerate(first)))

    def correct(self, name: str = "correct", *, wary: bool = False) -> Any:
        """(memory, u, y) -> the memory, the y that it expected, and whether it had to restart.

        If `wary`, a nonlinear model takes no innovation beyond both the output's spread and its
        own band. One glitch could throw its drift where the model misleads a controller for good.
        """
        # JAX is slow to import.
        from sklpv._forecasting.forecaster import OUTLIER
        from sklpv._kernels.xla.kalman import _JITTER, _LOST, _UNDERWEIGHTING

        ca, scale, n_y = self.ca, self.units.y, self.structure.n_outputs
        vector, (mean, P, past, n_samples) = self.memory()
        u, y = ca.MX.sym("u", len(self.lags)), ca.MX.sym("y", n_y)
        measured = ca.fabs(y) <= _LARGEST
        sane = ca.mmin(ca.vertcat(ca.fabs(mean) < _LOST, ca.fabs(ca.vec(P)) < _LOST**2))
        lost = ca.mmax(measured) * (1 - sane)
        vague = n_samples < past.shape[1]  # the state depends on inputs from before the first
        mean = ca.if_else(lost, self.prior.mean, mean)
        P = ca.if_else(ca.logic_or(lost, vague), self.prior.covariance, P)
        if past.shape[1]:
            past = ca.if_else(n_samples == 0, ca.repmat(u, 1, past.shape[1]), past)

        _, expected, _, _, C, _ = self.stage(mean, self.late(past, u))
        C = ca.diag(1 / scale.spread) @ C
        seen = C @ P @ C.T
        innovation = (y - expected) / scale.spread
        std, limit = ca.sqrt(ca.diag(seen + self.constants.noise)), None
        if np.isfinite(self.constants.largest):
            limit = float(self.constants.largest) * std
        elif wary and self.structure.n_scheduling:
            limit = ca.fmax(OUTLIER * std, 1)
        if limit is not None:
            innovation = ca.fmin(ca.fmax(innovation, -limit), limit)
        mask = ca.diag(measured)
        H = mask @ (C + np.eye(n_y, C.shape[1], C.shape[1] - n_y))
        extra = _UNDERWEIGHTING * bool(self.structure.n_scheduling) * (mask @ seen @ mask)
        gain = P @ H.T @ self._inverse(H @ P @ H.T + extra + ca.diag(1 - measured))
        rounding = _JITTER * ca.diag(ca.diag(P))
        P -= gain @ (H @ P)
        P -= (P @ H.T - gain @ extra) @ gain.T  # with the line above, Joseph's form
        mean += gain @ ca.if_else(measured, innovation, 0)
        results = Memory(mean, P + rounding, past, n_samples).pack(), expected, lost
        return ca.Function(name, [vector, u, y], [ca.densify(each) for each in results])

    def advance(self, name: str = "advance") -> Any:
        """(memory, u) -> the memory for the next sample."""
        ca, constants = self.ca, self.constants
        vector, (mean, P, past, n_samples) = self.memory()
        u = ca.MX.sym("u", len(self.lags))
        mean, _, A, *_ = self.stage(mean, self.late(past, u))
        steps = np.pad(constants.drift_variance, (self.structure.order, 0))
        P = A @ P @ A.T + block_diag(np.diag(steps), constants.noise)
        past = ca.horzcat(past, u)[:, 1:] if past.shape[1] else past
        after = Memory(mean, (P + P.T) / 2, past, n_samples + 1)
        return ca.Function(name, [vector, u], [ca.densify(after.pack())])

    def state(self, name: str = "state") -> Any:
        """memory -> the state of ``model_``."""
        vector, memory = self.memory()
        X, newest = self.units.X, memory.past.shape[1] - 1
        in_transit = [
            (memory.past[j, newest - age] - X.centre[j]) / X.spread[j] * (memory.n_samples > 0)
            for j, lag in enumerate(self.lags.tolist())
            for age in range(lag)
        ]
        x = self.ca.vertcat(memory.mean[: self.structure.n_states], *in_transit)
        return self.ca.Function(name, [vector], [x])

    def _stage(self) -> Any:
        """(mean, late u) -> the next mean, the expected y, and their Jacobians A, B, C and D."""
        ca, structure, units, theta = self.ca, self.structure, self.units, self.constants.theta
        mean, u = ca.SX.sym("mean", self.prior.mean.numel()), ca.SX.sym("u", len(self.lags))
        n, size, weights = structure.n_states, mean.numel(), structure.unpack(theta)
        ends = [0, n, structure.order, size - structure.n_outputs, size]
        x, d, drift, e = ca.vertsplit(mean, ends)

        def times(M: Any, a: Any) -> Any:
            return ca.sparsify(ca.DM(M)) @ a if M.size else ca.SX.zeros(len(M))

        columns = self.constants.drift_columns[np.argsort(units.order)] * units.X.spread[:, None]
        plant = to_casadi(units.model(structure, theta, np.zeros((0, 2))))
        f, h = plant(x, u + times(columns, drift))
        w = times(weights.arma, d)
        z = ca.vertcat(f, times(structure.lag_matrices[0], d))
        z += times(structure.noise_input(weights), w + e)
        results = ca.vertcat(z, drift, ca.SX.zeros(e.numel())), h + w * units.y.spread
        jacobians = [ca.jacobian(result, of) for result in results for of in (mean, u)]
        return ca.Function("stage", [mean, u], [*results, *jacobians], {"cse": True})

    def _inverse(self, matrix: Any) -> Any:
        symbol = self.ca.SX.sym("S", *matrix.shape)
        return self.ca.Function("inverse", [symbol], [self.ca.inv(symbol)])(matrix)
