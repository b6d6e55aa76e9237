"""The shape of Levenberg-Marquardt's trust region."""

from functools import cache

import numpy as np

from sklpv._kernels.structure import Structure
from sklpv._typing import Array

_FLOOR = 1e-2  # of a curvature, beside the typical one


def metric(structure: Structure, hessian: Array, prior_variance: Array) -> tuple[Array, float]:
    """Return the matrix that the damping multiplies, and the typical curvature in its units.

    What bends the cost is one unit's change acting on another's: a unit is an
    equation of the model, or a neuron. So each unit is measured on its own, by
    the geometric mean of its block of the Hessian and the prior's precision.
    This takes well under half the iterations of the prior's precision alone.
    """
    std = np.sqrt(prior_variance)
    typical = float(np.median(np.diag(hessian) * prior_variance))
    result = np.zeros_like(hessian)
    for units in _units(structure):
        blocks = units[:, :, None], units[:, None, :]
        scale = std[blocks[0]] * std[blocks[1]]
        values, vectors = np.linalg.eigh(hessian[blocks] * scale / typical)
        roots = np.sqrt(np.maximum(values, _FLOOR))
        result[blocks] = (vectors * roots[:, None]) @ vectors.mT / scale
    return result, typical


@cache
def _units(structure: Structure) -> list[Array]:
    """For each layer of the model, a row of places in θ for each of its units."""
    state, network, output, gain, arma = structure.unpack(np.arange(structure.n_parameters))
    neurons = [W if b is None else np.column_stack([W, b]) for W, b in structure.layers(network)]
    equations = (np.hstack([M.reshape(len(M), -1), N]) for M, N in ((state, gain), (output, arma)))
    return [*equations, *neurons]
