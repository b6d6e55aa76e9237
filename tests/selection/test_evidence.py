"""The evidence, by which the order of a linear model is chosen."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests import cases, plants


def five_inputs(n, seed):
    """Steps into three lags, which two outputs see through a smooth disturbance."""
    rng = np.random.default_rng(seed)
    B, C = rng.normal(size=(5, 3)), rng.normal(size=(3, 2))
    u = np.column_stack([np.repeat(rng.normal(size=n), rng.integers(1, 20, n))[:n] for _ in B])
    x = np.column_stack([cases.lag(u @ b, tau, 1) for b, tau in zip(B.T, (1, 4, 16), strict=True)])
    return u, x @ C + lfilter([0.01], np.poly([0.8, 0.7]), rng.normal(size=(n, 2)), axis=0)


@pytest.mark.parametrize("seed", range(8))
def test_a_short_record_of_many_inputs_earns_no_spare_states(seed):
    u, y = five_inputs(400, seed)
    model = plants.bla(n_states=None).fit(u[:200], y[:200])
    assert model.n_states_ <= 3


@pytest.mark.parametrize("seed", range(3))
def test_white_residuals_do_not_excuse_a_missed_echo(seed):
    """Of a white input, what a smaller model misses is white too."""
    u, noise = np.random.default_rng(seed).normal(size=(2, 300))
    y = lfilter([0, 1, 0, 0, 0.3], 1, u) + 0.01 * cases.lag(noise, 10, 3)
    model = plants.bla(n_states=None).fit(u[:, None], y)
    assert plants.rms(model.predict(u[:, None]) - y) < 0.02
