"""The LPV regressor."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sklpv._compat.sklearn import Interval, StrOptions
from sklpv._data import tables
from sklpv._estimation.fitting import Settings
from sklpv._estimation.records import Records
from sklpv._estimators import arguments, prior
from sklpv._estimators.base import StateSpaceRegressor, draw_seed
from sklpv._estimators.bla import BLAEstimator
from sklpv._estimators.checks import experiment, limits
from sklpv._kernels.partials import ACTIVATIONS
from sklpv._kernels.structure import Structure
from sklpv._linear.feedback import inspect_loop
from sklpv._linear.linear import despiked
from sklpv._linear.rest import begins_still
from sklpv._model.state_space import PlainStateSpace
from sklpv._model.units import Units
from sklpv._selection import linear_choice
from sklpv._selection.folds import needs_anchors
from sklpv._selection.identify import Outcome, identify, identify_linear
from sklpv._selection.linear_search import Given, LinearModel, LinearSearch
from sklpv._selection.nonlinear.structure_search import Freedom
from sklpv._selection.resume import resume
from sklpv._typing import Seed

if TYPE_CHECKING:
    import control

_MAX_ITER = {"lm": 200, "lbfgs": 6000}
_LBFGS_FROM = 1500  # parameters; benchmarks/scaling.py measures the crossover
_POSITIVE = Interval(Real, 0, None, closed="neither")
_COUNT = Interval(Integral, 1, None, closed="left")


class LPVSSRegressor(StateSpaceRegressor):
    """A self-scheduled LPV state-space model of a nonlinear system, with uncertainty bands.

    A, B, C and D are affine in scheduling variables, which a small network
    computes from the state and the input. The fit is a MAP estimate under a
    Gaussian prior centred on the best linear approximation.

    Parameters
    ----------
    n_states : int, default=None
        The order. None takes the prior's, or chooses one from the data.
    n_scheduling : int or "auto", default=2
        The number of scheduling variables. 0 gives a Bayesian linear model.
        "auto" chooses from 2 to 4 by the data, and 0 if the result is linear.
    hidden_layer_sizes : sequence of int or "auto", default=(8,)
        The widths of the scheduling network's hidden layers. "auto" chooses one
        layer of 8 to 32 units from the data.
    activation : {"tanh", "relu", "logistic", "softplus", "identity"}, default="tanh"
        The activation of those layers.
    scheduling_map : {"bounded", "unbounded", "measured"}, default="bounded"
        "bounded" ends the network with tanh, and "unbounded", the paper's form,
        does not. "measured" has no network: the `scheduling_features` themselves
        are the scheduling variables, and the three parameters above are unused.
    scheduling_features : sequence of str or int, default=None
        Columns of X, such as a speed or a temperature, that schedule the model
        without being inputs to it.
    prior : BLAEstimator, FrozenEstimator or control.StateSpace, default=None
        The linear model. A BLAEstimator is cloned and fitted, unless it is frozen.
        None takes the one handed down a Pipeline, or fits one.
    lti_prior_variance : float or "auto", default="auto"
        The prior variance of the constant matrices, for scaled data and states.
    prior_variance : float or "auto", default="auto"
        That of the scheduled matrices and the network. "auto" loosens it for as
        long as held-out blocks of the training data improve.
    noise_covariance : float or array-like, default=None
        The covariance of the output noise in the units of y: a variance, one for
        each output, or a full matrix. It implies ``disturbance="none"``. None estimates it.
    disturbance : {"auto", "none", "residual", "output", "innovation"}, default="auto"
        The model of unmeasured disturbances. "none" is white output noise. "residual"
        fits the plant to its free run, and then an ARMA model to what is left.
        "output" estimates the two together (Box-Jenkins), and "innovation" lets
        the disturbance drive the state too. "auto" chooses from the data.
    delay : int or sequence of int, default=None
        The dead time in samples, or one for each input. None finds it from the
        data if `n_states` is None too. Otherwise it is the `delay` that a
        BLAEstimator prior was given, or 0.
    feedthrough : bool or "auto", default="auto"
        Whether the model has D. The scheduling sees the present input either way.
        "auto" is True unless the data hint at feedback, where D would learn the controller,
        or each record holds its inputs at one level.
    fit_intercept : bool, default=True
        Whether the equations have offsets. If False, the data are not centred.
    stable : bool, default=False
        Keep the state equation a contraction at every scheduling value, so that
        the state is bounded for every bounded input. Needs ``solver="lm"``.
    loss : {"squared_error", "robust"}, default="squared_error"
        "robust" all but ignores residuals beyond five standard deviations.
    uncertainty : {"calibrated", "laplace"}, default="calibrated"
        "laplace" is the paper's formula. "calibrated" adds coloured residuals,
        structural error and the disagreement between good optima. It can be
        changed after `fit`.
    solver : {"auto", "lm", "lbfgs"}, default="auto"
        Levenberg-Marquardt, or the paper's L-BFGS. "auto" chooses
        by the number of parameters.
    n_restarts : int, default=None
        The number of starts of the chosen structure. None takes 4, and 6 to 15 once they
        beat the linear model: fewer for costlier ones.
    max_iter : int, default=None
        The most iterations of any one solve. None is 200 for "lm" and 6000 for
        "lbfgs". With a number for `prior_variance`, a third as many Adam steps come first.
    tol : float, default=0.03
        Stop when an iteration gains less than this share of the cost's own
        standard deviation.
    warm_start : bool, default=False
        Make `fit` resume from the fitted model, on the same data or on new data. It
        searches no more: the order and the dead time stay, and a linear model stays linear.
    dt : float, default=None
        The sampling time, for plots and exports. None takes it from a time index.
    max_gap : int or "auto", default="auto"
        The most missing samples in a row that are bridged, with held inputs and
        missing outputs. A longer gap in the time of a data frame starts a new record.
        "auto" is 10, and more in a log that holds only the changes.
    n_jobs : int, default=None
        How many candidates to fit at once. -1 uses all cores. The result is the same.
    random_state : int, RandomState or None, default=None
        Seeds the restarts.
    verbose : int, default=0
        Whether to show progress bars.

    Attributes
    ----------
    model_ : LPVModel
        The model, in the units of X and y.
    prior_ : BLAEstimator or control.StateSpace
        The linear model that the prior is centred on.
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
    >>> from sklpv import LPVSSRegressor
    >>> rng = np.random.default_rng(0)
    >>> u = rng.normal(size=(600, 1))
    >>> y = np.tanh(lfilter([0, 1], [1, -0.8], u[:, 0])) + 0.01 * rng.normal(size=600)
    >>> model = LPVSSRegressor(n_states=1, random_state=0).fit(u[:400], y[:400])
    >>> mean, std = model.predict(u[400:], y_init=y[400:410], return_std=True)
    >>> bool(np.std(mean - y[400:]) < 0.02)
    True
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **StateSpaceRegressor._parameter_constraints,
        "n_scheduling": [Interval(Integral, 0, None, closed="left"), StrOptions({"auto"})],
        "hidden_layer_sizes": ["array-like", _COUNT, StrOptions({"auto"})],
        "activation": [StrOptions(set(ACTIVATIONS))],
        "scheduling_map": [StrOptions({"bounded", "unbounded", "measured"})],
        "scheduling_features": ["array-like", str, Integral, None],
        "prior": "no_validation",
        "lti_prior_variance": [_POSITIVE, StrOptions({"auto"})],
        "prior_variance": [_POSITIVE, StrOptions({"auto"})],
        "noise_covariance": [_POSITIVE, "array-like", None],
        "stable": ["boolean"],
        "solver": [StrOptions({"auto", "lm", "lbfgs"})],
        "n_restarts": [_COUNT, None],
        "max_iter": [_COUNT, None],
        "warm_start": ["boolean"],
    }

    def __init__(
        self,
        n_states: int | None = None,
        *,
        n_scheduling: int | str = 2,
        hidden_layer_sizes: Sequence[int] | str = (8,),
        activation: str = "tanh",
        scheduling_map: str = "bounded",
        scheduling_features: Sequence[str | int] | None = None,
        prior: Any = None,
        lti_prior_variance: float | str = "auto",
        prior_variance: float | str = "auto",
        noise_covariance: ArrayLike | None = None,
        disturbance: str = "auto",
        delay: int | Sequence[int] | None = None,
        feedthrough: bool | str = "auto",
        fit_intercept: bool = True,
        stable: bool = False,
        loss: str = "squared_error",
        uncertainty: str = "calibrated",
        solver: str = "auto",
        n_restarts: int | None = None,
        max_iter: int | None = None,
        tol: float = 0.03,
        warm_start: bool = False,
        dt: float | None = None,
        max_gap: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.n_scheduling = n_scheduling
        self.hidden_layer_sizes = hidden_layer_sizes
        self.activation = activation
        self.scheduling_map = scheduling_map
        self.scheduling_features = scheduling_features
        self.prior = prior
        self.lti_prior_variance = lti_prior_variance
        self.prior_variance = prior_variance
        self.noise_covariance = noise_covariance
        self.disturbance = disturbance
        self.delay = delay
        self.feedthrough = feedthrough
        self.fit_intercept = fit_intercept
        self.stable = stable
        self.loss = loss
        self.uncertainty = uncertainty
        self.solver = solver
        self.n_restarts = n_restarts
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.dt = dt
        self.max_gap = max_gap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, records: Any = None) -> Self:
        """Fit the model and its posterior.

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
        resuming = self.warm_start and self.__sklearn_is_fitted__()
        with self._all_or_nothing():
            if resuming:
                inputs = self._read_inputs(X, records, learning=True)
            else:
                inputs = self._read_first_inputs(X, records)
            outputs = tables.read_targets(self, y, len(inputs.X))
            if resuming:
                self._resume(inputs, outputs)
            else:
                self._fit_afresh(X, inputs, outputs)
        return self

    def to_control(self) -> "control.NonlinearIOSystem":
        """Return the model as a python-control system, in the units of X and y.

        Returns
        -------
        control.NonlinearIOSystem
            Its response from ``x0_`` equals :meth:`predict`.
        """
        check_is_fitted(self)
        return self.model_.to_control()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__().items()
        return {k: PlainStateSpace.of(v) if hasattr(v, "nstates") else v for k, v in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {k: v.restore() if isinstance(v, PlainStateSpace) else v for k, v in state.items()}
        )

    def _fit_afresh(self, X: Any, inputs: tables.Inputs, outputs: tables.Outputs) -> None:
        units = self._units(
            inputs, outputs, arguments.scheduling_columns(self.scheduling_features, inputs)
        )
        records = tables.to_records(inputs, outputs.y, units)
        smallest = self._structure(self.n_states or 1, units)
        self._settings(smallest, units)  # refuse bad settings before any work
        limits.check_size(smallest, records, self.stable)
        experiment.warn_of_constant_scheduling(records, units)

        search, baseline = self._linear_baseline(X, smallest, records, inputs, outputs, units)
        template = replace(
            self._structure(baseline.design.n_states, units),
            feedthrough=search.template.feedthrough,
        )
        if template.n_scheduling == 0:
            outcome = identify_linear(search, baseline, "n_scheduling is 0")
        else:
            network = template.scheduling_map != "measured"
            freedom = Freedom(
                not (self.n_states or search.given),
                network and self.n_scheduling == "auto",
                network and _is_auto(self.hidden_layer_sizes),
            )
            first = replace(template, n_states=1) if freedom.n_states else template
            limits.check_size(first, records, self.stable)
            solver = self._settings(first, units)
            search.settings = replace(
                search.settings, solver=solver.solver, max_iter=solver.max_iter
            )
            outcome = identify(template, freedom, search, baseline, self.n_restarts)
        form = outcome.identified.structure.plant
        if outcome.selection.linear and self.n_scheduling != "auto":
            form = replace(template, n_states=form.n_states)
        self._keep(outcome, form, units, inputs, outputs, search.records)

    def _linear_baseline(
        self,
        X: Any,
        smallest: Structure,
        records: Records,
        inputs: tables.Inputs,
        outputs: tables.Outputs,
        units: Units,
    ) -> tuple[LinearSearch, LinearModel]:
        """Set `prior_`, and return the linear model that a nonlinear one must beat."""
        seed, settings = draw_seed(self.random_state), self._settings(smallest, units)
        self.prior_ = prior.resolve(self.prior, X, inputs, outputs, units)
        if self.prior_ is None:
            shared = self.get_params(deep=False).keys() & BLAEstimator().get_params().keys()
            self.prior_ = BLAEstimator(
                **{name: getattr(self, name) for name in shared - {"max_iter"}}
            )
            self.prior_.set_params(random_state=seed)
            if self.noise_covariance is not None:
                self.prior_.set_params(disturbance="none")
            search, best = prior.fit_to_inputs(self.prior_, inputs, outputs, units)
            search.settings = replace(
                settings,
                white=search.settings.white,
                feedback=search.settings.feedback,
                still_start=search.settings.still_start,
                same_start=search.settings.same_start,
                slowest=search.settings.slowest,
                strictly_proper=search.settings.strictly_proper,
                unstable=search.settings.unstable and not self.stable,
            )
            if units.scheduling_columns:  # which the linear estimator never saw
                template = replace(search.template, n_measured=smallest.n_measured)
                search = LinearSearch(
                    template,
                    replace(search.records, v=records.v),
                    search.settings,
                    seed,
                    search.workers,
                    search.delay,
                    search.forms,
                )
            return search, search.model(best.design)
        own_delay = isinstance(self.prior_, BLAEstimator) and (
            self.delay is not None or self.prior_.delay is not None or not self.n_states
        )
        centre = prior.as_affine(self.prior_, units, inputs.layout.dt, with_dead_time=not own_delay)
        delay = tuple(self.prior_.delay_.tolist()) if own_delay else (0,) * smallest.n_inputs
        smallest = replace(smallest, n_states=int(self.n_states or len(centre.A)))
        limits.check_size(smallest, records, self.stable)
        informed = True
        if isinstance(self.prior_, BLAEstimator):
            informed = not self.prior_._was_fitted_to(outputs)
            settings = replace(settings, slowest=self.prior_._slowest_for(outputs))
        search = self._linear_search(smallest, records, units, settings, seed, delay)
        search.given = Given(centre, prior.kalman_gain(self.prior_, units), informed)
        return linear_choice.choose(search, smallest.n_states, find_delay=False)

    def _resume(self, inputs: tables.Inputs, outputs: tables.Outputs) -> None:
        fitted = self._fitted
        previous, units, chosen = fitted.identified, fitted.units, fitted.selection.chosen
        columns = arguments.scheduling_columns(self.scheduling_features, inputs)
        records = self._more_records(inputs, outputs)
        form = self._structure(self.n_states or fitted.form.n_states, units, fitted.form)
        delay = tuple(self.delay_.tolist())
        wanted = (
            delay if self.delay is None else arguments.delays(self.delay, form.n_inputs, records)
        )
        before = fitted.form, units.scheduling_columns, previous.fit.norm is not None, delay
        disturbance = "none" if self.noise_covariance is not None else self.disturbance
        if disturbance == "auto":
            disturbance = "residual" if chosen.disturbance == "none" else chosen.disturbance
        corrects = disturbance == "innovation" and not previous.structure.corrected
        if (form, columns, self.stable, wanted) != before or corrects:
            raise ValueError(
                "warm_start cannot change the model's sizes, its form, its delay or `stable`. "
                "Set warm_start=False to fit the new model."
            )
        limits.check_size(previous.structure, records, self.stable)
        limits.check_stable_range(previous, records)
        settings = self._settings(previous.structure, units)
        records = despiked(records, settings.robust)
        loop = inspect_loop(records, form.n_inputs)
        experiment.warn_of_doubtful_data(records, units.input_names, form.n_states, loop)
        closed = fitted.selection.feedback and disturbance != "none" and not form.feedthrough
        settings = replace(
            settings,
            strictly_proper=closed,
            unstable=previous.unstable,
            slowest=self._slowest_for(outputs),
            still_start=begins_still(records),
            same_start=disturbance != "none" and needs_anchors(records),
        )
        identified = resume(previous, records, disturbance, settings, self._workers())
        selection = fitted.selection._resumed(identified.disturbance)
        if units.dt is None:
            units = replace(units, dt=inputs.layout.dt if self.dt is None else float(self.dt))
        sampling = self._fitted.sampling
        self._keep(Outcome(identified, selection), form, units, inputs, outputs, records)
        if sampling and sampling.step and inputs.layout.dt is None:  # the rate is still that one
            kept = replace(inputs.layout.sampling, calendar=sampling.calendar, step=sampling.step)
            self._fitted = replace(self._fitted, sampling=kept)
        if selection.linear and (allowed := self._structure(1, units)).n_scheduling:
            experiment.warn_of_new_nonlinearity(previous, identified, allowed, records, settings)

    def _structure(self, n_states: int, units: Units, fitted: Structure | None = None) -> Structure:
        """What is "auto" is as in the `fitted` structure, or where a search starts."""
        auto = fitted or Structure(1, 1, 1, n_scheduling=2, hidden=(8,))
        n_measured = len(units.scheduling_columns)
        direct = self.scheduling_map == "measured"
        if direct and not n_measured:
            raise ValueError(
                'scheduling_map="measured" needs scheduling_features, to name the columns.'
            )
        if n_measured and not (direct or self.n_scheduling):
            raise ValueError(
                "With n_scheduling=0 nothing would use the scheduling_features. Raise it."
            )
        structure = Structure(
            int(n_states),
            len(units.feature_names) - n_measured,
            len(units.output_names),
            n_measured,
            n_measured
            if direct
            else int(auto.n_scheduling if self.n_scheduling == "auto" else self.n_scheduling),
            auto.hidden
            if _is_auto(self.hidden_layer_sizes)
            else arguments.layer_sizes(self.hidden_layer_sizes),
            self.activation,
            self.scheduling_map,
            auto.feedthrough if self.feedthrough == "auto" else bool(self.feedthrough),
            bool(self.fit_intercept),
        )
        return structure if structure.n_scheduling else structure.linear

    def _settings(self, structure: Structure, units: Units) -> Settings:
        if self.stable and (self.solver == "lbfgs" or self.scheduling_map == "unbounded"):
            raise ValueError(
                'stable=True needs solver="lm" or "auto", '
                'and a scheduling_map that is not "unbounded".'
            )
        if self.noise_covariance is not None and self.disturbance not in ("auto", "none"):
            raise ValueError(
                "A given noise_covariance is that of white noise: leave it out, or use "
                'disturbance="none".'
            )
        solver = self.solver
        if solver == "auto":
            solver = "lbfgs" if structure.n_parameters >= _LBFGS_FROM and not self.stable else "lm"
        lti_variance, variance = (
            None if given == "auto" else float(given)
            for given in (self.lti_prior_variance, self.prior_variance)
        )
        return Settings(
            solver,
            self.max_iter or _MAX_ITER[solver],
            self.tol,
            arguments.noise_covariance(self.noise_covariance, units),
            lti_variance,
            variance,
            self.loss == "robust",
            bool(self.stable),
        )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
