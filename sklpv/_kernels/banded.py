"""Linear recursions as banded triangular systems, which BLAS solves with nothing to compile."""

import numpy as np
from scipy.linalg.blas import dtbsv

from sklpv._typing import Array


class Recursion:
    """z[k] = A[k - 1] z[k - 1] + g[k], but z[k] = g[k] at row 0 and where `first` is true."""

    def __init__(self, A: Array, first: Array) -> None:
        length, n = len(first), A.shape[-1]
        band = np.zeros((length, 2 * n * n))
        # Column j of A[k] begins n - j places below the diagonal.
        band[:, n:].reshape(length, n, 2 * n - 1)[:, :, :n] = -A.mT
        band[:-1][first[1:]] = 0
        self._band = band.reshape(length * n, 2 * n).T

    def forward(self, g: Array) -> Array:
        return self._solve(g, 0)

    def backward(self, g: Array) -> Array:
        """The adjoint: c[k] = A[k]ᵀ c[k + 1] + g[k]."""
        return self._solve(g, 1)

    def _solve(self, g: Array, transposed: int) -> Array:
        width = len(self._band) - 1
        flat = dtbsv(width, self._band, g.ravel(), lower=1, trans=transposed, diag=1)
        return flat.reshape(g.shape)
