"""Whatever the data, the outcome is a finite result or a clear error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.plants import bla, lpv


@st.composite
def data_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, (n_u, n_y) = (
        draw(st.sampled_from([1, 4, 9, 30, 150, 300])),
        draw(st.sampled_from([(1, 1), (2, 2)])),
    )
    u = rng.normal(size=(n, n_u))
    if draw(st.booleans()):
        u[:, -1] = draw(st.sampled_from([0.0, 1.0]))
    pole, shape = (
        draw(st.sampled_from([0.0, 0.9, 1.0, 1.02])),
        draw(st.sampled_from([np.positive, np.tanh, np.abs, np.zeros_like])),
    )
    y = shape(lfilter([0, 1], [1, -pole], u, axis=0)) + draw(
        st.sampled_from([0, 0.01, 10])
    ) * rng.normal(size=(n, n_y))
    y[rng.uniform(size=y.shape) < draw(st.sampled_from([0, 0, 0.1, 0.8]))] = np.nan
    y[: draw(st.sampled_from([0, 0, 1, n // 2])), 0] = np.nan
    scales, offsets = st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0.0, 1e4])
    labels = np.sort(rng.integers(draw(st.sampled_from([1, 3, 25])), size=n))
    return draw(scales) * (u + draw(offsets)), draw(scales) * (y + draw(offsets)), labels


@pytest.mark.filterwarnings(
    "ignore::sklpv.exceptions.DataWarning", "ignore::sklpv.exceptions.DivergenceWarning"
)
@pytest.mark.parametrize("make", [bla, lpv])
@pytest.mark.parametrize("n_examples", [20, pytest.param(60, marks=pytest.mark.slow)])
def test_every_outcome_is_finite_or_a_clear_error(make, n_examples):
    losses = st.sampled_from(["squared_error", "robust"])
    drawn = given(make=st.just(make), data=data_sets(), loss=losses, stable=st.booleans())
    settings(max_examples=n_examples)(drawn(check_outcome))()


def check_outcome(make, data, loss, stable):
    u, y, labels = data
    model = make(loss=loss, max_iter=10, **({"stable": stable} if make is lpv else {}))
    if np.isnan(y).all(axis=0).any() or np.isfinite(y).any(axis=1).sum() < 5:
        with pytest.raises(ValueError, match=r"is missing. Give rows|needs at least 5 samples"):
            model.fit(u, y, records=labels)
        return
    model.fit(u, y, records=labels)
    for options in {"records": labels}, {"y_init": y[:6]}:
        mean, std = model.predict(u, return_std=True, **options)
        assert mean.shape == std.shape == y.shape
        assert np.isfinite([mean, std]).all()
        assert np.all(std > 0)
    assert np.isfinite(model.log_evidence_)
