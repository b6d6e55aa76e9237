"""The running estimate that `make_filter` returns."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sklpv._data import frames, rates
from sklpv._data.gaps import Rules
from sklpv._data.layout import Layout
from sklpv._data.timeline import find_time
from sklpv._estimation.records import delay
from sklpv._labels import in_order
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv.exceptions import DivergenceWarning

_LARGEST = 1e100


class Filter:
    """An extended Kalman filter on a fitted model, one sample at a time, in the user's units.

    Get one from ``make_filter``. It starts anywhere that the training data went. It
    pickles and copies, and later changes to the estimator do not reach it.

    Attributes
    ----------
    n_samples : int
        How many samples it has taken.
    """

    def __init__(
        self,
        model: Identified,
        units: Units,
        calibrated: bool,
        robust: bool,
        drift: ArrayLike | None,
        rules: Rules,
        strict_rate: bool,
    ) -> None:
        from sklpv._forecasting.forecaster import Forecaster  # JAX is slow to import

        n_features = len(units.feature_names)
        steps = np.asarray(0.0 if drift is None else in_order(drift, units.feature_names), float)
        if steps.shape not in ((), (n_features,)) or not np.all((steps >= 0) & np.isfinite(steps)):
            raise ValueError(
                f"drift must be a standard deviation, or one for each of the {n_features} "
                f"columns of X; got {drift!r}."
            )
        self._units, self._drift = units, (steps / units.X.spread)[units.order]
        self._forecaster = Forecaster(
            model, calibrated, robust, None if drift is None else self._drift
        )
        self._estimate = self._forecaster.constants.prior
        self._past = np.zeros((self._forecaster.n_past, n_features))
        self._rules, self._strict_rate, self.n_samples = rules, strict_rate, 0

    def __repr__(self) -> str:
        return f"Filter(n_states={len(self.state)}, n_samples={self.n_samples})"

    @property
    def state(self) -> Array:
        """For the next sample: the state of ``model_``, then the disturbance's and any drifts."""
        in_transit = self._units.in_transit(self._past, self._forecaster.delay)
        return self._to_user(len(in_transit)) @ np.append(self._estimate.mean, in_transit)

    @property
    def covariance(self) -> Array:
        """The covariance of `state`, for the model as fitted."""
        lags = np.array([lag for d in self._forecaster.delay for lag in range(d)])
        T = self._to_user(len(lags))
        return (
            T @ block_diag(self._estimate.covariance, np.diag(1.0 * (lags >= self.n_samples))) @ T.T
        )

    def update(self, u: ArrayLike, y: ArrayLike) -> Self:
        """Take one sample. If it is refused, the filter stays as it was.

        Parameters
        ----------
        u : array-like of shape (n_features,)
            A row of X.
        y : array-like of shape (n_outputs,)
            The outputs measured with it. NaN marks one that was not.

        Returns
        -------
        self
        """
        forecaster, v, outputs = self._forecaster, self._inputs(u, "u", True), self._outputs(y)
        past, vague = self._before(v), self.n_samples < forecaster.n_past
        row = delay(v, forecaster.delay, past)[0]
        estimate, _, lost = forecaster.update(self._estimate, row, outputs, vague)
        if lost:
            from sklpv._forecasting.forecaster import LOST

            warnings.warn(LOST, DivergenceWarning, stacklevel=2)
        self._estimate, self._past = estimate, np.concatenate([past, v])[1:]
        self.n_samples += 1
        return self

    def forecast(self, U: ArrayLike, return_std: bool = False) -> Any:
        """Predict the samples after the last update. The filter does not change.

        Parameters
        ----------
        U : array-like of shape (n_rows, n_features)
            The coming rows of X. The first is the next sample, whatever its time stamp.
        return_std : bool, default=False
            Also return the standard deviation of a measurement.

        Returns
        -------
        mean : ndarray of shape (n_rows,) or (n_rows, n_outputs)
            Shaped like the y given to ``fit``.
        std : ndarray, shaped like `mean`
            Only with `return_std`.
        """
        forecaster, v = self._forecaster, self._inputs(U, "U", False)
        layout = self._layout(U, v)
        v = layout.hold(v)
        vague = self.n_samples + np.arange(len(v)) < forecaster.n_past
        rows = delay(v, forecaster.delay, self._before(v))
        band = forecaster.run(self._estimate, rows, None, vague, 1)
        mean, std = to_user(self._units, *map(layout.to_rows, band))
        return (mean, std) if return_std else mean

    def _layout(self, U: Any, v: Array) -> Layout:
        """Read the time stamps as `predict` does. The row numbers of a plan say nothing."""
        timeline = find_time(U)[0]
        timeline = timeline if timeline and timeline.tick else None
        layout = Layout.of(len(v), None, timeline, self._rules, v)
        rates.check_rate(layout.sampling, self._rules.expected, self._strict_rate)
        if len(layout.pieces) > 1:
            raise ValueError(
                f"The time of U jumps at row {layout.pieces[1].rows[0]}, too far to bridge. Give a "
                "row for every coming sample."
            )
        return layout

    def _before(self, v: Array) -> Array:
        """Before the first sample, its inputs are taken as held."""
        return self._past if self.n_samples else np.tile(v[0], (len(self._past), 1))

    def _to_user(self, n_in_transit: int) -> Array:
        """From [x, d, drifts, inputs in transit], scaled, to `state`."""
        structure, units, size = self._forecaster.structure, self._units, len(self._estimate.mean)
        drifting = np.array(units.order)[self._drift > 0]
        spreads = (
            np.ones(structure.n_states),
            np.tile(units.y.spread, structure.n_lags),
            units.X.spread[drifting],
            np.ones(n_in_transit),
        )
        order = np.r_[
            : structure.n_states,
            size : size + n_in_transit,
            structure.n_states : structure.order,
            structure.order + np.argsort(drifting),
        ]
        return np.diag(np.concatenate(spreads))[order]

    def _inputs(self, values: Any, name: str, single: bool) -> Array:
        array = _read(values, self._units.feature_names, name, single)
        if not np.abs(array).max() < _LARGEST:
            raise ValueError(
                f"{name} contains NaN or infinity. The filter needs every input: "
                "repeat the last value."
            )
        return self._units.signals(array)

    def _outputs(self, values: Any) -> Array:
        array = _read(values, self._units.output_names, "y", True)[0]
        if (np.abs(array) > _LARGEST).any():
            raise ValueError("y contains infinity. Mark a lost measurement with NaN.")
        return self._units.y.apply(array)


def to_user(units: Units, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return a forecast's mean and standard deviation, shaped like the y of `fit`."""
    if np.abs(mean).max() > 1e6:
        warnings.warn(
            "The forecast diverges, and its large values mean nothing. Shorten the horizon, or "
            "keep the inputs in the range that the model was trained on.",
            DivergenceWarning,
            stacklevel=3,
        )
    mean, std = units.y.undo(mean), np.sqrt(variance) * units.y.spread
    return (mean[:, 0], std[:, 0]) if units.flat_output else (mean, std)


def _read(values: Any, names: tuple[str, ...], name: str, single: bool) -> Array:
    """Return rows with a column for each of `names`, by label if `values` has them all."""
    labels = values.keys() if hasattr(values, "keys") else getattr(values, "columns", ())
    if set(names) <= set(labels):
        values = np.transpose([values[key] for key in names])
    elif not names[0].endswith("[0]") and any(isinstance(key, str) for key in labels):
        raise ValueError(
            f"{name} has the labels {list(labels)}, but the model's are {list(names)}."
        )
    try:
        array = np.atleast_1d(frames.floats(values))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers; got {values!r}.") from error
    if array.ndim == 1:
        array = array[None] if single else array[:, None]
    if (
        array.ndim != 2
        or array.shape[1] != len(names)
        or len(array) == 0
        or (single and len(array) > 1)
    ):
        wanted = f"({len(names)},)" if single else f"(n_rows, {len(names)})"
        raise ValueError(
            f"{name} must have shape {wanted}, for {list(names)}; got {np.shape(values)}."
        )
    return array
