"""Track the mean and the variance of the innovations, by dynamic model averaging.

A model errs more on new data than on those that it was fitted to, and its errors
persist. So a few hypotheses about the standardised innovations compete:
the first is that they are white, as the model says; the others smooth a
bias and a variance from them, each at its own rates. Weights follow the recent
likelihood (Raftery, Kárný and Ettler, Technometrics 52, 2010).
"""

from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# How fast a bias follows the innovations, and how much of it lasts to the next row.
_BIASES = (0, 0), (0.1, 0.98), (0.3, 0.95), (0.6, 0.95), (1, 0.95), (1, 0.6), (1, 0.3)
_LEVELS = (0.1, 0.999), (0.6, 0.999)  # biases that stay, such as a sensor's new offset
# Smooth errors, as of a model beyond its training: this share of their last change goes on.
_TRENDS = (1, 0.999, 0.9), (1, 0.999, 0.5)
_TREND_FADING = 0.7  # of their weight, with each unmeasured row
_SLOW, _FAST = 0.04, 0.2  # the rates at which a variance is followed
_LOG_PRIOR = -6.0  # of each hypothesis but the first
_FORGETTING = 0.98
_REVERSION = 0.02  # of a variance, towards the model's
_DOUBT = 0.2  # the share of a squared bias that each unmeasured row adds to the variance
_EPISTEMIC_SHARE = 0.25  # of the recent errors' mean square, at most, one row ahead
FADING = 0.9  # what each unmeasured row leaves of the comfort that recent innovations gave
_DEGREES = 8.0  # of Student's t, so that one outlier decides nothing


def _rates(revision: float) -> np.ndarray:
    """A row for each hypothesis. Later revisions of the bands only append rows."""
    biases = [(*bias, 0) for bias in _BIASES + _LEVELS * (revision > 7)]
    pairs = product([*biases, *_TRENDS * (revision > 10)], (_SLOW, _FAST))
    return np.array([(0, 0, 0, 0), *((*bias, rate) for bias, rate in pairs)])


_RATES = _rates(revision=np.inf)  # every row


class Hypotheses(NamedTuple):
    """Arrays of shape (hypotheses, outputs)."""

    bias: Any
    variance: Any
    log_weight: Any
    age: Any  # (outputs,): the rows since the last measurement
    epistemic: Any  # (outputs,): the recent mean of the variance that is due to θ
    mean_square: Any  # (outputs,): of the recent innovations
    # Older models lack these.
    unbiased_square: Any = None  # (outputs,): the same, once the forecast has taken off a bias
    unit: Any = None  # (outputs,): the standard deviation of the last measured innovation
    last: Any = None  # (outputs,): the innovation of the row before, or 0

    @classmethod
    def initial(cls, n_outputs: int, adaptive: bool, revision: int) -> "Hypotheses":
        """`revision` is that of the model's bands."""
        zeros = np.zeros((len(_rates(revision)), n_outputs))
        log_weight = zeros.copy()
        log_weight[1:] = 0.0 if adaptive else -np.inf
        mean_square = np.full(n_outputs, 1.0 if adaptive else np.inf)
        newer = (mean_square, zeros[0], zeros[0]) if adaptive and revision > 9 else ()
        return cls(zeros, zeros + 1, log_weight, zeros[0], zeros[0], mean_square, *newer)

    @property
    def rates(self) -> Any:
        """For each: its bias's rate, persistence and trend, and its variance's rate."""
        return _RATES[: len(self.bias)].T[:, :, None]


def moments(h: Hypotheses) -> tuple[Array, Array]:
    """The mean of the next standardised innovation, and the factor on a forecast's variance."""
    bias_rate, persistence, trend, variance_rate = h.rates
    # Outputs share their weights, or correlated biases would lose their proportions.
    log_weight = h.log_weight.sum(axis=1, keepdims=True) + _LOG_PRIOR * (variance_rate > 0)
    weights = jax.nn.softmax(log_weight, axis=0)
    # That a trend wins one row ahead says nothing of how long its bias lasts.
    trendless = jax.nn.softmax(jnp.where(trend > 0, -jnp.inf, log_weight), axis=0)
    weights = trendless + _TREND_FADING**h.age * (weights - trendless)
    mean = jnp.sum(weights * h.bias, axis=0)
    # A bias that moves fast soon leaves its last estimate behind, and a large one may not last.
    wander = bias_rate**2 * (1 - persistence ** (2 * h.age)) / (1 - persistence**2)
    variance = h.variance * (1 + wander) + (h.bias - mean) ** 2 + _DOUBT * h.age * h.bias**2
    return mean, jnp.sum(weights * variance, axis=0)


def unit(h: Hypotheses, std: Array, noise_std: Array) -> Array:
    """What turns a standardised bias into an offset of the forecast, whose deviation is `std`.

    Where the state stays uncertain, the innovations are measured in far more than the noise.
    A band that has widened since, as it does further ahead, makes the bias no larger.
    """
    return noise_std if h.unit is None else jnp.minimum(h.unit, std)


def _discount(h: Hypotheses, stale: Array) -> Array:
    """The factor on the variance that is due to θ: small errors refute a large one.

    A bias that the forecast has taken off is no error, until its estimate goes stale.
    """
    square = h.mean_square
    if h.unbiased_square is not None:
        square = h.unbiased_square + stale**2 * jnp.maximum(square - h.unbiased_square, 0)
    return 1 / jnp.maximum(h.epistemic / (_EPISTEMIC_SHARE * square), 1)


def band(h: Hypotheses, scale: Array, variance: Array, epistemic: Array, fading: Array) -> Array:
    """A forecast's variance, from the model's own and from that which is due to θ.

    Recent innovations say less and less of the rows further ahead. A calm spell ends, and the
    model's error, which a measured bias held to its share, returns in full.
    """
    stale = 1 - fading**h.age
    scale += stale * jnp.maximum(1 - scale, 0)
    growth = 1 + stale * (1 / _EPISTEMIC_SHARE - 1)
    return scale * variance + _discount(h, stale) * growth * epistemic


def update(
    h: Hypotheses, innovation: Array, offset: Array, epistemic: Array, variance: Array
) -> Hypotheses:
    """Take an innovation, NaN without a measurement, and the part of it that was forecast.

    `variance` is what the model expects of it, and `epistemic` what θ's uncertainty adds.
    """
    std = jnp.sqrt(variance)
    innovation, offset, epistemic = innovation / std, offset / std, epistemic / variance
    measured, (bias_rate, persistence, trend, variance_rate) = ~jnp.isnan(innovation), h.rates
    error = jnp.where(measured, innovation - h.bias, 0.0)
    deviance = jnp.log(h.variance) + (_DEGREES + 1) * jnp.log1p(error**2 / h.variance / _DEGREES)
    rate, slow = variance_rate * measured, _SLOW * measured

    def smoothed(mean: Array, value: Array) -> Array:
        return (1 - slow) * mean + jnp.where(measured, slow * value, 0.0)

    updated = Hypotheses(
        persistence * (h.bias + bias_rate * error),
        h.variance + rate * (error**2 - h.variance + _REVERSION * (1 - h.variance)),
        jnp.where(measured, _FORGETTING * h.log_weight - deviance / 2, h.log_weight),
        jnp.where(measured, 0.0, h.age + 1),
        smoothed(h.epistemic, epistemic),
        smoothed(h.mean_square, innovation**2),
    )
    if h.unit is None:
        return updated
    # An offset that is right after a gap may be wrong within it, where nothing checks it.
    left = innovation - jnp.where(h.age == 0, offset, 0.0)
    updated = updated._replace(
        unbiased_square=smoothed(h.unbiased_square, left**2),
        unit=jnp.where(measured, std, h.unit),
    )
    if h.last is None:
        return updated
    # A trend is good for one row. Carried further, it overshoots an error that oscillates.
    change = jnp.where(measured & (h.age == 0), innovation - persistence * h.last, 0.0)
    return updated._replace(bias=updated.bias + trend * change, last=jnp.nan_to_num(innovation))
