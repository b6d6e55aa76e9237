"""What the fits of both estimators share: read the data, prepare the search, keep the result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sklpv._compat.sklearn import Interval, StrOptions
from sklpv._data import rates, tables
from sklpv._estimation import noise
from sklpv._estimation.fitting import Settings
from sklpv._estimation.objective import simulate
from sklpv._estimation.records import Records
from sklpv._estimators import arguments
from sklpv._estimators.checks import experiment, limits, readings
from sklpv._estimators.handoff import fingerprint
from sklpv._estimators.predicting import Predicting
from sklpv._estimators.simulation import Fitted
from sklpv._estimators.summary import summarise
from sklpv._export.casadi import to_casadi
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import widen
from sklpv._linear.dead_time import estimate_delays
from sklpv._linear.feedback import inspect_loop
from sklpv._linear.linear import despiked
from sklpv._linear.rest import begins_still
from sklpv._model.posterior import Posterior
from sklpv._model.units import Scale, Units
from sklpv._parallel import Workers
from sklpv._selection.folds import needs_anchors
from sklpv._selection.identify import Outcome, identify
from sklpv._selection.linear_search import DISTURBANCES, LinearSearch
from sklpv._typing import Seed
from sklpv._uncertainty import update


class StateSpaceRegressor(Predicting):
    # Ignoring `records` would give a wrong model, so routing sends it without being asked.
    __metadata_request__fit: ClassVar = {"records": True}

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

    def to_casadi(self) -> Any:
        """Return the model as a CasADi function, in the units of X and y.

        Returns
        -------
        casadi.Function
            ``(x, u) -> (x_next, y)``. From ``x0_`` it gives :meth:`predict`.
        """
        check_is_fitted(self)
        return to_casadi(self.model_)

    def update_posterior(self, X: ArrayLike, y: ArrayLike, records: Any = None) -> Self:
        """Fold new records into the posterior, by the Woodbury recursion, without a refit.

        ``model_`` moves as far as its linearisation can be trusted: a nonlinear one
        seldom does. The bands narrow, except for the part of that move which was not
        made. The noise covariance stays, so a record that the model still misses by
        three times its noise gets a warning: refit then.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The new inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The new outputs. A slow one may have no reading in them.
        records : array-like of shape (n_samples,), optional
            The experiment of each row.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        fitted, inputs = self._fitted, self._read_inputs(X, records, learning=True)
        outputs = tables.read_targets(self, y, len(inputs.X), every_output=False)
        new = self._more_records(inputs, outputs)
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
        title, assumes_no_delay = type(self).__name__, bool(self.n_states) and self.delay is None
        return summarise(
            title, self._fitted, self.log_evidence_, self._calibrated, assumes_no_delay
        )

    @property
    def posterior_(self) -> Posterior:
        """The Gaussian posterior over the parameters of ``model_``."""
        check_is_fitted(self)
        fitted = self._fitted
        return Posterior(
            fitted.identified, fitted.units, fitted.form, self.model_, self._calibrated
        )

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

    def _read_first_inputs(self, X: Any, records: Any) -> tables.Inputs:
        """Read X for a fit that starts afresh."""
        return tables.read_inputs(self, X, records, self._time_rules(afresh=True))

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
        y = noise.drop_spikes(y, held) if self.loss == "robust" else y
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
        workers = self._workers()
        workers.start(identify)
        clean = despiked(records, settings.robust)
        loop = inspect_loop(clean, template.n_inputs)
        experiment.warn_of_doubtful_data(records, units.input_names, template.n_states, loop)
        if self.delay is not None:
            delay = arguments.delays(self.delay, template.n_inputs, records)
        elif delay is None:
            delay = (
                (0,) * template.n_inputs
                if self.n_states
                else estimate_delays(clean, template.n_inputs, loop.feedthrough)
            )
        # Without a move, D and each record's initial state can stand in for each other.
        identifiable = loop.feedthrough and not records.moves_only_between
        feedthrough = identifiable if self.feedthrough == "auto" else bool(self.feedthrough)
        white = self.disturbance == "none" or settings.noise_covariance is not None
        if loop.unstable and (white or self.disturbance in ("residual", "output")):
            experiment.warn_of_unstable_plant()
        settings = replace(
            settings,
            white=white,
            feedback=loop.feedback,
            still_start=begins_still(records),
            same_start=not white and needs_anchors(clean),
            strictly_proper=loop.feedback and not feedthrough and not white,
            unstable=loop.unstable
            and not white
            and self.disturbance in ("auto", "innovation")
            and not settings.stable,
        )
        forms = ["none"] if white else [self.disturbance]
        if forms == ["auto"]:
            # Feedback biases the simulation cost, and no held-out error would show it.
            biased = loop.feedback and not loop.feedthrough
            forms = ["innovation", "output", "residual"][: 2 if biased else 3]
        template = replace(template.linear, feedthrough=feedthrough)
        return LinearSearch(template, clean, settings, seed, workers, delay, forms)

    def _was_fitted_to(self, outputs: tables.Outputs) -> bool:
        return self._fitted.fingerprints[1] == fingerprint(outputs.y)

    def _slowest_for(self, outputs: tables.Outputs) -> float:
        """The fit's limit on the time constants. Other records may show a slower mode."""
        return self._fitted.identified.slowest if self._was_fitted_to(outputs) else np.inf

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
        late_lags: tuple[int, ...] = (),
    ) -> None:
        """Store the result of a fit, and warn of what its errors show."""
        identified, selection = outcome
        delayed = records.delayed(identified.delay, identified.pasts)
        states, predictions, _ = simulate(identified.structure, identified.fit.point, delayed)
        x = states[:, : form.n_states]
        model = units.model(
            form, widen(identified.structure, identified.posterior.theta, form), np.zeros((0, 2))
        )
        rho = model.scheduling(x, units.X.undo(delayed.v[:, np.argsort(units.order)]))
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
        predictions[records.ages < identified.structure.n_lags] = np.nan  # from a guessed past
        log = readings.Log(
            records,
            inputs.layout.sources,
            units,
            records.y - predictions,
            identified.residual_std if selection.feedback and not identified.unstable else None,
            self.loss == "robust",
        )
        if not log.warn_of_faults():  # which can pass for a late path
            experiment.warn_of_late_paths(late_lags, form.n_states, units.input_names)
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


def draw_seed(random_state: Seed) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))
