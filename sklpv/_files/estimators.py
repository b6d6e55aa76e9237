"""Save and load whole estimators."""

import os
import zipfile
from collections.abc import Collection
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from sklpv._compat.sklearn import chosen_output
from sklpv._data.gaps import Sampling
from sklpv._estimators.bla import BLAEstimator
from sklpv._estimators.lpv import LPVSSRegressor
from sklpv._estimators.simulation import Fitted
from sklpv._files import archive, fitted_state
from sklpv._model.state_space import PlainStateSpace
from sklpv._typing import Array

_FORMAT, _VERSION = "sklpv", 3
_CLASSES = {cls.__name__: cls for cls in (BLAEstimator, LPVSSRegressor)}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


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
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(f"{os.fspath(path)} is a pipe or a device. Copy it to a regular file.")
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
                if type(estimator) not in _CLASSES.values():
                    raise ValueError("it holds no estimator")
                check_is_fitted(estimator)
                return estimator
        except Exception as error:  # the parsers of zip, JSON and npy raise all kinds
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
    if value is None or isinstance(value, str | Real | np.bool_):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encode(item, f"{name}/{k}", arrays) for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"type": "tuple", "items": items}
    if isinstance(value, np.random.RandomState):
        state: Any = value.get_state(legacy=False)
        if state["bit_generator"] == "MT19937":
            return {"type": "RandomState", "state": _encode(value.get_state(), name, arrays)}
        return {"type": "RandomState", "generator": state}
    if isinstance(value, FrozenEstimator):
        return {"type": "FrozenEstimator", "estimator": _encode(value.estimator, name, arrays)}
    if isinstance(value, BLAEstimator | LPVSSRegressor):
        return _encode_estimator(value, name, arrays)
    if hasattr(value, "nstates"):
        return {"type": "StateSpace", **PlainStateSpace.of(value)._asdict()}
    if hasattr(value, "__array__"):
        return {"type": "array", "items": np.asarray(value).tolist()}
    if isinstance(value, Collection):
        return _encode(list(value), name, arrays)
    raise TypeError(
        f"Cannot save {name}, of type {type(value).__name__}. Use numbers, strings and arrays."
    )


def _encode_estimator(estimator: Any, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    parameters = estimator.get_params(deep=False).items()
    document = {
        "type": "BLAEstimator" if isinstance(estimator, BLAEstimator) else "LPVSSRegressor",
        "parameters": {key: _encode(value, f"{name}/{key}", arrays) for key, value in parameters},
    }
    if output := chosen_output(estimator):
        document["output"] = output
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
            return np.array(value["items"], object) if array.dtype.kind == "U" else array
        case "RandomState" if "generator" in value:
            if (kind := value["generator"]["bit_generator"]) not in _BIT_GENERATORS:
                raise ValueError(f"{kind!r} is no random generator")
            generator = np.random.RandomState(getattr(np.random, kind)())
            generator.set_state(value["generator"])
            return generator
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
    if "output" in document:
        if document["output"] not in ("default", "pandas", "polars"):
            raise ValueError(f"{document['output']!r} is no output container")
        estimator.set_output(transform=document["output"])
    if "fitted" in document:
        estimator._validate_params()
        fitted = fitted_state.decode(document["fitted"], partial(_array, reader, name))
        if "sampling" in document:  # formats 1 and 2 have none
            fitted = replace(fitted, sampling=Sampling(**document["sampling"]))
        _check_meaning(fitted)
        estimator._publish(fitted)
        for key in document["attributes"].keys() & {
            "n_features_in_",
            "feature_names_in_",
            "prior_",
        }:
            setattr(estimator, key, entry("attributes", key))
        _check_columns(estimator, fitted.units.feature_names)
    return estimator


def _check_columns(estimator: Any, signals: tuple[str, ...]) -> None:
    """X had the signals, and perhaps a time column."""
    names = list(getattr(estimator, "feature_names_in_", signals))
    if estimator.n_features_in_ - len(signals) not in (0, 1) or not set(signals) <= set(names):
        raise ValueError("the features do not match the model")


def _check_meaning(fitted: Fitted) -> None:
    """Refuse values that are of the right shape, but that no fit can give."""
    units, calibration = fitted.units, fitted.identified.calibration
    texts = *units.feature_names, *units.output_names, *fitted.record_keys
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("a name is not text")
    positive = [*units.X.spread, *units.y.spread, calibration.inflation]
    if not all(0 < x < np.inf for x in positive + ([] if units.dt is None else [units.dt])):
        raise ValueError("a scale or the sampling time is not positive")
    if not fitted.identified.slowest > 0:
        raise ValueError("the limit on the time constants is not positive")
    variances = np.diag(fitted.identified.noise_covariance), calibration.structural_variance
    weights = [member.weight for member in calibration.members]
    if not all(0 <= x < np.inf for x in np.r_[*variances, calibration.drift_variance, weights]):
        raise ValueError("a variance or a weight is negative")
    if not all(0 <= x < 1 for x in np.atleast_1d(calibration.leverage_share)):
        raise ValueError("a share is not from 0 to below 1")


def _array(reader: archive.Reader, folder: str, name: str, *expected: Any) -> Array:
    return reader.array(f"{folder}/{name}", *expected)
