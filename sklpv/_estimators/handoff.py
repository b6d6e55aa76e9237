"""How a fitted linear model rides down a Pipeline on the inputs it was fitted to."""

import copy
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklpv._typing import Array

_KEY = "sklpv_prior"


def fingerprint(values: Array) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class CarriedPrior:
    estimator: Any
    fingerprint: str  # of the inputs as they left; a step that changes them breaks it

    def __deepcopy__(self, memo: dict[int, Any]) -> "CarriedPrior":
        return self  # pandas copies `attrs` at every operation


class _CarryingArray(np.ndarray):
    """Arrays derived from this one do not inherit the prior, but pickled ones keep it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return attach, (np.asarray(self), find(self))


def attach(X: Any, carried: CarriedPrior | None) -> Any:
    """Return a container with the values of X, which is left as it was."""
    if hasattr(X, "attrs"):  # pandas
        X = X.copy(deep=False)
        X.attrs = {**X.attrs, _KEY: carried}
        return X
    # polars has no place for metadata, so there the prior does not survive pickling.
    X = X.view(_CarryingArray) if isinstance(X, np.ndarray) else copy.copy(X)
    setattr(X, _KEY, carried)
    return X


def find(X: Any) -> CarriedPrior | None:
    carried = X.attrs.get(_KEY) if hasattr(X, "attrs") else getattr(X, _KEY, None)
    return carried if isinstance(carried, CarriedPrior) else None
