"""The Kalman filter of a fitted model, over whole records, in scaled units."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._estimation.records import Records, delay
from sklpv._kernels.chunks import COMPILED_CHUNK, chunks, pad
from sklpv._kernels.xla import kalman
from sklpv._kernels.xla.adaptation import FADING, Hypotheses
from sklpv._kernels.xla.forecasts import forecast_chunk
from sklpv._kernels.xla.kalman import Constants, Estimate, Forecast
from sklpv._kernels.xla.packing import packed
from sklpv._kernels.xla.recursions import call
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.predictive import CEILING, Predictor
from sklpv._uncertainty.starts import WIDEN
from sklpv.exceptions import DivergenceWarning

LOST = (
    "The filter's state ran away, so it started afresh. The data have left the range that the "
    "model was trained on: check their units, or train on data like them."
)
_DIRECTIONS = 24
OUTLIER = 5.0  # standard deviations, for a robust model


class Forecaster:
    def __init__(
        self, model: Identified, calibrated: bool, robust: bool, drift: Array | None = None
    ) -> None:
        """`drift` is the standard deviation of a step of the random walk on each signal."""
        predictor, self.structure = Predictor(model, calibrated), model.structure
        self.delay = model.delay
        self.n_past = max(model.delay, default=0)
        adaptive = model.adaptive and drift is None  # both would follow the same errors
        drift = np.zeros(model.regime.v.shape[1]) if drift is None else drift
        start, steps = predictor.start.anywhere(model.regime_states(), WIDEN), drift[drift > 0]
        directions = _sketch(predictor.root * np.sqrt(predictor.calibration.inflation))
        # A drift starts as unknown as a hundred steps would leave it.
        covariance = np.diag(np.append(np.zeros(len(start.mean)), 100 * steps**2))
        covariance[: len(start.mean), : len(start.mean)] = start.root @ start.root.T
        prior = Estimate(
            np.pad(start.mean, (0, len(steps))),
            covariance,
            np.zeros((len(covariance), directions.shape[1])),
            Hypotheses.initial(self.structure.n_outputs, adaptive, model.calibration.revision),
        )
        self.constants = Constants(
            predictor.theta,
            directions,
            model.noise_covariance,
            np.eye(len(drift))[:, drift > 0],
            steps**2,
            prior,
            np.array(OUTLIER if robust else np.inf),
            np.array(FADING if adaptive and model.calibration.revision > 4 else 1.0),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "update"}

    @cached_property
    def update(self) -> Callable[..., tuple[Estimate, Forecast, Array]]:
        """`kalman.update` of one row: (state, v, y, vague)."""
        c, y = self.constants, np.zeros(self.structure.n_outputs)
        v = np.zeros(len(c.drift_columns))
        return packed(kalman.update, self.structure, c, c.prior, v, y, np.array(False))

    def ahead(self, records: Records, horizon: int) -> Forecast:
        """Forecast each row from the outputs `horizon` rows back."""
        return _joined([self._ahead(records.v[r], records.y[r], horizon) for r in records.slices])

    def run(
        self, state: Estimate, v: Array, y: Array | None, vague: Array, horizon: int
    ) -> Forecast:
        """Return the last row of the forecast from before each row of y."""
        y = np.full((len(v), self.structure.n_outputs), np.nan) if y is None else y
        # Horizons share a compiled kernel, as long as they fit in one more chunk.
        size, parts, was_lost = COMPILED_CHUNK, [], False
        reach = size * (2 + (horizon - 1) // size)
        for rows in chunks(len(y), size):
            n, further = rows.stop - rows.start, slice(rows.start, rows.start + reach)
            signals = pad(v[further], reach), pad(y[rows], size), pad(vague[further], reach)
            state, forecast, lost = call(
                forecast_chunk, self.structure, self.constants, state, n, horizon, *signals
            )
            parts.append(Forecast(forecast.mean[:n], forecast.variance[:n]))
            was_lost |= lost.any()
        if was_lost:
            warnings.warn(LOST, DivergenceWarning, stacklevel=2)
        mean, variance = _joined(parts)
        diverged = ~((np.abs(mean) < CEILING) & (variance < CEILING**2))
        return Forecast(np.where(diverged, CEILING, mean), np.where(diverged, CEILING**2, variance))

    def _ahead(self, v: Array, y: Array, horizon: int) -> Forecast:
        v, n, prior = delay(v, self.delay), len(v), self.constants.prior
        vague, parts = np.arange(n) < self.n_past, []
        if horizon > 1:  # these rows come before any output that they may use
            parts.append(self.run(prior, v[: horizon - 1], None, vague, 1))
        if horizon <= n:
            parts.append(self.run(prior, v, y[: n - horizon + 1], vague, horizon))
        return _joined(parts)


def _joined(parts: list[Forecast]) -> Forecast:
    return Forecast(*map(np.concatenate, zip(*parts, strict=True)))


def _sketch(root: Array) -> Array:
    """A few columns with the same outer product on average: a random projection."""
    if len(root) <= _DIRECTIONS:
        return root
    normals = np.random.default_rng(0).normal(size=(len(root), _DIRECTIONS))
    return root @ np.linalg.qr(normals)[0] * np.sqrt(len(root) / _DIRECTIONS)
