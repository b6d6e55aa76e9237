"""Where a simulation begins: the state of each model, and how well it is known."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from sklpv._compat.functools import cached_property
from sklpv._estimation import gaps
from sklpv._estimation.records import Records
from sklpv._typing import Array
from sklpv._uncertainty import initial_state
from sklpv._uncertainty.calibration import Calibration
from sklpv._uncertainty.identified import Identified
from sklpv._uncertainty.initial_state import Belief
from sklpv._uncertainty.posterior import matrix_root

WIDEN = 2.0  # the spread of an unknown state, over that of the training states
_N_GUESSES = 24
_USUAL_MARGIN = 1.0  # nats


@dataclass(frozen=True)
class Start:
    """The state of the chosen model, and of each model that it is compared with."""

    belief: Belief
    others: list[Array]
    past: Array  # the rows of v that are on their way through the dead time
    wander: Array  # the covariance that unseen disturbances add to the state
    history: Array | None = None  # the outputs measured at the first rows
    n_vague: int = 0  # rows that depend on inputs from before the record, which nothing tells
    age: int = 0  # the rows simulated before this start
    unseen: Array | int = 0  # the rows since each output was last measured
    exact: bool = False  # given by the user, in the basis of the fitted model
    level: Array | float = 0.0  # that a drift has added to the outputs; `history` is without it


class Starter:
    """Makes a `Start` from whatever is known of a record's beginning."""

    def __init__(self, model: Identified, calibration: Calibration) -> None:
        self.model, self.structure, self.theta = model, model.structure, model.posterior.theta
        self.calibration, self.n_past = calibration, max(model.delay, default=0)

    def fitted(self, record: int) -> Start:
        belief = self.model.posterior.initial_state(record)
        belief = replace(belief, root=belief.root * np.sqrt(self.calibration.inflation))
        return self._undisturbed(
            belief, [other.x0[record] for other in self.calibration.others], self._pasts[record]
        )

    def typical(self) -> Start:
        """For a record that training never saw: like the training records' starts."""
        return self._undisturbed(
            self._typical_belief(), self._typical_others(), self._pasts.mean(axis=0)
        )

    def unknown(self) -> Start:
        """Anywhere that the training data went."""
        belief = self.anywhere(self.regime)
        others = [other.translate(belief.mean) for other in self.calibration.others]
        return replace(self._undisturbed(belief, others, 0 * self._pasts[0]), n_vague=self.n_past)

    def given(self, x: Array, past: Array) -> Start:
        known, z = self.model.posterior.x0, np.pad(x, (0, self.structure.n_disturbance))
        k = np.argmin(np.linalg.norm(known[:, : len(x)] - x, axis=1))
        shifted = [
            o.x0[k] + o.translate(z) - o.translate(known[k]) for o in self.calibration.others
        ]
        belief = Belief.independent(z, np.zeros((len(z), len(z))), len(self.theta))
        return replace(self._undisturbed(belief, shifted, past), exact=True)

    def observed(self, v: Array, y: Array, with_others: bool) -> Start:
        """Estimate the state from the first outputs.

        A few samples leave slow states open. So the record is taken to start as
        training did, or anywhere, whichever explains those samples better.
        """
        record, states, past = Records.single(v[: len(y)], y), self.regime, self._pasts[0]
        anywhere, noise = self.anywhere(states, WIDEN), self.model.noise_covariance
        if self.n_past:
            poles = initial_state.persistence(self.model.regime.v, self.model.regime.starts)
            past = initial_state.inputs_before(
                self.structure, self.theta, record, self.model.delay, noise, anywhere, poles
            )
            record = record.delayed(self.model.delay, past[None])
        weights = self._weights(record)
        estimate = partial(initial_state.estimate, record=record, noise=noise, weights=weights)
        spread = (
            states[:: -(-len(states) // _N_GUESSES)] if self.structure.n_scheduling else states[:1]
        )
        belief, evidence = estimate(self.structure, self.theta, prior=anywhere, guesses=spread)
        typical = self._typical_belief(self.model.calibration.inflation)
        usual, usual_evidence = estimate(
            self.structure, self.theta, prior=typical, guesses=typical.mean[None]
        )
        is_usual, level = usual_evidence > evidence + _USUAL_MARGIN, np.zeros(y.shape[1])
        belief = usual if is_usual else belief
        if self._level_variance.any():
            belief, level = initial_state.with_level(
                self.structure, self.theta, record, noise, belief, self._level_variance, weights
            )
            estimate = partial(estimate, record=replace(record, y=y - level))
        others = [other.translate(belief.mean) for other in self.calibration.others]
        if is_usual:
            shift = belief.mean - typical.mean
            others = [
                x + shift @ o.translation[:-1]
                for o, x in zip(self.calibration.others, self._typical_others(), strict=True)
            ]
        # A translated state is only a guess, whose errors a smooth disturbance would amplify.
        if with_others and (not is_usual or self.model.calibration.revision > 8):
            for k, (other, x) in enumerate(zip(self.calibration.others, others, strict=True)):
                prior = self.anywhere(other.translate(states), WIDEN, len(other.theta))
                prior = replace(prior, mean=x) if is_usual else prior
                own, _ = estimate(other.structure, other.theta, prior=prior, guesses=x[None])
                others[k] = own.mean
        n_vague = self.n_past if len(y) < self.n_past else 0
        return Start(
            belief, others, past, np.zeros_like(belief.root), y - level, n_vague, level=level
        )

    def anywhere(
        self, states: Array, widen: float = 1.0, n_parameters: int | None = None
    ) -> Belief:
        covariance = np.atleast_2d(np.cov(states.T, bias=True))
        size = max(np.trace(covariance), 1.0)
        floor = 1e-6 * size
        if self.model.calibration.revision > 8:
            # A smooth disturbance would amplify lags that differ by more than its innovations.
            floor = np.clip(np.diag(self.model.noise_covariance).min(), 1e-14 * size, floor)
        root = widen * matrix_root(covariance, floor)
        return Belief.independent(states.mean(axis=0), root, n_parameters or len(self.theta))

    def _weights(self, record: Records) -> Array | None:
        """The errors after a gap are larger, or the state would be made to explain them."""
        structure, noise = self.structure, self.model.noise_covariance
        if self.model.calibration.revision < 9 or not gaps.matter(structure, record):
            return None
        return 1 / gaps.spread_under(structure, self.theta, record, self.regime, noise)

    def _typical_belief(self, inflation: float | None = None) -> Belief:
        """The plant's state as the training records began, and the disturbance's anywhere."""
        posterior, n = self.model.posterior, self.structure.n_states
        root = posterior.x0_root[0] * np.sqrt(inflation or self.calibration.inflation)
        if len(posterior.x0) > 1:
            own = np.mean(posterior.x0_root @ posterior.x0_root.mT, axis=0)
            root = matrix_root(np.atleast_2d(np.cov(posterior.x0.T)) + own, 1e-20)
        mean, gain = posterior.x0.mean(axis=0), posterior.x0_gain.mean(axis=0)
        if self.structure.n_lags:
            d = self.anywhere(self.regime[:, n:], WIDEN)
            root = block_diag(matrix_root(root[:n] @ root[:n].T, 1e-20), d.root)
            mean[n:], gain[n:] = d.mean, 0
        return Belief(mean, gain, root)

    def _typical_others(self) -> list[Array]:
        return [other.x0.mean(axis=0) for other in self.calibration.others]

    def _undisturbed(self, belief: Belief, others: list[Array], past: Array) -> Start:
        """With no output to tell, the disturbance has mean 0, and its size in training."""
        plant = np.arange(self.structure.order) < self.structure.n_states
        d = self.regime * ~plant if self.structure.n_lags else np.zeros((1, len(plant)))
        belief = Belief(
            belief.mean * plant, belief.gain * plant[:, None], belief.root * plant[:, None]
        )
        others = [
            z * (np.arange(len(z)) < o.structure.n_states)
            for o, z in zip(self.calibration.others, others, strict=True)
        ]
        return Start(belief, others, past, d.T @ d / len(d))

    @cached_property
    def regime(self) -> Array:
        """States from the training records."""
        return self.model.regime_states()

    @property
    def _level_variance(self) -> Array:
        """A random walk ends a third of its whole variance away from its mean over the record."""
        calibration, length = self.model.calibration, self.model.record_length
        return calibration.drift_variance * length / 3 * (calibration.revision > 5)

    @property
    def _pasts(self) -> Array:
        none = np.zeros((len(self.model.posterior.x0), 0, self.model.regime.v.shape[1]))
        return none if self.model.pasts is None else self.model.pasts
