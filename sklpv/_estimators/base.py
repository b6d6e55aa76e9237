"""What both estimators do once they are fitted."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_consistent_length, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted

from sklpv._compat.sklearn import Interval, StrOptions
from sklpv._data import rates, tables
from sklpv._data.gaps import Rules, Sampling
from sklpv._estimation import noise
from sklpv._estimation.fitting import Settings
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._estimators import arguments, limits
from sklpv._estimators.handoff import fingerprint
from sklpv._estimators.scores import r2_of_measured
from sklpv._estimators.simulation import Fitted, Simulation, Simulator
from sklpv._estimators.summary import summarise
from sklpv._export.casadi import to_casadi
from sklpv._forecasting.filter import Filter, to_user
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import widen
from sklpv._linear.dead_time import estimate_delays
from sklpv._linear.feedback import inspect_loop
from sklpv._linear.linear import despiked
from sklpv._model.posterior import Posterior
from sklpv._model.units import Scale, Units
from sklpv._parallel import Workers
from sklpv._selection.identify import Outcome
from sklpv._selection.linear_search import DISTURBANCES, LinearSearch
from sklpv._typing import Array, Seed
from sklpv._uncertainty import novelty, update

_START = dict.fromkeys(("records", "x0", "y_init"), True)


class StateSpaceRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    # Ignoring `records` would give a wrong model, so routing sends it without being asked.
    __metadata_request__fit: ClassVar = {"records": True}
    __metadata_request__predict: ClassVar = {**_START, "return_std": True, "return_cov": True}
    __metadata_request__score: ClassVar = _START

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "n_states": [Interval(Integral, 1, None, closed="left"), None],
        "disturbance": [StrOptions({"auto", *DISTURBANCES})],
        "delay": [Interval(Integral, 0, None, closed="left"), "array-like", None],
        "feedthrough": ["boolean", StrOptions({"auto"})],
        "fit_intercept": ["boolean"],
        "loss": [StrOptions({"squared_error", "robust"})],
        "uncertainty": [StrOptions({"calibrated", "laplace"})],
        "tol": [Interval(Real, 0, None, closed="left")],
        "dt": [Interval(Real, 0, None, closed="neither"), None],
        "max_gap": [Interval(Integral, 0, None, closed="left"), StrOptions({"auto"})],
        "n_jobs": [Integral, None],
        "random_state": ["random_state"],
        "verbose": ["verbose"],
    }

    n_states: int | None
    disturbance: str
    delay: Any
    feedthrough: bool | str
    n_jobs: int | None
    verbose: int
    fit_intercept: bool
    loss: str
    uncertainty: str
    dt: float | None
    max_gap: int | str
    _fitted: Fitted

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
        fitted = self._fitted
        with single_threaded_blas():
            return Filter(fitted.identified, fitted.units, self._calibrated, fitted.robust, drift)

    def to_casadi(self) -> Any:
        """Return the model as a CasADi function, in the units of X and y.

        Returns
        -------
        casadi.Function
            ``(x, u) -> (x_next, y)``. From ``x0_`` it gives :meth:`predict`.
        """
        check_is_fitted(self)
        return to_casadi(self.model_)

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

    def update_posterior(self, X: ArrayLike, y: ArrayLike, records: Any = None) -> Self:
        """Fold new records into the posterior, by the Woodbury recursion, without a refit.

        The bands narrow, and ``model_`` moves as far as its linearisation can be
        trusted. The noise covariance stays. For records from a new regime, refit.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The new inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The new outputs.
        records : array-like of shape (n_samples,), optional
            The experiment of each row.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        fitted, inputs = self._fitted, self._read_inputs(X, records, learning=True)
        new = self._more_records(inputs, tables.read_targets(self, y, len(inputs.X)))
        identified = fitted.identified
        limits.check_stable_range(identified, new)
        with self._all_or_nothing():
            for rows in new.slices:
                if np.isfinite(new.y[rows]).any():
                    identified = update.fold_in(
                        identified, Records.single(new.v[rows], new.y[rows]), fitted.robust
                    )
            self._publish(replace(fitted, identified=identified))
        return self

    def summary(self) -> str:
        """Describe the fitted model in a few lines.

        Returns
        -------
        str
        """
        check_is_fitted(self)
        return summarise(type(self).__name__, self._fitted, self.log_evidence_, self._calibrated)

    @property
    def posterior_(self) -> Posterior:
        """The Gaussian posterior over the parameters of ``model_``."""
        check_is_fitted(self)
        fitted = self._fitted
        return Posterior(
            fitted.identified, fitted.units, fitted.form, self.model_, self._calibrated
        )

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
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the estimator as it was if the work fails or is interrupted."""
        before = dict(vars(self))
        try:
            with single_threaded_blas():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    @contextmanager
    def _simulator(self, X: Any, x0: Any, y_init: Any, records: Any) -> Iterator[Simulator]:
        inputs = self._read_inputs(X, records)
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

    def _read_first_inputs(self, X: Any, records: Any) -> tables.Inputs:
        """Read X for a fit that starts afresh."""
        return tables.read_inputs(self, X, records, self._time_rules(afresh=True))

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

    def _more_records(self, inputs: tables.Inputs, outputs: tables.Outputs) -> Records:
        """Scale new training data as the first were."""
        units = self._fitted.units
        y = tables.match_outputs(outputs, units, "y")
        rates.warn_of_other_units(inputs.X, units.X, "X", "X in the first fit")
        rates.warn_of_other_units(y, units.y, "y", "y in the first fit")
        return tables.to_records(inputs, y, units)

    def _units(
        self,
        inputs: tables.Inputs,
        outputs: tables.Outputs,
        scheduling_columns: tuple[int, ...] = (),
    ) -> Units:
        held, y = inputs.layout.hold(inputs.X), inputs.layout.to_grid(outputs.y)
        y = noise.drop_spikes(y) if self.loss == "robust" else y
        X, box = Scale.standard(held, self.fit_intercept), Scale.to_unit_box(held)
        for k in scheduling_columns:
            X.centre[k], X.spread[k] = box.centre[k], box.spread[k]
        return Units(
            X,
            Scale.standard(y, self.fit_intercept),
            scheduling_columns,
            inputs.names or tables.default_names("u", inputs.X.shape[1]),
            outputs.names or tables.default_names("y", y.shape[1]),
            inputs.layout.dt if self.dt is None else float(self.dt),
            outputs.flat,
        )

    def _linear_search(
        self,
        template: Structure,
        records: Records,
        units: Units,
        settings: Settings,
        seed: int,
        delay: tuple[int, ...] | None = None,
    ) -> LinearSearch:
        """Inspect the records, warn of what limits them, and prepare the search."""
        clean = despiked(records, settings.robust)
        loop = inspect_loop(clean, template.n_inputs)
        limits.warn_of_doubtful_data(records, units.input_names, template.n_states, loop)
        if self.delay is not None:
            delay = arguments.delays(self.delay, template.n_inputs, records)
        elif delay is None:
            delay = (
                (0,) * template.n_inputs
                if self.n_states
                else estimate_delays(clean, template.n_inputs)
            )
        feedthrough = not loop.feedback if self.feedthrough == "auto" else bool(self.feedthrough)
        white = self.disturbance == "none" or settings.noise_covariance is not None
        if loop.unstable and (white or self.disturbance in ("residual", "output")):
            limits.warn_of_unstable_plant()
        settings = replace(
            settings,
            feedback=loop.feedback,
            strictly_proper=loop.feedback and not feedthrough and not white,
            unstable=loop.unstable
            and not white
            and self.disturbance in ("auto", "innovation")
            and not settings.stable,
        )
        forms = ["none"] if white else [self.disturbance]
        if forms == ["auto"]:
            # Feedback biases the simulation cost, and no held-out error would show it.
            forms = ["innovation"] if loop.feedback else ["residual", "innovation"]
        template = replace(template.linear, feedthrough=feedthrough)
        # A spike would linger in a disturbance model.
        records = records if white else clean
        return LinearSearch(template, records, settings, seed, self._workers(), delay, forms)

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, bool(self.verbose))

    def _keep(
        self,
        outcome: Outcome,
        form: Structure,
        units: Units,
        inputs: tables.Inputs,
        outputs: tables.Outputs,
        records: Records,
    ) -> None:
        """Store the result of a fit."""
        identified, selection = outcome
        records = records.delayed(identified.delay, identified.pasts)
        x = simulate(identified.structure, identified.fit.point, records).states[:, : form.n_states]
        model = units.model(
            form, widen(identified.structure, identified.posterior.theta, form), np.zeros((0, 2))
        )
        rho = model.scheduling(x, units.X.undo(records.v[:, np.argsort(units.order)]))
        self._publish(
            Fitted(
                identified,
                units,
                inputs.layout.keys,
                np.column_stack([rho.min(axis=0), rho.max(axis=0)]),
                self.loss == "robust",
                (fingerprint(inputs.X), fingerprint(outputs.y)),
                form,
                selection,
                inputs.layout.sampling,
            )
        )
        if not identified.fit.converged:
            warnings.warn(
                f"{type(self).__name__} was still improving after {self.n_iter_} iterations. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )

    def _publish(self, fitted: Fitted) -> None:
        identified, units = fitted.identified, fitted.units
        self._fitted = fitted
        self.model_ = fitted.model()
        self.n_states_ = self.model_.n_states
        self.disturbance_ = identified.disturbance
        self.delay_ = np.array(identified.delay or [0] * fitted.form.n_inputs)
        self.selection_ = fitted.selection
        self.noise_covariance_ = units.output_covariance(identified.noise_covariance)
        x0 = fitted.state(identified.posterior.x0, identified.pasts)
        self.x0_ = x0[0] if fitted.record_keys == ("",) else x0
        self.n_iter_ = identified.fit.n_iter
        self.log_evidence_ = identified.log_evidence - float(
            identified.counts @ np.log(units.y.spread)
        )

    def _outputs(self, scaled: Array) -> Array:
        units = self._fitted.units
        y = units.y.undo(scaled)
        return y[..., 0] if units.flat_output else y

    def _std(self, covariance: Array) -> Array:
        std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return std[:, 0] if self._fitted.units.flat_output else std


def check_confidence(confidence: float) -> None:
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")


def check_horizon(horizon: int) -> None:
    if not isinstance(horizon, Integral) or isinstance(horizon, bool) or horizon < 1:
        raise ValueError(f"horizon must be a positive integer, in samples; got {horizon!r}.")


def draw_seed(random_state: Seed) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))
