"""Hand-made and random models, and runs of them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from sklpv import LPVModel


def random_model(seed, *, strength=0.3, activation="tanh", scheduling_map="bounded", hidden=(3,)):
    """Two inputs in unlike units, with offsets and feedthrough. A third may only schedule."""
    rng = np.random.default_rng(seed)
    n, measured = rng.integers(1, 4), scheduling_map == "measured"
    k = 1 if measured else rng.integers(1, 3)

    def stack(*shape, scheduled=strength):
        blocks = rng.normal(size=(k + 1, *shape))
        blocks[1:] *= scheduled
        return blocks

    A, units = stack(n, n, scheduled=strength / (3 * n)), np.array([1.0, 5.0])
    A[0] *= rng.uniform(0.2, 0.8) / np.linalg.norm(A[0], 2)
    widths = (n + 2, *hidden, k)
    layers = [
        (rng.normal(size=(rows, columns)) / np.sqrt(columns), rng.normal(size=rows) / 2)
        for columns, rows in pairwise(widths)
    ]
    return LPVModel(
        A=A,
        B=stack(n, 2) * units,
        C=stack(2, n),
        D=stack(2, 2) * units / 3,
        state_offset=stack(n, scheduled=2 * strength),
        output_offset=stack(2, scheduled=2 * strength),
        layers=((np.eye(1, n + 3, n + 2), np.zeros(1)),) if measured else tuple(layers),
        activation=activation,
        bounded=scheduling_map == "bounded",
        scheduling_range=np.tile([-1.0, 1.0], (k, 1)),
        scheduling_columns=(2,) if measured else (),
        feature_names=("a", "b", "p")[: 2 + measured],
        output_names=("y", "z"),
    )


def delayed(model, samples):
    """The model with its first input late, through a shift register that rescales it."""
    n, after = model.n_states, (0, samples)
    A, B = np.pad(model.A, ((0, 0), after, after)), np.pad(model.B, ((0, 0), after, (0, 0)))
    C, D = np.pad(model.C, ((0, 0), (0, 0), after)), model.D.copy()
    A[:, :n, -1], C[:, :, -1] = 2 * model.B[:, :, 0], 2 * model.D[:, :, 0]
    B[:, :, 0] = D[:, :, 0] = 0
    A[0, n:, n:], B[0, n, 0] = np.eye(samples, k=-1), 0.5
    layers = list(model.layers)
    if layers:
        W = np.insert(layers[0][0], [n] * samples, 0.0, axis=1)
        W[:, n + samples - 1], W[:, n + samples] = 2 * W[:, n + samples], 0
        layers[0] = W, layers[0][1]
    offset = np.pad(model.state_offset, ((0, 0), after))
    return replace(model, A=A, B=B, C=C, D=D, state_offset=offset, layers=tuple(layers))


def run(model, X, x):
    """Simulate a batch: X is (runs, samples, columns). Return states, outputs and scheduling."""
    x, history = np.broadcast_to(x, (len(X), model.n_states)), []
    for row in X.swapaxes(0, 1):
        rho, u = model.scheduling(x, row), row[:, model.input_columns]
        basis = np.column_stack([np.ones(len(x)), rho])
        f = model.A @ x.T + model.B @ u.T + model.state_offset[..., None]
        h = model.C @ x.T + model.D @ u.T + model.output_offset[..., None]
        history.append((x, np.einsum("ri,ijr->rj", basis, h), rho))
        x = np.einsum("ri,ijr->rj", basis, f)
    return [np.stack(signal, axis=1) for signal in zip(*history, strict=True)]


def plant(A, B, C, D=0.0):
    """A model scheduled by tanh of its first state, if A has two matrices."""
    A = np.array(A, float)
    k, n = A.shape[:2]
    B, C = (np.pad([M], ((0, k - 1), (0, 0), (0, 0))) for M in (B, C))
    return LPVModel(
        A=A,
        B=B,
        C=C,
        D=np.zeros((k, C.shape[1], B.shape[2])) + D,
        state_offset=np.zeros((k, n)),
        output_offset=np.zeros((k, C.shape[1])),
        layers=((np.eye(1, n + B.shape[2]), np.zeros(1)),) * (k - 1),
        scheduling_range=np.tile([-1, 1], (k - 1, 1)),
        feature_names=tuple(f"u{j}" for j in range(B.shape[2])),
        output_names=tuple(f"y{j}" for j in range(C.shape[1])),
    )
