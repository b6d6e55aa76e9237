import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline

from sklpv.exceptions import DataWarning
from sklpv.metrics import make_simulation_scorer
from tests import plants
from tests.plants import NOISE, bla, lpv, record, rms

LENGTHS = [50, 200, 333]
U, Y = record(plants.linear)


def experiments():
    """Each begins in mid-motion."""
    runs = [[s[30:] for s in record(plants.linear, n + 30, seed)] for seed, n in enumerate(LENGTHS)]
    return [np.concatenate(signals) for signals in zip(*runs, strict=True)]


def frame(index=None):
    return pd.DataFrame({"force": U[:, 0]}, index=index)


@pytest.mark.parametrize(
    "names",
    [
        [7, 3, 5],
        ["b", "a", "c"],
        [("rig", 2), 1.5, "x"],
        [datetime.date(2020, 1, k) for k in (3, 1, 2)],
    ],
)
def test_each_record_has_its_own_initial_state_whatever_its_label(make, names):
    u, y = experiments()
    labels = [name for name, n in zip(names, LENGTHS, strict=True) for _ in range(n)]
    model = make().fit(u, y, records=labels)
    assert model.x0_.shape == (3, 2)
    assert rms(model.predict(u, records=labels) - y) < 1.05 * NOISE
    assert_allclose(
        model.predict(u[50:250], records=labels[50:250]), model.predict(u[50:250], x0=model.x0_[1])
    )


def test_changing_one_record_never_moves_another(make):
    (u, y), labels = experiments(), np.repeat([0, 1, 2], LENGTHS)
    model, changed = make().fit(u, y, records=labels), np.where(labels[:, None] == 1, 9.0, u)
    before, after = (
        np.array(model.predict(v, records=labels, return_std=True)) for v in (u, changed)
    )
    assert np.array_equal(before[:, labels != 1], after[:, labels != 1])


def test_interleaved_rows_are_gathered_by_label(make):
    (u, y), labels = experiments(), np.repeat([0, 1, 2], LENGTHS)
    mixed = np.argsort(np.concatenate([np.arange(n) for n in LENGTHS]), kind="stable")
    model = make().fit(u[mixed], y[mixed], records=labels[mixed])
    assert rms(model.predict(u[mixed], records=labels[mixed]) - y[mixed]) < 1.05 * NOISE


def test_every_way_to_start_each_record_agrees(make):
    (u, y), labels = experiments(), np.repeat(list("abc"), LENGTHS)
    model, heads = make().fit(U, Y), {k: y[labels == k][:8] for k in "abc"}
    expected = np.concatenate([model.predict(u[labels == k], y_init=heads[k]) for k in "abc"])
    aligned = np.where(np.concatenate([np.arange(n) < 8 for n in LENGTHS]), y, np.nan)
    for y_init in heads, list(heads.values()), aligned:
        assert_allclose(model.predict(u, y_init=y_init, records=labels), expected)
    x0 = model.simulate(u, y_init=heads, records=labels).states[[0, 50, 250]]
    for given in x0, dict(zip("abc", x0, strict=True)):
        assert_allclose(model.predict(u, x0=given, records=labels), expected)
    assert model.sample_y(u, 3, y_init=heads, records=labels).shape == (len(u), 3)
    assert model.score(u, y, y_init=heads, records=labels) > 0.998
    assert make_simulation_scorer(8)(model, u, y, records=labels) > 0.998


def test_each_record_continues_from_its_own_final_state(fitted_lpv):
    u, labels = plants.inputs(80, 0), np.tile([0, 1], 40)
    first = fitted_lpv.simulate(u[:30], records=labels[:30])
    rest = fitted_lpv.predict_std(u[30:], records=labels[30:], x0=first.final_state)
    assert_allclose(rest, fitted_lpv.predict_std(u, records=labels)[30:])


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("2024-03-31", periods=600, freq="30s", tz="Europe/Amsterdam"), 30),
        (pd.timedelta_range(0, periods=600, freq="2ms"), 0.002),
        (pd.period_range("2024", periods=600, freq="h"), 3600),
        (pd.Index(0.05 * np.arange(600)), 0.05),
        (None, None),
    ],
)
def test_a_regular_time_index_gives_dt(make, index, dt):
    assert make().fit(frame(index), Y).model_.dt == dt


def test_gaps_in_a_split_dataframe_start_new_records(make):
    train, _ = list(KFold(3).split(U))[1]
    model = make().fit(frame().iloc[train], Y[train])
    assert model.x0_.shape == (2, 2)
    assert rms(model.predict(frame().iloc[train]) - Y[train]) < 1.05 * NOISE


def test_stacked_dataframes_whose_index_restarts_are_separate_records(make):
    u, y = experiments()
    X = pd.concat([pd.DataFrame(part) for part in np.split(u, [50, 250])])
    assert rms(make().fit(X, y).predict(X) - y) < 1.05 * NOISE


def test_a_shuffled_or_irregular_index_gets_a_warning_that_names_the_cause(make):
    X, _, y, _ = train_test_split(frame(), Y, random_state=0)
    with pytest.warns(DataWarning, match="shuffled"):
        make().fit(X, y)
    with pytest.warns(DataWarning, match="irregular"):
        make().fit(frame(np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 600))), Y)


def test_inputs_sampled_at_another_rate_are_refused(make):
    model = make().fit(frame(0.1 * np.arange(600)), Y)
    with pytest.raises(ValueError, match="Resample"):
        model.predict(frame(0.2 * np.arange(600)))


def test_a_polars_time_column_gives_dt_and_gaps_also_through_a_pipeline():
    time = np.datetime64("2024-01-01", "ms") + np.timedelta64(250, "ms") * np.arange(600)
    keep = np.r_[:200, 300:600]
    X, y = pl.DataFrame({"time": time, "force": U[:, 0]})[keep], pl.Series("angle", Y[keep])
    pipe = make_pipeline(bla(), lpv(n_states=None)).fit(X, y)
    model = pipe[-1].model_
    assert (model.dt, model.feature_names, model.output_names) == (0.25, ("force",), ("angle",))
    assert rms(pipe.predict(X) - Y[keep]) < 1.05 * NOISE


@pytest.mark.parametrize("library", [pd, pl])
def test_nullable_integer_and_boolean_columns_work(make, library):
    u = np.column_stack([np.round(5 * U[:, 0]), plants.inputs(600, 1)[:, 0] > 0])
    y = plants.noisy(plants.linear(u), 0)
    y[::9] = np.nan
    X = library.DataFrame({"steps": u[:, 0].astype(int), "valve": u[:, 1] > 0})
    if library is pd:
        X, target = X.convert_dtypes(), pd.Series(y).astype("Float64")
    else:
        target = pl.Series(y, nan_to_null=True)
    assert_allclose(make().fit(X, target).predict(X), make().fit(u, y).predict(u), atol=1e-4)


def test_a_masked_entry_is_missing_whatever_lies_under_the_mask():
    mask = np.arange(len(Y)) % 7 == 3
    masked, holed = np.ma.array(np.where(mask, 1e20, Y), mask=mask), np.where(mask, np.nan, Y)
    model = bla().fit(U, masked)
    assert_allclose(model.predict(U), bla().fit(U, holed).predict(U))
    states = [model.make_filter().update(U[3], y[3]).state for y in (masked, holed)]
    assert_allclose(*states)
    with pytest.raises(ValueError, match="X contains NaN"):
        model.predict(np.ma.array(U, mask=mask))


def test_reordered_columns_are_refused(make):
    u, y = record(plants.two_outputs, columns=2)
    X, Y = pd.DataFrame(u, columns=["a", "b"]), pd.DataFrame(y, columns=["c", "d"])
    model = make().fit(X, Y)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X[["b", "a"]])
    with pytest.raises(ValueError, match="same order"):
        model.predict(X, y_init=Y[["d", "c"]][:5])


def test_scheduling_features_go_by_name_also_behind_a_linear_step():
    X = frame().assign(speed=np.linspace(0, 1, 600))
    model = make_pipeline(bla(), lpv(scheduling_features=["speed"])).fit(X, Y)[-1]
    assert model.model_.input_names == model.prior_.model_.feature_names == ("force",)
