"""The posterior over models, in the user's units."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state, check_scalar

from sklpv._compat.functools import cached_property
from sklpv._kernels.runtime import single_threaded_blas
from sklpv._kernels.structure import Structure
from sklpv._linear.basis import widen
from sklpv._model.lpv import LPVModel
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv._uncertainty.draws import draw_parameters
from sklpv._uncertainty.identified import Identified


class Posterior:
    """The Gaussian posterior of a fitted estimator: its ``posterior_``.

    Entries are ordered as in :attr:`LPVModel.parameters`. Those that the model
    fixes, such as D without feedthrough, have zero variance.

    Attributes
    ----------
    inflation : float
        The factor by which the covariance exceeds Laplace's, to allow for
        coloured residuals. It is 1 with ``uncertainty="laplace"``.
    """

    def __init__(
        self,
        identified: Identified,
        units: Units,
        form: Structure,
        model: LPVModel,
        calibrated: bool,
    ) -> None:
        self._identified, self._units, self._form, self._model = identified, units, form, model
        self._members = identified.calibration.members if calibrated else ()
        self.inflation = identified.calibration.inflation if calibrated else 1.0

    def __repr__(self) -> str:
        return f"Posterior(n_parameters={len(self.mean)}, inflation={self.inflation:.3g})"

    @property
    def mean(self) -> Array:
        """The parameters of the fitted model, of shape (n_parameters,)."""
        return self._model.parameters

    @cached_property
    def covariance(self) -> Array:
        """Their covariance, with the initial states and the disturbance model marginalised out.

        Dead time pads it with zeros: its size grows with the fourth power of the delay.
        """
        return self._sparse_covariance().toarray()

    def sample(
        self, n_models: int = 1, random_state: int | np.random.RandomState | None = None
    ) -> list[LPVModel]:
        """Draw whole models, in the state basis of the fitted one.

        A plain Gaussian draw strays off the curved ridge of the posterior and
        fits badly. Each draw is therefore adjusted until it responds to the
        training inputs as its linearisation does. It takes a few solver steps.

        Parameters
        ----------
        n_models : int, default=1
            How many to draw.
        random_state : int, RandomState or None, default=None
            Seeds the draws.

        Returns
        -------
        list of LPVModel
        """
        check_scalar(n_models, "n_models", Integral, min_val=1)
        size = n_models, self._identified.structure.n_parameters
        xi = np.sqrt(self.inflation) * check_random_state(random_state).standard_normal(size)
        with single_threaded_blas():
            draws = draw_parameters(self._identified, xi)
            return [self._to_model(theta, self._identified.delay) for theta in draws]

    @cached_property
    def _root(self) -> Array:
        """Of the covariance of the plant's θ, in scaled units."""
        identified = self._identified
        fixed = identified.calibration.revision > 2
        root = identified.root_in_fixed_basis() if fixed else identified.posterior.root
        return np.sqrt(self.inflation) * root[: identified.structure.plant.n_parameters]

    def _sparse_covariance(self) -> sparse.coo_array:
        """`covariance`, without the zeros of the entries that the model fixes."""
        delay = self._identified.delay
        origin = self._to_model(np.zeros(len(self._root)), delay).parameters
        changes = (self._to_model(axis, delay).parameters - origin for axis in self._root.T)
        mapped = sparse.vstack([sparse.csr_array(change[None]) for change in changes], "csr")
        free = np.unique(mapped.indices)
        root = mapped[:, free].toarray()
        at = np.repeat(free, len(free)), np.tile(free, len(free))
        return sparse.coo_array(((root.T @ root).ravel(), at), shape=(len(origin),) * 2)

    def _neighbours(self, step: float) -> Iterator[tuple[LPVModel, LPVModel]]:
        """The models `step` standard deviations either way along each axis, without dead time."""
        theta = self._identified.posterior.theta[: len(self._root)]
        for axis in step * self._root.T:
            yield self._to_model(theta + axis, ()), self._to_model(theta - axis, ())

    def _ensemble(self) -> Iterator[tuple[float, LPVModel]]:
        """The other good optima, without dead time, and their weights in the bands."""
        for member in self._members:
            box = np.tile([-1.0, 1.0], (member.structure.n_scheduling, 1))
            yield member.weight, self._units.model(member.structure, member.theta, box)

    def _to_model(self, theta: Array, delay: tuple[int, ...]) -> LPVModel:
        theta = widen(self._identified.structure.plant, theta, self._form)
        return self._units.model(self._form, theta, self._model.scheduling_range, delay)
