"""The output noise: its estimate, its colour, and the weights it puts on residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from sklpv._typing import Array

MIN_VARIANCE = 1e-14  # of scaled outputs; keeps noise-free data finite
_LEAST_SHARE = 1e-6  # of the largest error variance among the outputs
_OUTLIER_SIGMAS = 5.0
_MAD_TO_STD = 1.4826
_NEIGHBOURS = 7
_N_CODES = 3  # at most, on either side of the true values


@dataclass(frozen=True)
class Whitener:
    """For each row, a matrix W with WᵀW the precision of the entries measured there."""

    factors: Array  # one for each pattern of missing entries
    pattern: Array  # of each row
    weights: Array  # of each entry: 0 if missing, below 1 for an outlier

    @classmethod
    def of(cls, covariance: Array, y: Array, weights: Array | None = None) -> "Whitener":
        measured = np.isfinite(y)
        if measured.all():
            patterns, pattern = measured[:1], np.zeros(len(y), int)
        else:
            patterns, pattern = np.unique(measured, axis=0, return_inverse=True)
        factors = np.zeros((len(patterns), *covariance.shape))
        for factor, present in zip(factors, patterns, strict=True):
            block = np.ix_(present, present)
            factor[block] = np.linalg.inv(np.linalg.cholesky(covariance[block]))
        return cls(factors, pattern.ravel(), measured * (1.0 if weights is None else weights))

    def __call__(self, rows: slice) -> Array:
        return self.factors[self.pattern[rows]] * self.weights[rows, None, :]

    def whiten(self, residuals: Array) -> Array:
        weighted = np.where(self.weights > 0, residuals, 0.0) * self.weights
        return self._multiply(self.factors, weighted)

    def pull_back(self, whitened: Array) -> Array:
        """Multiply each row by Wᵀ."""
        return self._multiply(self.factors.mT, whitened) * self.weights

    def _multiply(self, matrices: Array, rows: Array) -> Array:
        if len(matrices) == 1:
            return np.dot(rows, matrices[0].T)
        return np.einsum("kij,kj->ki", matrices[self.pattern], rows)


def floored(variances: Array, share: float = _LEAST_SHARE) -> Array:
    """The outputs' error variances, each at least a share of the largest.

    An output without noise errs by rounding alone. It would pin the states that all outputs share.
    """
    return np.maximum(variances, max(share * variances.max(), MIN_VARIANCE))


def estimate_covariance(residuals: Array, weights: Array | None = None) -> Array:
    """The residuals' second moment, each entry from the rows that measured both outputs."""
    weights = np.isfinite(residuals) * (1.0 if weights is None else weights)
    weighted = np.nan_to_num(residuals) * weights
    moment = weighted.T @ weighted / np.maximum(weights.T @ weights, 1.0)
    np.fill_diagonal(moment, floored(np.diag(moment)))
    std = np.sqrt(np.diag(moment))
    # Pairwise estimates need not be definite, and twin outputs are singular.
    values, vectors = np.linalg.eigh(moment / np.outer(std, std))
    correlation = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    scale = std / np.sqrt(np.diag(correlation))
    return correlation * np.outer(scale, scale)


def robust_std(values: Array) -> Array:
    """Each column's spread about zero, unmoved by a few gross entries."""
    filled = np.where(np.isfinite(values).any(axis=0), np.abs(values), 1.0)
    median, decile = np.nanquantile(filled, [0.5, 0.9], axis=0)
    # The decile (1.645 std if Gaussian) stands in where most of a record is at rest.
    return np.maximum(np.maximum(_MAD_TO_STD * median, decile / 1.645), np.sqrt(MIN_VARIANCE))


def robust_weights(residuals: Array) -> Array:
    """Square roots of the arctan loss's weights: 1 for ordinary entries, 0 for gross ones."""
    z = np.nan_to_num(residuals) / (_OUTLIER_SIGMAS * robust_std(residuals))
    return 1 / np.hypot(1, z**2)


def inliers(residuals: Array) -> Array:
    """The residuals, with NaN for the gross ones."""
    return np.where(robust_weights(residuals) < 0.5, np.nan, residuals)


def fault_codes(y: Array) -> Array:
    """Which entries repeat a value that lies far from the others, as a logger's -999 does."""
    marked = np.zeros(y.shape, bool)
    for column, mark in zip(y.T, marked.T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if len(values) > 2 * _NEIGHBOURS:  # fewer could be the levels of a coarse sensor
            low, high = values[_N_CODES], values[-1 - _N_CODES]
            far = np.abs(values - values.clip(low, high)) > _OUTLIER_SIGMAS * (high - low)
            mark[:] = np.isin(column, values[far & (counts > 1)])
    return marked


def drop_spikes(y: Array, v: Array) -> Array:
    """Mark as missing what stands far from its neighbours' median, before any model exists.

    What follows a pulse in the inputs v may be the plant's answer to it, and stays.
    """
    y, gross = np.where(fault_codes(y), np.nan, y), np.zeros(y.shape, bool)
    for column, mark in zip(y.T, gross.T, strict=True):
        if (present := np.isfinite(column)).any():
            values = column[present]
            jumps = np.abs(values - median_filter(values, _NEIGHBOURS, mode="mirror"))
            usual = np.quantile(jumps, 0.9)
            mark[present] = jumps > max(_OUTLIER_SIGMAS * usual, float(_central_range(values)) / 2)
    moves = np.abs(v - median_filter(v, (_NEIGHBOURS, 1), mode="mirror"))
    pulses = np.any(moves > _OUTLIER_SIGMAS * _central_range(v), axis=1)
    answers = np.convolve(pulses, np.ones(_NEIGHBOURS))[: len(y), None] > 0
    return np.where(gross & ~answers, np.nan, y)


def _central_range(values: Array) -> Array:
    return np.subtract(*np.nanquantile(values, [0.9, 0.1], axis=0))


def spikes(y: Array, errors: Array) -> Array:
    """Which entries err grossly, and stand about as far from both their neighbours."""
    steps = np.diff(y, axis=0, prepend=np.nan, append=np.nan)
    peak = np.minimum(*(np.sign(errors) * step for step in (steps[:-1], -steps[1:])))
    return np.isnan(inliers(errors)) & (peak > np.abs(errors) / 2)


def noise_level(covariance: Array, least_share: float = 0.0) -> float:
    """The geometric mean of the outputs' variances, each at least a share of the largest."""
    return float(np.exp(np.log(floored(np.diag(covariance), least_share)).mean()))


def correlate(a: Array, b: Array, starts: Array, n_lags: int) -> Array:
    """Sums of a[k + lag] b[k] within records, by column, for lags from 0. NaN counts as 0."""
    sums = np.zeros((n_lags, *np.broadcast_shapes(a.shape[1:], b.shape[1:])))
    for first, second in zip(np.split(a, starts[1:]), np.split(b, starts[1:]), strict=True):
        n = min(n_lags, len(first))
        size = fft.next_fast_len(len(first) + n, real=True)
        A, B = (fft.rfft(np.nan_to_num(signal), size, axis=0) for signal in (first, second))
        sums[:n] += fft.irfft(A * B.conj(), size, axis=0)[:n]
    return sums


def autocorrelation(residuals: Array, starts: Array, n_lags: int) -> Array:
    sums = correlate(residuals, residuals, starts, n_lags)
    # Rounding errors are smooth, but say nothing against an exact model.
    return sums / np.maximum(sums[0], len(residuals) * MIN_VARIANCE)


def correlation_time(residuals: Array, starts: Array) -> float:
    """How many residuals carry the information of one independent residual.

    The sum of squared autocorrelations, unlike their plain sum, also sees
    residuals that oscillate. The sum stops at a lag of ten times the sum so far.
    """
    n = len(residuals)
    times = []
    for rho in autocorrelation(residuals, starts, max(n // 8, 2)).T:
        total = 1 + 2 * np.cumsum(rho[1:] ** 2)
        lags = np.arange(1, len(rho))
        # Bartlett: each estimate of rho² is too large by about total / n.
        total /= 1 + 2 * lags / n
        settled = lags >= 10 * total
        times.append(total[np.argmax(settled)] if settled.any() else total[-1])
    return max(float(np.mean(times)), 1.0)
