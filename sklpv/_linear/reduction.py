"""Change the order of a linear model."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from sklpv._linear.basis import Affine
from sklpv._typing import Array


def resize(model: Affine, n_states: int) -> Affine:
    """Add states that change no output, or drop those that matter least."""
    A, B, b, C, D, d = model
    extra = n_states - len(A)
    if extra > 0:
        # Somewhat faster than the slowest mode, so that they remember what it forgets.
        slowest = np.clip(np.abs(1 - np.linalg.eigvals(A)).min(), 1e-3, 0.3)
        poles = 1 - slowest * np.geomspace(1.3, 3, extra)
        drive = np.random.default_rng(0).normal(size=(extra, B.shape[1])) * (1 - poles[:, None])
        C = np.pad(C, ((0, 0), (0, extra)))
        return Affine(
            block_diag(A, np.diag(poles)), np.vstack([B, drive]), np.pad(b, (0, extra)), C, D, d
        )
    if extra < 0:  # balanced truncation; the discount gives an integrator finite Gramians
        damped = A * 0.999 / max(np.abs(np.linalg.eigvals(A)).max(), 1.0)
        reach, see = _gramian_root(damped, B), _gramian_root(damped.T, C.T)
        U, hankel, Vt = np.linalg.svd(see.T @ reach)
        scale = hankel[:n_states] ** -0.5
        left, right = (see @ U[:, :n_states] * scale).T, reach @ Vt[:n_states].T * scale
        return Affine(left @ A @ right, left @ B, left @ b, C @ right, D, d)
    return model


def _gramian_root(A: Array, B: Array) -> Array:
    values, vectors = np.linalg.eigh(solve_discrete_lyapunov(A, B @ B.T))
    return vectors * np.sqrt(np.maximum(values, 1e-14 * max(values[-1], 1e-14)))
