"""The derivatives of one step of the predictor, at many rows at once.

The predictor maps z to [z+; ŷ], with the innovation e = y - ŷ where y is measured
and 0 elsewhere. Every block of θ is a matrix that multiplies some features, so its
derivative is a Kronecker product, which is never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sklpv._kernels.structure import Structure, Weights
from sklpv._typing import Array

# Each activation, and its derivative.
ACTIVATIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "tanh": (np.tanh, lambda a: 1 - np.tanh(a) ** 2),
    "relu": (lambda a: np.maximum(a, 0), lambda a: 1.0 * (a > 0)),
    "logistic": (expit, lambda a: expit(a) * expit(-a)),
    "softplus": (lambda a: np.logaddexp(a, 0), expit),
    "identity": (lambda a: a, np.ones_like),
}


class Block(NamedTuple):
    """∂[z+; ŷ]/∂W = effectᵀ ⊗ features, for a matrix W of the parameters."""

    effect: Array | int  # (rows, len(W), order + n_outputs), or len(W) if W's row i moves z+[i]
    features: Array  # (rows, W's columns)


class Partials(NamedTuple):
    d_dz: Array  # transposed: (rows, order, order + n_outputs)
    blocks: list[Block]  # in the order of θ


def partials(structure: Structure, theta: Array, z: Array, v: Array, y: Array) -> Partials:
    weights, n, order = structure.unpack(theta), structure.n_states, structure.order
    x, d, ones = z[:, :n], z[:, n:], np.ones((len(z), 1))
    rho, inputs, slopes = _schedule(structure, weights, x, v)
    basis, one = np.hstack([ones, rho]), ones[:, : int(structure.intercept)]
    z_f = np.hstack([x, v[:, : structure.n_inputs], one])
    z_h = z_f if structure.feedthrough else np.hstack([x, one])
    phi_f = _outer(basis, z_f)
    phi_h = phi_f if structure.feedthrough else _outer(basis, z_h)

    measured = np.isfinite(y)
    via_h, via_arma = _output_effects(structure, weights, measured)

    def effect(of_f: Array, of_h: Array) -> Array:
        """Combine derivatives of f and h, shaped (rows, variables, n or n_outputs)."""
        total = _times(of_h, via_h)
        total[..., :n] += of_f
        return total

    frozen = (M[:, :, :n].transpose(1, 2, 0) for M in (weights.state, weights.output))
    d_dx = effect(*(np.tensordot(basis, M, 1) if rho.size else M for M in frozen))
    network: list[Block] = []
    if layers := structure.layers(weights.network):
        back = effect(
            np.tensordot(z_f, weights.state[:, 1:].T, 1),
            np.tensordot(z_h, weights.output[:, 1:].T, 1),
        )
        for (W, b), a, slope in zip(layers[::-1], inputs[::-1], slopes[::-1], strict=True):
            back = back * slope[:, :, None]
            network = [Block(back, a), *([] if b is None else [Block(back, ones)]), *network]
            back = W.T @ back
        d_dx += back[:, :n]

    blocks = [Block(n, phi_f), *network, Block(via_h, phi_h)]
    d_dz = np.empty((len(z), order, order + structure.n_outputs))
    d_dz[:, :n] = d_dx
    if structure.corrected:
        h = phi_h @ weights.output.reshape(structure.n_outputs, -1).T
        blocks.append(Block(n, np.where(measured, y - h, d @ weights.arma.T)))
    if structure.n_lags:
        blocks.append(Block(via_arma, d))
        d_dz[:, n:] = weights.arma.T @ via_arma
        d_dz[:, n:, n:order] += structure.lag_matrices[0].T
    return Partials(d_dz, blocks)


def _schedule(
    structure: Structure, weights: Weights, x: Array, v: Array
) -> tuple[Array, list[Array], list[Array]]:
    """Return rho, each layer's input, and the slope of what follows each layer."""
    layers, inputs, slopes = structure.layers(weights.network), [], []
    if not layers:
        return v[:, structure.n_inputs :][:, : structure.n_scheduling], [], []
    a = np.hstack([x, v])
    for (W, b), name in zip(layers, structure.activations, strict=True):
        inputs.append(a)
        activate, slope = ACTIVATIONS[name]
        before = a @ W.T if b is None else a @ W.T + b
        a = activate(before)
        slopes.append(1 - a**2 if name == "tanh" else slope(before))
    return a, inputs, slopes


def _output_effects(structure: Structure, weights: Weights, measured: Array) -> tuple[Array, Array]:
    """How h, and Θ d, move [z+; ŷ]. The disturbance is y - h if measured, and else Θ d.

    Where all rows are alike, the results have only one.
    """
    if not structure.has_disturbance or (measured == measured[0]).all():
        measured = measured[:1]
    n_y, K = structure.n_outputs, structure.noise_input(weights)
    effects = np.zeros((2, len(measured), n_y, structure.order + n_y))
    effects[..., -n_y:] = np.eye(n_y)
    effects[0, ..., :-n_y] = -K.T * measured[:, :, None]
    effects[1, ..., :-n_y] = K.T * ~measured[:, :, None]
    return effects[0], effects[1]


def _outer(a: Array, b: Array) -> Array:
    return b if a.shape[1] == 1 else np.hstack([b, *(c[:, None] * b for c in a.T[1:])])


def _times(a: Array, b: Array) -> Array:
    """a @ b by rows, as one product where b is the same in all."""
    return np.tensordot(a, b[0], 1) if len(b) == 1 else a @ b
