"""Simulate a fitted model over the records of X, each from its own start."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sklpv._data.layout import Layout, Piece
from sklpv._data.tables import Inputs, match_outputs, read_outputs
from sklpv._estimation import noise
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.predictive import Prediction, Predictor, Start
from sklpv.exceptions import DataWarning, DivergenceWarning

_RUNAWAY = 1e3  # times the training spread, for inputs within it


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


class Simulator:
    """One call of a predict method. It changes nothing, so threads can share an estimator."""

    def __init__(
        self, fitted: Fitted, calibrated: bool, inputs: Inputs, x0: Any, y_init: Any
    ) -> None:
        self.fitted, self.inputs, self.layout = fitted, inputs, inputs.layout
        self.predictor = Predictor(fitted.identified, calibrated)
        self.v = fitted.units.signals(inputs.X)
        self._x0 = _states_by_piece(x0, self.layout)
        self._history = _history(y_init, self.layout, fitted.units, len(self.v))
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

    def gather(self, predictions: list[Prediction], name: str) -> Array:
        """Put a field of the pieces' predictions back in the order of the rows of X."""
        stacked = np.concatenate([getattr(prediction, name) for prediction in predictions])
        result = np.empty_like(stacked)
        result[self.layout.order] = stacked
        return result

    def final_state(self, predictions: list[Prediction]) -> Any:
        ends = {
            piece.label: SimulationState(p.end.belief.mean.copy(), p.end, self.predictor.theta)
            for piece, p in zip(self.layout.pieces, predictions, strict=True)
        }
        return ends if self.layout.labelled else ends[None]

    def _starts(self, with_bands: bool) -> list[tuple[Array, Start]]:
        pieces = zip(self.layout.pieces, self.layout.keys, self._x0, strict=True)
        return [
            (self.v[piece.rows], self._start(piece, key, x0, with_bands))
            for piece, key, x0 in pieces
        ]

    def _start(self, piece: Piece, key: str, x0: Any, with_bands: bool) -> Start:
        y = self._history[piece.rows]
        measured = np.flatnonzero(np.isfinite(y).any(axis=1))
        if x0 is not None and len(measured):
            raise ValueError(
                "x0 and y_init both set the initial state of one record. Give one of them."
            )
        if x0 is not None:
            return self._given_start(x0)
        if len(measured):
            return self._observed_start(self.v[piece.rows], y[: measured[-1] + 1], with_bands)
        if key in self._trained:
            return self.predictor.fitted_start(self._trained[key])
        return self.predictor.unknown_start() if piece.after_gap else self.predictor.typical_start()

    def _observed_start(self, v: Array, y: Array, with_bands: bool) -> Start:
        if self.fitted.robust and np.isfinite(y).sum(axis=0).min() >= 7:
            y = noise.drop_spikes(y)
        return self.predictor.observed_start(v, y, with_bands)

    def _given_start(self, x0: Any) -> Start:
        if isinstance(x0, SimulationState):
            same = np.array_equal(x0._theta, self.predictor.theta)
            if not same or len(x0._start.others) != len(self.predictor.others):
                raise ValueError(
                    "x0 is the final state of another model, or of this one before it changed. "
                    "Start again from y_init."
                )
            return x0._start
        x, n_states = np.array(x0, float), self.predictor.structure.n_states
        if x.shape != (n_states,) or not np.isfinite(x).all():
            raise ValueError(f"x0 must hold {n_states} finite numbers for each record; got {x0!r}.")
        return self.predictor.given_start(x)

    def _checked(self, predictions: list[Prediction]) -> list[Prediction]:
        for piece, prediction in zip(self.layout.pieces, predictions, strict=True):
            size = np.abs(prediction.mean).reshape(len(piece.rows), -1).max(axis=1)
            size /= max(np.abs(self.v[piece.rows]).max(), 1.0)
            if size.max() > _RUNAWAY:
                calm = np.flatnonzero(size[: np.argmax(size > _RUNAWAY)] < 10)
                began = piece.rows[calm[-1] + 1 if len(calm) else 0]
                warnings.warn(
                    f"The simulation diverges from sample {began} "
                    "on, and its later values mean nothing. The input has left the range that the "
                    "model was trained on: train on inputs like it, or fit with stable=True.",
                    DivergenceWarning,
                    stacklevel=2,
                )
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
        history[rows[: len(y)]] = units.y.apply(y)
    if np.isnan(history).all() and any(len(part) for _, part in parts):
        warnings.warn(
            "y_init is all NaN, so the default initial state is used.", DataWarning, stacklevel=2
        )
    return history
