"""Take the shift registers that hold dead time out of a model.

A delay on an input changes no equilibrium, stability or gain, but its states
would swamp a matrix inequality.
"""

from dataclasses import dataclass, replace

import numpy as np

from sklpv._model.lpv import LPVModel
from sklpv._typing import Array


@dataclass(frozen=True)
class DeadTime:
    """A model, as a `core` with no dead time and registers that delay its inputs."""

    core: LPVModel
    depth: Array  # how many samples old each state's input is; 0 for the core's states
    held: Array  # a register that holds the row u is at held @ [u, 1]
    taps: dict[int, int]  # for each delayed column of X, the register that the core reads

    @classmethod
    def of(cls, model: LPVModel) -> "DeadTime":
        n, (M, offset) = model.n_states, model._stacked()
        depth, held = _registers(M[:, :n], offset[:, :n])
        own, width = depth == 0, len(model.feature_names)
        rows = np.append(own, np.ones(len(model.output_names), bool))
        read = np.asarray(M[:, rows].any(axis=(0, 1)))
        if model.layers:
            read |= model.layers[0][0].any(axis=0)
        tapped = np.flatnonzero(read[:n] & ~own)
        columns = np.abs(held[tapped, :-1]).argmax(axis=1).tolist()
        # An input that acts at two ages is part of the dynamics.
        if own.all() or not own.any() or len({*columns}) < len(columns) or read[n:][columns].any():
            return cls(model, np.zeros(n, int), np.zeros_like(held), {})

        def substitute(W: Array, b: Array) -> tuple[Array, Array, Array]:
            through = W[..., :n] @ held
            return W[..., :n][..., own], W[..., n:] + through[..., :width], b + through[..., width]

        A, B, b = substitute(M[:, :n][:, own], model.state_offset[:, own])
        C, D, d = substitute(M[:, n:], model.output_offset)
        layers, inputs = list(model.layers), model.input_columns
        if layers:
            *weights, bias = substitute(*layers[0])
            layers[0] = np.hstack(weights), bias
        core = replace(model, A=A, B=B[..., inputs], C=C, D=D[..., inputs], layers=tuple(layers))
        core = replace(core, state_offset=b, output_offset=d)
        return cls(core, depth, held, dict(zip(columns, tapped.tolist(), strict=True)))

    @property
    def lags(self) -> Array:
        """By how many samples each column of X reaches the core late."""
        lags = np.zeros(len(self.core.feature_names), int)
        lags[list(self.taps)] = self.depth[list(self.taps.values())]
        return lags

    def state(self, x: Array, u: Array) -> Array:
        """The whole state, when the core is at `x` and the input has long been `u`."""
        whole = self.held @ np.append(u, 1.0)
        whole[self.depth == 0] = x
        return whole

    def seen(self, x: Array, u: Array) -> Array:
        """The core's [x, u], from the whole state and the present input."""
        late = np.array(u, float)
        for column, tap in self.taps.items():
            late[column] = (x[tap] - self.held[tap, -1]) / self.held[tap, column]
        return np.append(x[self.depth == 0], late)

    def extend(self, P: Array, weight: float, decay: float = 1.0) -> Array:
        """Add to the core's P a price on each stored input, which falls as the input ages."""
        own = self.depth == 0
        whole = np.zeros((len(own), len(own)))
        whole[np.ix_(own, own)] = P
        size = np.abs(self.held[~own, :-1]).sum(axis=1)
        whole[~own, ~own] = weight * decay ** (2 * self.depth[~own] - 2) / size**2
        return whole


def _registers(M: Array, offset: Array) -> tuple[Array, Array]:
    """Find the states that only copy an input, or another such state."""
    n, width = M.shape[1], M.shape[2] - M.shape[1]
    copies = (np.count_nonzero(M[0], axis=1) == 1) & ~M[1:].any(axis=(0, 2)) & ~offset[1:].any(0)
    source = np.abs(M[0]).argmax(axis=1)
    depth = np.zeros(n + width, int)
    held = np.vstack([np.zeros((n, width + 1)), np.eye(width, width + 1)])
    latest = np.arange(n, n + width)
    while len(latest := np.flatnonzero(copies & np.isin(source, latest))):
        depth[latest] = depth[source[latest]] + 1
        held[latest] = M[0, latest] @ held
        held[latest, -1] += offset[0, latest]
    return depth[:n], held[:n]
