"""The good optima of a search: what they agree on, and how far they differ."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from sklpv._inference import initial_state
from sklpv._inference.calibration import Calibration, Rival
from sklpv._inference.fitting import Fit, Settings, converge, residuals
from sklpv._inference.holdout import SEARCH_ROWS, Probe, Trial
from sklpv._inference.identified import Identified
from sklpv._inference.normal_equations import Point
from sklpv._inference.objective import simulate
from sklpv._inference.records import Records
from sklpv._inference.search import Candidate
from sklpv._inference.workers import Workers
from sklpv._typing import Array

SIZE = 8
TEMPERATURE = 0.4  # a member's weight falls by e when its score rises by this
MIN_WEIGHT = 0.01
LINEAR_SLACK = 2.0  # the linear model errs more on the probe than in training, in variance
MIN_SHARE = 0.5  # of the members' spread that enters the bands
_WORST = 10.0  # a member that errs this many times more than the final model is no rival
_TRANSLATION_ROWS = 12_000
_AGREEMENT = 5.0  # the weight of a member's distance from the mean, beside its held-out error
_SLACK = 4.0  # on the tolerance: guesses do not deserve the last digit


@dataclass(frozen=True)
class Committee:
    candidates: list[Candidate]
    members: list[Fit]  # the same models, with initial states for the whole records
    weights: Array

    @classmethod
    def of(cls, candidates: list[Candidate], records: Records, trial: Trial) -> "Committee":
        """`candidates` are ranked, best first."""
        weights = np.exp([(candidates[0].score - c.score) / TEMPERATURE for c in candidates[:SIZE]])
        weights = weights[weights > MIN_WEIGHT]
        chosen = candidates[: len(weights)]
        return cls(
            chosen, [_for_records(c, records, trial) for c in chosen], weights / weights.sum()
        )

    def refitted(self, records: Records, settings: Settings, workers: Workers) -> "Committee":
        """Show every member the held-out blocks too."""
        task = partial(converge, records=records, settings=settings.rounds(2))
        return replace(self, members=workers.map(task, self.members, "good optima"))

    def most_typical(self, probe: Probe) -> int:
        """The member with a low held-out error that also agrees with the others on the probe."""
        held_out = np.exp([2 * c.held_out.log_rms for c in self.candidates])
        return int(np.argmin(held_out + _AGREEMENT * self._responses(probe)[1].mean(axis=(1, 2))))

    def consensus(self, records: Records, probe: Probe, settings: Settings) -> Fit:
        """Fit one model to the records and, weakly, to the members' mean response to the probe.

        A mean of models predicts better than any one, but is no LPV model. This
        one inherits the mean where the records leave the response open.
        """
        mean, squares = self._responses(probe)
        doubt = uniform_filter1d(np.tensordot(self.weights, squares, 1), 51, axis=0)
        # Where the members disagree by more than the linear model errs, it is the better guess.
        trust = (
            LINEAR_SLACK
            * probe.linear_variance
            / (LINEAR_SLACK * probe.linear_variance + np.abs(doubt))
        )
        mean, doubt = probe.linear_response + trust * (mean - probe.linear_response), trust * doubt
        fit = self.members[self.most_typical(probe)]
        both = Records(
            np.vstack([records.v, probe.v]),
            np.vstack([records.y, mean]),
            np.append(records.starts, len(records)),
            np.vstack([np.zeros(records.y.shape), np.maximum(doubt, np.finfo(float).tiny)]),
        )
        theta, x0 = fit.point
        fit = replace(fit, point=Point(theta, np.vstack([x0, x0[:1]])))
        fit = converge(fit, both, replace(settings, tol=_SLACK * settings.tol))
        return replace(fit, point=Point(fit.point.theta, fit.point.x0[:-1]))

    def calibrate(self, found: Identified, records: Records, robust: bool) -> Calibration:
        head = records.head(_TRANSLATION_ROWS)

        def states(fit: Fit) -> Array:
            return simulate(
                fit.structure, fit.point._replace(x0=fit.point.x0[: len(head.starts)]), head
            ).states

        chosen = np.column_stack([states(found.fit), np.ones(len(head))])
        # The spread is to account for the held-out error, and a constant for what it cannot.
        excess, spread = self._held_out_variances()
        share = max(excess.sum() / spread.sum(), MIN_SHARE) if spread.sum() > excess.sum() else 1.0
        # Both shrink as the final fit sees more data than the search did.
        seen = min(SEARCH_ROWS / len(records), 1.0)
        rivals, worst = [], np.log(_WORST * found.residual_std).mean()
        for weight, member in zip(self.weights, self.members, strict=True):
            left, own = residuals(member, records, robust), states(member)
            if left and left.log_rms < worst and np.abs(own).max() < 1e6:
                translation = np.linalg.lstsq(chosen, own, rcond=1e-6)[0]
                rivals.append(Rival(float(seen * share * weight), *member.point, translation))
        structural = np.maximum(seen * (excess - spread / 2), found.calibration.structural_variance)
        return Calibration(found.calibration.inflation, structural, tuple(rivals))

    def _responses(self, probe: Probe) -> tuple[Array, Array]:
        """The members' mean response to the probe, and each one's squared distance from it."""
        responses = np.nan_to_num([probe.response(member) for member in self.members])
        responses = responses.clip(-probe.limit, probe.limit)
        mean = np.tensordot(self.weights, responses, 1)
        return mean, (responses - mean) ** 2

    def _held_out_variances(self) -> tuple[Array, Array]:
        """The error of the members' mean beyond noise and chance, and their spread around it."""
        held_out = [c.held_out for c in self.candidates]
        errors = np.array(
            [h.errors if h.weights is None else h.errors * h.weights for h in held_out]
        )
        counts = np.maximum(np.isfinite(errors[0]).sum(axis=0), 1)
        mean = np.tensordot(self.weights, errors, 1)
        shared = np.nansum(mean**2, axis=0) / counts
        spread = self.weights @ np.nansum((errors - mean) ** 2, axis=1) / counts
        noise = self.weights @ [np.diag(c.training.covariance) for c in self.candidates]
        return np.maximum(shared - noise * (1 + 2 * np.sqrt(2 / counts)), 0), spread


def _for_records(candidate: Candidate, records: Records, trial: Trial) -> Fit:
    fit = candidate.fit
    known = dict(zip(trial.origins, fit.point.x0, strict=True))
    x0 = initial_state.for_records(
        fit.structure,
        fit.point.theta,
        records,
        candidate.training.covariance,
        fit.point.x0[:4],
        known,
    )
    return replace(fit, point=Point(fit.point.theta, x0))
