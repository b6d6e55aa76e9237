"""Match numbers to signals by their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def in_order(values: Any, signals: Sequence[str]) -> Any:
    """Reorder a Series, dict or frame whose labels are these names. Leave anything else alone."""
    labels = list(values.keys()) if hasattr(values, "keys") else []
    if not labels or sorted(map(str, labels)) != sorted(signals):
        return values
    by_name = {str(label): values[label] for label in labels}
    return np.transpose([by_name[signal] for signal in signals])
