import io
import json
import os
import pickle
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from sklearn.frozen import FrozenEstimator

import sklpv
from tests import plants
from tests.analysis import fits
from tests.plants import bla, inputs, lpv, record

DATA = Path(__file__).parent / "released"
U, Y = record(plants.nonlinear, 300)


@pytest.fixture
def saved(fitted_lpv, tmp_path):
    sklpv.save(fitted_lpv, tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(
        path, "w", zipfile.ZIP_DEFLATED if len(members[name]) > 1e6 else zipfile.ZIP_STORED
    ) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def header(shape, dtype="<f8"):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    return buffer.getvalue()


@pytest.mark.parametrize(
    "build",
    [
        bla,
        lambda: lpv(stable=True, loss="robust", random_state=np.random.RandomState(0)),
        lambda: lpv(prior=bla(), noise_covariance=np.array([[4e-4]])),
        lambda: lpv(prior=FrozenEstimator(bla().fit(U, Y))),
        lambda: lpv(prior=control.ss([[0.6, 0.4], [-0.3, 0.5]], [[0], [0.8]], [[1, 0]], 0, True)),
    ],
)
def test_a_saved_estimator_comes_back_whole(build, tmp_path):
    X, labels = pd.DataFrame(U, columns=["force"]), np.repeat(["a", "b"], 150)
    model = build().fit(X, Y, records=labels).update_posterior(X, Y)
    sklpv.save(model, tmp_path / "model")
    for copy in sklpv.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert vars(copy).keys() == vars(model).keys()
        assert copy.summary() == model.summary()
        assert list(copy.feature_names_in_) == ["force"]
        for options in {"records": labels}, {"y_init": Y[:9]}:
            assert_allclose(
                copy.predict(X, return_std=True, **options),
                model.predict(X, return_std=True, **options),
                rtol=1e-9,
            )


def assert_same(ours, theirs, where="fitted"):
    """Compare every field, so that one that the format forgets is noticed."""
    if is_dataclass(ours):
        for name in {field.name for field in fields(ours)} - {"damping"}:  # the solver's own
            assert_same(getattr(ours, name), getattr(theirs, name), f"{where}.{name}")
    elif isinstance(ours, tuple):
        for k, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, f"{where}[{k}]")
    else:
        assert_array_equal(theirs, ours, where)


@pytest.mark.parametrize("disturbance", ["none", "residual", "output", "innovation", "scheduled"])
def test_every_disturbance_model_comes_back_with_its_delays_and_its_search(disturbance, tmp_path):
    scheduled = disturbance == "scheduled"
    model = fits.with_everything() if scheduled else fits.disturbed(disturbance)
    assert model.disturbance_ == ("innovation" if scheduled else disturbance)
    sklpv.save(model, tmp_path / "model")
    loaded, (X, y) = sklpv.load(tmp_path / "model"), fits.disturbed_record(50, 5)
    assert_same(model._fitted, loaded._fitted)
    assert loaded.selection_ == model.selection_
    assert_array_equal(loaded.delay_, model.delay)
    for options in {}, {"y_init": y[:20]}:
        assert_allclose(
            loaded.predict(X, return_std=True, **options),
            model.predict(X, return_std=True, **options),
        )
    if scheduled:
        assert_allclose(
            loaded.predict_ahead(X, y, 3, return_std=True),
            model.predict_ahead(X, y, 3, return_std=True),
        )


def test_what_was_made_of_the_time_stamps_comes_back(tmp_path):
    kept = np.r_[:100, 103:200, 260:300]
    X = pd.DataFrame(U[kept], columns=["u"], index=pd.to_timedelta(2 * kept, unit="s"))
    model = bla().fit(X, Y[kept])
    sklpv.save(model, tmp_path / "model")
    loaded = sklpv.load(tmp_path / "model")
    assert "3 missing sample(s) bridged" in loaded.summary()
    assert_same(model._fitted, loaded._fitted)
    assert_allclose(loaded.predict(X), model.predict(X))


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_forecasts_and_filters(version):
    model = sklpv.load(DATA / f"version{version}.sklpv")
    u, y = record(plants.nonlinear, 200, seed=7)
    mean, std = model.predict_ahead(u, y, return_std=True)
    assert plants.rms((mean - y)[20:]) < 1.5 * plants.NOISE
    assert np.mean((np.abs(mean - y) < 1.96 * std)[20:]) > 0.9
    running = model.make_filter()
    for row, measurement in zip(u[:-1], y, strict=False):
        running.update(row, measurement)
    assert_allclose(np.ravel(running.forecast(u[-1:], return_std=True)), [mean[-1], std[-1]])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_file_opens_and_predicts_as_it_did(version, tmp_path):
    """Never regenerate these files: they stand for the models that users have saved."""
    model, expected = (
        sklpv.load(DATA / f"version{version}.sklpv"),
        json.loads((DATA / f"version{version}.json").read_text()),
    )
    u = np.array(expected["X"])
    sklpv.save(model, tmp_path / "again")
    for copy in model, sklpv.load(tmp_path / "again"):
        assert_allclose(
            copy.predict(u, return_std=True), [expected["mean"], expected["std"]], rtol=1e-7
        )
    assert_allclose(model.prior_.predict(u), expected["linear_mean"], rtol=1e-7)
    if version < 3:  # which are models of this record's plant
        assert model.set_params(warm_start=True).fit(U, Y).score(U, Y) > 0.99


def test_a_warm_start_from_a_file_is_that_from_memory(tmp_path):
    model = lpv(warm_start=True).fit(*record(plants.nonlinear))
    sklpv.save(model, tmp_path / "model")
    new, loaded = record(plants.nonlinear, 300, seed=1), sklpv.load(tmp_path / "model")
    assert_allclose(loaded.fit(*new).predict(U), model.fit(*new).predict(U), atol=1e-9)


def test_a_released_file_with_dead_time_and_a_drift_forecasts_as_it_did():
    model = sklpv.load(DATA / "version3.sklpv")
    expected = json.loads((DATA / "version3.json").read_text())
    found = model.predict_ahead(expected["X"], expected["y"], 2, return_std=True)
    assert_allclose(found, expected["forecast"], rtol=1e-7)


def test_a_failed_save_leaves_the_old_file_whole(saved, fitted_bla, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        sklpv.save(fitted_bla, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_truncated_damaged_or_foreign_file_gets_a_clear_error(saved):
    whole, foreign = saved.read_bytes(), io.BytesIO()
    np.savez(foreign, a=[1])
    at = whole.index(b"theta_root.npy") + 400
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in b"", whole[:100], whole[:-30], flipped, foreign.getvalue(), pickle.dumps([1]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not an sklpv model file, or is truncated"):
            sklpv.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    rewrite(saved, "model.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sklpv.load(saved)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (header((10**12, 1)), "too large"),
        (header((10**7, 1)) + bytes(8 * 10**7), "too large"),
        (header((1, 1), "|O"), "object"),
    ],
    ids=["huge header", "compressed zeros", "pickle"],
)
def test_a_huge_or_pickled_array_is_refused_before_it_is_read(saved, content, message):
    rewrite(saved, "estimator/regime_signals.npy", lambda _: content)
    with pytest.raises(ValueError, match=message):
        sklpv.load(saved)


def test_the_matlab_file_simulates_as_its_layout_says(fitted, tmp_path):
    sklpv.export_mat(fitted, tmp_path / "model.mat")
    m, X = loadmat(tmp_path / "model.mat"), inputs(30, 0, fitted.n_features_in_)
    x, outputs = m["x0"][:, 0], []
    for row in X:
        a, u = np.append(x, row), row[m["input_columns"].ravel().astype(int) - 1]
        for W, b in zip(m["weights"].ravel(), m["biases"].ravel(), strict=True):
            a = np.tanh(W @ a + b.ravel())
        basis = np.append(1, a)[: m["A"].shape[2]]
        outputs.append(m["C"] @ basis @ x + m["D"] @ basis @ u + m["output_offset"] @ basis)
        x = m["A"] @ basis @ x + m["B"] @ basis @ u + m["state_offset"] @ basis
    assert_allclose(np.ravel(outputs), fitted.predict(X).ravel(), atol=1e-10)
    assert_allclose(m["covariance"], fitted.posterior_.covariance)
    assert m["Ts"].item() == 0.1
