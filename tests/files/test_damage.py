"""Any damaged file is a ValueError, and whatever fits can be saved."""

import json
import os
import stat
import struct
import tracemalloc
import zipfile
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sklpv
from tests import plants
from tests.analysis import fits
from tests.files.test_files import rewrite
from tests.plants import bla, lpv, record

pytestmark = pytest.mark.filterwarnings("ignore:The plant is unstable")  # an edit may say so
U, Y = record(plants.linear, 100)
X = pd.DataFrame({"u": U[:, 0]}, index=0.1 * np.arange(100)).drop(index=5.0)
Y = np.delete(Y, 50)
WRONG = None, -1, 0, 10**12, 0.5, np.nan, "x", [], [[]], {}, True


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


def test_damaged_bytes_are_refused_or_harmless(original):
    (path, whole, expected), rng = original, np.random.default_rng(0)
    for _ in range(200):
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


def attack_the_document(path, rows, share):
    """Put wrong values in place of entries, one at a time. Return how many files still load."""
    whole, rng, loaded = path.read_bytes(), np.random.default_rng(0), 0
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("model.json"))
    for (node, key), value in product(list(entries(document)), WRONG):
        if rng.random() < share:
            node[key], right = value, node[key]
            path.write_bytes(whole)
            rewrite(path, "model.json", lambda _: json.dumps(document))
            node[key] = right
            if (model := load_in_bounded_memory(path)) is not None:
                assert np.isfinite(model.predict(rows, return_std=True)).all(), (key, value)
                assert model.summary()
                loaded += 1
    return loaded


def test_an_edited_document_is_refused_or_gives_a_model_that_works(original):
    path, whole, _ = original
    path.write_bytes(whole)
    assert attack_the_document(path, X.reset_index(drop=True), share=0.15)


@pytest.mark.slow
def test_no_edit_of_a_model_with_every_part_gets_through_and_breaks_it(tmp_path):
    sklpv.save(fits.with_everything(), tmp_path / "model")
    assert attack_the_document(tmp_path / "model", fits.disturbed_record(20)[0], share=0.3)


def test_an_idle_network_cannot_be_made_huge(tmp_path):
    model = lpv(n_states=2, max_iter=2, n_restarts=1).fit(X, Y)
    assert model.selection_.linear

    def widen(text):
        document = json.loads(text)
        document["estimator"]["fitted"]["form"]["hidden"] = [10**7]
        return json.dumps(document)

    sklpv.save(model, path := tmp_path / "model")
    assert_array_equal(sklpv.load(path).model_.parameters, model.model_.parameters)
    rewrite(path, "model.json", widen)
    assert load_in_bounded_memory(path) is None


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
