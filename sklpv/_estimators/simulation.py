"""Simulate a fitted model over the records of X, each from its own start."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sklpv._data import rates
from sklpv._data.calendars import clock_change
from sklpv._data.gaps import Sampling
from sklpv._data.layout import Layout, Piece
from sklpv._data.tables import Inputs, match_outputs, read_outputs
from sklpv._estimation import noise
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import widen
from sklpv._model.lpv import LPVModel
from sklpv._model.units import Units
from sklpv._selection.report import Selection
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.predictive import Prediction, Predictor
from sklpv._uncertainty.starts import Start
from sklpv.exceptions import DataWarning, DivergenceWarning

_RUNAWAY = 1e3  # times the training spread, for inputs within it
_OUT_OF_RANGE = (
    "The input has left the range that the model was trained on: train on inputs like it, or "
    "fit with stable=True."
)
UNSTABLE = (
    "The plant is unstable, and was recorded under feedback. Without that feedback any error "
    "grows without bound, so a free run cannot be trusted: use predict_ahead or make_filter."
)


class _LastRow(NamedTuple):
    """Lets the next block bridge the samples that were lost between the two."""

    time: float
    v: Array
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class SimulationState:
    """Where a simulation ended, with its uncertainty. Pass it as ``x0`` to go on.

    Attributes
    ----------
    x : ndarray of shape (n_states,)
        The state after the last sample.
    """

    x: Array
    _start: Start = field(repr=False)
    _theta: Array = field(repr=False)
    _last: _LastRow | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Simulation:
    """All that a simulation gives, in the user's units.

    Attributes
    ----------
    mean, std : ndarray
        The prediction and its total standard deviation, shaped like y in ``fit``.
    covariance, epistemic_covariance : ndarray of shape (n_samples, n_outputs, n_outputs)
        The total covariance, and the part of it that is not noise.
    states : ndarray of shape (n_samples, n_states)
        The state at each sample.
    scheduling : ndarray of shape (n_samples, n_scheduling)
        The scheduling trajectory.
    final_state : SimulationState or dict
        Where it ended. With ``records``, a dict of these by label.
    """

    mean: Array
    std: Array
    covariance: Array
    epistemic_covariance: Array
    states: Array
    scheduling: Array
    final_state: SimulationState | dict[Hashable, SimulationState]


@dataclass(frozen=True)
class Fitted:
    """The whole state of a fitted estimator."""

    identified: Identified
    units: Units
    record_keys: tuple[str, ...]
    scheduling_range: Array
    robust: bool
    fingerprints: tuple[str, str]  # of the training X and y
    form: Structure  # of `model_`, which has idle scheduling variables if the fit ended linear
    selection: Selection
    sampling: Sampling | None = None  # None in files of formats 1 and 2

    def model(self) -> LPVModel:
        identified = self.identified
        theta = widen(identified.structure, identified.posterior.theta, self.form)
        return self.units.model(self.form, theta, self.scheduling_range, identified.delay)

    def state(self, z: Array, past: Array | None) -> Array:
        """The state of `model_`: the plant's own, and then the inputs in transit."""
        x = z[..., : self.form.n_states]
        if past is None:
            return x.copy()
        return np.concatenate([x, self.units.in_transit(past, self.identified.delay)], axis=-1)


class Simulator:
    """One call of a predict method. It changes nothing, so threads can share an estimator."""

    def __init__(
        self, fitted: Fitted, calibrated: bool, inputs: Inputs, x0: Any, y_init: Any
    ) -> None:
        self.fitted, self.inputs, self.layout = fitted, inputs, inputs.layout
        self.predictor = Predictor(fitted.identified, calibrated)
        self.v = self.layout.hold(fitted.units.signals(inputs.X))  # on the grid
        self._x0 = _states_by_piece(x0, self.layout)
        self._history = self.layout.to_grid(
            _history(y_init, self.layout, fitted.units, len(inputs.X))
        )
        self._trained = {key: k for k, key in enumerate(fitted.record_keys)}

    def mean(self) -> list[Prediction]:
        return self._checked([self.predictor.mean(v, start) for v, start in self._starts(False)])

    def distribution(self) -> list[Prediction]:
        return self._checked(
            [self.predictor.distribution(v, start) for v, start in self._starts(True)]
        )

    def sample(
        self, n_draws: int, rng: np.random.RandomState, with_noise: bool
    ) -> list[Prediction]:
        n_sources = len(self.predictor.theta) + len(self.predictor.calibration.members)
        xi = rng.standard_normal((n_sources, n_draws))
        return self._checked(
            [
                self.predictor.sample(v, start, xi, rng, with_noise)
                for v, start in self._starts(True)
            ]
        )

    def stack(self, predictions: list[Prediction], name: str) -> Array:
        """Return a field of the pieces' predictions at each sample of the grid."""
        return np.concatenate([getattr(prediction, name) for prediction in predictions])

    def gather(self, predictions: list[Prediction], name: str) -> Array:
        """Return that field at each row of X."""
        return self.layout.to_rows(self.stack(predictions, name))

    def states(self, predictions: list[Prediction]) -> Array:
        """Return the state of `model_` at each sample of the grid."""
        return np.concatenate([self.fitted.state(p.states, p.pasts) for p in predictions])

    def final_state(self, predictions: list[Prediction]) -> Any:
        ends = {
            piece.label: SimulationState(
                self.fitted.state(p.end.belief.mean, p.end.past),
                p.end,
                self.predictor.theta,
                self._last_row(piece),
            )
            for piece, p in zip(self.layout.pieces, predictions, strict=True)
        }
        return ends if self.layout.labelled else ends[None]

    def _starts(self, with_bands: bool) -> list[tuple[Array, Start]]:
        pieces = zip(self.layout.pieces, self.layout.keys, self._x0, strict=True)
        return [
            (self.v[piece.samples], self._start(piece, key, x0, with_bands))
            for piece, key, x0 in pieces
        ]

    def _start(self, piece: Piece, key: str, x0: Any, with_bands: bool) -> Start:
        y = self._history[piece.samples]
        measured = np.flatnonzero(np.isfinite(y).any(axis=1))
        if x0 is not None and len(measured):
            raise ValueError(
                "x0 and y_init both set the initial state of one record. Give one of them."
            )
        if x0 is not None:
            return self._bridged(self._given_start(x0), x0, piece, with_bands)
        if len(measured):
            return self._observed_start(self.v[piece.samples], y[: measured[-1] + 1], with_bands)
        if key in self._trained:
            return self.predictor.start.fitted(self._trained[key])
        return self.predictor.start.unknown() if piece.after_gap else self.predictor.start.typical()

    def _observed_start(self, v: Array, y: Array, with_bands: bool) -> Start:
        if self.fitted.robust and np.isfinite(y).sum(axis=0).min() >= 7:
            y = noise.drop_spikes(y, v)
        return self.predictor.start.observed(v, y, with_bands)

    def _given_start(self, x0: Any) -> Start:
        if isinstance(x0, SimulationState):
            same = np.array_equal(x0._theta, self.predictor.theta)
            if not same or len(x0._start.others) != len(self.predictor.calibration.others):
                raise ValueError(
                    "x0 is the final state of another model, or of this one before it changed. "
                    "Start again from y_init."
                )
            return x0._start
        delay = self.fitted.identified.delay
        x, n_states = np.array(x0, float), self.fitted.form.n_states + sum(delay)
        if x.shape != (n_states,) or not np.isfinite(x).all():
            raise ValueError(f"x0 must hold {n_states} finite numbers for each record; got {x0!r}.")
        own, in_transit = np.split(x, [self.fitted.form.n_states])
        return self.predictor.start.given(own, self.fitted.units.past(in_transit, delay))

    def _last_row(self, piece: Piece) -> _LastRow | None:
        if piece.span is None:
            return None
        return _LastRow(piece.span[1], self.v[piece.samples][-1:].copy(), self.layout.sampling)

    def _bridged(self, start: Start, x0: Any, piece: Piece, with_bands: bool) -> Start:
        """Carry the final state of a block over the samples lost before the next block."""
        last, now = getattr(x0, "_last", None), self.layout.sampling
        if last is None or piece.span is None or last.sampling.calendar != now.calendar:
            return start
        known = now, last.sampling, self.fitted.sampling or now
        step = next((s.step for s in known if s.step and s.calendar == now.calendar), None)
        if step is None:
            return start
        elapsed = piece.span[0] - last.time
        if self.layout.naive:
            elapsed -= clock_change(piece.span[0], elapsed, step)
        missing = round(elapsed / step) - 1
        # Times that start again from zero belong to a new clock.
        if missing < 0 and piece.span[0] != 0 and last.time < piece.span[1]:
            warnings.warn(
                f"X repeats the last {-missing} samples of the simulation that x0 comes from, but "
                "x0 is the state after them. Drop them from X.",
                DataWarning,
                stacklevel=2,
            )
        if missing < 1:
            return start
        if missing > max(now.max_gap, last.sampling.max_gap):
            warnings.warn(
                f"X begins {missing} samples after the simulation that x0 comes from ended, too "
                "many to bridge, so that state is out of date. Use y_init, or raise max_gap.",
                DataWarning,
                stacklevel=2,
            )
            return start
        run = self.predictor.distribution if with_bands else self.predictor.mean
        return run(np.repeat(last.v, missing, axis=0), start).end

    def _checked(self, predictions: list[Prediction]) -> list[Prediction]:
        for piece, prediction in zip(self.layout.pieces, predictions, strict=True):
            size = np.abs(prediction.mean).reshape(len(prediction.mean), -1).max(axis=1)
            size /= max(np.abs(self.v[piece.samples]).max(), 1.0)
            if size.max() > _RUNAWAY:
                calm = np.flatnonzero(size[: np.argmax(size > _RUNAWAY)] < 10)
                began = self.layout.sources[piece.samples][calm[-1] + 1 if len(calm) else 0]
                warnings.warn(
                    f"The simulation diverges from sample {began} on, and its later values mean "
                    f"nothing. {UNSTABLE if self.fitted.identified.unstable else _OUT_OF_RANGE}",
                    DivergenceWarning,
                    stacklevel=2,
                )
                return predictions
        if self.fitted.identified.unstable:
            warnings.warn(UNSTABLE, DivergenceWarning, stacklevel=2)
        return predictions


def _states_by_piece(x0: Any, layout: Layout) -> list[Any]:
    if x0 is None:
        return [None] * len(layout.pieces)
    if hasattr(x0, "to_numpy"):
        x0 = x0.to_numpy()
    if not isinstance(x0, Mapping):
        if not hasattr(x0, "__len__") or all(np.isscalar(entry) for entry in x0):
            x0 = [x0] * len(layout.labels)
        elif len(x0) == len(layout.pieces):
            return list(x0)
    states = layout.by_label(x0, "x0")
    return [None if piece.after_gap else states.get(piece.label) for piece in layout.pieces]


def _history(y_init: Any, layout: Layout, units: Units, n_rows: int) -> Array:
    """Lay `y_init` along the rows of X, scaled, with NaN where it says nothing."""
    history = np.full((n_rows, len(units.output_names)), np.nan)
    if y_init is None:
        return history
    per_record = isinstance(y_init, Mapping) or getattr(y_init, "ndim", 0) == 3
    if isinstance(y_init, list | tuple) and layout.labelled:
        per_record = any(entry is None or getattr(entry, "shape", ()) for entry in y_init)
    if per_record:
        parts = [
            (layout.rows_of(label), y) for label, y in layout.by_label(y_init, "y_init").items()
        ]
    else:
        parts = [(np.arange(n_rows), y_init)]
    for rows, part in parts:
        if hasattr(part, "__len__") and len(part) == 0:
            continue
        y = match_outputs(read_outputs(part, "y_init"), units, "y_init")
        if len(y) > len(rows):
            raise ValueError(
                f"y_init has {len(y)} rows, but X has only {len(rows)} for it. "
                "It holds the outputs measured at the first rows of X, not before them."
            )
        rates.warn_of_other_units(y, units.y, "y_init", "y in fit")
        history[rows[: len(y)]] = units.y.apply(y)
    if np.isnan(history).all() and any(len(part) for _, part in parts):
        warnings.warn(
            "y_init is all NaN, so the default initial state is used.", DataWarning, stacklevel=2
        )
    return history
