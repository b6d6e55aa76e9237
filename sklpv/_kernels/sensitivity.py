"""The sensitivity recursion, J = ∂ŷ/∂z s + ∂ŷ/∂θ and s+ = ∂z+/∂z s + ∂z+/∂θ.

Row by row it would be a long chain of tiny products. So time is lifted: within a
window of `WINDOW` rows, the linearised system is one matrix of impulse responses,
found for all windows at once. Only the step from window to window is sequential.
"""

import numpy as np

from sklpv._kernels.partials import Block
from sklpv._typing import Array

WINDOW = 16


class LiftedSystem:
    """A linear time-varying system [z+; ŷ] = M[k] z + forcing[k], over whole windows.

    A window's response is its outputs, row by row, and then the state after it.
    """

    def __init__(
        self, d_dz: Array, first: Array, whitener: Array | None = None, kept: Array | None = None
    ) -> None:
        """`d_dz` holds the transposes of M. `first` marks the rows that begin a record.

        If only the `kept` rows' outputs are wanted, a window's response is that much shorter.
        """
        n, n_y = d_dz.shape[1], d_dz.shape[2] - d_dz.shape[1]
        self.n, self.n_y, self.length, self.count = n, n_y, len(d_dz), len(d_dz) // WINDOW
        M, first = self.by_window(d_dz), self.by_window(first)
        wanted = self.by_window(np.ones(len(d_dz), bool) if kept is None else kept)
        (windows, steps), slots = np.nonzero(wanted), (wanted.cumsum(axis=1) - 1)[wanted]
        n_slots = slots.max(initial=0) + 1
        self._filled = slice(None) if kept is None else windows * n_slots + slots
        # impulse[window, t] is the response to each entry of the forcing at step t.
        impulse = np.zeros((self.count, WINDOW, n + n_y, n_slots * n_y + n))
        impulse[:, -1, :n, -n:] = np.eye(n)
        direct = impulse[:, :, n:, :-n].reshape(self.count, WINDOW, n_y, n_slots, n_y)
        direct[windows, steps, :, slots] = (
            np.eye(n_y) if whitener is None else whitener.mT[wanted.ravel()]
        )
        self.free = np.empty((self.count, n, impulse.shape[3]))  # to the state at its start
        self.restart = np.zeros_like(self.free)  # to the initial state of a record within it
        restarts = first.sum(axis=0)
        for t in reversed(range(WINDOW)):
            before = np.matmul(
                M[:, t], impulse[:, t], out=impulse[:, t - 1, :n] if t else self.free
            )
            if restarts[t]:
                self.restart[first[:, t]] += before[first[:, t]]
                before[first[:, t]] = 0
        self.impulse = impulse

    def by_window(self, rows: Array) -> Array:
        return rows.reshape(self.count, WINDOW, *rows.shape[1:])

    def jacobian(self, blocks: list[Block], s: Array) -> tuple[Array, Array]:
        """Return J, for the initial state and then θ, and the sensitivity `s` after it."""
        J = np.empty((self.count, self.free.shape[2], s.shape[1]))
        J[:, :, : self.n], column, previous = self.restart.mT, self.n, None
        for effect, features in blocks:
            if effect is not previous:  # a layer's weights and bias share theirs
                response, previous = self._response(effect), effect
            shape = response.shape[2], features.shape[1]
            target = J[:, :, column : column + shape[0] * shape[1]].reshape(*J.shape[:2], *shape)
            np.matmul(
                response.transpose(0, 2, 3, 1),
                self.by_window(features)[:, None],
                out=target.transpose(0, 2, 1, 3),
            )
            column += shape[0] * shape[1]
        return self._propagate(J, s)

    def respond(self, forcing: Array, z: Array) -> tuple[Array, Array]:
        """Return the outputs and the last state, for columns of forcing on the state."""
        forced = self._on_state().mT @ forcing.reshape(self.count, WINDOW * self.n, -1)
        return self._propagate(forced, z)

    def covariance(self, root: Array, P: Array) -> tuple[Array, Array]:
        """Return the outputs' covariance and the last state's, under white forcing `root[k] ξ`."""
        response = self.by_window(root).mT @ self.impulse[:, :, : self.n]
        response = response.reshape(self.count, -1, response.shape[-1])
        joint = response.mT @ response
        for window, free in zip(joint, self.free, strict=True):
            window += free.T @ P @ free
            P = window[-self.n :, -self.n :]
        outputs = joint[:, : -self.n, : -self.n].reshape(self.count, *(WINDOW, self.n_y) * 2)
        return np.einsum("wtitj->wtij", outputs).reshape(-1, self.n_y, self.n_y), P.copy()

    def _on_state(self) -> Array:
        return self.impulse[:, :, : self.n].reshape(self.count, WINDOW * self.n, -1)

    def _response(self, effect: Array | int) -> Array:
        if isinstance(effect, int):
            return self.impulse[:, :, :effect]
        return (effect if len(effect) == 1 else self.by_window(effect)) @ self.impulse

    def _propagate(self, forced: Array, z: Array) -> tuple[Array, Array]:
        n, states = self.n, np.empty((self.count + 1, *z.shape))
        states[0], free = z, self.free.mT
        for A, g, now, after in zip(free[:, -n:], forced[:, -n:], states, states[1:], strict=False):
            np.add(A @ now, g, out=after)
        outputs = free[:, :-n] @ states[:-1]
        outputs += forced[:, :-n]
        # Subnormal numbers, which a forgotten initial state ends as, are slow on many processors.
        last = np.where(np.abs(states[-1]) < 1e-150, 0.0, states[-1])
        return outputs.reshape(-1, self.n_y, z.shape[1])[self._filled], last
