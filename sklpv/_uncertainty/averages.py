"""An average over models that a runaway or two cannot move."""

import numpy as np

from sklpv._typing import Array


def central_mean(values: Array, weights: Array) -> Array:
    """Along the first axis, the mean of the middle half of the weight."""
    order = np.argsort(values, axis=0)
    shares = (weights / weights.sum())[order]
    upper = np.cumsum(shares, axis=0)
    central = upper.clip(0.25, 0.75) - (upper - shares).clip(0.25, 0.75)
    return 2 * np.sum(central * np.take_along_axis(values, order, axis=0), axis=0)
