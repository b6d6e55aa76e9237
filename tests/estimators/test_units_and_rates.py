"""Data in other units or at another rate are noticed at every door."""

import copy
import io
from functools import partial

import control
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import export_mat
from sklpv.exceptions import DataWarning
from sklpv.metrics import make_simulation_scorer
from tests import plants
from tests.plants import record

U, Y = record(plants.linear, 300)
# Units and rates are settled before any search, so these tests save its time.
bla, lpv = (partial(make, disturbance="none") for make in (plants.bla, plants.lpv))


def linear(**options):
    return lpv(**{"n_scheduling": 0, "n_restarts": 1, "max_iter": 5, **options})


def frame(dt):
    return pd.DataFrame({"u": U[:, 0]}, index=dt * np.arange(len(U)))


def with_time():
    return frame(1).assign(t=pd.to_timedelta(10 * np.arange(len(U)), unit="ms"))[["t", "u"]]


@pytest.fixture(scope="module")
def timed():
    return linear(warm_start=True).fit(with_time(), Y)


DOORS = {
    "predict": lambda model, X: model.predict(X),
    "warm_start": lambda model, X: model.fit(X, Y),
    "update_posterior": lambda model, X: model.update_posterior(X, Y),
    "scorer": lambda model, X: make_simulation_scorer(5)(model, X, Y),
    "prior": lambda model, X: linear(prior=FrozenEstimator(model.prior_)).fit(X, Y),
    "handed on": lambda model, X: make_pipeline(FrozenEstimator(model.prior_), linear()).fit(X, Y),
}


@pytest.mark.parametrize("dt", [0.005, 0.02, 1.0])
@pytest.mark.parametrize("door", DOORS)
def test_another_rate_is_refused(timed, door, dt):
    with pytest.raises(ValueError, match="Resample"):
        DOORS[door](copy.copy(timed), frame(dt))


def test_a_given_dt_does_not_hide_another_rate():
    model = linear(dt=60, warm_start=True).fit(frame(1.0), Y).fit(frame(1), Y)
    assert model.fit(frame(1.0), Y).model_.dt == 60
    with pytest.warns(DataWarning, match="Resample"):
        model.predict(frame(2.0))
    with pytest.raises(ValueError, match="Resample"):
        model.update_posterior(frame(2.0), Y)
    with pytest.raises(ValueError, match="dt is 30"):
        model.set_params(dt=30).fit(frame(1.0), Y)


def test_thinned_row_numbers_get_a_warning():
    with pytest.warns(DataWarning, match="steps of 2"):
        bla().fit(frame(1), Y).predict(frame(1)[::2])


@pytest.mark.parametrize("dt", [1, 1.0])
def test_a_prior_sampled_at_one_second_is_checked(dt):
    with pytest.raises(ValueError, match="sampling time"):
        linear(prior=control.ss(0.9, 1, 1, 0, dt), dt=0.01).fit(U, Y)


@pytest.mark.parametrize("door", ["predict", "warm_start", "update_posterior", "scorer"])
def test_a_time_column_that_turns_into_numbers_is_refused(timed, door):
    X = with_time()
    with pytest.raises(ValueError, match="the type that it had in fit"):
        DOORS[door](copy.copy(timed), X.assign(t=X.t.dt.total_seconds()))


def test_numbers_named_as_time_get_a_warning_and_stay_an_input():
    X = with_time()
    with pytest.warns(DataWarning, match="'t' of X looks like time"):
        model = bla().fit(X.assign(t=X.t.dt.total_seconds()), Y)
    with pytest.raises(ValueError, match="the type that it had in fit"):
        model.predict(X)


def test_time_may_move_between_a_column_and_the_index(timed):
    for model in timed, timed.prior_:
        assert_allclose(model.predict(with_time()), model.predict(frame(0.01)))


def test_other_units_get_a_warning(timed):
    X = with_time()
    with pytest.warns(DataWarning, match="y_init.*other units"):
        timed.predict(X, y_init=Y[:5] + 273)
    with pytest.warns(DataWarning, match="of X.*other units"):
        copy.copy(timed).fit(X.assign(u=1000 * X.u), Y)
    with pytest.warns(DataWarning, match="of X.*the prior"):
        linear(prior=FrozenEstimator(timed.prior_)).fit(X.assign(u=X.u / 1000), Y)


def test_the_scorer_works_in_the_units_of_y_through_any_wrapper():
    def scaled(regressor):
        return TransformedTargetRegressor(regressor, transformer=StandardScaler())

    y, scorer = 300 + 50 * Y, make_simulation_scorer(20)
    expected = scorer(bla().fit(U, y), U[100:], y[100:])
    for model in (
        scaled(bla()),
        scaled(make_pipeline(StandardScaler(), bla())),
        make_pipeline(StandardScaler(), scaled(bla())),
    ):
        assert scorer(model.fit(U, y), U[100:], y[100:]) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="no bands"):
        make_simulation_scorer(metric="log_predictive_density")(model, U, y)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("library", [lambda X: X, pl.from_pandas, pa.Table.from_pandas])
def test_time_and_the_prior_pass_a_linear_step_in_any_container(library, output):
    X = library(with_time().reset_index(drop=True))
    pipe = make_pipeline(bla(), linear(n_states=None)).set_output(transform=output).fit(X, Y)
    assert (pipe[-1].model_.input_names, pipe[-1].model_.dt) == (("u",), 0.01)
    assert pipe[-1].prior_._fitted is pipe[0]._fitted


def test_an_index_that_polars_would_lose_gets_a_warning():
    with pytest.warns(DataWarning, match="no index"):
        bla().set_output(transform="polars").fit_transform(frame(0.1), Y)


def test_the_scorer_warns_of_a_scaler_that_hides_gaps():
    X, y = frame(0.1).drop(index=5.0), np.delete(Y, 50)
    with pytest.warns(DataWarning, match="hides the gaps"):
        make_simulation_scorer()(make_pipeline(StandardScaler(), bla()).fit(X, y), X, y)


def test_an_export_from_behind_a_scaler_gets_a_warning(tmp_path):
    with pytest.warns(DataWarning, match="not be in the units of X"):
        export_mat(make_pipeline(StandardScaler(), bla()).fit(U, Y), tmp_path / "model.mat")


def test_of_the_scorings_by_group_only_those_that_the_manual_shows_see_the_records():
    runs = [record(plants.linear, 25, seed) for seed in range(8)]
    u, y = (np.concatenate(signals) for signals in zip(*runs, strict=True))
    run = np.arange(8).repeat(25)
    options = {"cv": GroupKFold(2), "params": {"records": run, "groups": run}}
    with sklearn.config_context(enable_metadata_routing=True):
        blind, own, ours = (
            cross_val_score(bla(), u, y, scoring=scoring, **options).mean()
            for scoring in ("r2", None, make_simulation_scorer(5))
        )
    assert blind < 0.99 < min(own, ours)


def test_the_transformed_frame_goes_to_parquet():
    bla().fit_transform(frame(0.1), Y).to_parquet(file := io.BytesIO())
    pd.testing.assert_frame_equal(pd.read_parquet(file), frame(0.1))


def test_an_input_named_offset_keeps_its_label():
    model = bla().fit(pd.DataFrame({"offset": U[:, 0]}), Y)
    assert model.to_control(offset_input=True).input_labels == ["offset", "offset_"]


def test_a_series_with_no_input_is_fitted_as_the_message_says():
    y = plants.noisy(3 * 0.97 ** np.arange(200), 0)
    with pytest.raises(ValueError, match=r"np.zeros\(\(len\(y\), 1\)\)"):
        bla().fit(None, y)
    with pytest.warns(DataWarning, match="excitation"):
        model = bla(n_states=1).fit(np.zeros((len(y), 1)), y)
    assert model.model_.A.item() == pytest.approx(0.97, abs=0.002)


def test_a_column_of_the_wrong_kind_is_named():
    with pytest.raises(ValueError, match=r"'run' of X.*records"):
        bla().fit(frame(1).assign(run="a"), Y)
    with pytest.raises(ValueError, match="'t' of y holds time"):
        bla().fit(U, with_time())
    with pytest.raises(TypeError, match="Collect"):
        bla().fit(pl.LazyFrame({"u": U[:, 0]}), Y)


def stamped():
    X = frame(0.1).set_axis(pd.date_range("2024-05-01", periods=len(U), freq="100ms"))
    y = pd.Series(Y, X.index)
    return bla().fit(X, y), X, y


def test_a_filters_forecast_reads_time_stamps_as_predict_does():
    model, X, _ = stamped()
    live, kept = model.make_filter(), np.arange(40) != 7
    held = X[:40].copy()
    held.iloc[7] = held.iloc[6]
    assert_allclose(live.forecast(X[:40][kept]), live.forecast(held.to_numpy())[kept])
    with pytest.raises(ValueError, match=r"sampled every 0\.5 s"):
        live.forecast(X[::5])
    with pytest.raises(ValueError, match="jumps at row 20"):
        live.forecast(pd.concat([X[:20], X[-20:]]))


def test_a_filter_takes_pandas_missing_value_for_nan():
    model, X, _ = stamped()
    first, second = (model.make_filter().update(X.iloc[0], [lost]) for lost in (pd.NA, np.nan))
    assert_allclose(first.state, second.state)


@pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
def test_a_start_that_the_stamps_contradict_is_warned_of():
    model, X, y = stamped()
    end = model.simulate(X[:100]).final_state
    with pytest.warns(DataWarning, match="y_init ends just before X"):
        model.predict(X[100:], y_init=y[80:100])
    with pytest.warns(DataWarning, match="repeats the last 20 samples"):
        model.predict(X[80:], x0=end)
    ours, theirs = model.predict(X[100:], x0=end), model.predict(X[100:], y_init=y[100:120])
    assert_allclose(ours[50:], theirs[50:], atol=1e-6)
