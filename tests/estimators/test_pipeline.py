import pickle

import control
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut, TimeSeriesSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import BLAEstimator
from sklpv.metrics import make_simulation_scorer
from tests import plants
from tests.plants import NOISE, bla, lpv, record, rms

U, Y = record(plants.linear)


def follower(**options):
    return lpv(**{"n_states": None, "n_scheduling": 0, **options})


@pytest.fixture
def linear_fits(monkeypatch):
    calls, original = [], BLAEstimator._fit
    monkeypatch.setattr(
        BLAEstimator, "_fit", lambda self, *data: calls.append(1) or original(self, *data)
    )
    return calls


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("frame", [False, True])
def test_the_linear_model_is_fitted_once_and_becomes_the_prior(linear_fits, output, frame):
    X = pd.DataFrame(U, columns=["force"]) if frame else U
    steps = bla(n_states=4, disturbance="none"), follower(disturbance="none")
    pipe = clone(make_pipeline(StandardScaler(), *steps).set_output(transform=output)).fit(X, Y)
    assert (len(linear_fits), pipe[-1].n_states_) == (1, 4)
    assert_allclose(pipe[-1].prior_.model_.A, pipe[1].model_.A)
    assert_allclose(pickle.loads(pickle.dumps(pipe)).predict(X), pipe.predict(X))


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_the_prior_survives_a_pipelines_cache(linear_fits, tmp_path, output):
    for _ in range(2):
        pipe = make_pipeline(bla(n_states=4), follower(), memory=str(tmp_path)).set_output(
            transform=output
        )
        assert pipe.fit(U, Y)[-1].n_states_ == 4
    assert len(linear_fits) == 1


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_step_in_between_never_leaves_a_prior_in_stale_units(output, in_place):
    X = 100 * U + 7
    pipe = make_pipeline(bla(), StandardScaler(copy=not in_place), follower(n_states=2))
    pipe.set_output(transform=output).fit(X, Y)
    assert rms(pipe[-1].prior_.predict(pipe[:-1].transform(X)) - Y) < 1.1 * NOISE
    assert_allclose(X, 100 * U + 7)


def test_a_transformed_target_never_leaves_a_prior_in_stale_units():
    last = TransformedTargetRegressor(
        follower(n_states=2), func=lambda y: 50 * y, inverse_func=lambda y: y / 50
    )
    prior = make_pipeline(bla(), last).fit(U, Y)[-1].regressor_.prior_
    assert rms(prior.predict(U) / 50 - Y) < 1.1 * NOISE


@pytest.mark.parametrize(("given", "wanted"), [(4, 2), (2, 4)])
def test_a_prior_of_another_order_is_reduced_or_extended(given, wanted):
    model = follower(n_states=wanted, prior=bla(n_states=given), lti_prior_variance=1e-10).fit(U, Y)
    assert (model.prior_.n_states_, model.n_states_) == (given, wanted)
    assert rms(model.predict(U) - Y) < 1.1 * NOISE


def test_a_frozen_prior_and_a_state_space_prior_are_not_refitted(linear_fits):
    frozen = FrozenEstimator(bla().fit(U, 2 * Y))
    for prior in frozen, control.ss(control.tf([0.6, 0.3], [1, -1.2, 0.52], True)):
        model = clone(follower(prior=prior, lti_prior_variance=1e-12)).fit(U, Y)
        assert rms((model.predict(U) - 2 * Y)[20:]) < 4 * NOISE
    assert len(linear_fits) == 1


def test_the_states_serve_as_features_for_another_regressor():
    pipe = make_pipeline(bla(transform_output="states"), LinearRegression()).fit(U, Y)
    assert pipe.score(U, Y) > 0.99
    assert list(pipe[0].get_feature_names_out()) == ["state0", "state1"]


@pytest.mark.slow
def test_a_parallel_grid_search_after_a_fit_finds_the_order():
    u, y = record(plants.nonlinear)
    pipe = Pipeline(
        [("scale", StandardScaler()), ("bla", bla()), ("lpv", lpv(n_states=None, n_jobs=2))]
    ).fit(u, y)
    grid = {"bla__n_states": [1, 2], "lpv__hidden_layer_sizes": [(2,), (3,)]}
    search = GridSearchCV(
        pipe,
        grid,
        cv=TimeSeriesSplit(2),
        scoring=make_simulation_scorer(20),
        n_jobs=2,
        error_score="raise",
    )
    assert search.fit(u, y).best_estimator_[-1].n_states_ == 2
    assert search.best_score_ > 0.99


def test_a_grid_search_gets_the_sizes_that_it_asks_for():
    grid = {"n_states": [1, 2], "hidden_layer_sizes": [(2,), (3,)]}
    sizes, scorer = [], make_simulation_scorer(20)

    def scoring(model, X, y):
        sizes.append((model.n_states_, (len(model.model_.layers[0][0]),)))
        return scorer(model, X, y)

    split = [(np.arange(600), np.arange(600, 900))]
    model = lpv(disturbance="none")
    search = GridSearchCV(model, grid, cv=split, scoring=scoring, refit=False, error_score="raise")
    search.fit(*record(plants.nonlinear, 900))
    assert sizes == [(p["n_states"], p["hidden_layer_sizes"]) for p in search.cv_results_["params"]]
    assert search.best_params_["n_states"] == 2
    assert search.best_score_ > 0.99


@pytest.mark.parametrize("n_states", [None, 1])
def test_a_prior_hands_down_its_order_and_its_dead_time(linear_fits, n_states):
    u, y = plants.drifting(1015, 0)
    u, y = u[15:], y[:-15]
    pipe = make_pipeline(bla(n_states=1, delay=15), follower(n_states=n_states)).fit(u, y)
    assert (len(linear_fits), list(pipe[-1].delay_), pipe[-1].n_states_) == (1, [15], 16)
    assert rms((pipe[-1].predict_ahead(u, y) - y)[30:]) < 0.05


@pytest.mark.parametrize("cv", [GroupKFold(2), LeaveOneGroupOut()])
@pytest.mark.parametrize("scoring", [None, make_simulation_scorer(10)])
def test_records_are_routed_through_a_pipeline_and_a_search(cv, scoring):
    runs = [record(plants.linear, n, seed) for seed, n in enumerate([60, 200, 130, 90])]
    u, y = (np.concatenate(signals) for signals in zip(*runs, strict=True))
    labels = np.repeat(list("abcd"), [60, 200, 130, 90])
    with sklearn.config_context(enable_metadata_routing=True):
        steps = bla(disturbance="none"), follower(disturbance="none")
        pipe = make_pipeline(StandardScaler(), *steps)
        search = GridSearchCV(
            pipe, {"blaestimator__n_states": [1, 2]}, cv=cv, scoring=scoring, error_score="raise"
        )
        search.fit(u, y, records=labels, groups=labels)
        assert rms(search.best_estimator_.predict(u, records=labels) - y) < 1.1 * NOISE
    assert search.best_score_ > 0.998
    assert search.best_estimator_[-1].x0_.shape == (4, 2)
