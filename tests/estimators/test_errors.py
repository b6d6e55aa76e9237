import control
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from sklpv.exceptions import ModelTooLargeError
from tests import plants
from tests.plants import lpv, record

U, Y = record(plants.linear, 200)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_input_is_named_by_column_and_row(make, value):
    X = pd.DataFrame({"force": U[:, 0], "flow": U[:, 0]})
    X.loc[[17, 40], "flow"] = value
    with pytest.raises(ValueError, match=r"column 'flow' at row 17.*interpolate"):
        make().fit(X, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((U, Y[:-1]), "200 rows and y has 199"),
        ((U[:, 0], Y), "Expected 2D array"),
        ((U, np.zeros((200, 2, 2))), "dim 3"),
        ((U, np.where(np.arange(200) == 3, np.inf, Y)), "infinity.*row 3"),
        ((U, np.column_stack([Y, np.nan * Y])), "All of column 1"),
        ((1e200 * U, Y), "too large"),
        ((U, Y, [0, 1]), "2 labels"),
        ((U, Y, [1] * 199 + [None]), "no label for row 199"),
        ((U, Y, [np.nan] * 200), "no label for row 0"),
        ((U, Y, pd.array([1] * 199 + [None])), "no label for row 199"),
    ],
)
def test_bad_data_get_a_clear_error(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make().fit(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": 0}, "n_states"),
        ({"solver": "newton"}, "solver"),
        ({"prior_variance": -1}, "prior_variance"),
        ({"hidden_layer_sizes": (3, 0)}, "positive integers"),
        ({"noise_covariance": [[1, 0], [0, 1]]}, r"shape \(1, 1\)"),
        ({"noise_covariance": [-1.0]}, "positive"),
        ({"scheduling_features": ["speed"]}, "no column of X"),
        ({"scheduling_features": [0]}, "every column"),
        ({"scheduling_map": "measured"}, "needs scheduling_features"),
        ({"stable": True, "solver": "lbfgs"}, "stable=True needs"),
        ({"prior": "linear"}, "prior must be"),
        ({"prior": control.ss(-1, 1, 1, 0)}, "continuous-time"),
        ({"prior": control.ss(0.5, [[1, 1]], 1, [[0, 0]], True)}, "2 inputs"),
    ],
)
def test_bad_parameters_get_a_clear_error(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lpv(**options).fit(U, Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, 2, 3]}, "2 finite numbers"),
        ({"x0": [1, np.nan]}, "2 finite numbers"),
        ({"x0": [1, 2], "y_init": Y[:3]}, "one of them"),
        ({"y_init": np.zeros(201)}, "201 rows"),
        ({"y_init": np.zeros((3, 2))}, "2 columns"),
        ({"y_init": {"z": Y[:3]}, "records": ["a"] * 200}, "not among the labels"),
        ({"return_std": True, "return_cov": True}, "at most one"),
    ],
)
def test_bad_arguments_to_predict_get_a_clear_error(fitted_lpv, options, message):
    with pytest.raises(ValueError, match=message):
        fitted_lpv.predict(U, **options)


def test_a_bad_kind_or_confidence_gets_a_clear_error(fitted_lpv):
    with pytest.raises(ValueError, match="kind must be"):
        fitted_lpv.predict_std(U, kind="noise")
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted_lpv.predict_interval(U, confidence=95)


def test_a_model_too_large_for_memory_is_refused_with_its_size_and_a_remedy(make):
    with pytest.raises(ModelTooLargeError, match=r"[\d,]+ parameters.*GiB.*Reduce n_states"):
        make(n_states=2000).fit(U, Y)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(make, monkeypatch, error):
    def fail(*arguments):
        raise error

    fresh, used = make(disturbance="none"), make(disturbance="none").fit(U, Y)
    before = used.predict(U)
    monkeypatch.setattr(type(fresh), "_keep", fail)
    for estimator in fresh, used:
        with pytest.raises(error):
            estimator.fit(*record(plants.two_outputs, columns=2))
    assert np.array_equal(used.predict(U), before)
    assert not [name for name in vars(fresh) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        fresh.predict(U)


def test_the_callers_arrays_are_never_written_to(make):
    u, y, x0, labels = U.copy(), Y.copy(), np.ones(2), np.arange(200) // 120
    y[5] = np.nan
    for array in u, y, x0, labels:
        array.flags.writeable = False
    model = make(loss="robust").fit(u, y, records=labels).update_posterior(u, y)
    assert model.predict_std(u, x0=x0).shape == model.predict_std(u, y_init=y[:20]).shape
