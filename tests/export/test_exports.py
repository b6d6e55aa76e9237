import ctypes
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklpv
from sklpv._export.casadi import to_casadi
from tests import plants
from tests.analysis import fits
from tests.analysis.models import delayed, random_model, run

GCC = ["gcc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
RELEASED = Path(__file__).parents[1] / "files" / "released"


def compiled(paths):
    library = paths[0].with_suffix(".so")
    command = [*GCC, "-shared", "-fPIC", *paths[1::2], "-o", library, "-lm"]
    subprocess.run(command, check=True)
    return ctypes.CDLL(library)


def through_c(model, X, folder):
    library = compiled(sklpv.export_c(model, folder, "plant"))
    lpv = getattr(model, "model_", model)
    x, Y = np.full(lpv.n_states, np.nan), np.empty((len(X), len(lpv.output_names)))
    library.plant_init(x.ctypes)
    for u, y in zip(np.ascontiguousarray(X), Y, strict=True):
        library.plant_step(x.ctypes, u.ctypes, y.ctypes)
    return Y


def through_casadi(step, X, x0):
    return step.mapaccum(len(X))(x0, X.T)[1].full().T


def assert_exports_predict(estimator, X, folder):
    expected = estimator.predict(X).reshape(len(X), -1)
    assert_allclose(through_c(estimator, X, folder), expected, rtol=0, atol=1e-9)
    step = estimator.to_casadi()
    assert_allclose(through_casadi(step, X, estimator.x0_), expected, rtol=0, atol=1e-9)


def test_the_exports_of_a_fit_match_predict(fitted, tmp_path):
    assert_exports_predict(fitted, plants.inputs(200, 1, fitted.n_features_in_), tmp_path)


def test_the_exports_hold_the_dead_time_and_no_disturbance(tmp_path):
    assert_exports_predict(fits.late(), plants.inputs(200, 1), tmp_path / "late")
    assert_exports_predict(fits.with_everything(), fits.disturbed_record(99, 5)[0], tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_the_exports_of_a_released_file_match_predict(version, tmp_path):
    model = sklpv.load(RELEASED / f"version{version}.sklpv")
    assert_exports_predict(model, plants.inputs(200, 1, model.n_features_in_), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("scheduling_map", ["bounded", "unbounded", "measured"])
@pytest.mark.parametrize("activation", ["tanh", "relu", "logistic", "softplus", "identity"])
def test_the_exports_of_every_kind_of_fit_match_predict(activation, scheduling_map, tmp_path):
    u, y = plants.record(plants.nonlinear, 300)
    X = np.column_stack([3 + np.sin(np.arange(300) / 9), 50 * np.roll(u, -2) + 200])
    options = {"activation": activation, "scheduling_map": scheduling_map, "delay": 2}
    model = plants.lpv(scheduling_features=[0], n_restarts=1, max_iter=8, **options)
    assert_exports_predict(model.fit(X, 3 * y + 300), X, tmp_path)
    assert scheduling_map == "measured" or model.model_.A[1].any()


@pytest.mark.parametrize("scheduling_map", ["bounded", "unbounded", "measured"])
@pytest.mark.parametrize("activation", ["tanh", "relu", "logistic", "softplus", "identity"])
def test_every_activation_and_map_is_exported_with_dead_time(activation, scheduling_map, tmp_path):
    options = {"activation": activation, "scheduling_map": scheduling_map, "hidden": (3, 2)}
    model = delayed(random_model(1, strength=0.05, **options), 7)
    X, x0 = plants.inputs(100, 0, len(model.feature_names)) / 3, np.zeros(model.n_states)
    expected = run(model, X[None], x0)[1][0]
    assert_allclose(through_c(model, X, tmp_path), expected, rtol=0, atol=1e-9)
    assert_allclose(through_casadi(to_casadi(model), X, x0), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("activation", ["logistic", "softplus"])
@pytest.mark.parametrize("size", [0.0, 1e4, -1e4])
def test_casadi_differentiates_at_zero_and_far_out(activation, size):
    model = random_model(2, activation=activation)
    model = replace(model, layers=tuple((W, 0 * b) for W, b in model.layers))
    x, u = casadi.SX.sym("x", model.n_states), np.full(2, size)
    jacobian = casadi.Function("A", [x], [casadi.jacobian(to_casadi(model)(x, u)[0], x)])
    assert_allclose(jacobian(0).full(), model.linearize(np.zeros(model.n_states), u).A, atol=1e-9)


def test_column_names_stay_text(tmp_path):
    model = replace(
        random_model(0, scheduling_map="measured"),
        feature_names=("*/\n#error escaped\n/*", "flow ??/\n", "Flow\\"),
        output_names=("温度", "{name} \x00%s"),
    )
    X = plants.inputs(20, 0, 3) / 3
    assert_allclose(through_c(model, X, tmp_path), run(model, X[None], 0.0)[1][0], atol=1e-9)
    header = (tmp_path / "plant.h").read_text("ascii")
    assert "PLANT_U_FLOW = 1" in header
    assert "PLANT_U_FLOW_2 = 2" in header


@pytest.mark.parametrize("name", ["", "2tanks", "../up", "a b", "tank\n", "é", "math", 3])
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="name"):
        sklpv.export_c(random_model(0), tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_a_pipeline_that_rescales_is_not_exported(fitted_lpv, tmp_path):
    with pytest.raises(ValueError, match="units of X"):
        sklpv.export_c(make_pipeline(StandardScaler(), fitted_lpv), tmp_path)


def test_without_casadi_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"sklpv\[mpc\]"):
        to_casadi(random_model(0))
