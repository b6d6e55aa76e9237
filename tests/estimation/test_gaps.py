"""Outputs that go missing while a disturbance moves on."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklpv import BLAEstimator
from sklpv._estimation.gaps import error_variance
from sklpv._estimation.records import Records
from sklpv._kernels import stream
from sklpv._kernels.structure import Structure
from sklpv._linear.subspace import windows
from sklpv.metrics import coverage
from tests.plants import inputs, linear, rms

INNOVATION = 0.002


def loaded(n, seed, poles=(0.98, 0.96)):
    """A smooth load, far larger than its innovations."""
    u, e = inputs(n, seed), INNOVATION * inputs(n, seed + 100)[:, 0]
    return u, linear(u) + lfilter([1], np.poly(poles), e)


def with_outages(y, seed):
    return np.where(np.arange(len(y)) // 30 % 7 == 3, np.nan, y)


def with_losses(y, seed):
    return np.where(np.random.default_rng(seed).uniform(size=len(y)) < 0.15, np.nan, y)


@pytest.mark.parametrize("seed", range(4))
def test_the_errors_variance_is_that_of_many_simulated_records(seed):
    rng, n, n_draws = np.random.default_rng(seed), 37, 4000
    structure = Structure(2, 1, 2, corrected=bool(seed % 2), n_lags=2, ma_pole=0.3 * (seed // 2))
    theta, root = 0.3 * rng.normal(size=structure.n_parameters), rng.normal(size=(2, 2))
    v, missing, starts = rng.normal(size=(n, 1)), rng.uniform(size=(n, 2)) < 0.4, np.array([0, 21])

    weights, (F, G) = structure.unpack(theta), structure.lag_matrices
    y, K = np.empty((n_draws, n, 2)), weights.gain if structure.corrected else np.zeros((2, 2))
    for k in range(n):
        if k in starts:
            x, d = np.zeros((n_draws, 2)), np.zeros((n_draws, 4))
        features = np.hstack([x, np.tile([*v[k], 1], (n_draws, 1))])
        w = d @ weights.arma.T + rng.normal(size=(n_draws, 2)) @ root.T
        y[:, k] = features @ weights.output[:, 0].T + w
        x, d = features @ weights.state[:, 0].T + w @ K.T, d @ F.T + w @ G.T
    seen, z0 = np.where(missing, np.nan, y), np.zeros((2, structure.order))
    runs = [stream.simulate(structure, theta, z0, v, starts, draw) for draw in seen]
    simulated = np.mean((np.array([run.outputs for run in runs]) - y) ** 2, axis=0)

    records = Records(v, seen[0], starts)
    variance = error_variance(structure, theta, records, runs[0].states, root @ root.T)
    assert_allclose(variance, simulated, rtol=0.1)
    assert np.max(variance / variance[0]) > 1.2  # beyond that tolerance


@pytest.mark.parametrize("spoil", [with_outages, with_losses])
@pytest.mark.parametrize("seed", range(3))
def test_gaps_spoil_neither_the_noise_nor_the_forecast(spoil, seed):
    (u, y), (u_new, y_new) = loaded(1000, seed), loaded(1000, seed + 50)
    model = BLAEstimator(random_state=0).fit(u, spoil(y, seed))
    assert np.sqrt(model.noise_covariance_.item()) == pytest.approx(INNOVATION, rel=0.25)
    assert rms((model.predict_ahead(u_new, y_new) - y_new)[50:]) < 1.25 * INNOVATION


@pytest.mark.parametrize("seed", range(4))
def test_the_free_runs_band_holds_though_gaps_hide_how_long_a_load_lasts(seed):
    (u, y), (u_new, y_new) = loaded(1000, seed, [0.9] * 4), loaded(3000, seed + 50, [0.9] * 4)
    y[np.random.default_rng(seed).uniform(size=len(y)) < 0.5] = np.nan
    model = BLAEstimator(2, random_state=0).fit(u, y)
    assert coverage(y_new, *model.predict(u_new, return_std=True)) > 0.85


def test_a_record_with_outages_updates_the_posterior_as_the_whole_one_does():
    model, (u, y) = BLAEstimator(2, random_state=0).fit(*loaded(300, 0)), loaded(1500, 1)
    whole, holed = (copy.deepcopy(model).update_posterior(u, z) for z in (y, with_outages(y, 0)))
    difference = holed.predict_ahead(u, y) - whole.predict_ahead(u, y)
    assert rms(difference[50:]) < 0.1 * INNOVATION


def test_a_start_sees_no_window_from_deep_within_an_outage():
    holed = with_outages(loaded(1000, 0)[1], 0)
    holed[500] = np.nan
    v, bridged = windows(Records.single(np.arange(1000)[:, None], holed[:, None]), 40)
    assert np.isnan(holed[v]).sum(axis=1).max() <= 3
    assert np.sum(v == 500) > 10  # a single lost row costs no window
    assert np.isfinite(bridged).all()
