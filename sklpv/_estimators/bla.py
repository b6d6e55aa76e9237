"""The best linear approximation, as a regressor and as a step that hands itself on."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sklpv._compat.sklearn import Interval, StrOptions, output_library
from sklpv._data import tables
from sklpv._data.timeline import find_time
from sklpv._estimation.fitting import Settings
from sklpv._estimators import handoff
from sklpv._estimators.base import StateSpaceRegressor, draw_seed
from sklpv._estimators.checks import experiment, limits
from sklpv._kernels.structure import Structure
from sklpv._selection import linear_choice
from sklpv._selection.identify import identify_linear
from sklpv._selection.linear_search import LinearModel, LinearSearch
from sklpv._typing import Array, Seed

if TYPE_CHECKING:
    import control


class _Transformer(TransformerMixin, StateSpaceRegressor):
    """The plain transform, whose result `set_output` may rebuild as a DataFrame."""

    transform_output: str

    def transform(self, X: Any, *, records: Any = None) -> Any:
        if self.transform_output == "states":
            with self._simulator(X, None, None, records) as simulator:
                return simulator.layout.to_rows(simulator.states(simulator.mean()))
        return handoff.copy_of_inputs(X, output_library(self))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns of the result of `transform`.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the inputs, which must match those seen in ``fit``.

        Returns
        -------
        ndarray of str
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        if self.transform_output == "states":
            return np.array([f"state{k}" for k in range(self.n_states_)], object)
        return names

    def _signals(self, X: Any) -> Array:
        check_is_fitted(self)
        return tables.read_signals(self, X, find_time(X)[1], self._fitted.units)[0]


class _HandsItselfOn:
    """Attaches the model last of all. scikit-learn wraps no method of a plain class."""

    def transform(self: Any, X: ArrayLike, *, records: Any = None) -> Any:
        """Hand the model on with the inputs, or return its states.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs.
        records : array-like of shape (n_samples,), optional
            The experiment of each row. Only the states depend on it.

        Returns
        -------
        array-like
            X unchanged, in a container from which :class:`LPVSSRegressor` takes
            its prior; or, with ``transform_output="states"``, the simulated states.
        """
        if self.transform_output == "states":
            return _Transformer.transform(self, X, records=records)
        carried = handoff.CarriedPrior(copy.copy(self), handoff.fingerprint(self._signals(X)))
        return handoff.attach(_Transformer.transform(self, X), carried)

    def fit_transform(
        self: Any, X: ArrayLike, y: ArrayLike | None = None, records: Any = None
    ) -> Any:
        """Fit, then transform the same inputs.

        Parameters
        ----------
        X, y, records : array-like
            As in :meth:`fit`.

        Returns
        -------
        array-like
            As from :meth:`transform`.
        """
        return self.fit(X, y, records=records).transform(X, records=records)


class BLAEstimator(_HandsItselfOn, _Transformer):
    """The best linear approximation of a dynamic system, with uncertainty bands.

    Subspace estimates start a minimisation of the prediction error over the
    plant, its disturbance model and the initial states. Use it as the linear baseline, or put it
    before :class:`LPVSSRegressor` in a Pipeline, where it becomes the prior.

    Parameters
    ----------
    n_states : int, default=None
        The order. None chooses it from the data.
    disturbance : {"auto", "none", "residual", "output", "innovation"}, default="auto"
        The model of unmeasured disturbances. "none" is white output noise. "residual"
        fits the plant to its free run, and then an ARMA model to what is left.
        "output" estimates the two together (Box-Jenkins), and "innovation" lets
        the disturbance drive the state too. "auto" chooses from the data.
    delay : int or sequence of int, default=None
        The dead time in samples, or one for each input. None finds it from the
        data if `n_states` is None too, and is otherwise 0.
    feedthrough : bool or "auto", default="auto"
        Whether the input reaches the output within the same sample, through D.
        "auto" is True unless the data hint at feedback, where D would learn the controller,
        or each record holds its inputs at one level.
    fit_intercept : bool, default=True
        Whether the equations have offsets. If False, the data are not centred.
    loss : {"squared_error", "robust"}, default="squared_error"
        "robust" all but ignores residuals beyond five standard deviations.
    uncertainty : {"calibrated", "laplace"}, default="calibrated"
        "calibrated" widens the bands for coloured residuals and for the error
        that the fit absorbed; "laplace" does not.
    transform_output : {"inputs", "states"}, default="inputs"
        What `transform` returns.
    max_iter : int, default=100
        The most iterations of any one solve.
    tol : float, default=0.001
        Stop when an iteration gains less than this share of the cost's own
        standard deviation.
    dt : float, default=None
        The sampling time, for plots and exports. None takes it from a time index.
    max_gap : int or "auto", default="auto"
        The most missing samples in a row that are bridged, with held inputs and
        missing outputs. A longer gap in the time of a data frame starts a new record.
        "auto" is 10, and more in a log that holds only the changes.
    n_jobs : int, default=None
        How many orders or folds to fit at once. -1 uses all cores. The result is the same.
    random_state : int, RandomState or None, default=None
        Seeds the one start that is random.
    verbose : int, default=0
        Whether to show progress bars.

    Attributes
    ----------
    model_ : LPVModel
        The model, with no scheduling variable, in the units of X and y.
    n_states_ : int
        The length of its state: the order, and a state for each sample of dead time.
    delay_ : ndarray of shape (n_inputs,)
        The dead time of each input, in samples.
    disturbance_ : str
        The disturbance model: "none" if the residuals are white.
    selection_ : Selection
        What was tried and chosen, whether the result is linear, and why.
    noise_covariance_ : ndarray of shape (n_outputs, n_outputs)
        The covariance of the innovations: of the output noise, with no disturbance model.
    x0_ : ndarray of shape (n_states,) or (n_records, n_states)
        The initial state of the training record, or of each of several.
    log_evidence_ : float
        The log marginal likelihood of y.
    n_iter_ : int
        The iterations of the last solve.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> from sklpv import BLAEstimator
    >>> rng = np.random.default_rng(0)
    >>> u = rng.normal(size=(500, 1))
    >>> y = lfilter([0, 1], [1, -0.8], u[:, 0]) + 0.01 * rng.normal(size=500)
    >>> BLAEstimator(random_state=0).fit(u, y).model_.A.round(2)
    array([[[0.8]]])
    """

    __metadata_request__transform: ClassVar = {"records": True}

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **StateSpaceRegressor._parameter_constraints,
        "transform_output": [StrOptions({"inputs", "states"})],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
    }

    def __init__(
        self,
        n_states: int | None = None,
        *,
        disturbance: str = "auto",
        delay: int | Sequence[int] | None = None,
        feedthrough: bool | str = "auto",
        fit_intercept: bool = True,
        loss: str = "squared_error",
        uncertainty: str = "calibrated",
        transform_output: str = "inputs",
        max_iter: int = 100,
        tol: float = 0.001,
        dt: float | None = None,
        max_gap: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.disturbance = disturbance
        self.delay = delay
        self.feedthrough = feedthrough
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.uncertainty = uncertainty
        self.transform_output = transform_output
        self.max_iter = max_iter
        self.tol = tol
        self.dt = dt
        self.max_gap = max_gap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, records: Any = None) -> Self:
        """Fit the linear model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The inputs. Rows are consecutive samples.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outputs. NaN marks one that was not measured.
        records : array-like of shape (n_samples,), optional
            The experiment of each row. Each has its own initial state.

        Returns
        -------
        self
        """
        self._validate_params()
        with self._all_or_nothing():
            inputs = self._read_first_inputs(X, records)
            self._fit(inputs, tables.read_targets(self, y, len(inputs.X)))
        return self

    def to_control(self, *, offset_input: bool = False) -> "control.StateSpace":
        """Return the model as a python-control system, in the units of X and y.

        Parameters
        ----------
        offset_input : bool, default=False
            If True, add a last input, "offset", that brings in the offsets when it
            is held at 1. The response from ``x0_`` then equals :meth:`predict`.
            If X has a column of that name, this one is ``"offset_"``.

        Returns
        -------
        control.StateSpace
            Its ``params`` hold ``"state_offset"`` and ``"output_offset"``.
        """
        check_is_fitted(self)
        model = self.model_
        if offset_input:
            B, D = (
                np.dstack([model.B, model.state_offset]),
                np.dstack([model.D, model.output_offset]),
            )
            name = "offset"
            while name in model.feature_names:
                name += "_"
            model = replace(model, B=B, D=D, feature_names=(*model.feature_names, name))
        return model.frozen()

    def _fit(
        self, inputs: tables.Inputs, outputs: tables.Outputs
    ) -> tuple[LinearSearch, LinearModel]:
        """Return the search too, from which a nonlinear one can go on."""
        self._validate_params()
        units = self._units(inputs, outputs)
        records = tables.to_records(inputs, outputs.y, units)
        settings = Settings(max_iter=self.max_iter, tol=self.tol, robust=self.loss == "robust")
        sizes = int(self.n_states or 1), inputs.X.shape[1], outputs.y.shape[1]
        smallest = Structure(*sizes, intercept=bool(self.fit_intercept))
        limits.check_size(smallest, records)
        search = self._linear_search(
            smallest, records, units, settings, draw_seed(self.random_state)
        )
        search, best = linear_choice.choose(
            search, self.n_states and int(self.n_states), find_delay=self.delay is None
        )
        reason = "the estimator is linear"
        outcome = identify_linear(search, best, reason)
        if (other := linear_choice.reconsider(search, best)) is not best:
            best, outcome = other, identify_linear(search, other, reason)
        experiment.warn_of_curved_gain(search.settings.slowest)
        form = outcome.identified.structure.plant
        self._keep(outcome, form, units, inputs, outputs, search.records, search.late_lags)
        return search, best
