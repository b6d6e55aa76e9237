"""The Kalman filter of a fitted model, over whole records, in scaled units."""

import warnings
from typing import NamedTuple

import numpy as np

from sklpv._estimation.records import Records, delay
from sklpv._kernels.chunks import COMPILED_CHUNK, chunks, pad
from sklpv._kernels.xla import kalman
from sklpv._kernels.xla.kalman import Constants, Estimate, Forecast
from sklpv._kernels.xla.recursions import call
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.predictive import CEILING, WIDEN, Predictor
from sklpv.exceptions import DivergenceWarning

LOST = (
    "The filter's state ran away, so it started afresh. The data have left the range that the "
    "model was trained on: check their units, or train on data like them."
)
_DIRECTIONS = 24
_OUTLIER = 5.0  # standard deviations, for a robust model


class Band(NamedTuple):
    mean: Array
    variance: Array


class Forecaster:
    def __init__(
        self, model: Identified, calibrated: bool, robust: bool, drift: Array | None = None
    ) -> None:
        """`drift` is the standard deviation of a step of the random walk on each signal."""
        predictor, self.structure = Predictor(model, calibrated), model.structure
        self.delay, self.volatility = model.delay, model.volatility if calibrated else None
        self.n_past = max(model.delay, default=0)
        drift = np.zeros(model.regime.v.shape[1]) if drift is None else drift
        start, steps = predictor.anywhere(model.regime_states(), WIDEN), drift[drift > 0]
        directions = _sketch(predictor.root * np.sqrt(predictor.calibration.inflation))
        # A drift starts as unknown as a hundred steps would leave it.
        covariance = np.diag(np.append(np.zeros(len(start.mean)), 100 * steps**2))
        covariance[: len(start.mean), : len(start.mean)] = start.root @ start.root.T
        prior = Estimate(
            np.pad(start.mean, (0, len(steps))),
            covariance,
            np.zeros((len(covariance), directions.shape[1])),
        )
        self.constants = Constants(
            predictor.theta,
            directions,
            model.noise_covariance,
            np.eye(len(drift))[:, drift > 0],
            steps**2,
            prior,
            np.array(_OUTLIER if robust else np.inf),
        )

    def ahead(self, records: Records, horizon: int) -> Band:
        """Forecast each row from the outputs `horizon` rows back."""
        bands = [self._ahead(records.v[rows], records.y[rows], horizon) for rows in records.slices]
        return Band(*map(np.concatenate, zip(*bands, strict=True)))

    def _ahead(self, v: Array, y: Array, horizon: int) -> Band:
        v, n = delay(v, self.delay), len(v)
        horizon, vague = min(horizon, n + 1), np.arange(n) < self.n_past
        blind = self.run(self.constants.prior, v[:horizon], None, vague[:horizon], 1)[0]
        if horizon > n:
            return self.band(blind, 1.0, 1)
        first, last, lost = self.run(self.constants.prior, v, y[: n - horizon + 1], vague, horizon)
        scale: Array | float = 1.0
        if self.volatility:
            scales = self.volatility.scales(self.squares(first, y[: len(lost)]))[:-1]
            scale = np.pad(scales, ((horizon - 1, 0), (0, 0)), constant_values=1)
        joined = Forecast(
            *(np.vstack([a[: horizon - 1], b]) for a, b in zip(blind, last, strict=True))
        )
        if lost.any():
            warnings.warn(LOST, DivergenceWarning, stacklevel=2)
        return self.band(joined, scale, horizon)

    def run(
        self, state: Estimate, v: Array, y: Array | None, vague: Array, horizon: int
    ) -> tuple[Forecast, Forecast, Array]:
        """Return the first and the last row of the forecast from before each row of y."""
        y = np.full((len(v), self.structure.n_outputs), np.nan) if y is None else y
        # Horizons share a compiled kernel, as long as they fit in one more chunk.
        size, parts = COMPILED_CHUNK, []
        reach = size * (2 + (horizon - 1) // size)
        for rows in chunks(len(y), size):
            n, further = rows.stop - rows.start, slice(rows.start, rows.start + reach)
            signals = pad(v[further], reach), pad(y[rows], size), pad(vague[further], reach)
            state, first, last, lost = call(
                kalman.forecast_chunk, self.structure, self.constants, state, n, horizon, *signals
            )
            parts.append([rows[:n] for rows in (*first, *last, lost)])
        columns = [np.concatenate(part) for part in zip(*parts, strict=True)]
        return Forecast(*columns[:3]), Forecast(*columns[3:6]), columns[6]

    def squares(self, forecast: Forecast, y: Array) -> Array:
        """The squared, standardised innovations."""
        with np.errstate(all="ignore"):
            return (y - forecast.mean) ** 2 / forecast.variance

    def band(self, forecast: Forecast, scale: Array | float, steps: Array | int) -> Band:
        if self.volatility:
            scale = self.volatility.ahead(np.asarray(scale), steps)
        with np.errstate(all="ignore"):
            variance = scale * forecast.variance + forecast.model_variance
            lost = ~((np.abs(forecast.mean) < CEILING) & (variance < CEILING**2))
        return Band(np.where(lost, CEILING, forecast.mean), np.where(lost, CEILING**2, variance))


def _sketch(root: Array) -> Array:
    """A few columns with the same outer product on average: a random projection."""
    if len(root) <= _DIRECTIONS:
        return root
    normals = np.random.default_rng(0).normal(size=(len(root), _DIRECTIONS))
    return root @ np.linalg.qr(normals)[0] * np.sqrt(len(root) / _DIRECTIONS)
