"""Quadratic stability and the induced L2 gain over a box of scheduling values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, solve_discrete_lyapunov

from sklpv._model.lpv import LPVModel
from sklpv._typing import Array
from sklpv.analysis import _lmi
from sklpv.analysis._lmi import Vertices


@dataclass(frozen=True, eq=False)
class Certificate:
    """The outcome of a search for a Lyapunov function ``xᵀ P x``. It is true if one was found.

    A certificate is sufficient, not necessary: a model without one may be stable.

    Attributes
    ----------
    P : ndarray of shape (n_states, n_states) or None
        The Lyapunov matrix, checked numerically after the solver returned.
    box : ndarray of shape (n_scheduling, 2)
        The claim holds while the scheduling stays in this box, however fast it moves.
    rate : float or None
        The most that the norm ``√(xᵀ P x)`` of an unforced state keeps in a step.
    gain : float or None
        From :func:`l2_gain`, the bound on the induced L2 gain.
    """

    P: Array | None = field(repr=False)
    box: Array = field(repr=False)
    rate: float | None = None
    gain: float | None = None

    @property
    def certified(self) -> bool:
        """Whether a certificate was found."""
        return self.P is not None

    def __bool__(self) -> bool:
        return self.certified

    def __str__(self) -> str:
        if not self:
            return "No certificate found. That proves nothing either way."
        gain = "" if self.gain is None else f", L2 gain at most {self.gain:.4g}"
        return f"Certified quadratically stable: contraction rate {self.rate:.6g}{gain}."

    def covers(self, model: LPVModel) -> bool:
        """Say whether the same P proves the same claim for another model.

        Parameters
        ----------
        model : LPVModel
            In the same state basis, such as a draw from the posterior.

        Returns
        -------
        bool
        """
        if self.P is None:
            return False
        vertices = Vertices.of(model, self.box)
        if self.gain is None:
            return _lmi.contraction(vertices.A, self.P) < 1
        return _proven_gain(vertices, self.P) <= self.gain

    def share_covered(self, models: Sequence[LPVModel]) -> float:
        """Return the share of models that the certificate `covers`.

        Parameters
        ----------
        models : sequence of LPVModel
            Usually ``estimator.posterior_.sample(n)``.

        Returns
        -------
        float
        """
        if len(models) == 0:
            raise ValueError("models is empty. Draw some with estimator.posterior_.sample(n).")
        return float(np.mean([self.covers(model) for model in models]))


def quadratic_stability(model: Any, box: ArrayLike | None = None) -> Certificate:
    """Look for a P with ``A(rho)ᵀ P A(rho) < P`` over the whole scheduling box.

    It proves that the state stays bounded for every bounded input.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    box : array-like of shape (n_scheduling, 2), optional
        By default ``model.scheduling_box``, which a bounded scheduling never leaves.

    Returns
    -------
    Certificate
    """
    cp, model = _lmi.cvxpy(), _lmi.as_model(model)
    bounds = _lmi.as_box(model, box)
    vertices = Vertices.of(model, bounds)
    for T in _bases(vertices):
        A, identity = vertices.in_basis(T).A, np.eye(len(T))
        P, margin = cp.Variable(T.shape, symmetric=True), cp.Variable()
        slowness = 1 - np.abs(np.linalg.eigvals(A)).max()
        decreases = [_lmi.symmetric(P - M.T @ P @ M) / slowness >> margin * identity for M in A]
        if _lmi.solve(cp.Maximize(margin), [*decreases, P >> 0, P << identity]):
            found = _lmi.symmetric(T.T @ P.value @ T)
            if (rate := _lmi.contraction(vertices.A, found)) < 1:
                return Certificate(found, bounds, rate)
    return Certificate(None, bounds)


def l2_gain(model: Any, box: ArrayLike | None = None) -> Certificate:
    """Bound the induced L2 gain from the inputs to the outputs, by the bounded real lemma.

    From a zero state, the energy of the response to the inputs is at most
    ``gain ** 2`` times theirs. What the offsets add to the response is not counted.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The model.
    box : array-like of shape (n_scheduling, 2), optional
        By default ``model.scheduling_box``, which a bounded scheduling never leaves.

    Returns
    -------
    Certificate
        Its ``gain`` is in the units of y over those of X.
    """
    cp, model = _lmi.cvxpy(), _lmi.as_model(model)
    stable = quadratic_stability(model, box)
    if stable.P is None:
        return stable
    vertices = Vertices.of(model, stable.box)
    # Any multiple of a Lyapunov matrix proves some gain, to fall back on and to scale by.
    fallback = stable.P * 2 * max(_least_multiple(vertices, stable.P), 1e-300)
    found = [fallback]
    for _ in range(2):  # the second pass is well scaled by the first
        best = min(found, key=lambda P: _proven_gain(vertices, P))
        rough = max(_proven_gain(vertices, best), 1e-150)
        T = np.linalg.cholesky(best).T / rough
        A, B, C, D = vertices.in_basis(T)
        P, squared = cp.Variable(T.shape, symmetric=True), cp.Variable()
        (n, m), constraints = B.shape[1:], [P >> 0]
        for F, H in zip(np.dstack([A, B]), np.dstack([C, D]) / rough, strict=True):
            supply = cp.bmat([[P, np.zeros((n, m))], [np.zeros((m, n)), squared * np.eye(m)]])
            constraints.append(_lmi.symmetric(supply - F.T @ P @ F - H.T @ H) >> 0)
        if _lmi.solve(cp.Minimize(squared), constraints):
            optimum = rough**2 * _lmi.symmetric(T.T @ P.value @ T)
            # The optimum lies on the boundary; a little of the fallback moves it inside.
            found += [
                (1 - share) * optimum + share * fallback for share in np.geomspace(1e-10, 1e-2, 9)
            ]
    best = min(found, key=lambda P: _proven_gain(vertices, P))
    if (gain := _proven_gain(vertices, best)) == np.inf:
        return Certificate(None, stable.box)
    return Certificate(best, stable.box, _lmi.contraction(vertices.A, best), gain)


def _bases(vertices: Vertices) -> list[Array]:
    """State bases in which to try. None, if a vertex already rules a certificate out."""
    if np.abs(np.linalg.eigvals(vertices.A)).max() >= 1:
        return []
    identity = np.eye(vertices.A.shape[1])
    P = np.mean([solve_discrete_lyapunov(A.T, identity) for A in vertices.A], axis=0)
    values, vectors = np.linalg.eigh(_lmi.symmetric(P))
    return [(vectors * np.sqrt(np.maximum(values, 1) / values[-1])).T, identity]


def _least_multiple(vertices: Vertices, P: Array) -> float:
    """The least c with c (P - Aᵀ P A) ≥ Cᵀ C at every vertex."""
    A, _, C, _ = vertices.in_basis(np.linalg.cholesky(P).T)
    return max(eigvalsh(c.T @ c, np.eye(len(a)) - a.T @ a)[-1] for a, c in zip(A, C, strict=True))


def _proven_gain(vertices: Vertices, P: Array) -> float:
    """The least gain that P proves, from eigenvalues alone; inf if it proves none."""
    try:
        A, B, C, D = vertices.in_basis(np.linalg.cholesky(P).T)
        slack = np.linalg.cholesky(np.eye(len(P)) - A.mT @ A - C.mT @ C)
    except np.linalg.LinAlgError:
        return np.inf
    cross = np.linalg.solve(slack, A.mT @ B + C.mT @ D)
    return float(np.sqrt(np.linalg.eigvalsh(B.mT @ B + D.mT @ D + cross.mT @ cross).max()))
