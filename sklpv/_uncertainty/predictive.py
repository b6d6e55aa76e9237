"""The predictive distribution of one record, in time linear in its length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.averages import central_mean
from sklpv._uncertainty.calibration import Calibration, Member
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.initial_state import Belief
from sklpv._uncertainty.posterior import matrix_root

CEILING = 1e50  # scaled outputs stop here, so that their squares stay finite
_OUTLYING = 2.0  # times the members' usual distance; one that goes further counts as this far
_CHUNK = 4096
_N_GUESSES = 24
_WIDEN = 2.0  # the spread of an unknown state, over that of the training states
_USUAL_MARGIN = 1.0  # nats
_ONE_RECORD = np.zeros(1, int)


@dataclass(frozen=True)
class Start:
    """The state of the chosen model, and of each model that it is compared with."""

    belief: Belief
    others: Array  # (n_others, n_states)


@dataclass(frozen=True)
class Prediction:
    mean: Array
    states: Array
    end: Start  # its belief has the gain and root of the start, unless bands were asked for
    epistemic: Array | None = None  # (n_samples, n_outputs, n_outputs)


class Predictor:
    def __init__(self, model: Identified, calibrated: bool) -> None:
        self.model, self.structure, self.theta = model, model.structure, model.posterior.theta
        paper = Calibration(1.0, np.zeros(self.structure.n_outputs))
        self.calibrated = calibrated
        self.calibration = model.calibration if calibrated else paper
        anchor = self.calibration.anchor
        self.others: list[Member] = [*self.calibration.members, *([anchor] if anchor else [])]

    @cached_property
    def root(self) -> Array:
        """A state that was not fitted with θ does not follow its changes of basis."""
        if self.calibration.revision > 1:
            return self.model.root_in_fixed_basis()
        return self.model.posterior.root

    def fitted_start(self, record: int) -> Start:
        belief = self.model.posterior.initial_state(record)
        belief = replace(belief, root=belief.root * np.sqrt(self.calibration.inflation))
        return self._start(belief, [other.x0[record] for other in self.others])

    def typical_start(self) -> Start:
        """For a record that training never saw: like the training records' starts."""
        x0 = self.model.posterior.x0
        if len(x0) == 1:
            return self.fitted_start(0)
        own = self.model.posterior.x0_root
        covariance = np.atleast_2d(np.cov(x0.T)) + np.mean(own @ own.mT, axis=0)
        gain = self.model.posterior.x0_gain.mean(axis=0)
        belief = Belief(x0.mean(axis=0), gain, matrix_root(covariance, 1e-20))
        return self._start(belief, [other.x0.mean(axis=0) for other in self.others])

    def unknown_start(self) -> Start:
        """Anywhere that the training data went."""
        belief = self._anywhere(self.model.regime_states())
        return self._start(belief, [other.translate(belief.mean) for other in self.others])

    def given_start(self, x: Array) -> Start:
        known = self.model.posterior.x0
        k = np.argmin(np.linalg.norm(known - x, axis=1))
        shifted = [o.x0[k] + o.translate(x) - o.translate(known[k]) for o in self.others]
        return self._start(
            Belief.independent(x, np.zeros((len(x), len(x))), len(self.theta)), shifted
        )

    def observed_start(self, v: Array, y: Array, with_others: bool) -> Start:
        """Estimate the state from the first outputs.

        A few samples leave slow states open. So the record is taken to start as
        training did, or anywhere, whichever explains those samples better.
        """
        record, states = Records.single(v[: len(y)], y), self.model.regime_states()
        estimate = partial(
            initial_state.estimate, self.structure, record=record, noise=self.model.noise_covariance
        )
        typical = Predictor(self.model, calibrated=True).typical_start()
        spread = (
            states[:: -(-len(states) // _N_GUESSES)] if self.structure.n_scheduling else states[:1]
        )
        belief, evidence = estimate(
            self.theta, prior=self._anywhere(states, _WIDEN), guesses=spread
        )
        usual, usual_evidence = estimate(
            self.theta, prior=typical.belief, guesses=typical.belief.mean[None]
        )
        if usual_evidence > evidence + _USUAL_MARGIN:
            shift = usual.mean - typical.belief.mean
            return self._start(
                usual,
                [
                    x + shift @ o.translation[:-1]
                    for o, x in zip(self.others, typical.others, strict=False)
                ],
            )
        others = [other.translate(belief.mean) for other in self.others]
        if with_others:
            others = [
                estimate(
                    o.theta, prior=self._anywhere(o.translate(states), _WIDEN), guesses=x[None]
                )[0].mean
                for o, x in zip(self.others, others, strict=True)
            ]
        return self._start(belief, others)

    def mean(self, v: Array, start: Start) -> Prediction:
        states, outputs, last = self._simulate(self.theta, start.belief.mean, v)
        return Prediction(
            _hold(outputs), states, replace(start, belief=replace(start.belief, mean=last))
        )

    def distribution(self, v: Array, start: Start) -> Prediction:
        """The epistemic covariance is J Σ_ap Jᵀ, plus what calibration adds."""
        prediction = self.mean(v, start)
        disagreement, others = self._disagreement(v, start, prediction.mean)
        with np.errstate(all="ignore"):
            epistemic = disagreement @ disagreement.mT + np.diag(
                self.calibration.structural_variance
            )
            for rows, factor, sensitivity in self._factors(v, start.belief, prediction):
                epistemic[rows] += factor @ factor.mT
                s = sensitivity  # of the state after this chunk
            n = self.structure.n_states
            gain = s[:, :n] @ start.belief.gain
            gain[:, : s.shape[1] - n] += s[:, n:]
            end = Start(
                Belief(prediction.end.belief.mean, gain, s[:, :n] @ start.belief.root), others
            )
        lost = ~(np.abs(epistemic).max(axis=(1, 2)) < CEILING**2)
        epistemic[lost] = CEILING**2 * np.eye(self.structure.n_outputs)
        return replace(prediction, end=end, epistemic=epistemic)

    def sample(
        self, v: Array, start: Start, xi: Array, rng: np.random.RandomState, with_noise: bool
    ) -> Prediction:
        """Trajectories of the linearised model, in the last axis of the mean.

        `xi` is standard normal, with a row for each parameter and then each member:
        records share it, as they share the model.
        """
        prediction = self.mean(v, start)
        n_theta, (n_rows, n_outputs), n_draws = len(self.theta), prediction.mean.shape, xi.shape[1]
        z = np.vstack([xi[:n_theta], rng.standard_normal((self.structure.n_states, n_draws))])
        draws = (
            prediction.mean[..., None]
            + self._disagreement(v, start, prediction.mean)[0] @ xi[n_theta:]
        )
        with np.errstate(all="ignore"):
            for rows, factor, _ in self._factors(v, start.belief, prediction):
                draws[rows] += factor @ z
        white = (
            np.diag(self.calibration.structural_variance) + with_noise * self.model.noise_covariance
        )
        draws += matrix_root(white) @ rng.standard_normal((n_rows, n_outputs, n_draws))
        return replace(prediction, mean=_hold(draws.reshape(n_rows, -1)).reshape(draws.shape))

    def _factors(
        self, v: Array, belief: Belief, prediction: Prediction
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield, by chunk, the outputs' response to the standard normals behind θ and x0."""
        n, root = self.structure.n_states, self.root * np.sqrt(self.calibration.inflation)
        loading = np.block([[belief.gain @ root, belief.root], [root, np.zeros((len(root), n))]])
        for rows, J, s in stream.jacobians(
            self.structure, self.theta, prediction.states, v, _ONE_RECORD
        ):
            factor = (J.reshape(-1, J.shape[2]) @ loading).reshape(J.shape)
            if self.calibrated:
                excess = np.linalg.norm(factor, axis=2) / _ignorance(prediction.mean[rows])
                factor /= np.maximum(excess, 1)[..., None]
            yield rows, factor, s

    def _disagreement(self, v: Array, start: Start, mean: Array) -> tuple[Array, Array]:
        """Return the members' weighted distances from the model, and their last states."""
        runs = [  # without their states, which would fill the memory
            self._simulate(o.theta, x, v)._replace(states=np.zeros(0))
            for o, x in zip(self.others, start.others, strict=True)
        ]
        n_members = len(self.calibration.members)
        centre = _hold(runs[-1].outputs) if self.calibration.anchor else mean
        distances = np.empty((*mean.shape, n_members))
        outputs = [_hold(run.outputs) for run in runs[:n_members]]
        weights = np.array([member.weight for member in self.calibration.members])
        for first in range(0, len(v) if n_members else 0, _CHUNK):  # which stays in cache
            rows = slice(first, first + _CHUNK)
            limit = _ignorance(centre[rows])
            d = np.clip([y[rows] - centre[rows] for y in outputs], -limit, limit)
            if self.calibration.revision > 1:
                limit = _OUTLYING * central_mean(np.abs(d), weights)
                d = d.clip(-limit, limit)
            distances[rows] = np.moveaxis(d, 0, 2) * np.sqrt(weights)
        return distances, self._start(start.belief, [run.final_state for run in runs]).others

    def _simulate(self, theta: Array, x0: Array, v: Array) -> stream.Trajectory:
        return stream.simulate(self.structure, theta, x0[None], v, _ONE_RECORD)

    def _anywhere(self, states: Array, widen: float = 1.0) -> Belief:
        covariance = np.atleast_2d(np.cov(states.T, bias=True))
        floor = 1e-6 * max(np.trace(covariance), 1.0)
        return Belief.independent(
            states.mean(axis=0), widen * matrix_root(covariance, floor), len(self.theta)
        )

    def _start(self, belief: Belief, others: list[Array]) -> Start:
        return Start(belief, np.reshape(others, (len(others), self.structure.n_states)))


def _ignorance(mean: Array) -> Array:
    """The error of knowing nothing. A runaway member or linearisation means no more than this."""
    return 3 * (1 + np.abs(mean))


def _hold(outputs: Array) -> Array:
    """From the first row that overflows, stay at the ceiling."""
    lost = ~(np.abs(outputs).max(axis=1) < CEILING)
    if lost.any():
        first = np.argmax(lost)
        outputs = outputs.copy()
        outputs[first:] = np.where(outputs[first] < 0, -CEILING, CEILING)
    return outputs
