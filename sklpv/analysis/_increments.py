"""The difference between two runs of a model, and a storage function for it.

With z = [x, u], a run and a reference z' differ by

    [δx⁺; δy] = M(rho) δz + Σ_i (M_i z' + offset_i) δrho_i.

The sum is what frozen matrices miss. In it, δrho is linear in δz but for one
unknown per neuron, which the activation's least and greatest slope bound; and
z' is the centre of a region but for one bounded unknown per axis. Each bound
enters the bounded real lemma with a multiplier, by the S-procedure.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigvalsh

from sklpv._model.lpv import LPVModel
from sklpv._typing import Array
from sklpv.analysis import _lmi
from sklpv.analysis._regions import Region, preactivations, reachable_box


class Storage(NamedTuple):
    """The storage function δxᵀ P δx, the multipliers, and the gain and rate that they prove."""

    P: Array
    multipliers: Array
    gain: float = np.inf
    rate: float = np.inf


class Increments(NamedTuple):
    """δx⁺ = F ξ and δy = H ξ at each corner of a box, for ξ = [δx, unknowns, δu].

    The unknowns that row k of `members` marks have a norm of at most |G[k] ξ|.
    """

    F: Array
    H: Array
    G: Array
    members: Array
    n_inputs: int

    @classmethod
    def of(cls, model: LPVModel, box: Array, reference: Region, both: bool = False) -> "Increments":
        """Both runs schedule within `box`. The reference, or `both`, stay in the region."""
        n, m, (M, offset) = model.n_states, len(model.input_columns), model._stacked()
        size = n + m + sum(len(b) for _, b in model.layers)
        size += model.n_scheduling * sum(axes.shape[1] for axes in reference.axes)
        entries = np.eye(size)
        unknowns = iter(entries[n:])
        G, members = [], []

        def bounded_by(bound: Array, count: int) -> Array:
            new = np.array([next(unknowns) for _ in range(count)])
            G.append(bound)
            members.append(new.sum(axis=0))
            return new * bound.any()

        d_z = np.zeros((M.shape[2], size))
        d_z[:n], d_z[n + np.array(model.input_columns, int)] = entries[:n], entries[size - m :]
        d_a = d_z
        slopes = _slopes(model, box, reference, both)
        for (W, _), (least, most) in zip(model.layers, slopes, strict=True):
            d_a = W @ d_a
            rest = [bounded_by(row, 1)[0] for row in (most - least)[:, None] / 2 * d_a]
            d_a = (most + least)[:, None] / 2 * d_a + rest
        moved = np.zeros((M.shape[1], size))
        for M_i, offset_i, d_rho in zip(M[1:], offset[1:], d_a, strict=False):
            moved += np.outer(M_i @ reference.centre + offset_i, d_rho)
            for axes in reference.axes:
                moved += M_i @ axes @ bounded_by(d_rho, axes.shape[1])
        basis = np.insert(model.corners(box), 0, 1.0, axis=1)
        step = np.tensordot(basis, M, 1) @ d_z + moved
        shape = len(G), size
        return cls(
            step[:, :n], step[:, n:], np.reshape(G, shape), np.reshape(members, shape), m
        )._pruned()

    def certify(self, P: Array) -> Storage | None:
        """Find the storage with the least gain, from a P that contracts the frozen matrices."""
        n = len(P)
        slowness = 1 - _lmi.contraction(self.F[..., :n], P)
        if slowness <= 0:  # P only sets the scale; another may still do
            slowness = 1e-2
        guess = self._guess(P, slowness)
        best = self.verify(guess)
        # The optimum lies on the boundary. A margin keeps the solver's error inside.
        for margin in 1e-3, 1e-5:
            solution = self._solve(guess, margin * slowness)
            if solution is None:
                break
            best = min(best, self.verify(solution), key=lambda storage: storage.gain)
            guess = best if best.gain < np.inf else solution
        return best if best.gain < np.inf and best.rate < 1 else None

    def verify(self, storage: Storage) -> Storage:
        """Compute what P and the multipliers prove, from eigenvalues alone."""
        P, multipliers = storage[:2]
        n, inner = len(P), self.F.shape[2] - self.n_inputs
        try:
            F, H, G, members, _ = self._scaled(Storage(P, multipliers, 1.0))
            growth = F.mT @ F + G.T @ G - np.diag(members.sum(axis=0))
            gain = _schur_bound(growth + H.mT @ H - np.diag(np.arange(F.shape[2]) < n), inner)
            rate = _schur_bound(growth[:, :inner, :inner][:, ::-1, ::-1], inner - n)
        except np.linalg.LinAlgError:
            return Storage(P, multipliers)
        return Storage(P, multipliers, gain, rate)

    def _pruned(self) -> "Increments":
        """Drop the unknowns that reach neither the state nor the output."""
        used = self.F.any(axis=(0, 1)) | self.H.any(axis=(0, 1))
        for bound, member in zip(self.G[::-1], self.members[::-1], strict=True):
            used |= (bound != 0) & (member @ used > 0)
        keep, rows = used | ~self.members.any(axis=0), self.members @ used > 0
        G, members = self.G[rows][:, keep], self.members[rows][:, keep]
        return Increments(self.F[..., keep], self.H[..., keep], G, members, self.n_inputs)

    def _guess(self, P: Array, slowness: float) -> Storage:
        """The size of each variable, from how much output energy it can cause."""
        C = self.H[..., : len(P)]
        P = P * max(2 * max(eigvalsh(c.T @ c, P)[-1] for c in C) / slowness, 1e-60)
        effect = np.linalg.norm(np.linalg.cholesky(P).T @ self.F, axis=1) / np.sqrt(slowness)
        effect = (effect + np.linalg.norm(self.H, axis=1)).max(axis=0)
        roots = np.zeros(len(self.G))
        for k in reversed(range(len(roots))):
            roots[k] = np.linalg.norm(self.members[k] * effect) + 1e-60
            effect = np.hypot(effect, roots[k] * self.G[k])
        return Storage(P, roots**2, float(np.linalg.norm(effect[-self.n_inputs :])))

    def _scaled(self, storage: Storage) -> "Increments":
        """Change variables, so that P is the identity, and the multipliers and the gain are 1."""
        T, roots = np.linalg.cholesky(storage.P).T, np.sqrt(storage.multipliers)
        sizes = (roots @ self.members)[len(T) :]
        sizes[len(sizes) - self.n_inputs :] = max(storage.gain, 1e-60)
        back = block_diag(np.linalg.inv(T), np.diag(1 / sizes))
        F, G = T @ self.F @ back, roots[:, None] * self.G @ back
        return Increments(F, self.H @ back, G, self.members, self.n_inputs)

    def _solve(self, guess: Storage, margin: float) -> Storage | None:
        cp, (F, H, G, members, m) = _lmi.cvxpy(), self._scaled(guess)
        n, size = F.shape[1:]
        P, squared = cp.Variable((n, n), symmetric=True), cp.Variable()
        multipliers = [cp.Variable() for _ in G]
        state, inputs = np.eye(n, size), np.eye(m, size, size - m)
        supply = (1 - margin) * state.T @ P @ state + squared * (inputs.T @ inputs)
        for multiplier, bound, member in zip(multipliers, G, members, strict=True):
            supply += multiplier * ((1 - margin) * np.diag(member) - np.outer(bound, bound))
        constraints = [P >> 1e-7 * np.eye(n), *(multiplier >= 1e-7 for multiplier in multipliers)]
        for F_v, H_v in zip(F, H, strict=True):
            constraints.append(_lmi.symmetric(supply - F_v.T @ P @ F_v - H_v.T @ H_v) >> 0)
        if not _lmi.solve(cp.Minimize(squared), constraints):
            return None
        T, (values, vectors) = np.linalg.cholesky(guess.P).T, np.linalg.eigh(P.value)
        root = np.sqrt(np.maximum(values, 1e-7))[:, None] * vectors.T @ T
        return Storage(
            root.T @ root,
            guess.multipliers * np.maximum([each.value for each in multipliers], 1e-7),
            guess.gain * float(np.sqrt(max(squared.value, 1e-12))),
        )


def _slopes(
    model: LPVModel, box: Array, reference: Region, both: bool
) -> list[tuple[Array, Array]]:
    """The least and greatest slope of each neuron, between any two values that it can take."""
    bounds = preactivations(model, reference if both else None)
    if bounds and model.bounded and not both:
        ends = np.hstack([box.clip(-1, 1), reachable_box(model, reference)])
        with np.errstate(divide="ignore"):
            low, high = np.arctanh([ends.min(axis=1), ends.max(axis=1)])
        bounds[-1] = bounds[-1][0].clip(low, high), bounds[-1][1].clip(low, high)
    # Each activation's slope is monotone on either side of zero.
    slopes = [
        slope(np.array([low, np.clip(0, low, high), high]))
        for (low, high), (_, slope) in zip(bounds, model._activations(), strict=True)
    ]
    return [(values.min(axis=0), values.max(axis=0)) for values in slopes]


def _schur_bound(Q: Array, k: int) -> float:
    """The least c for which each Q is below diag(0, c² I), where the first block has k rows."""
    cross = np.linalg.solve(np.linalg.cholesky(-Q[:, :k, :k]), Q[:, :k, k:])
    squared = np.linalg.eigvalsh(Q[:, k:, k:] + cross.mT @ cross).max(initial=0)
    return float(np.sqrt(squared)) * (1 + 1e-9)
