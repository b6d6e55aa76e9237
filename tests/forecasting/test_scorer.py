import pickle

import numpy as np
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import metrics
from sklpv.metrics import make_forecast_scorer
from tests import plants
from tests.forecasting.cases import model_of, new_record
from tests.plants import bla, lpv

U, Y = plants.drifting(600, 0)
RMSE = "neg_root_mean_squared_error"


def test_the_scorer_scores_predict_ahead_after_the_warmup_of_each_record():
    model, (u, y) = model_of("innovation"), new_record("innovation", 100, lost=0.1)
    labels, scored = np.arange(100) // 60, np.r_[12:60, 72:100]
    mean, std = model.predict_ahead(u, y, 3, records=labels, return_std=True)
    for name, results in ("best_fit_rate", [mean]), ("log_predictive_density", [mean, std]):
        scorer = pickle.loads(pickle.dumps(make_forecast_scorer(3, warmup=10, metric=name)))
        expected = getattr(metrics, name)(y[scored], *(result[scored] for result in results))
        assert scorer(model, u, y, records=labels) == pytest.approx(expected)


@pytest.mark.parametrize("make", [make_forecast_scorer, metrics.make_simulation_scorer])
def test_a_scorer_works_in_the_units_of_x_and_y_through_any_wrapper(make):
    def scaled(regressor):
        return TransformedTargetRegressor(regressor, transformer=StandardScaler())

    u, y, scorer = 9 * U + 4, 300 + 50 * Y, make(5, metric=RMSE)
    plain = bla(n_states=1, disturbance="output")
    expected = scorer(sklearn.clone(plain).fit(u, y), u[100:], y[100:])
    for model in (
        scaled(make_pipeline(StandardScaler(), plain)),
        make_pipeline(StandardScaler(), "passthrough", scaled(plain)),
        FrozenEstimator(make_pipeline(StandardScaler(), plain).fit(u, y)),
        GridSearchCV(make_pipeline(StandardScaler(), plain), {}, cv=TimeSeriesSplit(2)),
        make_pipeline(StandardScaler(), GridSearchCV(plain, {}, cv=TimeSeriesSplit(2))),
    ):
        assert scorer(model.fit(u, y), u[100:], y[100:]) == pytest.approx(expected, rel=1e-4)


def test_a_search_by_records_prefers_a_disturbance_model_for_a_drifting_plant():
    runs = [plants.drifting(300, seed) for seed in range(3)]
    u, y = (np.concatenate(signals) for signals in zip(*runs, strict=True))
    labels = np.repeat(list("abc"), 300)
    search = GridSearchCV(
        make_pipeline(
            StandardScaler(), bla(n_states=1, disturbance="output"), lpv(n_states=1, n_scheduling=0)
        ),
        {"lpvssregressor__disturbance": ["none", "output"]},
        cv=LeaveOneGroupOut(),
        scoring=make_forecast_scorer(metric=RMSE),
        error_score="raise",
        refit=False,
    )
    with sklearn.config_context(enable_metadata_routing=True):
        white, modelled = -search.fit(u, y, records=labels, groups=labels).cv_results_[
            "mean_test_score"
        ]
    assert modelled < 0.05 < 0.5 * white


def test_records_reach_a_step_whose_features_depend_on_them():
    (u, y), labels = plants.record(plants.linear), np.arange(600) // 200
    scorer = make_forecast_scorer(warmup=0, metric=RMSE)
    with sklearn.config_context(enable_metadata_routing=True):
        pipe = make_pipeline(bla(transform_output="states"), bla(n_states=1))
        features = pipe.fit(u, y, records=labels)[0].transform(u, records=labels)
        assert scorer(pipe, u, y, records=labels) == scorer(pipe[1], features, y, records=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"horizon": 0}, "horizon must"), ({"warmup": -1}, "warmup"), ({"metric": "r"}, "one of")],
)
def test_bad_settings_are_refused_before_a_search_begins(options, message):
    with pytest.raises(ValueError, match=message):
        make_forecast_scorer(**options)


def test_what_cannot_be_scored_gets_a_clear_error():
    with pytest.raises(ValueError, match="no record is longer than 29 rows"):
        make_forecast_scorer(10)(model_of("drift"), U[:29], Y[:29])
    with pytest.raises(TypeError, match="LinearRegression has no predict_ahead"):
        make_forecast_scorer()(LinearRegression().fit(U, Y), U, Y)
