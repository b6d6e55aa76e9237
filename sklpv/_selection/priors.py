"""Where each restart begins, and how its automatic prior relaxes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklpv._estimation import noise
from sklpv._estimation.disturbance import without_disturbance
from sklpv._estimation.fitting import Fit, Settings, residuals_of
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import Prior
from sklpv._estimation.records import Records
from sklpv._estimation.stability import contracting_norm
from sklpv._kernels.structure import Structure
from sklpv._linear import linear, subspace
from sklpv._linear.basis import Affine
from sklpv._typing import Array

RELAXATION = 8.0  # of the matrices' automatic variances, from one stage to the next
FIRST_VARIANCE = 3.0  # times the noise variance, over the number of samples
# The variance of M_0 over that of the rest. Loose, so that it forgets the held-out blocks,
# which the linear model saw; but not for a fresh start, which would turn into that model.
LTI_FREEDOM, FRESH_FREEDOM = 1000.0, 3.0
MAX_SHIFT = 3.0  # of a group's share of the variance, in one stage
# The network is free from the start to find its features. The matrices decide what they add.
NETWORK_GAIN = 0.2  # the variance of its first weights, times the fan-in
SHARP_GAIN = 4.0  # gentle neurons are nearly linear, and slow to find a dead zone
NETWORK_VARIANCE, NETWORK_RELAXATION = 0.1, 1.3
# Its prior is centred on those weights and drifts to zero, where at first it would be erased.
_REMEMBERED = 0.3
_MAX_DAMPING = 1e3
_SUPPRESSED, _DISCOURAGED = 1e-3, 1e-2
_PAPER_START = 1e-3  # the spread of the scheduled matrices at a start under a given prior


class Recipe(NamedTuple):
    """A guess at where the nonlinearity sits. The data can overrule it."""

    state: bool = True
    output: bool = True
    products: bool = True  # rho times x and u; without them rho only adds a term
    inputs: bool = True  # without them the plant is driven linearly
    fresh: bool = False  # forget the linear model, which a strong nonlinearity misleads
    gain: float = NETWORK_GAIN


RECIPES = (
    Recipe(),
    Recipe(output=False, gain=SHARP_GAIN),
    Recipe(fresh=True),
    Recipe(output=False, inputs=False),
    Recipe(state=False),
    Recipe(output=False, products=False),
)


def begin(
    structure: Structure,
    prior: Fit,
    records: Records,
    settings: Settings,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Fit:
    """Return a restart from the linear model `prior`, on `records`."""
    count = len(records) / _colour(prior, records)
    recipe = recipe if settings.variance is None else Recipe()
    if recipe.fresh and settings.lti_variance is None and not settings.unstable:
        prior = _fresh_linear_model(prior, records, rng)
    fit, lti = embed(structure, prior, settings), is_lti(structure)
    if settings.lti_variance is None:
        freedom = FRESH_FREEDOM if recipe.fresh else LTI_FREEDOM
        factor = np.where(lti, freedom * FIRST_VARIANCE / count, 1.0)
        fit = replace(fit, prior_variance=fit.prior_variance * factor, per_noise=lti)
    if settings.variance is None:
        return _automatic_start(fit, recipe, count, rng)
    theta = fit.point.theta.copy()
    blocks = structure.unpack(theta)
    for W, _ in structure.layers(blocks.network):
        W[:] = rng.normal(size=W.shape) * np.sqrt(2 / sum(W.shape))  # Xavier's
    if not settings.stable:
        for scheduled in blocks.state[:, 1:], blocks.output[:, 1:]:
            scheduled[:] = _PAPER_START * rng.normal(size=scheduled.shape)
        blocks.state[:, 1:] *= np.sqrt(_speeds(prior))
    return replace(fit, point=fit.point._replace(theta=theta))


def _colour(prior: Fit, records: Records) -> float:
    """The free run's variance over the innovations'. A prior scales with the second."""
    if not prior.structure.has_disturbance:
        return 1.0
    free, own = (residuals_of(fit, records, False) for fit in (without_disturbance(prior), prior))
    ratio = np.exp(2 * (free.log_rms - own.log_rms)) if free and own else np.inf
    return float(np.clip(ratio, 1, RELAXATION**3))


def _automatic_start(fit: Fit, recipe: Recipe, n_samples: float, rng: np.random.Generator) -> Fit:
    structure, theta = fit.structure, fit.point.theta.copy()
    for W, b in structure.layers(structure.unpack(theta).network):
        W[:] = rng.normal(size=W.shape) * np.sqrt(recipe.gain / W.shape[1])
        if b is not None:
            b[:] = 0.3 * rng.normal(size=b.shape)
    emphasis, network = _emphasis(structure, recipe), _is_network(structure)
    theta[network] *= np.sqrt(emphasis[network])
    scheduled = ~(is_lti(structure) | network | _is_disturbance(structure))
    factor = np.select(
        [scheduled, network],
        [emphasis * FIRST_VARIANCE / n_samples, emphasis * NETWORK_VARIANCE],
        1,
    )
    return replace(
        fit,
        point=fit.point._replace(theta=theta),
        prior_mean=theta,
        prior_variance=fit.prior_variance * factor,
        per_noise=fit.per_noise | scheduled,
    )


def with_disturbance_of(structure: Structure, other: Structure) -> Structure:
    return replace(structure, corrected=other.corrected, n_lags=other.n_lags, ma_pole=other.ma_pole)


def embed(structure: Structure, prior: Fit, settings: Settings) -> Fit:
    """Return the linear model as a model of `structure`, under the weak or the given prior."""
    model, norm = Affine.unpack(prior.structure, prior.point.theta), None
    if settings.stable:
        radius = np.abs(np.linalg.eigvals(model.A)).max()
        model = model._replace(
            A=subspace.stabilise(model.A, 0.9999) if radius > 0.9999 else model.A
        )
        norm = contracting_norm(model.A)
    theta = model.pack(structure)
    variance = np.ones(len(theta))
    blocks, disturbance = structure.unpack(variance), _is_disturbance(structure)
    blocks.state[:] *= _speeds(prior)
    tail = _is_disturbance(prior.structure)
    theta[disturbance], variance[disturbance] = prior.point.theta[tail], prior.prior_variance[tail]
    for W, _ in structure.layers(blocks.network):
        W /= W.shape[1]
    # A prior that the user states in full is used as stated.
    automatic = settings.automatic if structure.n_scheduling else settings.lti_variance is None
    pole_weight = linear.FINAL_POLE_WEIGHT if automatic else 0.0
    point = prior.point._replace(theta=theta)
    fit = Fit(structure, point, theta, variance, np.zeros(len(theta), bool), pole_weight, norm)
    return overrule(fit, settings)


def overrule(fit: Fit, settings: Settings) -> Fit:
    """Put in the prior variances that the user gave."""
    variance, per_noise, lti = (
        fit.prior_variance.copy(),
        fit.per_noise.copy(),
        is_lti(fit.structure),
    )
    scheduled = ~(lti | _is_disturbance(fit.structure))
    for entries, given in (lti, settings.lti_variance), (scheduled, settings.variance):
        if given is not None:
            variance[entries], per_noise[entries] = given, False
    return replace(fit, prior_variance=variance, per_noise=per_noise)


def relax(fit: Fit, prior: Prior, determined: Array) -> Fit:
    """Loosen the automatic prior, most for the groups of weights that the data use.

    The shares follow MacKay's evidence update. The overall level does not: with
    coloured residuals the evidence overfits, so held-out data choose it.
    """
    groups = _groups(fit.structure) * fit.per_noise
    determined = np.bincount(groups, np.maximum(determined, 0))
    used = np.bincount(groups, (fit.point.theta - prior.mean) ** 2 / prior.variance)
    average = (used[1:].sum() + 1e-12) / (determined[1:].sum() + 1e-12)
    shift = np.clip((used / average + 0.1) / (determined + 0.1), 1 / MAX_SHIFT, MAX_SHIFT)
    shift[0] = 1
    network = _is_network(fit.structure)
    return replace(
        loosen(fit, np.where(network, NETWORK_RELAXATION, shift[groups])),
        prior_mean=np.where(network, _REMEMBERED, 1) * fit.prior_mean,
        # A solver that a kink brought to a halt gets a new chance.
        damping=fit.damping and min(fit.damping, _MAX_DAMPING),
    )


def loosen(fit: Fit, shift: Array | float = 1.0) -> Fit:
    factor = np.where(fit.per_noise, RELAXATION, 1.0) * shift
    return replace(fit, prior_variance=fit.prior_variance * factor)


def is_lti(structure: Structure) -> Array:
    """Which parameters belong to M_0."""
    mask = np.zeros(structure.n_parameters, bool)
    blocks = structure.unpack(mask)
    blocks.state[:, 0] = blocks.output[:, 0] = True
    return mask


def _is_disturbance(structure: Structure) -> Array:
    return np.arange(structure.n_parameters) >= structure.plant.n_parameters


def _is_network(structure: Structure) -> Array:
    mask = np.zeros(structure.n_parameters, bool)
    structure.unpack(mask).network[:] = True
    return mask


def _groups(structure: Structure) -> Array:
    """A number each for the scheduled A, B, C, D and the two offsets; 0 for the rest."""
    groups = np.zeros(structure.n_parameters, int)
    blocks = structure.unpack(groups)
    for first, block in (1, blocks.state), (4, blocks.output):
        block[:, 1:] = first + (np.arange(block.shape[2]) >= structure.n_states)
        if structure.intercept:
            block[:, 1:, -1] = first + 2
    return groups


def _emphasis(structure: Structure, recipe: Recipe) -> Array:
    emphasis = np.ones(structure.n_parameters)
    blocks = structure.unpack(emphasis)
    for block, wanted in (blocks.state, recipe.state), (blocks.output, recipe.output):
        block *= 1.0 if wanted else _SUPPRESSED
        if structure.intercept and not recipe.products:
            block[..., :-1] *= _SUPPRESSED
    if not recipe.inputs:
        inputs = slice(structure.n_states, structure.n_states + structure.n_inputs)
        blocks.state[..., inputs] *= _DISCOURAGED
        for W, _ in structure.layers(blocks.network)[:1]:
            W[:, inputs] *= _DISCOURAGED
    return emphasis


def _speeds(prior: Fit) -> Array:
    """The squared speed of each state, which the linear model's own prior holds."""
    return prior.structure.unpack(prior.prior_variance).state[:, :1, :1]


def _fresh_linear_model(prior: Fit, records: Records, rng: np.random.Generator) -> Fit:
    """Random resonances around the bandwidth of the outputs."""
    structure = prior.structure
    # Lags 1 and 2 give the curvature of the autocorrelation, free of white noise.
    _, one, two = noise.autocorrelation(records.y, records.starts, 3).mean(axis=1)
    bandwidth = np.sqrt(np.clip(2 / 3 * (1 - two / max(one, 1e-3)), 1e-5, 0.25))
    A = np.zeros((structure.n_states, structure.n_states))
    for k in range(0, len(A), 2):
        angle = bandwidth * 4 ** rng.uniform(-1, 1)
        if k + 1 < len(A):
            rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            A[k : k + 2, k : k + 2] = np.exp(-0.15 * angle) * np.array(rotation)
        else:
            A[k, k] = np.exp(-angle / 2)
    model = Affine(*map(np.zeros_like, Affine.unpack(structure, prior.point.theta)))
    model = model._replace(A=A, B=rng.normal(size=model.B.shape))
    theta = model.pack(structure)
    structure.unpack(theta).arma[:] = structure.unpack(prior.point.theta).arma
    return linear.as_prior(structure, Point(theta, np.zeros_like(prior.point.x0)), records)
