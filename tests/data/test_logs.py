"""Fits and predictions on logs as loggers write them."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sklpv
from sklpv.diagnostics import residual_correlations
from sklpv.exceptions import DataWarning
from sklpv.metrics import make_simulation_scorer
from sklpv.plotting import PredictionDisplay
from tests.plants import bla, noisy, rms

pytestmark = pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")


def lag_log(hold=15, tau=30, noise=0.02, n=1000, seed=0):
    """Return steps at 50 Hz, and the response of a lag with and without noise."""
    u = np.random.default_rng(seed).uniform(-1, 1, n // hold + 1).repeat(hold)[:n]
    pole = np.exp(-1 / tau)
    clean = lfilter([0, 2 * (1 - pole)], [1, -pole], u)
    index = pd.date_range("2024-05-01", periods=n, freq="20ms")
    return pd.DataFrame({"u": u}, index=index), noisy(clean, seed, noise), clean


def changes(X, y):
    """The rows that a logger with a dead band writes."""
    u, rows = X.u.to_numpy(), [0]
    for k in range(1, len(y)):
        if u[k] != u[k - 1] or abs(y[k] - y[rows[-1]]) > 0.05:
            rows.append(k)
    return rows


X, Y, CLEAN = lag_log()
KEEP = np.r_[True, np.random.default_rng(1).uniform(size=998) > 0.03, True]


@pytest.fixture(scope="module")
def model():
    return bla(n_states=1).fit(X[KEEP], Y[KEEP])


def test_lost_rows_are_bridged(model):
    assert (model.x0_.shape, model.model_.dt) == ((1,), 0.02)
    assert rms(model.predict(X[KEEP]) - CLEAN[KEEP]) < 0.02
    assert f"{np.sum(~KEEP)} missing sample(s) bridged" in model.summary()


def test_the_manuals_way_to_restore_a_smooth_input_is_ten_times_better_than_holding_it():
    rng = np.random.default_rng(0)
    u = np.sin(np.outer(np.arange(len(X)), rng.uniform(0, 0.6, 20)) + rng.uniform(0, 7, 20)).sum(1)
    clean = lfilter([0, 0.5], [1, -0.5], u)
    log, y = X.assign(u=u)[KEEP], pd.Series(noisy(clean, 0, 0.001), X.index)[KEEP]
    restored = log.asfreq("20ms").interpolate("cubic")
    held_error = rms(bla(n_states=1).fit(log, y).predict(log) - clean[KEEP])
    model = bla(n_states=1).fit(restored, y.asfreq("20ms"))
    assert rms(model.predict(restored) - clean) < held_error / 10


def test_every_method_answers_as_on_the_full_grid(model):
    held, y = X[KEEP].reindex(X.index).ffill(), np.where(KEEP, Y, np.nan)
    starts = {"y_init": Y[KEEP][:50]}, {"y_init": y[: np.flatnonzero(KEEP)[50]]}
    for method in model.predict, model.predict_std, model.novelty:
        assert_allclose(method(X[KEEP], **starts[0]), method(held, **starts[1])[KEEP])
    assert_allclose(model.sample_y(X[KEEP], 2, 0), model.sample_y(held, 2, 0)[KEEP])
    assert_allclose(model.simulate(X[KEEP]).states, model.simulate(held).states[KEEP])
    assert model.predict_std(X[KEEP], kind="aleatoric").shape == Y[KEEP].shape
    results = [
        (
            model.score(*data),
            copy.copy(model).update_posterior(*data).posterior_.covariance,
            residual_correlations(model, *data).cross_correlation,
            PredictionDisplay.from_estimator(model, *data).y,
        )
        for data in [(X[KEEP], Y[KEEP]), (held, y)]
    ]
    for ours, theirs in zip(*results, strict=True):
        assert_allclose(ours, theirs)


def test_the_scorer_warms_up_once_in_a_bridged_record(model):
    scorer = make_simulation_scorer(100, metric=lambda y, mean: len(y))
    assert scorer(model, X[KEEP], Y[KEEP]) == KEEP.sum() - 100


def test_a_log_of_changes_gives_the_model_of_the_full_grid():
    X, y, clean = lag_log(hold=50, tau=10, noise=0.01)
    rows = changes(X, y)
    sparse = np.where(np.isin(np.arange(len(y)), rows), y, np.nan)[: rows[-1] + 1]
    model = bla(n_states=1).fit(X.iloc[rows], y[rows])
    assert_array_equal(model.model_.A, bla(n_states=1).fit(X[: len(sparse)], sparse).model_.A)
    assert rms(model.predict(X.iloc[rows]) - clean[rows]) < 0.005
    assert "a log of changes" in model.summary()
    assert_allclose(model.predict(X.iloc[rows].iloc[:40]), model.predict(X)[rows[:40]])


@pytest.mark.parametrize(("hold", "tau", "n"), [(20, 10, 1000), (100, 2, 1000), (1000, 50, 6000)])
def test_a_log_of_changes_is_one_record_however_long_its_quiet_spells(hold, tau, n):
    X, y, _ = lag_log(hold, tau, 0.01, n)
    rows = changes(X, y)
    assert_array_equal(bla()._read_first_inputs(X.iloc[rows], None).layout.positions, rows)


@settings(max_examples=12)
@given(
    library=st.sampled_from(["index", "pandas", "arrow-backed", "polars", "arrow", "text"]),
    unit=st.sampled_from(["ms", "us", "ns"]),
    zone=st.sampled_from([None, "UTC", "Asia/Kolkata"]),
)
def test_the_model_is_the_same_in_any_library_unit_and_zone(model, library, unit, zone):
    table = pa.table(
        {"t": X.index[KEEP].as_unit(unit).tz_localize(zone), "u": X.u[KEEP], "y": Y[KEEP]}
    )
    data = {
        "index": lambda: table.to_pandas().set_index("t"),
        "pandas": table.to_pandas,
        "arrow-backed": lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": lambda: pl.from_arrow(table),
        "arrow": lambda: table,
        "text": lambda: table.to_pandas().astype({"t": str}),
    }[library]()
    inputs = data.drop(columns="y") if isinstance(data, pd.DataFrame) else data.select(["t", "u"])
    other = bla(n_states=1).fit(inputs, data["y"])
    assert (other.model_.dt, other.model_.feature_names) == (0.02, ("u",))
    assert_array_equal(other.model_.parameters, model.model_.parameters)
    assert_array_equal(model.predict(inputs), model.predict(X[KEEP]))


def test_arrays_give_the_model_of_the_frame(model):
    u, y = X[KEEP].reindex(X.index).ffill().to_numpy(), np.where(KEEP, Y, np.nan)
    assert_array_equal(bla(n_states=1).fit(u, y).model_.parameters, model.model_.parameters)


@settings(max_examples=30)
@given(lost=st.sets(st.integers(1, 998), max_size=8), numbered=st.booleans())
def test_dropping_a_few_rows_changes_the_other_predictions_little(model, lost, numbered):
    frame, rows = X.reset_index(drop=True) if numbered else X, np.delete(np.arange(1000), [*lost])
    change = model.predict(frame.iloc[rows]) - model.predict(frame)[rows]
    # Only a lost step of the input matters: it comes a sample late.
    late = np.abs(np.diff(X.u, prepend=0))[[*lost]].sum()
    assert np.abs(change).max() <= 0.2 * late + 1e-12


@pytest.mark.parametrize("size", [1, 7])
def test_blocks_bridge_the_rows_lost_between_them(model, size):
    frame, state, blocks = X.iloc[np.r_[:14, 17:21, 22:36]], None, []
    for first in range(0, len(frame), size):
        blocks.append(model.simulate(frame[first : first + size], x0=state))
        state = blocks[-1].final_state
    whole = model.simulate(frame)
    assert_allclose(np.concatenate([block.mean for block in blocks]), whole.mean)
    assert_allclose(np.concatenate([block.std for block in blocks]), whole.std)
    with pytest.warns(DataWarning, match="out of date"):
        model.predict(X[500:], x0=state)


@pytest.mark.parametrize("size", [1, 5, 12])
@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
def test_blocks_undo_a_clock_change_between_them(day, size):
    times = pd.date_range(f"{day} 23:00", periods=len(X), freq="15min", tz="Europe/Berlin")
    frame = X.set_axis(times.tz_localize(None))
    model, state, means = bla().fit(frame, np.asarray(Y)), None, []
    for first in range(0, 60, size):
        block = model.simulate(frame[first : first + size], x0=state)
        means, state = [*means, *block.mean], block.final_state
    assert_allclose(means, model.predict(frame[:60]))


def test_a_model_keeps_its_calendar_for_a_few_rows_and_in_a_file(tmp_path):
    days = X[:300].set_axis(pd.bdate_range("2024-01-01", periods=300))
    sklpv.save(fitted := bla(n_states=1).fit(days, Y[:300]), tmp_path / "model")
    loaded = sklpv.load(tmp_path / "model")
    assert loaded.summary() == fitted.summary()
    assert_allclose(loaded.predict(days[3:7]), loaded.predict(days[3:7].reset_index(drop=True)))
    with pytest.raises(ValueError, match="business days"):
        loaded.predict(days.asfreq("D").ffill())


def test_a_record_after_a_gap_is_known_again_in_another_unit():
    rows = np.r_[:400, 600:1000]
    model = bla(n_states=1).fit(X.iloc[rows], Y[rows])
    assert_array_equal(
        model.predict(X.iloc[rows].set_axis(X.index[rows].as_unit("ms"))),
        model.predict(X.iloc[rows]),
    )


def test_a_model_from_before_bridging_keeps_the_states_that_it_fitted_after_gaps():
    rows = np.r_[:400, 403:1000]
    frame = X.iloc[rows].set_axis(X.index[rows].as_unit("us"))
    model = bla(n_states=1, max_gap=0).fit(frame, Y[rows])
    expected = model.predict(frame, return_std=True)
    keys = "", f"@{frame.index.asi8[400]}"
    model._fitted = dataclasses.replace(model._fitted, sampling=None, record_keys=keys)
    assert_array_equal(model.set_params(max_gap="auto").predict(frame, return_std=True), expected)
