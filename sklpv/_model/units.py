"""Between the user's units and the scaled ones that inference works in."""

from dataclasses import dataclass

import numpy as np

from sklpv._kernels.structure import Structure
from sklpv._linear.basis import Affine, full_columns
from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


@dataclass(frozen=True)
class Scale:
    centre: Array
    spread: Array

    @classmethod
    def standard(cls, values: Array, centred: bool) -> "Scale":
        """Give each column unit mean square. A constant column keeps its size as its unit."""
        centre = np.nanmean(values, axis=0) * centred
        return cls._guarded(centre, np.sqrt(np.nanmean((values - centre) ** 2, axis=0)))

    @classmethod
    def to_unit_box(cls, values: Array) -> "Scale":
        low, high = values.min(axis=0), values.max(axis=0)
        return cls._guarded((high + low) / 2, (high - low) / 2)

    @classmethod
    def _guarded(cls, centre: Array, spread: Array) -> "Scale":
        constant = spread <= 1e-12 * np.abs(centre)
        return cls(centre, np.where(constant, np.where(centre == 0, 1.0, np.abs(centre)), spread))

    def apply(self, values: Array) -> Array:
        return (values - self.centre) / self.spread

    def undo(self, scaled: Array) -> Array:
        return scaled * self.spread + self.centre


@dataclass(frozen=True)
class Units:
    """What the columns of X and y are, and how they are scaled."""

    X: Scale
    y: Scale
    scheduling_columns: tuple[int, ...]
    feature_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float | None
    flat_output: bool  # y came as a vector

    @property
    def order(self) -> list[int]:
        """The columns of X as the kernels take them: inputs first."""
        inputs = [k for k in range(len(self.feature_names)) if k not in self.scheduling_columns]
        return inputs + list(self.scheduling_columns)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(self.feature_names[k] for k in self.order if k not in self.scheduling_columns)

    def signals(self, X: Array) -> Array:
        return np.ascontiguousarray(self.X.apply(X)[:, self.order])

    def output_covariance(self, scaled: Array) -> Array:
        return scaled * np.outer(self.y.spread, self.y.spread)

    def scale_linear(self, model: Affine) -> Affine:
        inputs = self.order[: model.B.shape[1]]
        centre, spread, y = self.X.centre[inputs], self.X.spread[inputs], self.y
        A, B, b, C, D, d = model
        rows = y.spread[:, None]
        return Affine(
            A, B * spread, b + B @ centre, C / rows, D * spread / rows, y.apply(d + D @ centre)
        )

    def in_transit(self, past: Array, delay: tuple[int, ...]) -> Array:
        """The states that hold the dead time: each input's last values, scaled, newest first."""
        columns = [past[..., ::-1, k][..., :d] for k, d in enumerate(delay)]
        return np.concatenate([np.zeros((*past.shape[:-2], 0)), *columns], axis=-1)

    def past(self, in_transit: Array, delay: tuple[int, ...]) -> Array:
        """The inverse of `in_transit`."""
        past = np.zeros((max(delay, default=0), len(self.feature_names)))
        for k, values in enumerate(np.split(in_transit, np.cumsum(delay, dtype=int))[:-1]):
            past[::-1, k][: len(values)] = values
        return past

    def model(
        self,
        structure: Structure,
        theta: Array,
        scheduling_range: Array,
        delay: tuple[int, ...] = (),
    ) -> LPVModel:
        """Fold the scaling into the weights. The map from θ is affine."""
        weights, n = structure.unpack(theta), structure.n_states + sum(delay)
        inputs, measured = np.split(np.array(self.order), [structure.n_inputs])
        f = full_columns(structure, weights.state, True).swapaxes(0, 1)
        h = full_columns(structure, weights.output, structure.feedthrough).swapaxes(0, 1)
        f, h = (_read_delayed(M, structure.n_states, delay) for M in (f, h))
        f = np.concatenate([f, _shift_registers(f.shape, delay)], axis=1)
        h = h * self.y.spread[:, None]
        h[0, :, -1] += self.y.centre
        for M in f, h:
            self._unscale_columns(M[..., n:-1], M[..., -1], inputs)

        layers = [
            (W.copy(), np.zeros(len(W)) if b is None else b.copy())
            for W, b in structure.layers(weights.network)
        ]
        if layers:
            W, b = layers[0] = _read_delayed(layers[0][0], structure.n_states, delay), layers[0][1]
            self._unscale_columns(W[:, n:], b, np.array(self.order))
            W[:, n:] = W[:, n:][:, np.argsort(self.order)]
        elif structure.n_scheduling:  # rho is the measured signal itself
            for M in f, h:
                self._unscale_columns(np.moveaxis(M[1:], 0, -1), M[0], measured)
            layers = [(np.eye(n + len(self.order))[n + measured], np.zeros(len(measured)))]
        return LPVModel(
            A=f[..., :n],
            B=f[..., n:-1],
            state_offset=f[..., -1],
            C=h[..., :n],
            D=h[..., n:-1],
            output_offset=h[..., -1],
            layers=tuple(layers),
            activation=structure.activation,
            bounded=structure.scheduling_map == "bounded",
            scheduling_range=scheduling_range,
            scheduling_columns=self.scheduling_columns,
            dt=self.dt,
            feature_names=self.feature_names,
            output_names=self.output_names,
        )

    def _unscale_columns(self, gain: Array, offset: Array, columns: Array) -> None:
        """Rewrite `gain @ scaled + offset`, in place, as a function of the raw signals."""
        gain /= self.X.spread[columns]
        offset -= gain @ self.X.centre[columns]


def _read_delayed(M: Array, n_states: int, delay: tuple[int, ...]) -> Array:
    """Widen the columns [x, u, ...] to [x, registers, u, ...]. A late u is its last register."""
    wide = np.insert(M, [n_states] * sum(delay), 0.0, axis=-1)
    for k in np.flatnonzero(delay).tolist():
        end, own = n_states + sum(delay[: k + 1]) - 1, n_states + sum(delay) + k
        wide[..., [end, own]] = wide[..., [own, end]]
    return wide


def _shift_registers(shape: tuple[int, ...], delay: tuple[int, ...]) -> Array:
    """The rows of the state equation that pass each input along."""
    n_terms, n_states, width = shape
    rows = np.zeros((n_terms, sum(delay), width))
    for k in np.flatnonzero(delay):
        own = sum(delay[:k]) + np.arange(delay[k])
        rows[0, own, [n_states + sum(delay) + k, *(n_states + own[:-1])]] = 1
    return rows
