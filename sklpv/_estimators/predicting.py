"""What both estimators predict, once they are fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_consistent_length, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted

from sklpv._data import rates, tables
from sklpv._data.gaps import Rules, Sampling
from sklpv._estimators.arguments import check_confidence, check_horizon
from sklpv._estimators.simulation import Fitted, Simulation, Simulator
from sklpv._forecasting.filter import Filter, to_user
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array, Seed
from sklpv._uncertainty import novelty

_START = dict.fromkeys(("records", "x0", "y_init"), True)


class Predicting(MultiOutputMixin, RegressorMixin, BaseEstimator):
    __metadata_request__predict: ClassVar = {**_START, "return_std": True, "return_cov": True}
    __metadata_request__score: ClassVar = _START

    uncertainty: str
    dt: float | None
    max_gap: int | str
    _fitted: Fitted
    model_: LPVModel

    def predict(
        self,
        X: ArrayLike,
        *,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
        return_std: bool = False,
        return_cov: bool = False,
    ) -> Any:
        """Simulate the model from the inputs alone.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs. Rows are consecutive samples.
        x0 : array-like of shape (n_states,), SimulationState, or dict of these, optional
            The initial state, or the ``final_state`` of a :meth:`simulate` to continue.
            A dict by label, or a 2-D array, gives each record its own. By default,
            the fitted ``x0_``.
        y_init : array-like of shape (n_first, n_outputs), or dict of these, optional
            The outputs measured at the first rows of X, or of each record. The
            initial state is estimated from them, and its uncertainty enters the bands.
        records : array-like of shape (n_samples,), optional
            The experiment of each row. Each is simulated on its own.
        return_std : bool, default=False
            Also return the standard deviation, noise included.
        return_cov : bool, default=False
            Also return the covariance between the outputs at each sample, noise included.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            Shaped like the y given to ``fit``.
        std : ndarray, shaped like `mean`
            Only with `return_std`.
        covariance : ndarray of shape (n_samples, n_outputs, n_outputs)
            Only with `return_cov`.
        """
        if return_std and return_cov:
            raise ValueError(
                "Ask for at most one of return_std and return_cov; `simulate` gives both."
            )
        if return_std or return_cov:
            result = self.simulate(X, x0=x0, y_init=y_init, records=records)
            return result.mean, result.std if return_std else result.covariance
        with self._simulator(X, x0, y_init, records) as simulator:
            return self._outputs(simulator.gather(simulator.mean(), "mean"))

    def predict_std(
        self,
        X: ArrayLike,
        *,
        kind: str = "total",
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
    ) -> Array:
        """Say how far each prediction can be trusted.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        kind : {"total", "epistemic", "aleatoric"}, default="total"
            The error of a new measurement; the part due to the model; or the part
            due to noise and disturbances. The squares of the last two add up to that of the first.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The standard deviation.
        """
        if kind not in ("total", "epistemic", "aleatoric"):
            raise ValueError(f"kind must be 'total', 'epistemic' or 'aleatoric'; got {kind!r}.")
        if kind == "total":
            return self.simulate(X, x0=x0, y_init=y_init, records=records).std
        with self._simulator(X, x0, y_init, records) as simulator:
            scaled = simulator.gather(simulator.distribution(), kind)
        return self._std(self._fitted.units.output_covariance(scaled))

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        confidence: float = 0.95,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
    ) -> tuple[Array, Array]:
        """Return the band that should hold each new measurement.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        confidence : float, default=0.95
            The probability that the band holds any one measurement.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        lower, upper : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        """
        check_confidence(confidence)
        result = self.simulate(X, x0=x0, y_init=y_init, records=records)
        half_width = ndtri((1 + confidence) / 2) * result.std
        return result.mean - half_width, result.mean + half_width

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Seed = None,
        *,
        noise: bool = True,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
    ) -> Array:
        """Draw whole trajectories from the predictive distribution.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The inputs.
        n_samples : int, default=1
            How many trajectories to draw.
        random_state : int, RandomState or None, default=None
            Seeds the draws.
        noise : bool, default=True
            Whether to add the measurement noise.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        with self._simulator(X, x0, y_init, records) as simulator:
            draws = simulator.sample(n_samples, check_random_state(random_state), noise)
            scaled = np.moveaxis(simulator.gather(draws, "mean"), -1, 0)
        return np.moveaxis(self._outputs(scaled), 0, -1)

    def simulate(
        self, X: ArrayLike, *, x0: Any = None, y_init: Any = None, records: Any = None
    ) -> Simulation:
        """Simulate, and return the bands, states, scheduling and final state too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        Simulation
            Pass its ``final_state`` as `x0` to continue with the next block of inputs.
        """
        with self._simulator(X, x0, y_init, records) as simulator:
            return self._simulation(simulator, simulator.layout.positions)

    def predict_ahead(
        self,
        X: ArrayLike,
        y: ArrayLike,
        horizon: int = 1,
        *,
        records: Any = None,
        return_std: bool = False,
    ) -> Any:
        """Forecast each row from the outputs measured some rows before it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The measured outputs. NaN is skipped.
        horizon : int, default=1
            Row k is predicted from the inputs up to row k and the outputs up to row
            ``k - horizon``. Rows that were lost from a time index count too.
        records : array-like of shape (n_samples,), optional
            The experiment of each row. Each starts anywhere that training went.
        return_std : bool, default=False
            Also return the standard deviation: of noise, disturbance, state and model.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            Shaped like the y given to ``fit``.
        std : ndarray, shaped like `mean`
            Only with `return_std`.
        """
        check_horizon(horizon)
        inputs, fitted = self._read_inputs(X, records), self._fitted
        outputs = tables.match_outputs(tables.read_outputs(y), fitted.units, "y")
        if len(outputs) != len(inputs.X):
            raise ValueError(
                f"X has {len(inputs.X)} rows and y has {len(outputs)}. Give an output for each "
                "row, with NaN where there is none."
            )
        rates.warn_of_other_units(outputs, fitted.units.y, "y", "y in fit")
        from sklpv._forecasting.forecaster import Forecaster  # JAX is slow to import

        with single_threaded_blas():
            forecaster = Forecaster(fitted.identified, self._calibrated, fitted.robust)
            band = forecaster.ahead(tables.to_records(inputs, outputs, fitted.units), int(horizon))
        mean, std = to_user(fitted.units, *map(inputs.layout.to_rows, band))
        return (mean, std) if return_std else mean

    def make_filter(self, *, drift: ArrayLike | None = None) -> Filter:
        """Return a running estimate of the state and the disturbance, which forecasts.

        Parameters
        ----------
        drift : float or array-like of shape (n_features,), optional
            Also estimate a random walk that adds to each input, with steps of this
            standard deviation. It takes the place of tracking the innovations' bias and
            variance, so 0 gives the model's plain extended Kalman filter.

        Returns
        -------
        Filter
            Without `drift`, its forecasts are those of :meth:`predict_ahead`.
        """
        check_is_fitted(self)
        fitted, timing = self._fitted, (self._time_rules(), self.dt is None)
        with single_threaded_blas():
            return Filter(
                fitted.identified, fitted.units, self._calibrated, fitted.robust, drift, *timing
            )

    def novelty(
        self, X: ArrayLike, *, x0: Any = None, y_init: Any = None, records: Any = None
    ) -> Array:
        """Measure how far each sample takes the model from its training regime.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The distance from the state and input to the nearest pair in training.
            Of samples like those in training, about 95% lie below 1.
        """
        with self._simulator(X, x0, y_init, records) as simulator:
            pieces = simulator.mean()
            states, v = (simulator.gather(pieces, name) for name in ("states", "signals"))
            return novelty.novelty(self._fitted.identified, states, v)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x0: Any = None,
        y_init: Any = None,
        records: Any = None,
    ) -> float:
        """Return the R² of the simulation, over the entries of y that are not NaN.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The measured outputs.
        sample_weight : array-like of shape (n_samples,), optional
            The weight of each row.
        x0, y_init, records : optional
            As in :meth:`predict`.

        Returns
        -------
        float
            The mean over the outputs.
        """
        mean = self.predict(X, x0=x0, y_init=y_init, records=records)
        measured = tables.match_outputs(tables.read_outputs(y), self._fitted.units, "y")
        weights = None if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(mean, measured, weights)
        return r2_of_measured(measured, mean.reshape(measured.shape), weights)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def _calibrated(self) -> bool:
        if self.uncertainty not in ("calibrated", "laplace"):
            raise ValueError(
                f"uncertainty must be 'calibrated' or 'laplace'; got {self.uncertainty!r}."
            )
        return self.uncertainty == "calibrated"

    @contextmanager
    def _simulator(self, X: Any, x0: Any, y_init: Any, records: Any) -> Iterator[Simulator]:
        inputs = self._read_inputs(X, records)
        rates.warn_of_earlier_outputs(y_init, X)
        with single_threaded_blas():
            yield Simulator(self._fitted, self._calibrated, inputs, x0, y_init)

    def _simulation(self, simulator: Simulator, samples: Array | slice) -> Simulation:
        """Return these samples of the grid."""
        pieces = simulator.distribution()
        mean, *parts = (
            simulator.stack(pieces, name)[samples] for name in ("mean", "epistemic", "aleatoric")
        )
        epistemic, aleatoric = map(self._fitted.units.output_covariance, parts)
        covariance, states = epistemic + aleatoric, simulator.states(pieces)[samples]
        X = simulator.layout.hold(simulator.inputs.X)[samples]
        with np.errstate(all="ignore"):  # a divergence has been warned of
            scheduling = self.model_.scheduling(states, X)
        return Simulation(
            self._outputs(mean),
            self._std(covariance),
            covariance,
            epistemic,
            states,
            scheduling,
            simulator.final_state(pieces),
        )

    def _read_inputs(self, X: Any, records: Any, learning: bool = False) -> tables.Inputs:
        """Read X for the fitted model. All that takes data after `fit` comes through here."""
        check_is_fitted(self)
        rules = self._time_rules()
        inputs = tables.read_inputs(self, X, records, rules, self._fitted.units)
        # Whoever sets dt may have an index that is not in seconds.
        rates.check_rate(inputs.layout.sampling, rules.expected, learning or self.dt is None)
        if learning and not rates.same_rate(self.dt, self._fitted.units.dt):
            raise ValueError(
                f"dt is {self.dt:g}, but the model was fitted at {self._fitted.units.dt:g}. "
                "Resample the data, or fit a new model."
            )
        return inputs

    def _time_rules(self, afresh: bool = False) -> Rules:
        max_gap = None
        if self.max_gap != "auto":
            max_gap = int(check_scalar(self.max_gap, "max_gap", Integral, min_val=0))
        if afresh:
            return Rules(max_gap, Sampling(step=self.dt))
        fitted = self._fitted
        expected = fitted.sampling or Sampling()
        if fitted.units.dt and not rates.seconds(expected):
            expected = replace(expected, calendar=None, step=fitted.units.dt)
        return Rules(max_gap, expected, None if fitted.sampling else frozenset(fitted.record_keys))

    def _outputs(self, scaled: Array) -> Array:
        units = self._fitted.units
        y = units.y.undo(scaled)
        return y[..., 0] if units.flat_output else y

    def _std(self, covariance: Array) -> Array:
        std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return std[:, 0] if self._fitted.units.flat_output else std


def r2_of_measured(y: Array, mean: Array, sample_weight: Array | None = None) -> float:
    """scikit-learn's R², averaged over the outputs, on the entries of y that are not NaN."""
    scores = [
        r2_score(
            column[rows],
            guess[rows],
            sample_weight=None if sample_weight is None else sample_weight[rows],
        )
        for column, guess, rows in zip(y.T, mean.T, np.isfinite(y).T, strict=True)
        if rows.any()
    ]
    if not scores:
        raise ValueError("y is all NaN, so there is nothing to score.")
    return float(np.mean(scores))
