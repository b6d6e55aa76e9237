"""Linear models as matrices, and the state basis in which priors are stated."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sklpv._kernels.structure import Structure
from sklpv._typing import Array


class Affine(NamedTuple):
    """x+ = A x + B u + b and y = C x + D u + d."""

    A: Array
    B: Array
    b: Array
    C: Array
    D: Array
    d: Array

    @classmethod
    def unpack(cls, structure: Structure, theta: Array) -> "Affine":
        """Take M_0 out of `theta`."""
        state, _, output, *_ = structure.unpack(theta)
        f = full_columns(structure, state, True)[:, 0]
        h = full_columns(structure, output, structure.feedthrough)[:, 0]
        n = structure.n_states
        return cls(f[:, :n], f[:, n:-1], f[:, -1], h[:, :n], h[:, n:-1], h[:, -1])

    def pack(self, structure: Structure) -> Array:
        """Return the θ that has this model as M_0, and zeros elsewhere."""
        weights = structure.unpack(np.zeros(structure.n_parameters))
        f, h = np.column_stack(self[:3]), np.column_stack(self[3:])
        weights.state[:, 0] = f[:, used_columns(structure, True)]
        weights.output[:, 0] = h[:, used_columns(structure, structure.feedthrough)]
        return weights.pack()

    def in_basis(self, T: Array, origin: Array) -> "Affine":
        """The same model with the state T (x - origin)."""
        A, B, b, C, D, d = self
        inverse = np.linalg.inv(T)
        return Affine(
            T @ A @ inverse, T @ B, T @ (b + A @ origin - origin), C @ inverse, D, d + C @ origin
        )


def widen(structure: Structure, theta: Array, form: Structure) -> Array:
    """The plant's θ in `form`, which may add idle scheduling variables to a linear model."""
    if structure.plant == form:
        return theta[: form.n_parameters]
    return Affine.unpack(structure, theta).pack(form)


def used_columns(structure: Structure, with_inputs: bool) -> Array:
    """Which entries of [x, u, 1] an equation has."""
    sizes = structure.n_states, structure.n_inputs, 1
    return np.repeat([True, with_inputs, structure.intercept], sizes)


def full_columns(structure: Structure, block: Array, with_inputs: bool) -> Array:
    """Widen a block of weights to all of [x, u, 1], with zeros."""
    used = used_columns(structure, with_inputs)
    full = np.zeros((*block.shape[:-1], len(used)))
    full[..., used] = block
    return full


def increments(states: Array, starts: Array) -> Array:
    return np.delete(np.diff(states, axis=0), starts[1:] - 1, axis=0)


def whitening(states: Array, starts: Array, centre: bool) -> tuple[Array, Array]:
    """Return T and an origin that give the states unit covariance, slowest first."""
    origin = states.mean(axis=0) * centre
    values, vectors = np.linalg.eigh((states - origin).T @ (states - origin) / len(states))
    # A state that nothing excites is left small, not blown up.
    T = (vectors / np.sqrt(np.maximum(values, 1e-10 * max(values[-1], 1.0)))).T
    steps = increments(states, starts) @ T.T
    T = np.linalg.eigh(steps.T @ steps)[1].T @ T
    return T, origin


def state_speeds(states: Array, starts: Array) -> Array:
    """How far each whitened state moves in a step: the natural size of its equation's terms."""
    steps = increments(states, starts)
    return np.clip(np.sqrt((steps**2).sum(axis=0) / max(len(steps), 1)), 1e-3, 1.0)


def basis_directions(structure: Structure, theta: Array) -> Array:
    """The directions in θ, as columns, that only turn the state x into x + ε (E x + e)."""
    n, weights = structure.n_states, structure.unpack(theta)
    directions = []
    for i, j in product(range(n), range(n + structure.intercept)):
        change = structure.unpack(np.zeros(len(theta)))
        column = j if j < n else -1
        change.state[..., column] -= weights.state[..., i]
        change.output[..., column] -= weights.output[..., i]
        if j < n:
            change.state[i] += weights.state[j]
            change.gain[i] += weights.gain[j]
        else:
            change.state[i, 0, -1] += 1
        first_layers = structure.layers(weights.network)[:1], structure.layers(change.network)[:1]
        for (W, _), (d_W, d_b) in zip(*first_layers, strict=True):
            if j < n:
                d_W[:, j] -= W[:, i]
            elif d_b is not None:
                d_b -= W[:, i]
            else:  # no bias to absorb a shift
                change.state[:, 0] -= np.tensordot(W[:, i], weights.state[:, 1:], (0, 1))
                change.output[:, 0] -= np.tensordot(W[:, i], weights.output[:, 1:], (0, 1))
        directions.append(change.pack())
    return np.column_stack(directions)
