"""Any damaged file is a ValueError, and whatever fits can be saved."""

import json
import os
import stat
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sklpv
from tests import plants
from tests.files.test_files import rewrite
from tests.plants import bla, lpv, record

U, Y = record(plants.linear, 100)
X = pd.DataFrame({"u": U[:, 0]}, index=0.1 * np.arange(100)).drop(index=5.0)
Y = np.delete(Y, 50)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path, model = tmp_path_factory.mktemp("damage") / "model", bla().fit(X, Y)
    sklpv.save(model, path)
    return path, path.read_bytes(), model.predict(X, return_std=True)


def load_in_bounded_memory(path):
    """Return None if the file is refused."""
    tracemalloc.start()
    try:
        return sklpv.load(path)
    except ValueError:
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**22


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_damaged_bytes_are_refused_or_harmless(original, seed):
    (path, whole, expected), rng = original, np.random.default_rng(seed)
    raw, directory = bytearray(whole), whole.index(b"PK\x01\x02")
    at, size = rng.integers(rng.choice([0, directory]), len(raw)), rng.integers(1, 9)
    raw[at : at + size] = [
        bytes([raw[at] ^ 1 << size - 1]) + raw[at + 1 : at + size],
        rng.bytes(size),
        b"\xff" * size,
        b"",
    ][rng.integers(4)]
    path.write_bytes(raw)
    if (model := load_in_bounded_memory(path)) is not None:
        assert_array_equal(model.predict(X, return_std=True), expected)


def entries(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from entries(node[key])


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_an_edited_document_is_refused_or_gives_a_model_that_works(original, seed):
    def edit(text):
        document = json.loads(text)
        places = list(entries(document))
        node, key = places[rng.integers(len(places))]
        values = [None, -1, 0, 10**12, 0.5, np.nan, "x", [], [[]], {}, True]
        node[key] = values[rng.integers(len(values))]
        return json.dumps(document)

    (path, whole, _), rng = original, np.random.default_rng(seed)
    path.write_bytes(whole)
    rewrite(path, "model.json", edit)
    if (model := load_in_bounded_memory(path)) is not None:
        assert np.isfinite(model.predict(X.reset_index(drop=True), return_std=True)).all()
        assert model.summary()


@pytest.mark.parametrize("at", range(6, 70, 4))
def test_a_damaged_array_header_is_refused_even_with_a_good_checksum(original, at):
    path, whole, _ = original
    path.write_bytes(whole)
    rewrite(path, "estimator/theta_root.npy", lambda raw: raw[:at] + b"(" + raw[at:])
    assert load_in_bounded_memory(path) is None


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_that_lies_about_its_size_is_not_inflated(method, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "model", "w", method) as archive:
        archive.writestr("model.json", bytes(2**23))
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, raw.rindex(b"PK\x01\x02") + 24, 100)
    path.write_bytes(raw)
    assert load_in_bounded_memory(path) is None


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_for(fitted_bla, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    for write in sklpv.save, sklpv.export_mat:
        with pytest.raises(ValueError, match="regular file"):
            write(fitted_bla, path)
    with pytest.raises(ValueError, match="regular file"):
        sklpv.load(path)
    assert stat.S_ISFIFO(path.stat().st_mode)


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": np.int64(2), "n_states": np.int8(2), "max_gap": np.uint8(3)},
        {"tol": np.float32(0.1), "dt": np.float32(0.1), "feedthrough": np.False_},
        {"hidden_layer_sizes": {3}, "noise_covariance": np.longdouble(0.01)},
        {"random_state": np.random.RandomState(np.random.PCG64(0))},
        {"random_state": np.random.RandomState(np.random.Philox(0))},
    ],
)
def test_whatever_fits_can_be_saved(options, tmp_path):
    model = lpv(**{"n_scheduling": 0, "max_iter": 2, **options}).fit(X, Y)
    sklpv.save(model, tmp_path / "model")
    loaded = sklpv.load(tmp_path / "model")
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert loaded.fit(X, Y).score(X, Y) == pytest.approx(model.fit(X, Y).score(X, Y))


def test_set_output_survives_saving(tmp_path):
    model = bla(transform_output="states").set_output(transform="pandas").fit(X, Y)
    sklpv.save(model, tmp_path / "model")
    pd.testing.assert_frame_equal(sklpv.load(tmp_path / "model").transform(X), model.transform(X))
