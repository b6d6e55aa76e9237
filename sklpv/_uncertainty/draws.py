"""Draws from the posterior that are good models, and not only good linearisations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sklpv._estimation.noise import Whitener
from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import Objective, Prior
from sklpv._estimation.records import Records
from sklpv._estimation.solvers import levenberg_marquardt
from sklpv._kernels import stream
from sklpv._kernels.tangent import Tangent
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified

_RUNAWAY = 1e3
_SHORT_RUN = 16  # rows


def draw_parameters(model: Identified, xi: Array) -> Iterator[Array]:
    """For each row of standard normals, yield a plant's θ that responds as if linearised."""
    structure, regime = model.structure.plant, model.regime
    theta, variance = (
        a[: structure.n_parameters] for a in (model.posterior.theta, model.prior_variance)
    )
    steps = xi @ model.root_in_fixed_basis()[: len(theta)].T
    if model.unstable:  # its free run soon leaves the records, so match many short ones
        cuts = Records(regime.v, regime.v, regime.starts).cut(_SHORT_RUN).starts
        regime = replace(regime, starts=cuts, x0=model.regime_states()[cuts])
    x0 = regime.x0[:, : structure.n_states]
    run = stream.simulate(structure, theta, x0, regime.v, regime.starts)
    if not np.abs(run.outputs).max() < _RUNAWAY:  # no response to match
        yield from theta + steps
        return
    chunks = Tangent(structure, theta, run.states, regime.v, regime.starts).jacobians()
    loading = block_diag(np.eye(structure.n_states), steps.T)
    linear = np.concatenate([chunk.J @ loading for chunk in chunks])
    J_x0, responses = np.split(linear, [structure.n_states], axis=2)
    for rows in Records(regime.v, run.outputs, regime.starts).slices:
        # What an initial state can absorb is no part of the model's response.
        J, flat = J_x0[rows].reshape(-1, structure.n_states), responses[rows].reshape(-1, len(xi))
        responses[rows] -= J_x0[rows] @ np.linalg.lstsq(J, flat)[0]
    share = min(run.outputs.size / model.n_measurements, 1.0)
    whitener = Whitener.of(
        share
        * (
            np.diag(model.residual_std**2)
            if model.structure.has_disturbance
            else model.noise_covariance
        ),
        run.outputs,
    )
    for step, response in zip(steps, np.moveaxis(responses, -1, 0), strict=True):
        target = Records(regime.v, run.outputs + response, regime.starts)
        cost = Objective(structure, target, whitener, Prior(theta + step, variance))
        starts = [cost.evaluate(Point(guess, x0)) for guess in (theta, theta + step)]
        start = min(starts, key=lambda evaluation: evaluation.cost)
        yield levenberg_marquardt.minimise(cost, start, 8, 2.0, damping=1.0).best.point.theta
