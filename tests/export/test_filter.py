"""The filter in C is the estimator's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklpv
from sklpv.exceptions import DivergenceWarning
from tests import plants
from tests.analysis import fits
from tests.analysis.models import random_model
from tests.export.test_exports import RELEASED, compiled


class CFilter:
    def __init__(self, model, folder, drift=None):
        paths = sklpv.export_c(model, folder, "plant", with_filter=True, drift=drift)
        self.c, self.model = compiled(paths), model.model_
        self.memory = np.zeros(10_000)
        self.c.plant_filter_init(self.memory.ctypes)

    def update(self, u, y):
        u, y = np.array(u, float), np.array(y, float)
        return self.c.plant_filter_update(self.memory.ctypes, u.ctypes, y.ctypes)

    def state(self):
        x = np.empty(self.model.n_states)
        self.c.plant_filter_state(self.memory.ctypes, x.ctypes)
        return x

    def forecast(self, U):
        Y = np.empty((len(U), len(self.model.output_names)))
        self.c.plant_filter_forecast(self.memory.ctypes, len(U), U.ctypes, Y.ctypes)
        return Y


def assert_filters_agree(model, X, y, folder, drift=None):
    ours, theirs = CFilter(model, folder, drift), model.make_filter(drift=drift or 0)
    for k in range(len(X) - 6):
        assert_allclose(ours.state(), theirs.state[: model.n_states_], rtol=0, atol=1e-9)
        if k % 5 < 2:
            expected = theirs.forecast(X[k : k + 6]).reshape(6, -1)
            assert_allclose(ours.forecast(X[k : k + 6]), expected, rtol=0, atol=1e-9)
        assert ours.update(X[k], y[k]) == 0
        theirs.update(X[k], y[k])


def test_the_filter_follows_make_filter_through_gaps_outliers_and_dead_time(tmp_path):
    X, y = fits.disturbed_record(60, seed=5)
    y[10:13], y[20, 0], y[21, 1], y[30, 0] = np.nan, np.nan, np.nan, 1000
    assert_filters_agree(fits.with_everything(), X, y, tmp_path, drift=[0.01, 0, 0.05])


def test_the_filter_of_a_released_file_is_exported(tmp_path):
    model = sklpv.load(RELEASED / "version2.sklpv")
    assert_filters_agree(model, *plants.record(plants.nonlinear, 30), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", ["none", "residual", "output", "innovation"])
def test_the_filter_of_every_disturbance_model_is_exported(disturbance, tmp_path):
    assert_filters_agree(fits.disturbed(disturbance), *fits.disturbed_record(40, 5), tmp_path)


def test_a_bad_sample_changes_nothing_and_a_lost_filter_starts_afresh(tmp_path):
    model = sklpv.load(RELEASED / "version2.sklpv")
    ours, theirs = CFilter(model, tmp_path), model.make_filter(drift=0)
    before = ours.memory.copy()
    assert ours.update([np.nan], [0]) == ours.update([0], [np.inf]) == -1
    assert_array_equal(ours.memory, before)
    assert [ours.update([0], [y]) for y in (1e9, 0.1)] == [0, 1]
    with pytest.warns(DivergenceWarning, match="afresh"):
        theirs.update([0], [1e9]).update([0], [0.1])
    assert_allclose(ours.state(), theirs.state, atol=1e-9)


def test_a_filter_that_cannot_be_exported_leaves_no_files(fitted_bla, tmp_path):
    with pytest.raises(TypeError, match="fitted"):
        sklpv.export_c(random_model(0), tmp_path, with_filter=True)
    with pytest.raises(ValueError, match="with_filter=True"):
        sklpv.export_c(fitted_bla, tmp_path, drift=0.1)
    assert not list(tmp_path.iterdir())
