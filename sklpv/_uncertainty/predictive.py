"""The predictive distribution of one record, in time linear in its length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sklpv._compat.functools import cached_property
from sklpv._estimation.records import delay
from sklpv._kernels import stream
from sklpv._kernels.chunks import pad
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._typing import Array
from sklpv._uncertainty import drift
from sklpv._uncertainty.averages import central_mean
from sklpv._uncertainty.calibration import Calibration, leverage
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.initial_state import Belief
from sklpv._uncertainty.posterior import matrix_root
from sklpv._uncertainty.starts import Start, Starter

CEILING = 1e50  # scaled outputs stop here, so that their squares stay finite
_OUTLYING = 2.0  # times the members' usual distance; one that goes further counts as this far
# Over a record, a random walk's variance grows to six times its mean square, or seldom twenty.
_STATIONARY, _WANDERING = 2.0, 20.0
_CHUNK = 4096
_ONE_RECORD = np.zeros(1, int)


@dataclass(frozen=True)
class Prediction:
    mean: Array
    states: Array
    signals: Array  # as the plant gets them, after the dead time
    pasts: Array  # a view of the rows of v before each row
    end: Start  # its uncertainty is that of the start, unless bands were asked for
    epistemic: Array | None = None  # (n_samples, n_outputs, n_outputs)
    aleatoric: Array | None = None


class Predictor:
    def __init__(self, model: Identified, calibrated: bool) -> None:
        self.model, self.structure, self.theta = model, model.structure, model.posterior.theta
        paper = Calibration(1.0, np.zeros(self.structure.n_outputs))
        self.calibrated = calibrated
        self.calibration = model.calibration if calibrated else paper
        self.start = Starter(model, self.calibration)

    @cached_property
    def root(self) -> Array:
        """Of θ's covariance, for a state that was not fitted with θ, and keeps its own basis."""
        return self.model.root_in_fixed_basis()

    def mean(self, v: Array, start: Start) -> Prediction:
        signals = delay(v, self.model.delay, start.past)
        states, outputs, last = self._simulate(
            self.structure, self.theta, start.belief.mean, signals, start
        )
        pasts = sliding_window_view(np.vstack([start.past, v]), len(start.past), axis=0).mT
        end = replace(
            start,
            belief=replace(start.belief, mean=last),
            past=pasts[-1].copy(),
            history=None,
            age=start.age + len(v),
            unseen=drift.rows_unseen(self._history(start, len(v)), start.unseen)[-1].copy(),
            n_vague=max(start.n_vague - len(v), 0),
        )
        return Prediction(_hold(outputs), states, signals, pasts[:-1], end)

    def distribution(self, v: Array, start: Start) -> Prediction:
        """The epistemic covariance is J Σ_ap Jᵀ, plus what calibration adds."""
        prediction = self.mean(v, start)
        tangent = self._tangent(prediction, start)
        disagreement, others = self._disagreement(prediction, start)
        with np.errstate(all="ignore"):
            aleatoric, wander = self._noise(tangent, start, len(v))
            epistemic = disagreement @ disagreement.mT
            epistemic += self._unexplained(aleatoric, start)[..., None] * np.eye(
                self.structure.n_outputs
            )
            shrinkage = self._shrinkage(aleatoric, start)
            aleatoric *= shrinkage[:, :, None] * shrinkage[:, None]
            walked = self.calibration.drift_variance * self._n_steps(start, len(v))
            aleatoric += walked[..., None] * np.eye(self.structure.n_outputs)
            widening = self._widening(prediction)
            for covariance in epistemic, aleatoric:
                covariance *= widening[:, :, None] * widening[:, None]
            for rows, factor, sensitivity in self._factors(tangent, start, prediction.mean):
                epistemic[rows] += factor @ factor.mT
                s = sensitivity  # of the state after this chunk
            n = self.structure.order
            belief = Belief(
                prediction.end.belief.mean,
                s[:, :n] @ start.belief.gain + s[:, n:],
                s[:, :n] @ start.belief.root,
            )
        end = replace(prediction.end, belief=belief, others=others, wander=wander)
        return replace(
            prediction, end=end, epistemic=_capped(epistemic), aleatoric=_capped(aleatoric)
        )

    def sample(
        self, v: Array, start: Start, xi: Array, rng: np.random.RandomState, with_noise: bool
    ) -> Prediction:
        """Trajectories of the linearised model, in the last axis of the mean.

        `xi` is standard normal, with a row for each parameter and then each member:
        records share it, as they share the model.
        """
        prediction = self.mean(v, start)
        tangent, n_theta = self._tangent(prediction, start), len(self.theta)
        shape = *prediction.mean.shape, xi.shape[1]
        z = np.vstack([xi[:n_theta], rng.standard_normal((self.structure.order, shape[2]))])
        draws = self._disagreement(prediction, start)[0] @ xi[n_theta:]
        with np.errstate(all="ignore"):
            unexplained = self._unexplained(self._noise(tangent, start, len(v))[0], start)
            draws += np.sqrt(unexplained)[..., None] * rng.standard_normal(shape)
            if with_noise:
                shrinkage = self._shrinkage(self._noise(tangent, start, len(v))[0], start)
                noise = self._draw_noise(tangent, start, rng.standard_normal(shape), rng)
                draws += shrinkage[..., None] * noise
            if with_noise and np.any(variance := self.calibration.drift_variance):
                walks = drift.draw_walks(self._n_steps(start, len(v)), rng.normal(size=shape))
                draws += np.sqrt(variance)[..., None] * walks
            draws = prediction.mean[..., None] + self._widening(prediction)[..., None] * draws
            for rows, factor, _ in self._factors(tangent, start, prediction.mean):
                draws[rows] += factor @ z
        return replace(prediction, mean=_hold(draws.reshape(len(v), -1)).reshape(shape))

    def _factors(
        self, tangent: Tangent, start: Start, mean: Array
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield, by chunk, the outputs' response to the standard normals behind θ and x0."""
        revision, belief = self.model.calibration.revision, start.belief
        fixed = (self.calibrated and revision > 1) or (start.exact and revision > 2)
        root = (self.root if fixed else self.model.posterior.root) * np.sqrt(
            self.calibration.inflation
        )
        loading = np.block(
            [[belief.gain @ root, belief.root], [root, np.zeros((len(root), len(belief.root)))]]
        )
        for rows, J, s in tangent.jacobians():
            factor = (J.reshape(-1, J.shape[2]) @ loading).reshape(J.shape)
            if self.calibrated:
                excess = np.linalg.norm(factor, axis=2) / _ignorance(mean[rows])
                factor /= np.maximum(excess, 1)[..., None]
            yield rows, factor, s

    def _noise(self, tangent: Tangent, start: Start, length: int) -> tuple[Array, Array]:
        """The covariance of the noise and the disturbance at each row, and of the last state."""
        covariance, P = np.tile(self.model.noise_covariance, (length, 1, 1)), start.wander
        for rows, system in tangent.lifted() if self.structure.has_disturbance else ():
            outputs, P = system.covariance(pad(self._forcing(start, rows), system.length), P)
            covariance[rows] += outputs[: rows.stop - rows.start]
        return covariance, P

    def _shrinkage(self, covariance: Array, start: Start) -> Array:
        """Factors that keep each disturbance within what the free run in training makes credible.

        A model fitted one step ahead may integrate twice, and far ahead that is absurd.
        """
        model, variance = self.model, np.diagonal(covariance, axis1=1, axis2=2)
        if model.unstable or not (self.calibrated and self.structure.has_disturbance):
            return np.ones(variance.shape)
        age = (start.age + np.arange(len(variance)))[:, None] / model.counts
        limit = model.residual_std**2 * (_STATIONARY + _WANDERING * age)
        return np.sqrt(np.minimum((limit + np.diag(model.noise_covariance)) / variance, 1))

    def _widening(self, prediction: Prediction) -> Array:
        """Of all but Laplace's term, which grows with the state's leverage by itself."""
        share, n = self.calibration.leverage_share, self.structure.n_states
        if not np.any(share):
            return np.ones(prediction.mean.shape)
        h = np.fmin(leverage(prediction.states[:, :n], self.start.regime[:, :n]), CEILING)
        return np.sqrt(1 + share * (h[:, None] - 1))

    def _draw_noise(
        self, tangent: Tangent, start: Start, normals: Array, rng: np.random.RandomState
    ) -> Array:
        draws = matrix_root(self.model.noise_covariance) @ normals
        z = matrix_root(start.wander) @ rng.standard_normal((len(start.wander), normals.shape[2]))
        for rows, system in tangent.lifted() if self.structure.has_disturbance else ():
            outputs, z = system.respond(
                pad(self._forcing(start, rows) @ normals[rows], system.length), z
            )
            draws[rows] += outputs[: rows.stop - rows.start]
        return draws

    def _n_steps(self, start: Start, length: int) -> Array:
        """How many steps of a drift the disturbance model leaves out, by each row."""
        onset = (drift.ONSET * self.model.record_length).astype(int)
        unseen = drift.rows_unseen(self._history(start, length), start.unseen)[:-1]
        return np.maximum(unseen - onset, 0)

    def _forcing(self, start: Start, rows: slice) -> Array:
        """How standard normal innovations move the state unseen: only where y is not measured."""
        unseen = np.isnan(self._history(start, rows.stop)[rows])
        K = self.structure.noise_input(self.structure.unpack(self.theta))
        return K * unseen[:, None] @ matrix_root(self.model.noise_covariance)

    def _unexplained(self, noise: Array, start: Start) -> Array:
        """Structural error, and the whole spread of an output whose inputs are unknown."""
        length = len(noise)
        variance = np.tile(self.calibration.structural_variance, (length, 1))
        if self.structure.has_disturbance:
            # Measured outputs correct a structural error too. It returns as the disturbance does.
            share = np.diagonal(noise, axis1=1, axis2=2) / self.model.residual_std**2
            variance *= np.fmin(share, 1)
        if start.n_vague:
            n, seen = self.structure.n_states, 0 if start.history is None else len(start.history)
            A = self.structure.unpack(self.theta).state[:, 0, :n]
            memory = min(np.abs(np.linalg.eigvals(A)).max(), 1.0)
            variance[seen:] += (
                memory ** (2.0 * np.maximum(np.arange(seen, length) - start.n_vague, 0))[:, None]
            )
        return variance

    def _disagreement(self, prediction: Prediction, start: Start) -> tuple[Array, list[Array]]:
        """Return the members' weighted distances from the model, and their last states."""
        runs = [  # without their states, which would fill the memory
            self._simulate(o.structure, o.theta, x, prediction.signals, start)._replace(
                states=np.zeros(0)
            )
            for o, x in zip(self.calibration.others, start.others, strict=True)
        ]
        n_members, mean = len(self.calibration.members), prediction.mean
        centre = _hold(runs[-1].outputs) if self.calibration.anchor else mean
        distances = np.empty((*mean.shape, n_members))
        outputs = [_hold(run.outputs) for run in runs[:n_members]]
        weights = np.array([member.weight for member in self.calibration.members])
        for first in range(0, len(mean) if n_members else 0, _CHUNK):  # which stays in cache
            rows = slice(first, first + _CHUNK)
            limit = _ignorance(centre[rows])
            d = np.clip([y[rows] - centre[rows] for y in outputs], -limit, limit)
            if self.calibration.revision > 1:
                limit = _OUTLYING * central_mean(np.abs(d), weights)
                d = d.clip(-limit, limit)
            distances[rows] = np.moveaxis(d, 0, 2) * np.sqrt(weights)
        return distances, [run.final_state for run in runs]

    def _simulate(
        self, structure: Structure, theta: Array, z0: Array, v: Array, start: Start
    ) -> stream.Trajectory:
        history = self._history(start, len(v))
        run = stream.simulate(structure, theta, z0[None], v, _ONE_RECORD, history)
        return run._replace(outputs=run.outputs + start.level)

    def _tangent(self, prediction: Prediction, start: Start) -> Tangent:
        v, y = prediction.signals, self._history(start, len(prediction.mean))
        return Tangent(self.structure, self.theta, prediction.states, v, _ONE_RECORD, y)

    def _history(self, start: Start, length: int) -> Array:
        history = (
            np.zeros((0, self.structure.n_outputs)) if start.history is None else start.history
        )
        return pad(history[:length], length, np.nan)


def _ignorance(mean: Array) -> Array:
    """The error of knowing nothing. A runaway member or linearisation means no more than this."""
    return 3 * (1 + np.abs(mean))


def _capped(covariance: Array) -> Array:
    lost = ~(np.abs(covariance).max(axis=(1, 2)) < CEILING**2)
    covariance[lost] = CEILING**2 * np.eye(covariance.shape[1])
    return covariance


def _hold(outputs: Array) -> Array:
    """From the first row that overflows, stay at the ceiling."""
    lost = ~(np.abs(outputs).max(axis=1) < CEILING)
    if lost.any():
        first = np.argmax(lost)
        outputs = outputs.copy()
        outputs[first:] = np.where(outputs[first] < 0, -CEILING, CEILING)
    return outputs
