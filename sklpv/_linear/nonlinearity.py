"""Rao's score test of a linear model against scheduled ones, in its F form. It fits nothing."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from sklpv._estimation.disturbance import innovations_of, with_arma
from sklpv._estimation.fitting import Fit, Settings
from sklpv._estimation.noise import Whitener
from sklpv._estimation.normal_equations import accumulate
from sklpv._estimation.objective import X0_VARIANCE, simulate
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._kernels.tangent import Tangent
from sklpv._linear.basis import widen
from sklpv._typing import Array

LEVEL = 0.05  # of the test; a false alarm costs only the time of a search
_N_SCHEDULING = 6
_MAX_PARAMETERS = 600
_SHARPNESS = 2.0  # such a variable turns within half of its signal's spread
_RIDGE = 1e-9


def p_value(fit: Fit, template: Structure, records: Records, settings: Settings) -> float:
    """How often chance would let random scheduling variables explain as much of the innovations.

    It is 0 only where the test cannot tell. `template` says what may schedule the model.
    """
    if not settings.white:
        fit = with_arma(fit, records, robust=settings.robust)
    linear, residuals = fit.structure, innovations_of(fit, records, settings.robust)
    if residuals is None:
        return 0.0
    count = int(np.clip(_MAX_PARAMETERS // linear.plant.n_parameters, 1, _N_SCHEDULING))
    scheduled = replace(linear, n_scheduling=count)
    if template.scheduling_map == "measured":
        scheduled = replace(linear, n_scheduling=template.n_measured, scheduling_map="measured")
    # The scheduled matrices are zero, so the trajectory stays that of the linear model.
    theta, rng = widen(linear, fit.point.theta, scheduled.plant), np.random.default_rng(0)
    theta = np.append(theta, fit.point.theta[linear.plant.n_parameters :])
    for W, b in scheduled.layers(scheduled.unpack(theta).network):
        W[:] = rng.normal(size=W.shape) / np.sqrt(W.shape[1])
        b[:] = rng.normal(size=b.shape) / 2
        # A blend of signals blurs a valve's dead zone, so half see one alone, the inputs first.
        W[1::2] = _SHARPNESS * np.resize(np.eye(W.shape[1])[::-1], W[1::2].shape)
    states = simulate(linear, fit.point, records).states
    whitener = Whitener.of(residuals.covariance, records.y, residuals.weights)
    tangent = Tangent(scheduled, theta, states, records.v, records.starts, records.y)
    errors = whitener.whiten(residuals.errors)
    equations = accumulate(scheduled, tangent.jacobians(whitener), errors, records.starts)
    if not equations.is_finite():
        return 0.0
    # The new ARMA model leaves a transient, which is no noise: new initial states take it up.
    root = equations.x0_root(1 / X0_VARIANCE).mT
    coupling = (root @ equations.x0_theta).reshape(-1, len(theta))
    transient = (root @ equations.gradient.x0[..., None]).ravel()
    curvature = equations.theta_theta - coupling.T @ coupling
    slope = equations.gradient.theta - transient @ coupling
    added = np.zeros(len(theta), bool)
    blocks = scheduled.unpack(added)
    blocks.state[:, 1:], blocks.output[:, 1:] = True, not settings.strictly_proper

    def explained(free: Array) -> Array:
        """The squares that a Gauss-Newton step in these parameters removes, and their rank."""
        hessian, gradient = curvature[np.ix_(free, free)], slope[free]
        scale = np.sqrt(np.diag(equations.theta_theta)[free]) + np.finfo(float).tiny
        values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
        kept = values > _RIDGE * values[-1]
        return np.array(
            [np.sum((gradient / scale @ vectors[:, kept]) ** 2 / values[kept]), kept.sum()]
        )

    own = np.ones(len(theta), bool)
    blocks = scheduled.unpack(own)
    blocks.state[:, 1:] = blocks.output[:, 1:] = blocks.network[:] = False
    total = np.array([np.sum(errors**2) - transient @ transient, residuals.count - len(transient)])
    both = explained(own | added)
    (gained, degrees), (left, spare) = both - explained(own), total - both
    if not (0 < degrees < spare and left > 0):
        return 0.0
    chance = fdtrc(degrees, spare, max(gained, 0) / degrees / (left / spare))
    return float(max(chance, np.finfo(float).tiny))
