"""Save and load whole estimators."""

import os
import zipfile
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from sklpv._data.gaps import Sampling
from sklpv._estimators.bla import BLAEstimator
from sklpv._estimators.lpv import LPVSSRegressor
from sklpv._files import archive, fitted_state
from sklpv._model.state_space import PlainStateSpace
from sklpv._typing import Array

_FORMAT, _VERSION = "sklpv", 2
_CLASSES = {cls.__name__: cls for cls in (BLAEstimator, LPVSSRegressor)}
# What damage to a zip, to JSON or to an array header comes out as.
_DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def save(estimator: BLAEstimator | LPVSSRegressor, path: archive.Location) -> None:
    """Save a fitted estimator as arrays and JSON, which every later release can load.

    The write is atomic: if it fails, a file already at `path` stays whole.

    Parameters
    ----------
    estimator : BLAEstimator or LPVSSRegressor
        Fitted.
    path : str or path-like
        The file to write, under exactly this name.
    """
    if type(estimator) not in _CLASSES.values():
        raise TypeError(
            f"sklpv.save takes a BLAEstimator or an LPVSSRegressor; got "
            f"{type(estimator).__name__}. Save a whole Pipeline with joblib.dump."
        )
    check_is_fitted(estimator)
    arrays: dict[str, Array] = {}
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "estimator": _encode(estimator, "estimator", arrays),
    }
    archive.write(path, document, arrays)


def load(path: archive.Location) -> BLAEstimator | LPVSSRegressor:
    """Load an estimator that :func:`save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    BLAEstimator or LPVSSRegressor

    Raises
    ------
    ValueError
        If the file is damaged, is no sklpv model, or comes from a newer release.
    """
    with open(path, "rb") as file:
        try:
            reader = archive.Reader(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
            document = reader.document()
            if document["format"] != _FORMAT or document["version"] < 1:
                raise ValueError(
                    f"its format is {document['format']!r}, version {document['version']}"
                )
            if document["version"] <= _VERSION:
                estimator = _decode(document["estimator"], "estimator", reader)
                check_is_fitted(estimator)
                return estimator
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is not an sklpv model file, or is truncated or damaged "
                f"({type(error).__name__}: {error}). Restore it, or save the model again."
            ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {document['version']}, from a newer sklpv; this "
        f"release reads up to version {_VERSION}. Upgrade sklpv."
    )


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """Turn a parameter into JSON. What JSON lacks becomes an object with a "type"."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encode(item, f"{name}/{k}", arrays) for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"type": "tuple", "items": items}
    if isinstance(value, np.random.RandomState):
        return {"type": "RandomState", "state": _encode(value.get_state(), name, arrays)}
    if isinstance(value, FrozenEstimator):
        return {"type": "FrozenEstimator", "estimator": _encode(value.estimator, name, arrays)}
    if isinstance(value, BLAEstimator | LPVSSRegressor):
        return _encode_estimator(value, name, arrays)
    if hasattr(value, "nstates"):
        return {"type": "StateSpace", **PlainStateSpace.of(value)._asdict()}
    if hasattr(value, "__array__"):
        return {"type": "array", "items": np.asarray(value).tolist()}
    raise TypeError(
        f"Cannot save {name}, of type {type(value).__name__}. Use numbers, strings and arrays."
    )


def _encode_estimator(estimator: Any, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    parameters = estimator.get_params(deep=False).items()
    document = {
        "type": "BLAEstimator" if isinstance(estimator, BLAEstimator) else "LPVSSRegressor",
        "parameters": {key: _encode(value, f"{name}/{key}", arrays) for key, value in parameters},
    }
    if estimator.__sklearn_is_fitted__():
        document["fitted"], own = fitted_state.encode(estimator._fitted)
        if estimator._fitted.sampling is not None:
            document["sampling"] = asdict(estimator._fitted.sampling)
        arrays.update({f"{name}/{key}": array for key, array in own.items()})
        document["attributes"] = {
            key: _encode(getattr(estimator, key), f"{name}/{key}", arrays)
            for key in ("n_features_in_", "feature_names_in_", "prior_")
            if hasattr(estimator, key)
        }
    return document


def _decode(value: Any, name: str, reader: archive.Reader) -> Any:
    if isinstance(value, list):
        return [_decode(item, f"{name}/{k}", reader) for k, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "tuple":
            return tuple(_decode(value["items"], name, reader))
        case "array":
            array = np.array(value["items"])
            return array.astype(object) if array.dtype.kind == "U" else array
        case "RandomState":
            generator = np.random.RandomState()
            generator.set_state(_decode(value["state"], name, reader))
            return generator
        case "FrozenEstimator":
            return FrozenEstimator(_decode(value["estimator"], name, reader))
        case "StateSpace":
            return PlainStateSpace(*(value[key] for key in PlainStateSpace._fields)).restore()
    return _decode_estimator(value, name, reader)


def _decode_estimator(document: dict[str, Any], name: str, reader: archive.Reader) -> Any:
    def entry(section: str, key: str) -> Any:
        return _decode(document[section][key], f"{name}/{key}", reader)

    estimator = _CLASSES[document["type"]](
        **{key: entry("parameters", key) for key in document["parameters"]}
    )
    if "fitted" in document:
        fitted = fitted_state.decode(document["fitted"], partial(_array, reader, name))
        if "sampling" in document:  # formats 1 and 2 have none
            fitted = replace(fitted, sampling=Sampling(**document["sampling"]))
        estimator._publish(fitted)
        for key in document["attributes"].keys() & {
            "n_features_in_",
            "feature_names_in_",
            "prior_",
        }:
            setattr(estimator, key, entry("attributes", key))
    return estimator


def _array(reader: archive.Reader, folder: str, name: str, *expected: Any) -> Array:
    return reader.array(f"{folder}/{name}", *expected)
