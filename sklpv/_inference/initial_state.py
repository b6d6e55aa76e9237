"""What is known of the state at the start of a record."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz, solve_triangular
from scipy.signal import lfilter, lfiltic

from sklpv._inference import noise
from sklpv._inference.normal_equations import cholesky
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

WINDOW = 512  # the most rows that an estimate uses, from the first measured one
NUGGET = 1e-2
_ONE_RECORD = np.zeros(1, int)


@dataclass(frozen=True)
class Belief:
    """A state that is `mean + gain (θ - θ_MAP) + root z`, with z standard normal."""

    mean: Array
    gain: Array
    root: Array

    @classmethod
    def independent(cls, mean: Array, root: Array, n_parameters: int) -> "Belief":
        return cls(mean, np.zeros((len(mean), n_parameters)), root)


def smooth_autocorrelation(errors: Array, starts: Array) -> Array:
    """Each output's autocorrelation over `WINDOW` lags, from an autoregression chosen by BIC."""
    result = np.zeros((WINDOW, errors.shape[1]))
    result[0] = 1
    counts = np.maximum(np.isfinite(errors).sum(axis=0), 2)
    for column, rho, n in zip(result.T, noise.autocorrelation(errors, starts, 9).T, counts, strict=True):
        rho = np.concatenate([[1.0], rho[1:] * (1 - 1e-6)])
        best = 0.0
        for order in range(1, len(rho)):
            a = solve_toeplitz(rho[:order], rho[1 : order + 1])
            bic = n * np.log(max(1 - a @ rho[1 : order + 1], 1e-12)) + order * np.log(n)
            if bic < best:
                best, denominator = bic, np.concatenate([[1.0], -a])
                past = lfiltic([1.0], denominator, rho[:order][::-1])
                tail = lfilter([1.0], denominator, np.zeros(WINDOW - order), zi=past)[0]
                column[:] = np.concatenate([rho[:order], tail])
    return result


class Observer:
    """Estimates a record's initial state from its first outputs, by generalised least squares."""

    def __init__(self, v: Array, y: Array, noise_std: Array, autocorrelation: Array) -> None:
        end = int(np.argmax(np.isfinite(y).any(axis=1))) + WINDOW
        self.v, self.y = v[: min(len(y), end)], y[:end]
        self.rows = [np.flatnonzero(np.isfinite(column)) for column in self.y.T]
        self.roots = []
        for rows, std, rho in zip(self.rows, noise_std, autocorrelation.T, strict=True):
            correlation = rho[np.abs(rows[:, None] - rows)]
            # A share of white noise keeps smooth residuals from being differentiated.
            correlation = (1 - NUGGET) * correlation + NUGGET * np.eye(len(rows))
            self.roots.append(std * cholesky(correlation, correlation))

    def estimate(
        self, structure: Structure, theta: Array, prior: Belief, guesses: Array
    ) -> Belief:
        """Refine the most promising `guesses`, since a nonlinear output can hide the state."""
        shrink = np.linalg.inv(prior.root)

        def evaluate(x: Array) -> tuple[float, Array, Array, Array]:
            run = stream.simulate(structure, theta, x[None], self.v, _ONE_RECORD)
            with np.errstate(all="ignore"):
                r = np.concatenate([self._whiten(run.outputs - self.y), shrink @ (x - prior.mean)])
                return float(np.nan_to_num(r @ r, nan=np.inf)), x, r, run.states

        def linearise(states: Array) -> tuple[Array, Array]:
            chunks = stream.jacobians(structure, theta, states, self.v, _ONE_RECORD)
            J = np.nan_to_num(self._whiten(np.concatenate([chunk.J for chunk in chunks])))
            J_x, J_theta = np.split(J.clip(-1e100, 1e100), [structure.n_states], axis=1)
            return np.vstack([J_x, shrink]), J_theta

        def refine(best: tuple[float, Array, Array, Array]) -> tuple[float, Array, Array, Array]:
            for _ in range(20 if np.isfinite(best[2]).all() else 0):
                cost, x, r, states = best
                step = np.linalg.lstsq(linearise(states)[0], r)[0]
                trials = (evaluate(x - step / 3**k) for k in range(6))
                best = next((trial for trial in trials if trial[0] < cost), best)
                if cost - best[0] < 1e-6 * cost + 1e-6:
                    break
            return best

        ranked = sorted(map(evaluate, guesses), key=lambda trial: trial[0])
        _, x, _, states = min(map(refine, ranked[:3]), key=lambda trial: trial[0])
        J_x, J_theta = linearise(states)
        Q, R = np.linalg.qr(J_x)
        root = np.linalg.inv(R)
        return Belief(x, -root @ (Q[: len(J_theta)].T @ J_theta), root)

    def _whiten(self, values: Array) -> Array:
        return np.concatenate(
            [
                solve_triangular(root, values[rows, k], lower=True, check_finite=False)
                for k, (rows, root) in enumerate(zip(self.rows, self.roots, strict=True))
                if len(rows)
            ]
        )
