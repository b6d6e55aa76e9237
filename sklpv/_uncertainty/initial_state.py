"""What is known of the state at the start of a record."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation.noise import Whitener, autocorrelation
from sklpv._estimation.normal_equations import NormalEquations, Point, accumulate
from sklpv._estimation.objective import X0_VARIANCE
from sklpv._estimation.records import Records, delay
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._typing import Array

_N_REFINED = 3
_MAX_ITER = 20
_HEAD_ROWS = 128
_STEP = 1e-4  # of a finite difference in the scaled outputs


@dataclass(frozen=True)
class Belief:
    """A state that is `mean + gain (θ - θ_MAP) + root z`, with z standard normal."""

    mean: Array
    gain: Array
    root: Array

    @classmethod
    def independent(cls, mean: Array, root: Array, n_parameters: int) -> "Belief":
        return cls(mean, np.zeros((len(mean), n_parameters)), root)


class _Guess(NamedTuple):
    cost: float
    x: Array
    states: Array
    whitened: Array


def estimate(
    structure: Structure,
    theta: Array,
    record: Records,
    noise: Array,
    prior: Belief,
    guesses: Array,
    weights: Array | None = None,
) -> tuple[Belief, float]:
    """Estimate the initial state of one record from its outputs, by Gauss-Newton.

    Several of the `guesses` are refined, since a nonlinear output can hide the state.
    Return the estimate, and the log evidence for `prior` up to a constant.
    """
    whitener, v, starts = Whitener.of(noise, record.y, weights), record.v, record.starts
    shrink = np.linalg.inv(prior.root)
    precision = shrink.T @ shrink

    def evaluate(x: Array) -> _Guess:
        run = stream.simulate(structure, theta, x[None], v, starts, record.y)
        whitened = whitener.whiten(run.outputs - record.y)
        cost = np.vdot(whitened, whitened) + (x - prior.mean) @ precision @ (x - prior.mean)
        return _Guess(float(cost) if np.isfinite(cost) else np.inf, x, run.states, whitened)

    def linearise(at: _Guess) -> NormalEquations:
        chunks = Tangent(structure, theta, at.states, v, starts, record.y).jacobians(whitener)
        data = accumulate(structure, chunks, at.whitened, starts, with_theta=False)
        gradient = Point(data.gradient.theta, data.gradient.x0 + precision @ (at.x - prior.mean))
        return data._replace(x0_x0=data.x0_x0 + precision, gradient=gradient)

    def refine(best: _Guess) -> _Guess:
        for _ in range(_MAX_ITER):
            last, equations = best, linearise(best)
            if not (equations.is_finite() and np.isfinite(last.cost)):
                break
            root = equations.x0_root()[0]
            step = root @ (root.T @ equations.gradient.x0[0])
            trials = (evaluate(last.x - step / 3**k) for k in range(6))
            best = next((trial for trial in trials if trial.cost < last.cost), last)
            if last.cost - best.cost < 1e-5 * (last.cost + 1):
                break
        return best

    with np.errstate(all="ignore"):  # a guess may diverge
        ranked = sorted(map(evaluate, guesses), key=lambda guess: guess.cost)
        best = min(map(refine, ranked[:_N_REFINED]), key=lambda guess: guess.cost)
        equations = linearise(best)
    if not equations.is_finite():
        return prior, -np.inf
    root = equations.x0_root()[0]
    gain = root @ (root.T @ (precision @ prior.gain - equations.x0_theta[0]))
    shrinkage = np.linalg.slogdet(root)[1] - np.linalg.slogdet(prior.root)[1]
    return Belief(best.x, gain, root), shrinkage - best.cost / 2


def with_level(
    structure: Structure,
    theta: Array,
    record: Records,
    noise: Array,
    belief: Belief,
    prior: Array,
    weights: Array | None = None,
) -> tuple[Belief, Array]:
    """Estimate a constant in each output too, of variance `prior`. `belief` took it to be 0."""
    whitener = Whitener.of(noise, record.y, weights)
    v, starts, y = record.v, record.starts, record.y

    def run(level: Array) -> tuple[Array, Array]:
        shifted = y - level
        states, outputs, _ = stream.simulate(
            structure, theta, belief.mean[None], v, starts, shifted
        )
        return states, whitener.whiten(outputs - shifted)

    steps = _STEP * np.eye(len(prior))
    with np.errstate(all="ignore"):  # the run may diverge
        states, errors = run(np.zeros(len(prior)))
        J = np.array([run(step)[1] - errors for step in steps]) / _STEP
        tangent = Tangent(structure, theta, states, v, starts, y)
        # What the state can explain says nothing of the level.
        pulls = np.array([tangent.pull_back(whitener.pull_back(j))[1][0] for j in J])
        shared = pulls @ belief.root
        precision = np.einsum("ity,jty->ij", J, J) - shared @ shared.T
    if not np.isfinite(precision).all():
        return belief, np.zeros(len(prior))
    gradient = np.tensordot(J, errors, 2)
    level = -prior * np.linalg.solve(np.eye(len(prior)) + precision * prior, gradient)
    return replace(belief, mean=belief.mean - belief.root @ (level @ shared)), level


def for_records(
    structure: Structure,
    theta: Array,
    records: Records,
    noise: Array,
    guesses: Array,
    known: dict[int, Array] | None = None,
    variance: Array | float = X0_VARIANCE,
    all_rows: bool = False,
) -> Array:
    """A start for the solver in each record. `known` holds some already, by first row.

    It comes from the first rows. With `all_rows`, it is then refined on the whole record.
    """
    n = structure.order
    prior = Belief.independent(np.zeros(n), np.sqrt(variance) * np.eye(n), len(theta))

    def state(rows: slice) -> Array:
        if known and rows.start in known:
            return known[rows.start]
        record = Records.single(records.v[rows], records.y[rows])
        x = estimate(structure, theta, record.head(_HEAD_ROWS), noise, prior, guesses)[0].mean
        if all_rows and len(record) > _HEAD_ROWS:
            x = estimate(structure, theta, record, noise, prior, x[None])[0].mean
        return x

    return np.array([state(rows) for rows in records.slices])


def inputs_before(
    structure: Structure,
    theta: Array,
    record: Records,
    delays: tuple[int, ...],
    noise: Array,
    prior: Belief,
    persistence: Array,
) -> Array:
    """Estimate the inputs that were on their way through the dead time when a record began.

    Their prior is a first-order autoregression, backwards from the first row.
    `persistence` is its pole, for each input.
    """
    from scipy.optimize import least_squares

    longest, n = max(delays), structure.order
    head = record.head(longest + _HEAD_ROWS // 4)
    lags = np.arange(longest, 0, -1)[:, None]
    unknown = lags <= np.pad(delays, (0, head.v.shape[1] - len(delays)))
    whitener = Whitener.of(noise, head.y)

    def past(xi: Array) -> Array:
        shocks = np.zeros(unknown.shape)
        shocks[unknown] = xi
        rows = [head.v[0]]
        for shock in shocks[::-1] * np.sqrt(1 - persistence**2):
            rows.append(persistence * rows[-1] + shock)
        return np.array(rows[:0:-1])

    # The past is linear in its shocks, so that one pass for each serves the whole search.
    usual = past(np.zeros(unknown.sum()))
    responses = np.array([past(xi) - usual for xi in np.eye(unknown.sum())])

    def errors(xi: Array) -> Array:
        v, z0 = (
            delay(head.v, delays, usual + np.tensordot(xi[n:], responses, 1)),
            prior.mean + prior.root @ xi[:n],
        )
        run = stream.simulate(structure, theta, z0[None], v, head.starts, head.y)
        return np.append(whitener.whiten(np.nan_to_num(run.outputs).clip(-1e6, 1e6) - head.y), xi)

    xi = least_squares(
        errors,
        np.zeros(n + len(responses)),
        method="lm",
        x_scale=1.0,  # scaled by the Jacobian, a precise record's first step is too short to count
        ftol=1e-4,
        max_nfev=10 * (n + len(responses)),
    ).x
    return usual + np.tensordot(xi[n:], responses, 1)


def persistence(v: Array, starts: Array) -> Array:
    """The correlation of each signal with its previous value."""
    return autocorrelation(v, starts, 2)[1].clip(0, 0.999)
