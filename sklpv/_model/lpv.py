"""The LPV state-space model as plain NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import root

from sklpv._kernels.partials import ACTIVATIONS
from sklpv._labels import in_order
from sklpv._typing import Array

if TYPE_CHECKING:
    import control

MATRICES = ("A", "B", "state_offset", "C", "D", "output_offset")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LPVModel:
    r"""An immutable self-scheduled LPV state-space model, in the user's units.

    .. math::

        x_{k+1} = A(\rho_k) x_k + B(\rho_k) u_k + b(\rho_k), \quad
        y_k = C(\rho_k) x_k + D(\rho_k) u_k + d(\rho_k), \quad
        \rho_k = \eta(x_k, u_k),

    where :math:`A(\rho) = A_0 + \sum_i \rho_i A_i`, and likewise for the others.
    In every method, ``u`` is a whole row of X, measured scheduling signals included.
    A Series whose labels are the `feature_names` is matched by name.

    Attributes
    ----------
    A, B, C, D : ndarray of shape (n_scheduling + 1, rows, columns)
        The constant matrix, then the one that each scheduling variable multiplies.
    state_offset, output_offset : ndarray of shape (n_scheduling + 1, rows)
        :math:`b` and :math:`d`, stacked in the same way.
    layers : tuple of (weights, bias)
        The network :math:`\eta`. Its first layer acts on ``[x, u]``.
    activation : str
        What follows each layer but the last.
    bounded : bool
        Whether tanh follows the last layer.
    scheduling_range : ndarray of shape (n_scheduling, 2)
        The least and greatest value of each scheduling variable in training.
    scheduling_columns : tuple of int
        The columns of X that only schedule. B and D have no column for them.
    dt : float or None
        The sampling time, if known.
    feature_names, output_names : tuple of str
        The names of the columns of X and of y.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_offset: Array
    output_offset: Array
    layers: tuple[tuple[Array, Array], ...]
    activation: str = "tanh"
    bounded: bool = True
    scheduling_range: Array
    scheduling_columns: tuple[int, ...] = ()
    dt: float | None = None
    feature_names: tuple[str, ...]
    output_names: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in (*MATRICES, "scheduling_range"):
            object.__setattr__(self, name, _read_only(getattr(self, name)))
        layers = tuple((_read_only(W), _read_only(b)) for W, b in self.layers)
        object.__setattr__(self, "layers", layers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({field.name: state[field.name] for field in fields(self)})
        self.__post_init__()  # unpickled arrays come back writeable

    def __repr__(self) -> str:
        return (
            f"LPVModel(n_states={self.n_states}, n_scheduling={self.n_scheduling}, "
            f"inputs={list(self.input_names)}, outputs={list(self.output_names)}, dt={self.dt})"
        )

    @property
    def n_states(self) -> int:
        """The dimension of the state."""
        return self.A.shape[1]

    @property
    def n_scheduling(self) -> int:
        """The number of scheduling variables."""
        return len(self.A) - 1

    @property
    def input_columns(self) -> list[int]:
        """The columns of X that B and D multiply."""
        return [k for k in range(len(self.feature_names)) if k not in self.scheduling_columns]

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of those columns."""
        return tuple(self.feature_names[k] for k in self.input_columns)

    @property
    def scheduling_box(self) -> Array:
        """Bounds on the scheduling: ±1 if `bounded`, else `scheduling_range`."""
        return (
            np.tile([-1.0, 1.0], (self.n_scheduling, 1)) if self.bounded else self.scheduling_range
        )

    @property
    def parameters(self) -> Array:
        """A, B, state_offset, C, D, output_offset, then each layer's weights and bias, flat."""
        blocks = [getattr(self, name) for name in MATRICES]
        return np.concatenate(
            [block.ravel() for block in blocks + [a for pair in self.layers for a in pair]]
        )

    def scheduling(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Evaluate the scheduling map.

        Parameters
        ----------
        x : array-like of shape (..., n_states)
            States.
        u : array-like of shape (..., n_features)
            Rows of X.

        Returns
        -------
        ndarray of shape (..., n_scheduling)
        """
        a = np.concatenate([self._state(x), self._row(u)], axis=-1)
        for (W, b), (activate, _) in zip(self.layers, self._activations(), strict=True):
            a = activate(a @ W.T + b)
        return a if self.layers else a[..., :0]

    def matrices(self, rho: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Evaluate A, B, C and D at a scheduling value.

        Parameters
        ----------
        rho : array-like of shape (n_scheduling,)
            The scheduling value.

        Returns
        -------
        A, B, C, D : ndarray
        """
        weights = np.append(1.0, _vector(rho, self.n_scheduling, "rho"))
        A, B, C, D = (np.tensordot(weights, M, 1) for M in (self.A, self.B, self.C, self.D))
        return A, B, C, D

    def step(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        """Advance by one sample.

        Parameters
        ----------
        x : array-like of shape (n_states,)
            The state.
        u : array-like of shape (n_features,)
            A row of X.

        Returns
        -------
        x_next, y : ndarray
        """
        weights = np.append(1.0, self.scheduling(x, u))
        f, h = self._terms(self._state(x), self._row(u))
        return weights @ f, weights @ h

    def equilibrium(self, u: ArrayLike, x_guess: ArrayLike | None = None) -> tuple[Array, Array]:
        """Find the state that a constant input holds still.

        Parameters
        ----------
        u : array-like of shape (n_features,)
            The constant row of X.
        x_guess : array-like of shape (n_states,), optional
            Where to start, which decides between several equilibria. By default,
            where the model settles from a zero state.

        Returns
        -------
        x, y : ndarray
            The state, and the output there.

        Raises
        ------
        ValueError
            If none is found. An integrator has none for most inputs.
        """
        guesses = [np.zeros(self.n_states) if x_guess is None else self._state(x_guess)]
        with np.errstate(all="ignore"):
            if x_guess is None:
                x = guesses[0]
                for _ in range(500):
                    x = np.nan_to_num(self.step(x, u)[0]).clip(-1e6, 1e6)
                guesses.insert(0, x)
            for guess in guesses:
                x = root(
                    lambda x: self.step(np.nan_to_num(x), u)[0] - x,
                    guess,
                    jac=lambda x: self._jacobians(x, self._row(u))[0] - np.eye(len(x)),
                    tol=1e-13,
                ).x
                if np.abs(x).max() < 1e6 and np.abs(self.step(x, u)[0] - x).max() < 1e-9:
                    return x, self.step(x, u)[1]
        raise ValueError(
            f"Found no equilibrium for u={u!r}. The model may integrate this input; "
            "otherwise give `equilibrium` an x_guess, or ask `operating_point` for a y."
        )

    def to_control(self) -> "control.NonlinearIOSystem":
        """Return the whole model as a python-control system.

        Returns
        -------
        control.NonlinearIOSystem
            Its inputs are the columns of X.
        """
        import control  # it loads matplotlib, which most programs do not need

        return control.nlsys(
            lambda t, x, u, params: self.step(x, u)[0],
            lambda t, x, u, params: self.step(x, u)[1],
            states=self.n_states,
            **self._labels(self.feature_names),
        )

    def frozen(self, rho: ArrayLike = ()) -> "control.StateSpace":
        """Return the linear system that holding the scheduling still would give.

        Parameters
        ----------
        rho : array-like of shape (n_scheduling,)
            The scheduling value.

        Returns
        -------
        control.StateSpace
            Its ``params`` hold ``"state_offset"`` and ``"output_offset"``.
        """
        system = self._state_space(self.matrices(rho), self.input_names)
        weights = np.append(1.0, rho)
        system.params = {name: weights @ getattr(self, name) for name in MATRICES[2::3]}
        return system

    def linearize(self, x: ArrayLike, u: ArrayLike) -> "control.StateSpace":
        """Return the response to small deviations from an operating point.

        Unlike `frozen`, this includes how the scheduling moves with x and u.

        Parameters
        ----------
        x : array-like of shape (n_states,)
            The state, usually from `equilibrium`.
        u : array-like of shape (n_features,)
            A row of X.

        Returns
        -------
        control.StateSpace
            Its inputs are the deviations of the columns of X.
        """
        return self._state_space(self._jacobians(self._state(x), self._row(u)), self.feature_names)

    def corners(self, box: ArrayLike | None = None) -> Array:
        """List the corners of a box of scheduling values.

        Parameters
        ----------
        box : array-like of shape (n_scheduling, 2), optional
            Lower and upper bounds. By default, `scheduling_range`.

        Returns
        -------
        ndarray of shape (2 ** n_scheduling, n_scheduling)
        """
        bounds = np.asarray(self.scheduling_range if box is None else box, float)
        if bounds.shape != (self.n_scheduling, 2) or not np.all(
            np.isfinite(bounds) & (np.diff(bounds) >= 0)
        ):
            raise ValueError(
                f"box needs a finite row [lower, upper] for each of the {self.n_scheduling} "
                f"scheduling variables; got {box!r}."
            )
        return np.array(list(product(*bounds)))

    def vertices(self, box: ArrayLike | None = None) -> "list[control.StateSpace]":
        """Return the frozen system at each of the `corners` of a box.

        Parameters
        ----------
        box : array-like of shape (n_scheduling, 2), optional
            Lower and upper bounds. By default, `scheduling_range`.

        Returns
        -------
        list of control.StateSpace
        """
        return [self.frozen(rho) for rho in self.corners(box)]

    def _terms(self, x: Array, u: Array) -> tuple[Array, Array]:
        """What 1, rho_1, rho_2, ... multiply in the state and the output equation."""
        u = u[self.input_columns]
        return (
            self.A @ x + self.B @ u + self.state_offset,
            self.C @ x + self.D @ u + self.output_offset,
        )

    def _jacobians(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        a = np.concatenate([x, u])
        n, d_rho = len(x), np.eye(len(a))
        for (W, b), (activate, slope) in zip(self.layers, self._activations(), strict=True):
            a, d_rho = activate(W @ a + b), slope(W @ a + b)[:, None] * W @ d_rho
        rho, d_rho = a[: self.n_scheduling], d_rho[: self.n_scheduling]
        A, B, C, D = self.matrices(rho)
        f, h = (terms[1:].T @ d_rho for terms in self._terms(x, u))
        select = np.eye(len(u))[self.input_columns]
        return A + f[:, :n], B @ select + f[:, n:], C + h[:, :n], D @ select + h[:, n:]

    def _stacked(self) -> tuple[Array, Array]:
        """[A B; C D] with a column for each entry of [x, u], and [b; d]."""
        select = np.eye(len(self.feature_names))[self.input_columns]
        M = np.block([[self.A, self.B @ select], [self.C, self.D @ select]])
        return M, np.hstack([self.state_offset, self.output_offset])

    def _activation_names(self) -> list[str]:
        names = [self.activation] * (len(self.layers) - 1)
        return [*names, "tanh" if self.bounded else "identity"][: len(self.layers)]

    def _activations(self) -> list[tuple[Callable[[Array], Array], Callable[[Array], Array]]]:
        return [ACTIVATIONS[name] for name in self._activation_names()]

    def _state(self, x: ArrayLike) -> Array:
        return _vector(x, self.n_states, "x")

    def _row(self, u: ArrayLike) -> Array:
        return _vector(in_order(u, self.feature_names), len(self.feature_names), "u")

    def _labels(self, inputs: tuple[str, ...]) -> dict[str, Any]:
        return {
            "inputs": signal_names(inputs),
            "outputs": signal_names(self.output_names),
            "dt": self.dt or True,
        }

    def _state_space(
        self, matrices: tuple[Array, ...], inputs: tuple[str, ...]
    ) -> "control.StateSpace":
        import control

        return control.ss(*matrices, **self._labels(inputs))


def signal_names(names: tuple[str, ...]) -> list[str]:
    """python-control reserves the dot, for "system.signal"."""
    return [name.replace(".", "_") for name in names]


def _vector(values: ArrayLike, size: int, name: str) -> Array:
    array = np.atleast_1d(np.asarray(values, float))
    if array.shape[-1] != size:
        raise ValueError(
            f"{name} must have {size} entries for this model; got shape {array.shape}."
        )
    return array


def _read_only(values: ArrayLike) -> Array:
    array = np.array(values, float)
    array.flags.writeable = False
    return array
